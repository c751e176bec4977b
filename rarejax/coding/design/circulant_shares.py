"""Which parts of a quasi-cyclic code's base matrix its failures depend on."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from ..codes.circulants import Circulants, find_circulants
from ..codes.code import Code
from ..codes.patterns import FORMAT_VERSION, Pattern
from ..methods.shares import Shares


@dataclasses.dataclass(frozen=True)
class CirculantShares:
    """Rows for JSON, largest `share` first. Blocks are counted from 0.

    Attributes:
        size: Of a circulant.
        shape: Of the base matrix.
        circulants: A circulant's share is that of the patterns which another shift of it would
            break. A pattern depends on several, so these add up to more than 1.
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


def _on_cycles(ends: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The kinds of edge that some cycle of a graph crosses more often one way than the other.

    A cycle of a quasi-cyclic code closes because its shifts add up to 0 (Fossorier, 2004), so it
    depends on just those circulants. The indicator of any other kind is a difference of potentials
    on the nodes, which least squares fits exactly.
    """
    _, nodes = np.unique(ends, return_inverse=True)
    identity, present = np.eye(nodes.max() + 1), np.unique(kinds)
    differences = np.subtract(*identity[nodes.reshape(ends.shape)])
    indicators = 1.0 * (kinds[:, None] == present)
    residuals = indicators - differences @ np.linalg.lstsq(differences, indicators)[0]
    return present[np.abs(residuals).max(axis=0) > 1e-6]


def circulant_shares(code: Code, patterns: Iterable[Pattern]) -> CirculantShares:
    """Each circulant's and block column's share of the rate, from the shares of `find_patterns`."""
    size, rows, columns, shifts = require_circulants(code)
    patterns, by_bit = [pattern for pattern in patterns if pattern.share], code.matrix.T.tocsr()
    names = rows * code.n + columns * size + shifts  # In rising order.
    depends = np.zeros((len(patterns), len(names)), bool)
    lies_in = np.zeros((len(patterns), code.n // size))
    for i, pattern in enumerate(patterns):
        members = np.array(pattern.bits)
        np.add.at(lies_in[i], members // size, 1 / len(members))
        places, checks = by_bit[members].nonzero()
        if (inner := np.bincount(checks)[checks] > 1).any():
            bits, checks = members[places[inner]], checks[inner].astype(np.int64)
            own = checks // size * code.n + bits // size * size + (bits - checks) % size
            ends = np.stack([bits, code.n + checks])
            depends[i, _on_cycles(ends, np.searchsorted(names, own))] = True
    shares = Shares(patterns)
    circulants = [
        {"block_row": int(row), "block_column": int(column), "shift": int(shift)} | shares.of(part)
        for row, column, shift, part in zip(rows, columns, shifts, depends.T, strict=True)
    ]
    by_column = [{"block_column": j} | shares.of(part) for j, part in enumerate(lies_in.T)]
    ranked = (sorted(table, key=lambda row: -row["share"]) for table in (circulants, by_column))
    return CirculantShares(size, (code.m // size, code.n // size), *ranked)
