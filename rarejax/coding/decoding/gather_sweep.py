"""The layered schedule on any matrix."""

import functools
import math
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped

from ...core.batching import SHORTEST_LOOP
from .graph import get, put, take
from .rules import AbstractFoldingRule, raw
from .schedules import AbstractSchedule
from .sweeps import (
    MOST_LANES,
    AbstractSweep,
    Frames,
    Padded,
    Words,
    lane_bits,
    read,
    reads_syndrome,
    result_type,
    search_layers,
    tilts,
    write,
)

_NARROW = 8  # Up to this degree a reply reads every other slot.
_DETOUR = 9  # Pairs of operations: LLVM unrolls a loop while it has under 300 in all.


class _Work(NamedTuple):
    posteriors: Shaped[Array, " places"]
    replies: Shaped[Array, "layers size"]
    gathered: Shaped[Array, " size"]  # The rest serve the layer in hand.
    without: Shaped[Array, "2 size"]
    messages: Shaped[Array, " doubled"]
    windows: Shaped[Array, " doubled"]


def _as_vector(row: Array, layer: Array) -> Array:
    """`row` itself, by a detour that makes its loop too long to unroll. See `SHORTEST_LOOP`.

    LLVM then copies it as one vector, which saves a quarter of the time on DVB-S2's serial order.
    """
    bits = raw(row)
    zero = (layer >> 30).astype(bits.dtype)
    for _ in range(_DETOUR):
        bits = (bits + zero) ^ zero
    return bits.view(row.dtype)


def _dummy(dtype: Any) -> Array:
    """A posterior that no bit can have."""
    return jnp.asarray(jnp.inf if dtype == jnp.float32 else jnp.iinfo(dtype).min, dtype)


class GatherSweep(AbstractSweep):
    """A layer is one flat array, by slot, check and lane. It has one lane if that is long enough.

    Posteriors have a place for each bit and one for dummy slots. With several lanes a layer copies
    rows from and to these. Single values scatter slowly, so with one lane each edge has a place of
    its own as well, which the layer writes in one run and the bit's next layer gathers.
    """

    bits: Int[Array, "layers slots checks"]  # `n` in a dummy slot.
    check_rows: Int[Array, "layers checks"]
    sources: Int[Array, "layers edges"]  # The place that an edge reads.
    targets: Int[Array, "layers edges"] | None  # With several lanes, the place that it writes.
    finals: Int[Array, " rows"]  # Where a bit is after the last layer.
    lanes: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)

    def __init__(self, bits: np.ndarray, check_rows: np.ndarray, n: int):
        """`bits` has -1 in dummy slots."""
        degree = max(int((bits >= 0).sum(axis=1).max()), 2)
        bits = np.where(bits >= 0, bits, n)[:, :degree].astype(np.int32)
        sources = bits.reshape(len(bits), -1).copy()
        self.lanes = 1 if sources.shape[1] >= SHORTEST_LOOP else MOST_LANES
        latest, edges = np.arange(n + 1, dtype=np.int32), np.arange(sources.shape[1])
        for layer, own in enumerate(bits.reshape(sources.shape) if self.lanes == 1 else ()):
            sources[layer] = latest[own]
            latest[own], latest[n] = n + 1 + layer * len(edges) + edges, n
        self.bits, self.sources, self.finals = map(jnp.asarray, (bits, sources, latest))
        self.targets = None if self.lanes == 1 else jnp.asarray(sources + (sources == n))
        self.check_rows, self.rows = jnp.asarray(check_rows.astype(np.int32)), n + 1

    @property
    def size(self) -> int:
        """The length of a layer's loops."""
        return self.sources.shape[1] * self.lanes

    def blank(self, schedule: AbstractSchedule, dtype: Any) -> _Work:
        layers, spare = len(self.sources), self.sources.size if self.lanes == 1 else 1
        messages = jnp.zeros(2 * self.size, schedule.rule.neutral().dtype)
        return _Work(
            jnp.full((self.rows + spare) * self.lanes, _dummy(dtype)),
            jnp.zeros((layers, self.size), dtype),
            jnp.zeros(self.size, dtype),
            jnp.zeros((2, self.size), result_type(schedule.rule.without, dtype)),
            messages,
            messages,
        )

    def _parities(self, decided: Words, layer: Array) -> Words:
        return functools.reduce(operator.xor, (take(decided, b) for b in get(self.bits, layer)))

    def _with_dummy(self, decided: Words) -> Words:
        return write(jnp.zeros(self.rows, decided.dtype), decided, 0)

    def unsatisfied(self, decided: Words, suspects: Words) -> Words:
        decided = self._with_dummy(decided)
        return search_layers(functools.partial(self._parities, decided), len(self.bits), suspects)

    def iterate(
        self, schedule: AbstractSchedule, frames: Frames, work: _Work
    ) -> tuple[Padded, _Work]:
        rule, weighting, lanes = schedule.rule, schedule.weighting, self.lanes
        tilt, dtype = tilts(schedule, frames), work.replies.dtype
        decided = None
        if reads_syndrome(schedule):
            decided = self._with_dummy(self.decided(schedule, frames))
        keep = jnp.tile((frames.iteration > 0).astype(dtype), self.size // lanes)

        def update(layer: Array, work: _Work) -> _Work:
            side = layer & 1  # Writing to alternate rows makes XLA keep a stage's result in memory.
            posterior, last = self._gathered(work, layer), get(work.replies, layer) * keep
            without = put(work.without, rule.without(posterior, last), side)
            if tilt is None:  # Reading `without` puts it before the replies are overwritten.
                sent = rule.extrinsic(get(without, side), jnp.zeros((), dtype))
            else:
                sent = get(without, side) + take(tilt, get(self.bits, layer)).ravel()
            sent = jnp.where(posterior == _dummy(dtype), rule.neutral(), sent)
            messages = write(work.messages, sent, 0, self.size)
            new, windows = self._leave_one_out(rule, messages, work.windows)
            if weighting is not None:
                odd = None
                if decided is not None:
                    odd = lane_bits(self._parities(decided, layer), lanes)
                by_slot, checks = new.reshape(*self.bits.shape[1:], -1), get(self.check_rows, layer)
                new = weighting.replies(by_slot, weighting.of_checks(checks, frames.iteration, odd))
                new = new.ravel()
            replies = put(work.replies, new, layer)
            total = rule.total([get(without, side), get(replies, layer)])
            posteriors = self._stored(work.posteriors, total, layer)
            return _Work(posteriors, replies, posterior, without, messages, windows)

        start = write(work.posteriors, frames.posterior[:-1].ravel(), 0)
        work = lax.fori_loop(0, len(self.bits), update, work._replace(posteriors=start))
        ended = take(work.posteriors, self.finals) if lanes == 1 else work.posteriors
        return ended[: self.rows * lanes].reshape(-1, lanes), work

    def _gathered(self, work: _Work, layer: Array) -> Array:
        places, lanes = get(self.sources, layer), self.lanes
        if lanes == 1:
            return take(work.posteriors, places)

        def copy(edge: Array, out: Array) -> Array:
            row = read(work.posteriors, get(places, edge) * lanes, lanes)
            return write(out, _as_vector(row, layer), edge * lanes)

        return lax.fori_loop(0, len(places), copy, work.gathered)

    def _stored(self, posteriors: Array, new: Array, layer: Array) -> Array:
        if self.targets is None:
            return write(posteriors, new, self.rows + layer * self.size)
        places, lanes = get(self.targets, layer), self.lanes

        def copy(edge: Array, out: Array) -> Array:
            row = read(new, edge * lanes, lanes)
            return write(out, _as_vector(row, layer), get(places, edge) * lanes)

        return lax.fori_loop(0, len(places), copy, posteriors)

    def _leave_one_out(self, rule: Any, messages: Array, windows: Array) -> tuple[Array, Array]:
        """All replies at once. In doubled `messages` a slot's others are the ones that follow it.

        A wide check first folds each window of about the square root of their number.
        """
        assert isinstance(rule, AbstractFoldingRule)
        degree = self.bits.shape[1]

        def ahead(values: Array, slots: int) -> Array:
            return read(values, slots * self.size // degree, self.size)

        if degree <= _NARROW:
            return rule.reply([ahead(messages, k) for k in range(1, degree)]), windows
        span = math.isqrt(degree - 1)
        windows = write(windows, rule.fold([ahead(messages, k) for k in range(span)]), 0, self.size)
        rest = degree - (degree - 1) % span
        others = [ahead(windows, k) for k in range(1, rest, span)]
        return rule.reply(others + [ahead(messages, k) for k in range(rest, degree)]), windows
