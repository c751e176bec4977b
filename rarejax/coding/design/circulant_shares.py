"""Which parts of a quasi-cyclic code's base matrix its failures depend on."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from ..codes.circulants import Circulants, find_circulants
from ..codes.code import Code
from ..codes.patterns import FORMAT_VERSION, Pattern
from ..methods.shares import Shares

# The weight of a cycle that is two edges longer than a pattern's shortest. There are several times
# as many of those, and they do less to trap a decoder.
_LONGER_CYCLE = 0.25


@dataclasses.dataclass(frozen=True)
class CirculantShares:
    """Rows for JSON, largest `share` first. Blocks are counted from 0.

    Attributes:
        size: Of a circulant.
        shape: Of the base matrix.
        circulants: Each pattern's share is divided among the circulants that close its shortest
            cycles. A pattern with no cycle is laid to none.
        columns: A block column's share is that of the patterns' bits which lie in it.
    """

    size: int
    shape: tuple[int, int]
    circulants: list[dict[str, Any]]
    columns: list[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"shape": list(self.shape), "format_version": FORMAT_VERSION}


def circulants_of(code: Code) -> Circulants | None:
    """None unless the code is quasi-cyclic. DVB-S2 in circulant order is so but for one edge."""
    corner = scipy.sparse.csr_array(([1], ([0], [code.n - 1])), code.matrix.shape)
    found = (find_circulants(matrix) for matrix in (code.matrix, code.matrix.maximum(corner)))
    return next((blocks for blocks in found if blocks.size > 1), None)


def require_circulants(code: Code) -> Circulants:
    if (blocks := circulants_of(code)) is None:
        raise ValueError(
            f"{code.name or 'The matrix'} is not made of circulants as it stands, so it has no "
            "base matrix. For DVB-S2, ask for the circulant order."
        )
    return blocks


class _Cycle(NamedTuple):
    """A cycle, with its rotations. It closes because its shifts add up to 0 (Fossorier, 2004)."""

    length: int
    circulants: tuple[int, ...]  # Those that it crosses more often one way than the other.


def _short_cycles(edges: list[tuple[int, int, int]], n: int) -> list[_Cycle]:
    """The shortest cycles and the next. An edge is a bit, n plus a check, and its circulant."""
    import networkx

    graph, found = networkx.Graph(), []
    graph.add_weighted_edges_from(edges, "circulant")
    girth = networkx.girth(graph)
    for cycle in networkx.simple_cycles(graph, girth + 2) if girth < math.inf else ():
        crossings: collections.Counter[int] = collections.Counter()
        for start, end in itertools.pairwise([*cycle, cycle[0]]):
            crossings[graph[start][end]["circulant"]] += 1 if start < n else -1
        found.append(_Cycle(len(cycle), tuple(sorted(x for x, net in crossings.items() if net))))
    return found


def _blame(cycles: list[list[_Cycle]], circulants: int) -> Float[np.ndarray, "patterns circulants"]:
    """How much of each pattern is laid to each circulant, given the patterns' short cycles.

    Another shift of any of a cycle's circulants would open it. The more of the shortest cycles of
    all patterns one of them closes, the more that would mend, and the larger its part.
    """
    distinct, closes = set(itertools.chain(*cycles)), np.zeros(circulants)
    girth = min((cycle.length for cycle in distinct), default=0)
    for cycle in distinct:
        closes[list(cycle.circulants)] += cycle.length <= girth + 2
    blame = np.zeros((len(cycles), circulants))
    for row, own in zip(blame, cycles, strict=True):
        for cycle in own:
            weight = 1 if cycle.length == min(own).length else _LONGER_CYCLE
            parts = np.maximum(closes[list(cycle.circulants)], 1)
            row[list(cycle.circulants)] += weight * parts / parts.sum()
    return blame / np.maximum(blame.sum(axis=1, keepdims=True), 1e-9)


def circulant_shares(code: Code, patterns: Iterable[Pattern]) -> CirculantShares:
    """Each circulant's and block column's share of the rate, from the shares of `find_patterns`."""
    size, rows, columns, shifts = require_circulants(code)
    patterns, by_bit = [pattern for pattern in patterns if pattern.share], code.matrix.T.tocsr()
    names = rows * code.n + columns * size + shifts  # In rising order.

    @functools.cache
    def cycles_of(members: tuple[int, ...]) -> list[_Cycle]:
        places, checks = by_bit[list(members)].nonzero()
        bits, checks = np.array(members)[places], checks.astype(np.int64)
        own = checks // size * code.n + bits // size * size + (bits - checks) % size
        edges = np.stack([bits, code.n + checks, np.searchsorted(names, own)], axis=1)
        return _short_cycles(list(map(tuple, edges.tolist())), code.n)

    cycles, lies_in = [], np.zeros((len(patterns), code.n // size))
    for row, pattern in zip(lies_in, patterns, strict=True):
        blocks, places = np.divmod(pattern.bits, size)
        np.add.at(row, blocks, 1 / len(blocks))
        turned = blocks * size + (places - places[0]) % size  # Rotations share their cycles.
        cycles.append(cycles_of(tuple(np.sort(turned).tolist())))
    depends = _blame(cycles, len(names))
    shares = Shares(patterns)
    circulants = [
        {"block_row": int(row), "block_column": int(column), "shift": int(shift)} | shares.of(part)
        for row, column, shift, part in zip(rows, columns, shifts, depends.T, strict=True)
    ]
    by_column = [{"block_column": j} | shares.of(part) for j, part in enumerate(lies_in.T)]
    ranked = (sorted(table, key=lambda row: -row["share"]) for table in (circulants, by_column))
    return CirculantShares(size, (code.m // size, code.n // size), *ranked)
