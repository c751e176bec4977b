"""The order in which successive cancellation visits the tree of a polar code.

A *node* is a run of bits of u whose length is a power of two, and its children are its halves. A
node that is all frozen, or *full* of information, is decided at once (Alamdar-Yazdi and
Kschischang, 2011). The schedule is data, so the decoder's program is as short for any length.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool


class Kind(enum.IntEnum):
    LEFT = 0  # The left child's LLRs: Arıkan's f.
    RIGHT = 1  # The right child's, given the left child's word: his g.
    RIGHT_OF_FROZEN = 2
    COMBINE = 3  # The node's word, from those of its children.
    COMBINE_WITH_FROZEN = 4
    DECIDE = 5  # Hard decisions on a full node.
    PENALIZE = 6  # Paths pay for the LLRs of a frozen node that favour a 1.
    BRANCH = 7  # Paths split at a full node, and the best go on.
    JOIN_ORIGINS = 8  # From which path each descends, through both children.


LIST_KINDS = Kind.PENALIZE, Kind.BRANCH, Kind.JOIN_ORIGINS


class Step(NamedTuple):
    """Something to do at a node."""

    kind: Any
    start: Any  # The node's first bit.
    size: Any  # Of the node if it is frozen or full, and otherwise of a child.
    depth: Any  # How many finished left children wait for a right sibling that holds this node.
    passes: Any


def polar_schedule(frozen: Bool[np.ndarray, " n"], has_list: bool) -> list[Step]:
    """A frozen node needs its LLRs only if there are several paths, whose metrics they change."""
    steps: list[Step] = []
    first_choice = np.argmin(frozen)

    def is_skipped(start: int, size: int) -> bool:
        return bool(frozen[start : start + size].all() and (start < first_choice or not has_list))

    def visit(start: int, size: int, depth: int) -> None:
        def add(kind: Kind, size: int) -> None:
            passes = 1 if kind in (Kind.BRANCH, Kind.JOIN_ORIGINS) else size
            if has_list or kind not in LIST_KINDS:
                steps.append(Step(kind, start, size, depth, passes))

        own, half = frozen[start : start + size], size // 2
        if own.all() or not own.any():
            for kind in [Kind.PENALIZE] if own[0] else [Kind.DECIDE, Kind.BRANCH]:
                add(kind, size)
            return
        left_frozen, right_frozen = bool(own[:half].all()), bool(own[half:].all())
        if not is_skipped(start, half):
            add(Kind.LEFT, half)
            visit(start, half, depth)
        if not is_skipped(start + half, half):
            add(Kind.RIGHT_OF_FROZEN if left_frozen else Kind.RIGHT, half)
            visit(start + half, half, depth + (not left_frozen))
        if left_frozen:
            add(Kind.COMBINE_WITH_FROZEN, half)
        elif not right_frozen:
            add(Kind.COMBINE, half)
            add(Kind.JOIN_ORIGINS, half)

    visit(0, len(frozen), 0)
    return steps
