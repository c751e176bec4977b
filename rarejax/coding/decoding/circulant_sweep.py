"""Belief propagation on whole circulants, as hardware has it (Mansour and Shanbhag, 2003)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped

from ...core.batching import SHORTEST_LOOP
from ..codes.circulants import Circulants
from .graph import get, put
from .rules import AbstractFoldingRule
from .schedules import AbstractSchedule
from .sweeps import (
    AbstractSweep,
    Frames,
    Padded,
    Words,
    decided_words,
    read,
    reads_syndrome,
    tilts,
    union,
    write,
)


def padded_width(size: int, item_size: int) -> int:
    """A circulant's size, rounded up to whole vectors of 64 bytes and to a loop that vectorizes."""
    vector = 64 // item_size
    return -(-max(size, SHORTEST_LOOP * (3 if item_size == 4 else 4) // 4) // vector) * vector


class _Work(NamedTuple):
    columns: Shaped[Array, " doubled"]  # Posteriors.
    replies: Shaped[Array, " edges"]
    messages: Shaped[Array, "degree width"]  # To the block row in hand, as are the next two.
    without: Shaped[Array, "degree width"]  # Posteriors without this row's last replies.
    before: Shaped[Array, "degree width"]  # The fold of the messages in earlier slots.


class CirculantSweep(AbstractSweep):
    """One frame at a time. An edge is a shifted identity, and its checks fill the vectors.

    Each block column is stored twice over, so that any rotation of it is a slice. A layer writes it
    back as rotated as it read it, and the next edge's shift allows for that. Places beyond the
    circulant's size only fill the last vector: what they hold never reaches another place.
    """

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
    lanes = 1

    def __init__(self, blocks: Circulants, shape: tuple[int, int], item_size: int, layered: bool):
        size, rows, columns, shifts = blocks
        self.size, self.width, self.layered = size, padded_width(size, item_size), layered
        self.degree, self.rows = int(np.bincount(rows).max()), shape[1] + self.width
        rotations, steps = np.zeros(shape[1] // size, int), shifts.copy()
        for edge, column in enumerate(columns if layered else ()):
            steps[edge], rotations[column] = (shifts[edge] - rotations[column]) % size, shifts[edge]
        stride, order = 2 * self.width, np.argsort(columns, kind="stable")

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
            jnp.zeros(slots, dtype),
            jnp.full(slots, neutral),
        )

    @property
    def _reply_stride(self) -> int:
        return self.width if self.layered else 2 * self.width

    def _doubled(self, values: Array, out: Array | None = None) -> Array:
        """Each block column of `values` twice over."""
        if len(values) < self.rows:
            values = write(jnp.zeros(self.rows, values.dtype), values, 0)
        if out is None:
            out = jnp.zeros(len(self.finals) * 2 * self.width, values.dtype)

        def copy(column: Array, out: Array) -> Array:
            home = column * 2 * self.width
            return write(out, read(values, column * self.size, self.width), home, home + self.size)

        return lax.fori_loop(0, len(self.finals), copy, out)

    def _parities(self, doubled: Words, row: Array) -> Words:
        def add(edge: Array, parity: Array) -> Array:
            return parity ^ read(doubled, get(self.shifted, edge), self.width)

        first, end = get(self.row_starts, row), get(self.row_starts, row + 1)
        return lax.fori_loop(first, end, add, jnp.zeros(self.width, doubled.dtype))

    def unsatisfied(self, decided: Words, suspects: Words) -> Words:
        doubled, real = self._doubled(decided), (np.arange(self.width) < self.size).astype(np.int32)
        return lax.while_loop(
            lambda state: (state[0] < len(self.row_starts) - 1) & (state[1] != suspects),
            lambda state: (state[0] + 1, union(self._parities(doubled, state[0]) & real)),
            (jnp.int32(0), jnp.int32(0)),
        )[1]

    def iterate(
        self, schedule: AbstractSchedule, frames: Frames, work: _Work
    ) -> tuple[Padded, _Work]:
        tilt, decided, weighting = tilts(schedule, frames), None, schedule.weighting
        tilt = None if tilt is None else self._doubled(tilt[:, 0])
        if reads_syndrome(schedule):
            decided = self._doubled(decided_words(schedule, frames))

        def update(row: Array, work: _Work) -> _Work:
            odd = None if decided is None else self._parities(decided, row)[:, None] > 0

            def weighed(plain: Array) -> Array:
                if weighting is None:
                    return plain
                return weighting.replies(plain[:, None], row * self.size, frames.iteration, odd)[
                    :, 0
                ]

            return self._block_row(schedule.rule, row, work, frames.iteration[0] > 0, tilt, weighed)

        work = work._replace(columns=self._doubled(frames.posterior[:, 0], work.columns))
        work = lax.fori_loop(0, len(self.row_starts) - 1, update, work)

        def finish(column: Array, posterior: Array) -> Array:
            if self.layered:
                total = read(work.columns, get(self.finals, column), self.width)
            else:
                total = self._total(schedule.rule, column, frames.channel[:, 0], work.replies)
            return write(posterior, total, column * self.size)

        blank = jnp.zeros_like(frames.posterior[:, 0])
        return lax.fori_loop(0, len(self.finals), finish, blank)[:, None], work

    def _block_row(
        self,
        rule: Any,
        row: Array,
        work: _Work,
        started: Array,
        tilt: Array | None,
        weighed: Callable[[Array], Array],
    ) -> _Work:
        """The check-node update by forward and backward folds (Hu et al., 2001)."""
        assert isinstance(rule, AbstractFoldingRule)
        first, end, width = get(self.row_starts, row), get(self.row_starts, row + 1), self.width
        keep, nothing = started.astype(work.replies.dtype), jnp.full(width, rule.neutral())
        keeps_both = self.layered and (tilt is not None or not rule.sends_differences)

        def forward(edge: Array, state: tuple[_Work, Array]) -> tuple[_Work, Array]:
            (own, folded), slot = state, edge - first
            posterior = read(work.columns, get(self.sources, edge), width)
            last = read(work.replies, edge * self._reply_stride, width) * keep
            if keeps_both:
                own = own._replace(without=put(own.without, rule.without(posterior, last), slot))
            if tilt is not None:
                posterior += read(tilt, get(self.shifted, edge), width)
            messages = put(own.messages, rule.extrinsic(posterior, last), slot)
            folded = rule.fold([folded, get(messages, slot)])
            return own._replace(messages=messages, before=put(own.before, folded, slot + 1)), folded

        def backward(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (columns, replies, after), edge = state, end - 1 - count
            slot, start = edge - first, edge * self._reply_stride
            after = rule.fold([after, get(messages, slot + 1)])
            replies = write(replies, weighed(rule.reply([get(work.before, slot), after])), start)
            new = read(replies, start, width)
            if not self.layered:
                return columns, write(replies, new, start + self.size), after
            total = rule.total([get(work.without if keeps_both else messages, slot), new])
            home = get(self.homes, edge)
            return write(columns, total, home, home + self.size), replies, after

        work, _ = lax.fori_loop(first, end, forward, (work, nothing))
        messages = put(work.messages, nothing, end - first)
        columns, replies, _ = lax.fori_loop(
            0, end - first, backward, (work.columns, work.replies, nothing)
        )
        return work._replace(columns=columns, replies=replies, messages=messages)

    def _total(self, rule: Any, column: Array, channel: Array, replies: Array) -> Array:
        """The variable-node update of flooding."""

        def add(edge: Array, total: Array) -> Array:
            return rule.plus(total, read(replies, get(self.by_column, edge), self.width))

        first, end = get(self.column_starts, column), get(self.column_starts, column + 1)
        own = read(channel, column * self.size, self.width)
        return rule.total([lax.fori_loop(first, end, add, own)])
