"""Any schedule as it is written, with a few frames in the vector lanes."""

import functools
import operator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .graph import Checks, take, unsigned
from .schedules import AbstractSchedule, Replies
from .sweeps import AbstractSweep, Frames, Padded, Words, search_layers, unhoisted

_SEARCHED_AT_ONCE = 64  # Checks. A frame that is far from a codeword fails one of so many.


class LaneSweep(AbstractSweep):
    """It needs no tables but the graph's, whose numbering of the bits it keeps."""

    renumbers: ClassVar[bool] = True

    checks: tuple[Checks, ...]
    rows: int = eqx.field(static=True)
    lanes: int = eqx.field(static=True)

    def __init__(self, schedule: AbstractSchedule, lanes: int):
        self.checks, self.rows, self.lanes = schedule.graph.checks, schedule.graph.n, lanes

    def blank(self, schedule: AbstractSchedule, dtype: Any) -> Replies:
        return schedule.no_replies(jnp.zeros((self.rows, self.lanes), dtype))

    def iterate(
        self, schedule: AbstractSchedule, frames: Frames, work: Replies
    ) -> tuple[Padded, Replies]:
        frames = unhoisted(frames)
        return schedule.iterate(
            frames.channel, frames.posterior, work, frames.iteration, frames.tie_seed
        )

    def unsatisfied(self, decided: Words, suspects: Words) -> Words:
        odd = jnp.int32(0)
        for group in self.checks:
            odd |= _search(group, decided, suspects & ~odd)
        return odd


def _search(group: Checks, decided: Words, suspects: Words) -> Words:
    runs = -(-len(group.rows) // _SEARCHED_AT_ONCE)
    size = -(-len(group.rows) // runs)

    def parities(run: Array) -> Words:  # The last run overlaps the one before.
        def part(table: Array) -> Array:
            return lax.dynamic_slice_in_dim(table, unsigned(run * size), size, 1)

        words = take(decided, part(group.bits))
        if group.real is not None:
            words *= part(group.real)
        return functools.reduce(operator.xor, words)

    return search_layers(parities, runs, suspects)
