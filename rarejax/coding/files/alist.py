"""MacKay's alist: sizes, largest degrees, two lists of degrees, then the ones listed both ways."""

import numpy as np

from .cells import Line, flatten
from .parsed import Parsed, check_size_at, ones_at

COLUMNS_FIRST = "# columns first"  # Ends an alist of ours that has more checks than bits.


def _lacks_degrees(lines: list[Line]) -> bool:
    if len(lines) < 3 or len(lines) != lines[0].values[0] + 2 or len(lines[1].values) != 2:
        return False
    return bool(max(len(line.values) for line in lines[2:]) <= lines[1].values[0])


def is_alist(lines: list[Line]) -> bool:
    """Whether it has a line for each list, the two of degrees included or left out."""
    sizes, lengths = lines[0].values.tolist(), [len(line.values) for line in lines[1:4]]
    if len(sizes) == 2 and _lacks_degrees(lines) and sizes[0] > 2:
        return True
    if len(lines) < 5 or len(sizes) not in (2, 3) or lengths != [2, *sizes[:2]]:
        return False
    return sizes != [2, 2] or lines[1].values.tolist() == [max(line.values) for line in lines[2:4]]


def _over_gf2(lines: list[Line]) -> list[Line]:
    """An alist that names its field may follow each index with a value."""
    if (order := lines[0].values[2]) != 2:
        raise ValueError(
            f"line {lines[0].number}: this is an alist over GF({order}); "
            "only binary codes are supported"
        )
    lists = lines[4:]
    if all(np.array_equal(line.values[::2] > 0, line.values[1::2]) for line in lists):
        lists = [line._replace(values=line.values[::2]) for line in lists]
    return [lines[0]._replace(values=lines[0].values[:2]), *lines[1:4], *lists]


def _has_trailer(lines: list[Line], n: int, m: int) -> bool:
    """AFF3CT may add a count of information bits, and a line of their positions."""
    if len(lines) < 7 or lines[-2].values.tolist() != [len(np.unique(lines[-1].values))]:
        return False
    values = flatten(lines[2:-2])[0]
    return bool(np.count_nonzero(values[n + m :]) == values[: n + m].sum())


def read_alist(lines: list[Line]) -> Parsed:
    """The first half is taken for the columns. The second may be left out, but not cut short."""
    lines = _over_gf2(lines) if len(lines[0].values) == 3 else lines
    n, m = map(int, lines[0].values)
    if _has_trailer(lines, n, m):
        return _read_lists(lines[:-2], n, m)._replace(info_bits=lines[-1])
    return _read_lists(lines, n, m)


def _read_lists(lines: list[Line], n: int, m: int) -> Parsed:
    check_size_at(f"line {lines[0].number}", m, n)
    if len(lines) < 3 or len(lines[1].values) != 2:
        line = lines[min(1, len(lines) - 1)]
        raise ValueError(
            f"line {line.number}: an alist goes on with two largest degrees, then lists"
        )
    if _lacks_degrees(lines):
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
        return Parsed(matrix, "alist, first half only", either_way=True)
    ones_at(owners[edges:], entries[edges:], (m, n), places[edges:])
    if len(bad := edges + np.flatnonzero(matrix[owners[edges:] - 1, entries[edges:] - 1] == 0)):
        raise ValueError(
            f"line {places[bad[0]]}: the halves of the alist disagree: list {owners[bad[0]]} of "
            f"the second holds {entries[bad[0]]}, but list {entries[bad[0]]} of the first "
            f"does not hold {owners[bad[0]]}"
        )
    return Parsed(matrix, "alist", either_way=True)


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
    return Parsed(matrix, "alist without degrees", warnings=[note], either_way=True)
