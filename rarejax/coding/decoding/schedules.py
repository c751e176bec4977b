"""One flooding or layered (Hocevar, 2004) iteration, for a block of frames on the last axis."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped

from .base import hard_decisions
from .graph import Checks, TannerGraph, padded_lists, slot_counts, take
from .rules import AbstractRule, raw
from .weighting import Weighting

Values = Shaped[Array, "n lanes"]
Replies = Shaped[Array, "edges lanes"]


def reply_mask(iteration: Int[Array, " lanes"], replies: Array) -> Int[Array, " lanes"]:
    """All ones in the lanes that have made an iteration. A comparison would not vectorize."""
    return (-iteration >> 31).astype(raw(replies).dtype)


def masked(replies: Array, mask: Array) -> Array:
    return (raw(replies) & mask).view(replies.dtype)


class AbstractSchedule(eqx.Module):
    graph: TannerGraph
    rule: AbstractRule
    weighting: Weighting | None
    ties_err: bool = eqx.field(static=True)

    def decisions(self, posterior: Array, seeds: Array, coins: Array | None = None) -> Array:
        return posterior <= 0 if self.ties_err else hard_decisions(posterior, seeds, coins)

    def _tilt(self, channel: Values, iteration: Array) -> Values | None:
        if self.weighting is None or not self.weighting.weighs_channel:
            return None
        bits = jnp.arange(len(channel)) if self.graph.order is None else self.graph.order
        return self.weighting.tilt(channel, self.weighting.of_bits(bits, iteration))

    def _weighed(
        self, plain: Array, checks: Checks, decided: Bool[Array, "n lanes"], iteration: Array
    ) -> Array:
        assert self.weighting is not None
        odd = self.graph.parities(checks, decided.astype("int16")) > 0
        by_slot = plain.reshape(*checks.bits.shape, -1)
        factors = self.weighting.of_checks(checks.rows, iteration, odd)
        return self.weighting.replies(by_slot, factors).reshape(plain.shape)

    @abc.abstractmethod
    def no_replies(self, channel: Values) -> Replies:
        """The replies of the checks before the first iteration."""

    @abc.abstractmethod
    def iterate(
        self,
        channel: Values,
        posterior: Values,
        replies: Replies,
        iteration: Int[Array, " lanes"],
        seeds: Array,
    ) -> tuple[Values, Replies]:
        """The next posterior and replies. A lane at `iteration` 0 ignores its replies."""

    def _messages(self, checks: Checks, posteriors: Array, last: Array) -> Array:
        messages = self.rule.extrinsic(posteriors, last)
        if checks.real is not None:
            messages = jnp.where(checks.real.reshape(-1, 1), messages, self.rule.neutral())
        return messages.reshape(*checks.bits.shape, -1)


class Flooding(AbstractSchedule):
    """All checks reply at once, then all bits add up."""

    def no_replies(self, channel: Values) -> Replies:
        return jnp.zeros((self.graph.slots + 1, channel.shape[1]), channel.dtype)

    def iterate(
        self,
        channel: Values,
        posterior: Values,
        replies: Replies,
        iteration: Int[Array, " lanes"],
        seeds: Array,
    ) -> tuple[Values, Replies]:
        keep, start = reply_mask(iteration, replies), 0
        decided, tilt = self.decisions(posterior, seeds), self._tilt(channel, iteration)
        tilted = posterior if tilt is None else posterior + tilt
        for checks in self.graph.checks:
            last = masked(replies[start : start + checks.bits.size], keep)
            messages = self._messages(checks, take(tilted, checks.bits.ravel()), last)
            replies = self.rule.write_replies(messages, replies, start)
            if self.weighting is not None:
                plain = replies[start : start + checks.bits.size]
                weighed = self._weighed(plain, checks, decided, iteration)
                replies = lax.dynamic_update_slice_in_dim(replies, weighed, start, 0)
            start += checks.bits.size
        start = 0
        for edges in self.graph.bit_edges:
            own = channel[start : start + edges.shape[1]]
            total = self.rule.total([own, *(take(replies, slot) for slot in edges)])
            posterior = lax.dynamic_update_slice_in_dim(posterior, total, start, 0)
            start += edges.shape[1]
        return posterior, replies


def _layers(matrix: scipy.sparse.csr_array) -> list[np.ndarray]:
    """Sets of rows that share no bit, in an order that acts as the rows' own order does."""
    latest, levels = np.zeros(matrix.shape[1], int), np.zeros(matrix.shape[0], int)
    for row, bits in enumerate(np.split(matrix.indices, matrix.indptr[1:-1])):
        levels[row] = latest[bits].max(initial=0)
        latest[bits] = levels[row] + 1
    sizes = np.bincount(levels)
    # All layers get one width. A layer costs about as much as three more checks.
    width = min(np.unique(sizes), key=lambda w: np.sum(-(-sizes // w)) * (w + 3))
    by_level = np.split(np.argsort(levels, kind="stable"), np.cumsum(sizes)[:-1])
    return [rows[i : i + width] for rows in by_level for i in range(0, len(rows), width)]


def layer_tables(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The bits by layer, slot and check, with -1 for dummies, and the rows by layer and check."""
    layers, slots = _layers(matrix), slot_counts(matrix).max()
    table = np.full((len(layers), slots, max(map(len, layers))), -1)
    numbers = np.zeros_like(table[:, 0])
    for layer, own, rows in zip(table, numbers, layers, strict=True):
        own[: len(rows)] = rows
        layer[:, : len(rows)] = padded_lists(matrix, rows, slots, -1)
    return table, numbers


class Layered(AbstractSchedule):
    """The checks reply one after another, in the order of the rows, and bits update at once."""

    layers: Checks

    def __init__(
        self,
        matrix: scipy.sparse.csr_array,
        rule: AbstractRule,
        weighting: Weighting | None,
        ties_err: bool,
    ):
        self.weighting, self.ties_err = weighting, ties_err
        with jax.ensure_compile_time_eval():  # Its positions are read below, even under `jit`.
            self.graph, self.rule = TannerGraph(matrix), rule
        table, numbers = layer_tables(matrix)
        position = self.graph.position
        self.layers = Checks.of(
            table, np.arange(matrix.shape[1]) if position is None else np.asarray(position), numbers
        )

    def no_replies(self, channel: Values) -> Replies:
        return jnp.zeros((self.layers.bits.size, channel.shape[1]), channel.dtype)

    def iterate(
        self,
        channel: Values,
        posterior: Values,
        replies: Replies,
        iteration: Int[Array, " lanes"],
        seeds: Array,
    ) -> tuple[Values, Replies]:
        keep, size = (iteration > 0).astype(replies.dtype), self.layers.bits[0].size
        decided, tilt = self.decisions(posterior, seeds), self._tilt(channel, iteration)

        def held(replies: Array, start: int | Array) -> Array:
            return lax.dynamic_slice_in_dim(replies, start, size, allow_negative_indices=False)

        def update(carry: tuple[Array, Array, Array], layer: tuple[Checks, Array]) -> tuple:
            (posterior, replies, old), (checks, start) = carry, layer
            bits = checks.bits.ravel()
            current = take(posterior, bits)
            tilted = current if tilt is None else current + take(tilt, bits)
            new = self.rule.write_replies(self._messages(checks, tilted, old), old, 0)
            if self.weighting is not None:
                new = self._weighed(new, checks, decided, iteration)
            if checks.real is not None:  # Dummy slots write past the end, each to its own row.
                spare = len(posterior) + jnp.arange(size, dtype=bits.dtype)
                bits = jnp.where(checks.real.ravel(), bits, spare)
            posterior = posterior.at[bits].set(
                self.rule.exchange(current, old, new), mode="drop", unique_indices=True
            )
            replies = lax.dynamic_update_slice_in_dim(replies, new, start, 0)
            # Read a layer ahead: a read before the write would make XLA copy all the replies.
            return (posterior, replies, held(replies, start + size)), None

        layers = (self.layers, size * jnp.arange(len(self.layers.bits)))
        replies *= keep
        return lax.scan(update, (posterior, replies, held(replies, 0)), layers)[0][:2]
