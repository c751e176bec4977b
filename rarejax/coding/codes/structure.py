"""Facts about a code's Tanner graph: degrees and girth."""

import math
from typing import Any

import numpy as np

from .code import Code
from .gf2 import row_lists


def describe(code: Code) -> dict[str, Any]:
    """The code's sizes and structure, ready for JSON. `punctured` and `shortened` are counts."""

    def histogram(degrees: np.ndarray) -> dict[int, int]:
        values, counts = np.unique(degrees, return_counts=True)
        return dict(zip(values.tolist(), counts.tolist(), strict=True))

    return {
        "n": code.n,
        "m": code.m,
        "rank": code.rank,
        "k": code.k,
        "rate": code.rate,
        **code.design,
        "edges": code.edges,
        "column_degrees": histogram(np.bincount(code.matrix.indices, minlength=code.n)),
        "row_degrees": histogram(np.diff(code.matrix.indptr)),
        "girth": girth(code),
        "punctured": len(code.punctured),
        "shortened": len(code.shortened),
        "warnings": list(code.warnings),
    }


def girth(code: Code) -> int | None:
    """The length of the shortest cycle, or None if there is no cycle.

    Each check is searched from and then deleted, along with any tree that this leaves hanging.
    """
    heaviest = code.matrix[[np.argmax(np.diff(code.matrix.indptr))]].toarray()[0]
    if np.sum(code.matrix @ heaviest.astype(np.int32) > 1) > 1:  # A dense matrix is soon settled.
        return 4
    neighbours = [{code.m + bit for bit in row} for row in row_lists(code.matrix)]
    neighbours += map(set, row_lists(code.matrix.T))

    def delete(nodes: list[int]) -> None:
        while nodes:
            node = nodes.pop()
            while neighbours[node]:
                other = neighbours[node].pop()
                neighbours[other].remove(node)
                if len(neighbours[other]) == 1:
                    nodes.append(other)

    delete([node for node, others in enumerate(neighbours) if len(others) == 1])
    shortest = math.inf
    for root in range(code.m):
        inner, level, depth = {root}, neighbours[root], 2
        while level and 2 * depth < shortest:
            outer = set().union(*(neighbours[node] for node in level)) - inner
            if len(outer) < sum(len(neighbours[node]) - 1 for node in level):  # Two paths met.
                shortest = 2 * depth
            inner, level, depth = level, outer, depth + 1
        if shortest == 4:
            break
        delete([root])
    return None if shortest == math.inf else int(shortest)
