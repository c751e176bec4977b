"""Iterations for a CPU, on one frame or a few, with the checks of a layer in the vector lanes.

A sweep holds only a matrix's tables, and computes what the schedule that it is given would. It is
written to run inside `as_one_kernel`, whose docstring has the rules that its loops follow.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from ...core.batching import SHORTEST_LOOP
from .rules import raw
from .schedules import AbstractSchedule

MOST_LANES = 16  # More would lose more by waiting for a batch's slowest frames than they save.
_BALLAST = 8  # Pairs of operations: LLVM unrolls a loop while it has under 300 in all.

# Bit `l` of a word stands for lane `l`.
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

    def decided(self, schedule: AbstractSchedule, frames: Frames) -> Words:
        """The hard decisions, as one word for each bit."""
        posterior, graph = frames.posterior[: schedule.graph.n], schedule.graph
        coins = None if self.renumbers or graph.position is None else graph.position[:, None]
        return as_word(schedule.decisions(posterior, frames.tie_seed, coins))


def as_vectors(values: Shaped[Array, "... lanes"]) -> Array:
    """`values` itself, computed in such a way that LLVM vectorizes the loop over its lanes.

    LLVM unrolls a short loop with a short body, and then leaves it scalar. So this lengthens the
    body by a hash of the lane's number, which would flip a bit if it were 0. It never is, as LLVM
    finds once it has vectorized the loop, and then it drops the hash.
    """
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
    return lax.dynamic_slice_in_dim(x, start, size, allow_negative_indices=False)


def write(x: Array, values: Array, *starts: Array | int) -> Array:
    """Put `values` at each of `starts` in turn."""
    for start in starts:
        x = lax.dynamic_update_slice_in_dim(x, values, start, 0, allow_negative_indices=False)
    return x
