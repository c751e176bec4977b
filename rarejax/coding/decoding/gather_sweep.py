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
from .min_sum import AbstractMinSum
from .rules import AbstractFoldingRule
from .schedules import AbstractSchedule, masked, reply_mask
from .sweeps import (
    MOST_LANES,
    AbstractSweep,
    Frames,
    Padded,
    Words,
    as_vectors,
    lane_bits,
    part,
    read,
    reads_syndrome,
    result_type,
    search_layers,
    tilts,
    write,
)

_NARROW = 8  # Up to this degree a reply reads every other slot.
_MOST_UNROLLED = 8  # Rows that are stored in one trip of a loop. More take long to compile.


class _Work(NamedTuple):
    posteriors: Any  # Between iterations, None if they are those of the frames.
    replies: Shaped[Array, "layers edges lanes"]
    without: Shaped[Array, "2 edges lanes"]  # The rest serve the layer in hand.
    messages: Shaped[Array, "... lanes"]
    folds: Any  # What the check-node update keeps between its stages.


class GatherSweep(AbstractSweep):
    """A layer has a row for each edge, by slot and check. It has one lane if that is long enough.

    Posteriors have a place for each bit and one for dummy slots. With several lanes a layer copies
    rows from and to these. Single values scatter slowly, so with one lane each edge has a place of
    its own as well, which the layer writes in one run and the bit's next layer gathers.
    """

    bits: Int[Array, "layers slots checks"]  # `n` in a dummy slot.
    check_rows: Int[Array, "layers checks"]
    sources: Int[Array, "layers edges"]  # The place that an edge reads.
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
        self.check_rows, self.rows = jnp.asarray(check_rows.astype(np.int32)), n + 1

    @property
    def size(self) -> int:
        """The length of a layer's loops."""
        return self.sources.shape[1] * self.lanes

    def _finds_two_least(self, rule: Any) -> bool:
        """That takes loops over one slot, which only several lanes make sure to fill a vector."""
        return isinstance(rule, AbstractMinSum) and self.lanes > 1 and self.bits.shape[1] > _NARROW

    def blank(self, schedule: AbstractSchedule, dtype: Any) -> _Work:
        rule: Any = schedule.rule
        (layers, edges), lanes = self.sources.shape, self.lanes
        messages = jnp.zeros((2 * edges, lanes), rule.neutral().dtype)
        each = jnp.zeros((2, self.bits.shape[2], lanes), dtype)
        two_least = self._finds_two_least(rule)
        return _Work(
            jnp.zeros((self.rows + layers * edges, 1), dtype) if lanes == 1 else None,
            jnp.zeros((layers, edges, lanes), dtype),
            jnp.zeros((2, edges, lanes), result_type(rule.without, dtype)),
            messages.reshape(2, edges, lanes) if two_least else messages,
            (rule.size(each), each, each) if two_least else messages,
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
        rule, weighting, edges = schedule.rule, schedule.weighting, self.sources.shape[1]
        lanes, tilt, decided = self.lanes, tilts(schedule, frames), None
        if reads_syndrome(schedule):
            decided = self._with_dummy(self.decided(schedule, frames))
        keep = reply_mask(frames.iteration, work.replies)

        def update(layer: Array, work: _Work) -> _Work:
            side = layer & 1  # Writing to alternate rows makes XLA keep a stage's result in memory.
            places, last = get(self.sources, layer), masked(get(work.replies, layer), keep)
            difference = rule.without(take(work.posteriors, places), last)
            without = put(work.without, as_vectors(difference), side)
            if tilt is None:  # Reading `without` puts it before the replies are overwritten.
                sent = rule.extrinsic(get(without, side), jnp.zeros((), last.dtype))
            else:
                sent = get(without, side) + take(tilt, get(self.bits, layer).ravel())
            sent = as_vectors(jnp.where(places[:, None] == self.rows - 1, rule.neutral(), sent))
            reply = self._from_two_least if self._finds_two_least(rule) else self._leave_one_out
            new, messages, folds = reply(rule, sent, work, side)
            if weighting is not None:
                odd = None
                if decided is not None:
                    odd = lane_bits(self._parities(decided, layer), self.lanes)
                by_slot, checks = new.reshape(*self.bits.shape[1:], -1), get(self.check_rows, layer)
                new = weighting.replies(by_slot, weighting.of_checks(checks, frames.iteration, odd))
            replies = put(work.replies, as_vectors(new.reshape(edges, -1)), layer)

            def total(start: Array | int, length: int) -> Array:
                own = part(without, side, start, length), part(replies, layer, start, length)
                return as_vectors(rule.total(own))

            def store(edge: Array, posteriors: Array) -> Array:
                return write(posteriors, total(edge, 1), get(places, edge))

            if lanes == 1:
                posteriors = write(work.posteriors, total(0, edges), self.rows + layer * edges)
            else:
                unroll = min(edges, _MOST_UNROLLED)
                posteriors = lax.fori_loop(0, edges, store, work.posteriors, unroll=unroll)
            return _Work(posteriors, replies, without, messages, folds)

        start = write(work.posteriors, frames.posterior, 0) if lanes == 1 else frames.posterior
        work = lax.fori_loop(0, len(self.bits), update, work._replace(posteriors=start))
        if lanes == 1:
            return take(work.posteriors, self.finals), work
        return work.posteriors, work._replace(posteriors=None)

    def _from_two_least(
        self, rule: Any, sent: Array, work: _Work, side: Array
    ) -> tuple[Array, Array, Any]:
        """All replies of min-sum at once, with the `messages` and `folds` that they leave."""
        messages, (degree, checks) = put(work.messages, sent, side), self.bits.shape[1:]
        slots = [part(messages, side, slot * checks, checks) for slot in range(degree)]
        most = rule.size(rule.neutral())
        least = put(work.folds[0], rule.least(slots), side)
        sizes, signs = (rule.second_least(slots, most, most), get(least, side)), rule.signs(slots)
        two = [
            put(old, rule.reply_of(size, signs), side)
            for old, size in zip(work.folds[1:], sizes, strict=True)
        ]
        by_slot = get(messages, side).reshape(degree, checks, -1)
        new = rule.chosen(by_slot, *(get(values, side) for values in (least, *two)))
        return new, messages, (least, *two)

    def _leave_one_out(
        self, rule: Any, sent: Array, work: _Work, side: Array
    ) -> tuple[Array, Array, Any]:
        """The same for any rule. In doubled messages a slot's others are the ones that follow it.

        A wide check first folds each window of about the square root of their number.
        """
        assert isinstance(rule, AbstractFoldingRule)
        degree, checks = self.bits.shape[1:]
        messages, windows = write(work.messages, sent, 0, len(sent)), work.folds

        def ahead(values: Array, slots: int) -> Array:
            return read(values, slots * checks, len(sent))

        if degree <= _NARROW:
            return rule.reply([ahead(messages, k) for k in range(1, degree)]), messages, windows
        span = math.isqrt(degree - 1)
        folded = as_vectors(rule.fold([ahead(messages, k) for k in range(span)]))
        windows, rest = write(windows, folded, 0, len(sent)), degree - (degree - 1) % span
        others = [ahead(windows, k) for k in range(1, rest, span)]
        others += [ahead(messages, k) for k in range(rest, degree)]
        return rule.reply(others), messages, windows
