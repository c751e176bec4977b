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
from .rules import AbstractFoldingRule, raw
from .schedules import AbstractSchedule
from .sweeps import (
    AbstractSweep,
    Frames,
    Padded,
    Words,
    lane_bits,
    lanes_for,
    read,
    reads_syndrome,
    result_type,
    search_layers,
    write,
)
from .weighting import Factors, Weighting

# Narrower edges spend more on their addresses than on their arithmetic.
_LEAST_WIDTH, _LEAST_BYTE_WIDTH = 256, 1024


class _Work(NamedTuple):
    columns: Shaped[Array, " doubled"]  # Posteriors.
    replies: Shaped[Array, " edges"]
    messages: Shaped[Array, "degree width"]  # To the block row in hand, as are the next two.
    without: Shaped[Array, "degree width"]  # Posteriors without this row's last replies.
    before: Shaped[Array, "degree width"]  # The fold of the messages in earlier slots.


class CirculantSweep(AbstractSweep):
    """An edge is a shifted identity, whose checks fill the vectors; small ones need a few lanes.

    Each block column is stored twice over, so that any rotation of it is a slice. A layer writes it
    back as rotated as it read it, and the next edge's shift allows for that. Places beyond the
    circulant's size only fill the last vector: what they hold never reaches another place.
    """

    # Tables count places in checks, each of which has `lanes` values.
    row_starts: Int[Array, " block_rows+1"]
    homes: Int[Array, " edges"]  # Where the edge's column starts among the doubled ones.
    shifted: Int[Array, " edges"]  # Where it reads a column that is stored unrotated,
    sources: Int[Array, " edges"]  # and where it reads one as the earlier layers left it.
    finals: Int[Array, " block_columns"]  # Where a column is read after the last layer.
    column_starts: Int[Array, " block_columns+1"]
    by_column: Int[Array, " edges"]  # Where each column finds its doubled replies, unrotated.
    size: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    layered: bool = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    lanes: int = eqx.field(static=True)

    def __init__(self, blocks: Circulants, shape: tuple[int, int], item_size: int, layered: bool):
        size, rows, columns, shifts = blocks
        self.lanes = lanes_for(size, _LEAST_BYTE_WIDTH if item_size == 1 else _LEAST_WIDTH)
        self.size, self.layered = size, layered
        vector = 64 // item_size
        self.width = -(-size * self.lanes // vector) * vector
        self.degree, self.rows = int(np.bincount(rows).max()), shape[1] + self._span
        rotations, steps = np.zeros(shape[1] // size, int), shifts.copy()
        for edge, column in enumerate(columns if layered else ()):
            steps[edge], rotations[column] = (shifts[edge] - rotations[column]) % size, shifts[edge]
        stride, order = 2 * self._span, np.argsort(columns, kind="stable")

        def table(values: np.ndarray) -> Array:
            return jnp.asarray(values.astype(np.int32))

        self.row_starts = table(np.searchsorted(rows, np.arange(shape[0] // size + 1)))
        self.homes = table(columns * stride)
        self.shifted = table(columns * stride + shifts)
        self.sources = table(columns * stride + steps)
        self.finals = table(np.arange(len(rotations)) * stride + -rotations % size)
        self.column_starts = table(np.searchsorted(columns[order], np.arange(len(rotations) + 1)))
        self.by_column = table(order * stride + -shifts[order] % size)

    def blank(self, schedule: AbstractSchedule, dtype: Any) -> _Work:
        neutral, slots = schedule.rule.neutral(), (self.degree + 1, self.width)
        return _Work(
            jnp.zeros(len(self.finals) * 2 * self.width, dtype),
            jnp.zeros(len(self.homes) * self._reply_stride, dtype),
            jnp.zeros(slots, neutral.dtype),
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

    def iterate(
        self, schedule: AbstractSchedule, frames: Frames, work: _Work
    ) -> tuple[Padded, _Work]:
        tilt, decided, weighting = None, None, schedule.weighting
        if weighting is not None and weighting.weighs_channel:
            tilt = self._doubled_tilts(weighting, frames)
        if reads_syndrome(schedule):
            decided = self._doubled_words(self.decided(schedule, frames))
        keep = -(frames.iteration > 0).astype(raw(work.replies).dtype)
        keep = keep if self.lanes == 1 else jnp.tile(keep, self._span)

        def update(row: Array, work: _Work) -> _Work:
            if weighting is None:
                return self._block_row(schedule.rule, row, work, keep, tilt, lambda plain: plain)
            odd = None if decided is None else lane_bits(self._parities(decided, row), self.lanes)
            factors = self._flat(weighting.of_checks(row * self.size, frames.iteration, odd))
            weighed = functools.partial(weighting.replies, factors=factors)
            return self._block_row(schedule.rule, row, work, keep, tilt, weighed)

        work = work._replace(columns=self._doubled(frames.posterior, work.columns))
        work = lax.fori_loop(0, len(self.row_starts) - 1, update, work)

        def finish(column: Array, posterior: Array) -> Array:
            if self.layered:
                total = self._at(work.columns, self.finals, column)
            else:
                total = self._total(schedule.rule, column, frames.channel.ravel(), work.replies)
            return write(posterior, total, column * self.size * self.lanes)

        posterior = lax.fori_loop(0, len(self.finals), finish, frames.posterior.ravel())
        return posterior.reshape(-1, self.lanes), work

    def _block_row(
        self,
        rule: Any,
        row: Array,
        work: _Work,
        keep: Array,
        tilt: Array | None,
        weighed: Callable[[Array], Array],
    ) -> _Work:
        """The check-node update by forward and backward folds (Hu et al., 2001)."""
        assert isinstance(rule, AbstractFoldingRule)
        first, end, width = get(self.row_starts, row), get(self.row_starts, row + 1), self.width
        nothing, size = jnp.full(width, rule.neutral()), self.size * self.lanes
        keeps_both = self.layered and (tilt is not None or not rule.sends_differences)

        def forward(edge: Array, state: tuple[_Work, Array]) -> tuple[_Work, Array]:
            (own, folded), slot = state, edge - first
            posterior = self._at(work.columns, self.sources, edge)
            last = read(work.replies, edge * self._reply_stride, width)
            last = (raw(last) & keep).view(last.dtype)
            if keeps_both:
                own = own._replace(without=put(own.without, rule.held(posterior, last), slot))
            if tilt is not None:
                posterior += self._at(tilt, self.shifted, edge)
            messages = put(own.messages, rule.extrinsic(posterior, last), slot)
            before = put(own.before, rule.fold([folded, get(messages, slot)]), slot + 1)
            return own._replace(messages=messages, before=before), get(before, slot + 1)

        def backward(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (columns, replies, after), edge = state, end - 1 - count
            slot, start = edge - first, edge * self._reply_stride
            after = raw(rule.fold([after.view(nothing.dtype), get(messages, slot + 1)]))
            plain = rule.reply([get(work.before, slot), after.view(nothing.dtype)])
            replies = write(replies, weighed(plain), start)
            new = read(replies, start, width)
            if not self.layered:
                return columns, write(replies, new, start + size), after
            message = get(messages, slot)
            total = rule.restored(get(work.without, slot) if keeps_both else message, message, new)
            home = get(self.homes, edge) * self.lanes
            return write(columns, total, home, home + size), replies, after

        work, _ = lax.fori_loop(first, end, forward, (work, nothing))
        messages = put(work.messages, nothing, end - first)
        columns, replies, _ = lax.fori_loop(
            0, end - first, backward, (work.columns, work.replies, raw(nothing))
        )
        return work._replace(columns=columns, replies=replies, messages=messages)

    def _total(self, rule: Any, column: Array, channel: Array, replies: Array) -> Array:
        """The variable-node update of flooding."""

        def add(edge: Array, total: Array) -> Array:
            return rule.plus(total, self._at(replies, self.by_column, edge))

        first, end = get(self.column_starts, column), get(self.column_starts, column + 1)
        own = read(channel, column * self.size * self.lanes, self.width)
        return rule.total([lax.fori_loop(first, end, add, own)])
