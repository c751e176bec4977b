"""Belief propagation unrolled for backpropagation (Nachmani, Be'ery and Burshtein, 2016).

The fast decoder works on the bits of floats and on integers, through which no derivative passes.
This is the same decoder in plain arithmetic. Rounding has slope 1 (the straight-through estimator;
Bengio, Léonard and Courville, 2013), and in fixed point the two agree bit for bit.

The decorator `differentiable`, on `BeliefPropagation.__call__` and `BeliefPropagation.history`,
lends them these derivatives.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int, UInt32

from .base import Decoded, seed_from
from .graph import Checks, take
from .min_sum import FixedPointMinSum, MinSum
from .parity import parity_extrinsic
from .rules import CustomRule
from .schedules import Layered
from .sum_product import LARGEST_LLR, AbstractSumProduct
from .weighting import RESOLUTION

Messages = Float[Array, "slots checks lanes"]
Values = Float[Array, "n lanes"]
Tables = dict[str, Float[Array, "iterations blocks #lanes"]]

_LARGEST = 1e30  # As in the fast decoder, so that infinite LLRs make no NaN.
_LEAST, _SECOND, _OTHER = 3, 2, 1  # How a message's size ranks at its check.
_KEPT = "kept"  # Values that the backward pass stores. It computes all others again.


@jax.custom_jvp
def _with_slope(value: Array, surrogate: Array) -> Array:
    """`value`, with the derivatives of `surrogate`."""
    return value


@_with_slope.defjvp
def _slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_slope(*primals), tangents[1]


def _rounded(x: Array, how: Callable[[Array], Array] = jnp.round) -> Array:
    return _with_slope(how(x), x)


def _clipped(x: Array, limit: Any) -> Array:
    return x if limit is None else jnp.clip(x, -limit, limit)


class _Format(NamedTuple):
    """A rule's numbers, as floats. In fixed point they are in steps. None is for no limit."""

    step: Any
    channel_limit: Any
    message_limit: Any
    reply_limit: Any
    posterior_limit: Any
    scale: Any = None
    offset: Any = None


def _format(rule: Any) -> _Format:
    if isinstance(rule, FixedPointMinSum):
        limits = rule.channel_limit, rule.message_limit, rule.reply_limit, rule.posterior_limit
        whole = (x.astype(jnp.float32) for x in (*limits, rule.numerator / 64, rule.offset))
        return _Format(rule.step, *whole)
    if isinstance(rule, MinSum):
        return _Format(
            None, _LARGEST, rule.llr_clip, rule.check_clip, None, rule.scale, rule.offset
        )
    if isinstance(rule, AbstractSumProduct):
        return _Format(None, LARGEST_LLR, rule.llr_clip, rule.check_clip, LARGEST_LLR)
    assert isinstance(rule, CustomRule)
    return _Format(None, _LARGEST, rule.llr_clip, jnp.minimum(rule.check_clip, _LARGEST), None)


def _min_sum(messages: Messages, shaped: Callable[[Array], Array]) -> Messages:
    """Replies whose size is `shaped(least size of the others)`. Tied sizes share the slope.

    Derivatives need only each message's sign and rank, which one byte holds.
    """

    def two_least(carry: tuple[Array, Array], size: Array) -> tuple[tuple[Array, Array], None]:
        least, second = carry
        return (jnp.minimum(least, size), jnp.minimum(second, jnp.maximum(least, size))), None

    def count(counts: list[Array], rank: Array) -> tuple[list[Array], None]:
        rank = rank.astype(jnp.int32)  # Narrower loops do not vectorize.
        hits = jnp.abs(rank) == _LEAST, jnp.abs(rank) == _SECOND, rank < 0
        return [old + hit for old, hit in zip(counts, hits, strict=True)], None

    values = lax.stop_gradient(messages)
    far = jnp.full_like(values[0], _LARGEST)
    least, second = lax.scan(lambda c, x: two_least(c, jnp.abs(x)), (far, far), values)[0]
    sizes = jnp.abs(values)
    ranks = jnp.where(sizes == least, _LEAST, jnp.where(sizes == second, _SECOND, _OTHER))
    ranks = jnp.where(values < 0, -ranks, ranks).astype(jnp.int8)
    counts = lax.scan(count, [jnp.zeros(far.shape, jnp.int32)] * 3, ranks)[0]
    ranks, least, second, leasts, seconds, negatives = (
        checkpoint_name(x, _KEPT)
        for x in (ranks, least, second, *(c.astype(jnp.int16) for c in counts))
    )

    def signs_of(*wanted: int) -> Array:
        """Of the messages with these ranks, and else 0. Masks multiply, since selects are slow."""
        signed = ranks.astype(far.dtype)
        return jnp.asarray(sum((signed == r).astype(far.dtype) - (signed == -r) for r in wanted))

    least = _with_slope(least, jnp.sum(messages * signs_of(_LEAST), axis=0) / leasts)
    runner_up = jnp.sum(messages * signs_of(_SECOND), axis=0) / jnp.maximum(seconds, 1)
    second = _with_slope(second, jnp.where(leasts > 1, least, runner_up))
    sign = (1 - 2 * (negatives & 1)).astype(far.dtype)
    to_weakest, to_others = sign * shaped(second), sign * shaped(least)
    return to_weakest * signs_of(_LEAST) + to_others * signs_of(_SECOND, _OTHER)


class _Iteration:
    """The node updates of one iteration, given its row of each table of weights."""

    def __init__(self, schedule: Any, row: dict[str, Array], channel: Values, odd: Callable):
        self.rule, self.weighting, self.row, self.odd = schedule.rule, schedule.weighting, row, odd
        self.format, self.tilt = _format(self.rule), None
        if "channel_scale" in row or "channel_offset" in row:
            bits, sign = jnp.arange(len(channel)), jnp.where(channel < 0, -1, 1)
            scale = self._at("channel_scale", bits, self.weighting.n, 1.0)
            offset = self._at("channel_offset", bits, self.weighting.n, 0.0)
            size = self._weighed(sign * channel, scale, offset, self.weighting.channel_limit)
            self.tilt = sign * size - channel

    def _at(self, name: str, nodes: Int[Array, " nodes"], count: int, default: Any) -> Array:
        if name not in self.row:
            return jnp.asarray(default)
        blocks = self.row[name]
        return blocks if len(blocks) == 1 else take(blocks, nodes // (count // len(blocks)))

    def _weighed(self, size: Array, scale: Array, offset: Array, limit: Array) -> Array:
        if self.format.step is None:
            return _between(scale * size - offset, limit)
        scale, offset = (
            _rounded(x / RESOLUTION) * RESOLUTION for x in (scale, offset / self.format.step)
        )
        return _rounded(_between(scale * size - offset, limit))

    def _shaped(self, checks: Checks) -> Callable[[Array], Array]:
        """The size of a min-sum reply, from the least size."""
        own = self.format

        def plain(size: Array) -> Array:
            size = own.scale * jnp.minimum(size, own.message_limit)
            size = size if own.step is None else _rounded(size, jnp.floor)
            return _between(size - own.offset, own.reply_limit)

        if self.weighting is None:
            return plain
        pair, reads_syndrome = [], any(name.startswith("unsatisfied") for name in self.row)
        odd = checkpoint_name(self.odd(checks), _KEPT) if reads_syndrome else False
        for name, default in (("scale", 1.0), ("offset", 0.0)):
            usual = self._at(name, checks.rows, self.weighting.m, default)
            apart = self._at(f"unsatisfied_{name}", checks.rows, self.weighting.m, usual)
            pair.append(usual if apart is usual else jnp.where(odd, apart, usual))
        scale, offset = pair
        return lambda size: self._weighed(
            jnp.minimum(size, own.message_limit), scale, offset, self.weighting.reply_limit
        )

    def replies(self, checks: Checks, messages: Messages) -> Messages:
        """The check-node update. Dummy slots get 0."""
        real = None if checks.real is None else checks.real[..., None]

        def padded(messages: Messages, dummy: float) -> Messages:
            return messages if real is None else jnp.where(real, messages, dummy)

        if self.format.scale is not None:
            return padded(_min_sum(padded(messages, _LARGEST), self._shaped(checks)), 0)
        messages = _clipped(messages, self.format.message_limit)
        if isinstance(self.rule, AbstractSumProduct):
            replies = parity_extrinsic(padded(messages, LARGEST_LLR))
        else:
            update = jax.vmap(jax.vmap(self.rule.update, 1, 1), 2, 2)
            replies = update(padded(messages, math.inf)).astype(messages.dtype)
        return padded(_clipped(replies, self.format.reply_limit), 0)


def _between(size: Array, limit: Any) -> Array:
    """`size` within [0, limit]. Unlike `clip`, it keeps its whole slope at both ends."""
    size = jnp.where(size < 0, 0, size)
    return size if limit is None else jnp.where(size > limit, limit, size)


def _flood(
    update: _Iteration, groups: list[Checks], channel: Values, posterior: Values, old: list[Array]
) -> tuple[Values, list[Array]]:
    tilted, total, new = posterior if update.tilt is None else posterior + update.tilt, channel, []
    for checks, last in zip(groups, old, strict=True):
        new.append(update.replies(checks, take(tilted, checks.bits) - last))
        total = total.at[checks.bits].add(new[-1], mode="promise_in_bounds")
    return _saturated(total, update.format.posterior_limit), new


def _go_through_layers(
    update: _Iteration, groups: list[Checks], _: Values, posterior: Values, old: list[Array]
) -> tuple[Values, list[Array]]:
    def layer(posterior: Values, own: tuple[Checks, Array]) -> tuple[Values, Array]:
        checks, last = own
        current = take(posterior, checks.bits)
        tilted = current if update.tilt is None else current + take(update.tilt, checks.bits)
        new = update.replies(checks, tilted - last)
        change = _saturated(current - last + new, update.format.posterior_limit) - current
        change = change if checks.real is None else change * checks.real[..., None]
        return posterior.at[checks.bits].add(change, mode="promise_in_bounds"), new

    posterior, new = lax.scan(layer, posterior, (groups[0], old[0]))
    return posterior, [new]


def _saturated(total: Array, limit: Any) -> Array:
    if limit is None:
        return total
    return jnp.where(
        checkpoint_name(jnp.abs(total) > limit, _KEPT),
        lax.stop_gradient(jnp.clip(total, -limit, limit)),
        total,
    )


def posteriors(
    decoder: Any,
    llr: Float[Array, "n lanes"],
    tie_seeds: UInt32[Array, " lanes"],
    tables: Tables | None = None,
    discount: Float[Array, ""] | float | None = None,
) -> Float[Array, "iterations n lanes"]:
    """The posterior LLRs of a `BeliefPropagation` after each iteration, were it never to stop.

    `tables` take the place of its weights. With a copy for each lane, one backward pass gives each
    frame's own gradient. A `discount` multiplies derivatives once for each iteration that they pass
    through, which biases them but keeps them from exploding where decoding is chaotic.
    """
    schedule, own = decoder.schedule, _format(decoder.schedule.rule)
    graph, layered = schedule.graph, isinstance(schedule, Layered)
    groups = [schedule.layers] if layered else list(graph.checks)
    if graph.order is not None:  # Back to the code's own numbering of bits.
        groups = [eqx.tree_at(lambda c: c.bits, c, take(graph.order, c.bits)) for c in groups]
    if tables is None:
        given = {} if decoder.weights is None else decoder.weights.tables()
        tables = {name: table[..., None] for name, table in given.items()}
    llr = jnp.where(jnp.isnan(llr), 0, llr)
    if own.step is None:
        channel = _clipped(llr, own.channel_limit)
    else:
        channel = _rounded(_clipped(llr / own.step, own.channel_limit))
    coins = None if graph.position is None else graph.position[:, None]

    def iterate(state: tuple[Values, list[Array]], row: dict[str, Array]) -> tuple[Any, Values]:
        if discount is not None:
            state = jax.tree.map(lambda x: _with_slope(x, discount * x), state)
        decided = schedule.decisions(lax.stop_gradient(state[0]), tie_seeds, coins)

        def odd(checks: Checks) -> Bool[Array, "checks lanes"]:
            return graph.parities(checks, decided.astype(jnp.int8)) > 0

        update = _Iteration(schedule, row, channel, odd)
        state = (_go_through_layers if layered else _flood)(update, groups, channel, *state)
        return state, state[0] if own.step is None else state[0] * own.step

    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    no_replies = [jnp.zeros((*checks.bits.shape, llr.shape[1]), llr.dtype) for checks in groups]
    _, states = lax.scan(
        jax.checkpoint(iterate, prevent_cse=False, policy=policy),
        (channel, no_replies),
        {name: table[: decoder.iterations] for name, table in tables.items()},
        decoder.iterations,
    )
    return states


def differentiable(method: Callable[..., Decoded]) -> Callable[..., Decoded]:
    """Give `method(decoder, llr, tie_seed)` the derivatives of `posteriors`.

    They are in the LLRs and in the decoder's own float arrays, for the iterations that the method
    made. Its values stay its own, and it costs no more until a derivative is asked for.
    """

    @eqx.filter_custom_jvp
    def decode(decoder: Any, llr: Array, tie_seed: Array | None) -> Decoded:
        return method(decoder, llr, tie_seed)

    @decode.def_jvp
    def derivatives(primals: tuple, tangents: tuple) -> tuple[Decoded, Decoded]:
        decoded, (_, llr, seed) = decode(*primals), primals
        seed = seed_from(lax.stop_gradient(llr)) if seed is None else seed

        def unrolled(decoder: Any, llr: Array) -> Array:
            states = posteriors(decoder, llr[:, None], jnp.asarray(seed, jnp.uint32)[None])
            return states[decoded.iterations - 1, :, 0]

        _, slope = eqx.filter_jvp(unrolled, primals[:2], tangents[:2])
        return decoded, Decoded(slope, None, None, None)  # type: ignore[arg-type]

    @functools.wraps(method)
    def wrapped(self: Any, llr: Array, tie_seed: Array | None = None) -> Decoded:
        return decode(self, jnp.asarray(llr, jnp.float32), tie_seed)

    return wrapped
