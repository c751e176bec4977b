"""MacKay's alist: sizes, largest degrees, two lists of degrees, then the ones listed both ways."""

import os

import numpy as np

from ...runner.atomic import write_atomically
from ..codes.code import Code
from ..codes.gf2 import row_lists
from .parsed import Parsed, check_size_at, ones_at
from .text import Line, flatten


def read_alist(lines: list[Line]) -> Parsed:
    """The first half is taken for the columns. The second may be left out, but not cut short."""
    n, m = map(int, lines[0].values)
    check_size_at(f"line {lines[0].number}", m, n)
    if len(lines) < 3 or len(lines[1].values) != 2:
        line = lines[min(1, len(lines) - 1)]
        raise ValueError(
            f"line {line.number}: an alist goes on with two largest degrees, then lists"
        )
    if len(lines) == n + 2 and max(len(line.values) for line in lines[2:]) <= lines[1].values[0]:
        return _read_without_degrees(lines, m, n)
    values, places = flatten(lines[2:])
    if len(values) <= n + m:
        raise ValueError(
            f"line {lines[-1].number}: the alist is truncated; it needs {n} + {m} degrees, "
            "then their lists"
        )
    degrees = values[: n + m]
    _check_degrees(degrees, places, n, lines[1])
    listed = n + m + np.flatnonzero(values[n + m :])
    entries, places = values[listed], places[listed]
    edges = int(degrees[:n].sum())
    if len(entries) not in (edges, 2 * edges):
        raise ValueError(_miscount(degrees, places, lines[-1].number))
    owners = np.repeat(np.r_[1 : n + 1, 1 : m + 1], degrees)
    matrix = ones_at(entries[:edges], owners[:edges], (m, n), places)
    if len(entries) == edges:
        if len(bad := np.flatnonzero(np.diff(matrix.indptr) != degrees[n:])):
            raise ValueError(
                f"line {lines[-1].number}: the alist ends after its first half, "
                f"which disagrees with degree {bad[0] + 1} of the second"
            )
        return Parsed(matrix, either_way=True)
    ones_at(owners[edges:], entries[edges:], (m, n), places[edges:])
    if len(bad := edges + np.flatnonzero(matrix[owners[edges:] - 1, entries[edges:] - 1] == 0)):
        raise ValueError(
            f"line {places[bad[0]]}: the halves of the alist disagree: list {owners[bad[0]]} of "
            f"the second holds {entries[bad[0]]}, but list {entries[bad[0]]} of the first "
            f"does not hold {owners[bad[0]]}"
        )
    return Parsed(matrix, either_way=True)


def _check_degrees(degrees: np.ndarray, places: np.ndarray, n: int, largest: Line) -> None:
    sizes = [n, len(degrees) - n]
    bounds = np.repeat(np.minimum(largest.values, sizes[::-1]), sizes)
    if len(bad := np.flatnonzero((degrees < 0) | (degrees > bounds))):
        raise ValueError(
            f"line {places[bad[0]]}: degree {degrees[bad[0]]} is outside 0 to {bounds[bad[0]]}, "
            f"the most that the header of {sizes[0]} and {sizes[1]} lists allows"
        )
    if degrees[:n].sum() != degrees[n:].sum():
        raise ValueError(
            f"line {places[n]}: the halves of the alist disagree: the first {sizes[0]} degrees "
            f"add up to {degrees[:n].sum()} and the next {sizes[1]} to {degrees[n:].sum()}"
        )


def _miscount(degrees: np.ndarray, places: np.ndarray, last: int) -> str:
    """Where lists of one a line first part from their degrees."""
    numbers, counts = np.unique(places, return_counts=True)
    wanted = degrees[degrees > 0]
    common = min(len(counts), len(wanted))
    if len(bad := np.flatnonzero(counts[:common] != wanted[:common])):
        return (
            f"line {numbers[bad[0]]}: the list has {counts[bad[0]]} entries but its degree is "
            f"{wanted[bad[0]]} (entries count from 1, and 0 is padding)"
        )
    if len(counts) > len(wanted):
        return f"line {numbers[common]}: there is more data after the last list of the alist"
    return (
        f"line {last}: the alist is truncated; "
        f"the last {len(wanted) - common} of its {len(wanted)} lists are missing"
    )


def _read_without_degrees(lines: list[Line], m: int, n: int) -> Parsed:
    entries, places = flatten(lines[2:])
    owners = np.repeat(np.arange(1, n + 1), [len(line.values) for line in lines[2:]])
    real = entries != 0
    matrix = ones_at(entries[real], owners[real], (m, n), places[real])
    if (largest := np.diff(matrix.indptr).max()) != lines[1].values[1]:
        raise ValueError(
            f"line {lines[1].number}: the largest degree is given as {lines[1].values[1]}, "
            f"but the lists make it {largest}"
        )
    note = "the alist has no degrees and lists its ones once, so damage could pass unseen"
    return Parsed(matrix, warnings=[note], either_way=True)


def write_alist(code: Code, path: str | os.PathLike[str]) -> None:
    """Write the matrix as MacKay does: columns first, padded with zeros.

    The format has no place for punctured or shortened bits.
    """
    halves = row_lists(code.matrix.T), row_lists(code.matrix)
    degrees = [[len(entries) for entries in half] for half in halves]
    largest = [max(half) for half in degrees]
    lines = [[code.n, code.m], largest, *degrees]
    for half, width in zip(halves, largest, strict=True):
        lines += [[i + 1 for i in entries] + [0] * (width - len(entries)) for entries in half]
    text = "".join(" ".join(map(str, line)) + "\n" for line in lines)
    write_atomically(path, text.encode())
