"""Iterations for a CPU, on one frame or a few, with frames or a layer's checks in the vector lanes.

A sweep holds only a matrix's tables, and computes what the schedule that it is given would. It is
written to run inside `as_one_kernel`, whose docstring has the rules that its loops follow.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from ...core.batching import SHORTEST_LOOP
from .graph import unsigned
from .rules import raw
from .schedules import AbstractSchedule

MOST_LANES = 16  # For layers. More would lose more by waiting for slow frames than they save.
_BALLAST = 8  # Pairs of operations: LLVM unrolls a loop while it has under 300 in all.

_Tree = TypeVar("_Tree")
# Bit `l` of a word stands for lane `l`, so no sweep has more than 32.
Words = Int[Array, "..."]
Padded = Shaped[Array, "rows lanes"]  # A row for each bit, then spare rows.


class Frames(NamedTuple):
    """The frames that are being decoded."""

    channel: Padded
    posterior: Padded
    iteration: Int[Array, " lanes"]
    tie_seed: UInt32[Array, " lanes"]


class AbstractSweep(eqx.Module):
    renumbers: ClassVar[bool] = False  # Whether its rows are in the graph's order, not the code's.

    if TYPE_CHECKING:  # mypy would take an abstract variable for a field.
        lanes = rows = 0
    else:
        lanes: eqx.AbstractVar[int]
        rows: eqx.AbstractVar[int]  # Of a `Padded` array.

    @abc.abstractmethod
    def blank(self, schedule: AbstractSchedule, dtype: Any) -> Any:
        """The buffers that iterations pass on. A lane at iteration 0 ignores what they hold."""

    @abc.abstractmethod
    def iterate(self, schedule: AbstractSchedule, frames: Frames, work: Any) -> tuple[Padded, Any]:
        """The next posteriors and buffers."""

    @abc.abstractmethod
    def unsatisfied(self, decided: Words, suspects: Words) -> Words:
        """The lanes that fail some check. The search may end once it has met all `suspects`."""

    def advanced(
        self, schedule: AbstractSchedule, frames: Frames, work: Any, count: Int[Array, ""]
    ) -> tuple[Frames, Any]:
        """The frames and buffers after `count` iterations, at least one."""

        def iterate(_: Array, state: tuple[Frames, Any]) -> tuple[Frames, Any]:
            posterior, work = self.iterate(schedule, *state)
            return state[0]._replace(posterior=posterior, iteration=state[0].iteration + 1), work

        return lax.fori_loop(0, count, iterate, (frames, work))

    def decided(self, schedule: AbstractSchedule, frames: Frames) -> Words:
        """The hard decisions, as one word for each bit."""
        (posterior, seeds), graph = unhoisted((frames.posterior, frames.tie_seed)), schedule.graph
        coins = None if self.renumbers or graph.position is None else graph.position[:, None]
        return as_word(schedule.decisions(posterior[: graph.n], seeds, coins))


def unhoisted(values: _Tree) -> _Tree:
    """`values` themselves, as if all changed in every iteration that changes one of them.

    XLA would move work on the others out of the loop, and so repeat it for each frame loaded.
    """
    return lax.optimization_barrier(values)


def as_vectors(values: Shaped[Array, "... lanes"]) -> Array:
    """`values` itself, computed in such a way that LLVM vectorizes the loop over its lanes.

    LLVM unrolls a short loop with a short body, and then leaves it scalar. So this lengthens the
    body by a hash of the lane's number, which would flip a bit if it were 0. It never is, as LLVM
    finds once it has vectorized the loop, and then it drops the hash.
    """
    if values.shape[-1] < MOST_LANES:  # LLVM would see through the hash, and unroll after all.
        return values
    bits = raw(values)
    hashed = lax.broadcasted_iota(jnp.int32, bits.shape, bits.ndim - 1)
    hashed += (bits & ~bits).astype(jnp.int32)  # A zero that XLA does not see through.
    for _ in range(_BALLAST):
        hashed = (hashed ^ 0x2545F491) * 0x2545F491
    return (bits ^ (hashed == 0).astype(bits.dtype)).view(values.dtype)


def as_word(flags: Bool[Array, "... lanes"]) -> Words:
    bits = flags.astype(jnp.int32) << lax.broadcasted_iota(jnp.int32, flags.shape, flags.ndim - 1)
    return lax.reduce(as_vectors(bits), jnp.int32(0), lax.bitwise_or, (flags.ndim - 1,))


def tilts(schedule: AbstractSchedule, frames: Frames) -> Padded | None:
    """What the channel's weights add to each bit's messages."""
    if schedule.weighting is None or not schedule.weighting.weighs_channel:
        return None
    bits = jnp.minimum(jnp.arange(len(frames.channel)), schedule.graph.n - 1)
    return schedule.weighting.tilt(
        frames.channel, schedule.weighting.of_bits(bits, frames.iteration)
    )


def reads_syndrome(schedule: AbstractSchedule) -> bool:
    return schedule.weighting is not None and schedule.weighting.reads_syndrome


def union(words: Words) -> Words:
    """The bitwise or of all words. XLA's own reduction is scalar, so it gets a short one."""
    if len(words) > SHORTEST_LOOP:
        rest, runs = words, -(-len(words) // SHORTEST_LOOP)

        def add(run: Array, total: Array) -> Array:  # The last run overlaps the one before.
            return total | read(rest, run * SHORTEST_LOOP, SHORTEST_LOOP)

        words = lax.fori_loop(0, runs, add, jnp.zeros(SHORTEST_LOOP, words.dtype))
    return lax.reduce(words, jnp.zeros((), words.dtype), lax.bitwise_or, (0,))


def lane_bits(words: Words, lanes: int) -> Bool[Array, "... lanes"]:
    return (words[..., None] >> jnp.arange(lanes)) & 1 > 0


def search_layers(parities: Callable[[Array], Words], layers: int, suspects: Words) -> Words:
    """The lanes with an odd parity, as found in going through layers until all `suspects` are."""
    return lax.while_loop(
        lambda state: (state[0] < layers) & (suspects & ~state[1] != 0),
        lambda state: (state[0] + 1, state[1] | union(parities(state[0]))),
        (jnp.int32(0), jnp.int32(0)),
    )[1]


def result_type(operation: Callable[[Array, Array], Array], dtype: Any) -> Any:
    """That of an operation on a posterior and a reply."""
    value = jax.ShapeDtypeStruct((), dtype)
    return jax.eval_shape(operation, value, value).dtype


def lanes_for(size: int, least: int) -> int:
    """The power of two of lanes that widens `size` to `least`, as far as is worth it."""
    return min(1 << (-(-least // size) - 1).bit_length(), MOST_LANES)


def read(x: Array, start: Array | int, size: int) -> Array:
    return lax.dynamic_slice_in_dim(x, unsigned(start), size)


def part(x: Array, row: Array, start: Array | int, size: int) -> Array:
    """`read` within one row, as a single slice. XLA would copy a row that is read twice."""
    starts = [unsigned(index) for index in (row, start, *[0] * (x.ndim - 2))]
    return lax.dynamic_slice(x, starts, (1, size, *x.shape[2:]))[0]


def write(x: Array, values: Array, *starts: Array | int) -> Array:
    """Put `values` at each of `starts` in turn."""
    for start in starts:
        x = lax.dynamic_update_slice_in_dim(x, values, unsigned(start), 0)
    return x
