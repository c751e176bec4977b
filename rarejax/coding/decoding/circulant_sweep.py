"""Belief propagation on whole circulants, as hardware has it (Mansour and Shanbhag, 2003)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped

from ..codes.circulants import Circulants
from .graph import get, put
from .min_sum import AbstractMinSum
from .rules import AbstractFoldingRule, raw
from .schedules import AbstractSchedule, masked, reply_mask
from .sweeps import (
    AbstractSweep,
    Frames,
    Padded,
    Words,
    as_vectors,
    lane_bits,
    lanes_for,
    part,
    read,
    reads_syndrome,
    result_type,
    search_layers,
    write,
)
from .weighting import Factors, Weighting

# Narrower edges spend more on their addresses than on their arithmetic.
_LEAST_WIDTH, _LEAST_BYTE_WIDTH = 256, 1024
_LARGEST_GROUP = 8  # More messages would not have a register each for their address.


class _Work(NamedTuple):
    columns: Shaped[Array, " doubled"]  # Posteriors.
    replies: Shaped[Array, " edges"]
    messages: Shaped[Array, "degree width"]  # To the block row in hand; the last is neutral.
    without: Shaped[Array, "degree width"]  # Posteriors without this row's last replies.
    before: Shaped[Array, "degree width"]  # The fold of the messages in earlier slots.


class _Places(NamedTuple):
    sources: Int[Array, " edges"]  # Where an edge reads a column as the earlier layers left it.
    # Where it puts the column, where the half that it repeats starts, and where that goes.
    writes: Int[Array, "edges 3"]


# From a slot, and what the slot after it passed on, to its reply and what it passes on.
_Answer = Callable[[Array, Any], tuple[Array, Any]]


class CirculantSweep(AbstractSweep):
    """An edge is a shifted identity, whose checks fill the vectors; small ones need a few lanes.

    Flooding stores each block column twice over, so that any rotation of it is a slice. A layer
    writes a column back as rotated as it read it, and the next edge's shift allows for that. It
    repeats only half of the column, on the side to which that edge's slice is moved. Places beyond
    the circulant's size only fill the last vector: what they hold never reaches another place.
    """

    # Tables count places in checks, each of which has `lanes` values.
    row_starts: Int[Array, " block_rows+1"]
    shifted: Int[Array, " edges"]  # Where an edge reads a column that is stored unrotated.
    alone: _Places  # For an iteration that starts from unrotated columns, and ends on `finals`.
    amid: _Places  # For one that starts where another ended, and ends where the next will start.
    entries: Int[Array, "block_columns 3"]  # As `writes`, before the first layer.
    finals: Int[Array, " block_columns"]  # Where a column is read after the last layer.
    column_starts: Int[Array, " block_columns+1"]
    by_column: Int[Array, " edges"]  # Where each column finds its doubled replies, unrotated.
    size: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    half: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    group: int = eqx.field(static=True)  # The messages that min-sum compares in one pass.
    layered: bool = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    lanes: int = eqx.field(static=True)

    def __init__(self, blocks: Circulants, shape: tuple[int, int], item_size: int, layered: bool):
        size, rows, columns, shifts = blocks
        self.lanes = lanes_for(size, _LEAST_BYTE_WIDTH if item_size == 1 else _LEAST_WIDTH)
        self.size, self.layered = size, layered
        vector = 64 // item_size
        self.width = -(-size * self.lanes // vector) * vector
        self.half = -(-self.width // (2 * vector)) * vector
        self.group = _best_group(np.bincount(rows))
        self.degree, self.rows = int(np.bincount(rows).max()), shape[1] + self._span
        stride, order = 2 * self._span, np.argsort(columns, kind="stable")
        half = self.half // self.lanes
        homes = np.arange(shape[1] // size) * (self._span + 2 * half) + half

        def table(values: np.ndarray) -> Array:
            return jnp.asarray(values.astype(np.int32))

        def shortest(steps: np.ndarray) -> np.ndarray:
            return (steps + size // 2) % size - size // 2

        def writes(homes: np.ndarray, next_steps: np.ndarray) -> Array:
            behind, ahead = (0, size - half, -half), (0, 0, size)
            within = np.where(shortest(next_steps)[:, None] < 0, behind, ahead)
            return table(np.outer(homes, (1, 0, 1)) + within)

        def places(before: np.ndarray, after: np.ndarray) -> _Places:
            """Given the rotations in which the columns come and go."""
            earlier = _earlier(columns, shifts, before)
            later, own = _earlier(columns[::-1], shifts[::-1], after)[::-1], homes[columns]
            sources = table(own + shortest(shifts - earlier)) if layered else self.shifted
            return _Places(sources, writes(own, later - shifts))

        none, firsts, lasts = (np.zeros_like(homes) for _ in range(3))
        for edge, column in enumerate(columns):
            lasts[column], firsts[columns[-1 - edge]] = shifts[edge], shifts[-1 - edge]
        self.shifted = table(columns * stride + shifts)
        self.alone, self.amid = places(none, none), places(lasts, firsts)
        self.entries, self.finals = writes(homes, firsts), table(homes + shortest(-lasts))
        self.row_starts = table(np.searchsorted(rows, np.arange(shape[0] // size + 1)))
        self.column_starts = table(np.searchsorted(columns[order], np.arange(len(homes) + 1)))
        self.by_column = table(order * stride + -shifts[order] % size)

    def blank(self, schedule: AbstractSchedule, dtype: Any) -> _Work:
        neutral, slots = schedule.rule.neutral(), (self.degree + 1, self.width)
        return _Work(
            jnp.zeros(len(self.finals) * (self.width + 2 * self.half), dtype),
            jnp.zeros(len(self.shifted) * self._reply_stride, dtype),
            jnp.full(slots, neutral),
            jnp.zeros(slots, result_type(schedule.rule.held, dtype)),
            jnp.full(slots, neutral),
        )

    @property
    def _span(self) -> int:
        """The checks in a `width`."""
        return self.width // self.lanes

    @property
    def _reply_stride(self) -> int:
        return self.width if self.layered else 2 * self.width

    def _at(self, values: Array, table: Array, index: Array) -> Array:
        return read(values, get(table, index) * self.lanes, self.width)

    def _doubled(
        self,
        values: Array,
        out: Array | None = None,
        change: Callable[[Array, Array], Array] = lambda _, column: column,
    ) -> Array:
        """Each block column of `values`, which have a row for each bit, twice over."""
        lanes, flat = values.shape[1], values.ravel()
        size, width = self.size * lanes, self._span * lanes
        if out is None:
            out = jnp.zeros(len(self.finals) * 2 * width, values.dtype)

        def copy(column: Array, out: Array) -> Array:
            home = column * 2 * width
            return write(out, change(column, read(flat, column * size, width)), home, home + size)

        return lax.fori_loop(0, len(self.finals), copy, out)

    def _flat(self, factors: Factors) -> Factors:
        """One for each place of an edge, unless all places share it."""
        shape = self._span, self.lanes
        return Factors(*(jnp.broadcast_to(x, shape).ravel() if x.size > 1 else x for x in factors))

    def _doubled_tilts(self, weighting: Weighting, frames: Frames) -> Array:
        """Each stage has a loop of its own, since a fused one would not vectorize."""
        columns = len(self.finals)
        by_column = weighting.of_bits(self.size * jnp.arange(columns), frames.iteration)

        def spread(factor: Array) -> Callable[[Array], Array]:
            if factor.size == 1:
                return lambda _: factor
            table = jnp.broadcast_to(factor, (columns, self.lanes))
            if self.lanes > 1:
                table = lax.map(lambda lanes: jnp.tile(lanes, self._span), table)
            return functools.partial(get, table)

        scale, offset = map(spread, by_column)

        def tilt(column: Array, channel: Array) -> Array:
            return weighting.tilt(channel, Factors(scale(column), offset(column)))

        return self._doubled(frames.channel, change=tilt)

    def _doubled_words(self, decided: Words) -> Words:
        return self._doubled(write(jnp.zeros(self.rows, decided.dtype), decided, 0)[:, None])

    def _parities(self, doubled: Words, row: Array) -> Words:
        def add(edge: Array, parity: Array) -> Array:
            return parity ^ read(doubled, get(self.shifted, edge), self._span)

        first, end = get(self.row_starts, row), get(self.row_starts, row + 1)
        return lax.fori_loop(first, end, add, jnp.zeros(self._span, doubled.dtype))

    def unsatisfied(self, decided: Words, suspects: Words) -> Words:
        doubled, rows = self._doubled_words(decided), len(self.row_starts) - 1
        return search_layers(lambda row: self._parities(doubled, row)[: self.size], rows, suspects)

    def advanced(
        self, schedule: AbstractSchedule, frames: Frames, work: _Work, count: Int[Array, ""]
    ) -> tuple[Frames, _Work]:
        if not self.layered or schedule.weighting is not None:
            return super().advanced(schedule, frames, work, count)
        posterior, work = self.iterate(schedule, frames, work, count)
        return frames._replace(posterior=posterior, iteration=frames.iteration + count), work

    def iterate(
        self, schedule: AbstractSchedule, frames: Frames, work: _Work, count: Array | int = 1
    ) -> tuple[Padded, _Work]:
        """Layers without weights can make `count` iterations on columns that stay rotated."""
        tilt, decided, weighting = None, None, schedule.weighting
        if weighting is not None and weighting.weighs_channel:
            tilt = self._doubled_tilts(weighting, frames)
        if reads_syndrome(schedule):
            decided = self._doubled_words(self.decided(schedule, frames))

        def update(places: _Places, row: Array, work: _Work) -> _Work:
            if weighting is None:
                return self._block_row(schedule.rule, places, row, work, tilt, None)
            odd = None if decided is None else lane_bits(self._parities(decided, row), self.lanes)
            factors = self._flat(weighting.of_checks(row * self.size, frames.iteration, odd))
            weighed = functools.partial(weighting.replies, factors=factors)
            return self._block_row(schedule.rule, places, row, work, tilt, weighed)

        def all_rows(number: Array, work: _Work) -> _Work:
            places = _Places(
                jnp.where(number == 0, self.alone.sources, self.amid.sources),
                jnp.where(number == count - 1, self.alone.writes, self.amid.writes),
            )
            rows = len(self.row_starts) - 1
            return lax.fori_loop(0, rows, functools.partial(update, places), work)

        def enter(column: Array, columns: Array) -> Array:
            def piece(start: Array | int, length: int) -> Array:
                return read(flat, column * self.size * self.lanes + start, length)

            return self._stored(columns, piece, get(self.entries, column))

        flat = frames.posterior.ravel()
        if self.layered:
            columns = lax.fori_loop(0, len(self.finals), enter, work.columns)
        else:
            columns = self._doubled(frames.posterior, work.columns)
        work = work._replace(columns=columns, replies=self._cleared(work.replies, frames.iteration))
        work = lax.fori_loop(jnp.int32(0), jnp.int32(count), all_rows, work)

        def finish(column: Array, posterior: Array) -> Array:
            if self.layered:
                total = self._at(work.columns, self.finals, column)
            else:
                total = self._total(schedule.rule, column, frames.channel.ravel(), work.replies)
            return write(posterior, total, column * self.size * self.lanes)

        posterior = lax.fori_loop(0, len(self.finals), finish, flat)
        return posterior.reshape(-1, self.lanes), work

    def _stored(
        self, columns: Array, piece: Callable[[Array | int, int], Array], places: Array
    ) -> Array:
        """`piece(start, length)` makes some of a column. Copying the half would take two passes."""
        home, start, target = places * self.lanes
        return write(write(columns, piece(0, self.width), home), piece(start, self.half), target)

    def _cleared(self, replies: Array, iteration: Array) -> Array:
        """Without those of lanes that have just taken a frame."""
        mask = reply_mask(iteration, replies)
        if self.lanes > 1:
            mask = as_vectors(jnp.tile(mask, (self._span, 1))).ravel()

        def clear(edge: Array, replies: Array) -> Array:
            start = edge * self._reply_stride
            return write(replies, masked(read(replies, start, self.width), mask), start)

        return lax.fori_loop(0, len(self.shifted) * (iteration.min() == 0), clear, replies)

    def _block_row(
        self,
        rule: Any,
        places: _Places,
        row: Array,
        work: _Work,
        tilt: Array | None,
        weighed: Callable[[Array], Array] | None,
    ) -> _Work:
        """One pass over the row's edges for their messages, and one backwards for their replies."""
        first, end, width = get(self.row_starts, row), get(self.row_starts, row + 1), self.width
        keeps_both = self.layered and (tilt is not None or not rule.sends_differences)

        def send(edge: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (messages, without), slot = state, edge - first
            posterior = self._at(work.columns, places.sources, edge)
            last = read(work.replies, edge * self._reply_stride, width)
            if keeps_both:
                without = put(without, rule.held(posterior, last), slot)
            if tilt is not None:
                posterior += self._at(tilt, self.shifted, edge)
            return put(messages, rule.extrinsic(posterior, last), slot), without

        messages, without = lax.fori_loop(first, end, send, (work.messages, work.without))
        before, passed = work.before, None

        def message(slot: Array) -> Array:
            return get(messages, jnp.where(slot < end - first, slot, self.degree))

        if isinstance(rule, AbstractMinSum):
            nothing = jnp.full(width, rule.neutral())
            messages = lax.fori_loop(
                end - first, self.group, lambda slot, rows: put(rows, nothing, slot), messages
            )
            answer = self._by_two_least(rule, messages, message, end - first, weighed)
        else:
            answer, before, passed = _by_folds(rule, message, end - first, before)

        def reply(count: Array, state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            (columns, replies, passed), edge = state, end - 1 - count
            slot, start = edge - first, edge * self._reply_stride
            new, passed = answer(slot, passed)
            replies = write(replies, new, start)
            if not self.layered:
                again = write(replies, read(replies, start, width), start + self.size * self.lanes)
                return columns, again, passed

            def total(offset: Array | int, length: int) -> Array:
                sent = part(messages, slot, offset, length)
                held = part(without, slot, offset, length) if keeps_both else sent
                return rule.restored(held, sent, read(replies, start + offset, length))

            return self._stored(columns, total, get(places.writes, edge)), replies, passed

        columns, replies, _ = lax.fori_loop(
            0, end - first, reply, (work.columns, work.replies, passed)
        )
        return _Work(columns, replies, messages, without, before)

    def _by_two_least(
        self,
        rule: AbstractMinSum,
        messages: Array,
        message: Callable[[Array], Array],
        degree: Array,
        weighed: Callable[[Array], Array] | None,
    ) -> _Answer:
        """Min-sum's check-node update. Neutral messages must fill up the first group."""

        def add(group: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            least, second, signs = state
            some = [message(group * self.group + slot) for slot in range(self.group)]
            second = rule.second_least(some, least, second)
            # The minimum with `second` changes nothing, but lets XLA update `least` in place.
            least = functools.reduce(jnp.minimum, map(rule.size, some), jnp.minimum(least, second))
            return least, second, signs ^ rule.signs(some)

        found = rule.two_least(messages[: self.group])  # Later groups would not vectorize so.
        least, second, signs = lax.fori_loop(1, -(-degree // self.group), add, found)
        two = [rule.reply_of(size, signs) for size in (second, least)]
        if weighed is not None:  # In a loop, or XLA would fuse in the look-up of the weights.
            weigh, (far, near) = weighed, two
            two = list(lax.map(lambda one: weigh(jnp.where(one, far, near)), jnp.arange(2) == 0))
        return lambda slot, _: (rule.chosen(message(slot), least, *two), None)

    def _total(self, rule: Any, column: Array, channel: Array, replies: Array) -> Array:
        """The variable-node update of flooding."""

        def add(edge: Array, total: Array) -> Array:
            return rule.plus(total, self._at(replies, self.by_column, edge))

        first, end = get(self.column_starts, column), get(self.column_starts, column + 1)
        own = read(channel, column * self.size * self.lanes, self.width)
        return rule.total([lax.fori_loop(first, end, add, own)])


def _by_folds(
    rule: AbstractFoldingRule,
    message: Callable[[Array], Array],
    degree: Array,
    before: Array,
) -> tuple[_Answer, Array, Array]:
    """The check-node update by forward and backward folds (Hu et al., 2001).

    Also gives the forward folds, and the backward one to start from.
    """
    nothing = jnp.full(before.shape[1], rule.neutral())

    def forward(slot: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        folds = put(state[0], rule.fold([state[1], message(slot)]), slot + 1)
        return folds, get(folds, slot + 1)

    before, _ = lax.fori_loop(0, degree - 1, forward, (before, nothing))

    def answer(slot: Array, after: Array) -> tuple[Array, Array]:
        after = raw(rule.fold([after.view(nothing.dtype), message(slot + 1)]))
        return rule.reply([get(before, slot), after.view(nothing.dtype)]), after

    return answer, before, raw(nothing)


def _earlier(columns: np.ndarray, shifts: np.ndarray, start: np.ndarray) -> np.ndarray:
    """For each edge, the shift of its column's edge before it, or else the column's `start`."""
    latest, earlier = start.copy(), np.zeros_like(shifts)
    for edge, column in enumerate(columns):
        earlier[edge], latest[column] = latest[column], shifts[edge]
    return earlier


def _best_group(degrees: np.ndarray) -> int:
    """A pass costs about as much as one more message, and neutral ones fill a row's last group."""
    return min(range(2, _LARGEST_GROUP + 1), key=lambda k: np.sum(-(-degrees // k)) * (k + 1))
