"""Min-sum check-node updates, normalized or offset (Chen et al., 2005), in float or fixed point."""

import abc
import functools
import operator
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .rules import SIGN, AbstractFoldingRule, as_bits, as_float, raw

_SCALE_BITS = 6
_MOST_IN_A_BYTE = 127

_TwoLeast = tuple[Array, Array, Array]  # Some messages' least size, the next, and their signs.


def _merged(first: _TwoLeast, other: _TwoLeast) -> _TwoLeast:
    second = jnp.minimum(jnp.minimum(first[1], other[1]), jnp.maximum(first[0], other[0]))
    return jnp.minimum(first[0], other[0]), second, first[2] ^ other[2]


class AbstractMinSum(AbstractFoldingRule):
    """A reply has the product of the other messages' signs, and depends on their least size.

    So a check has only two replies, but for their signs: one to its weakest message, and one to
    all the others. Messages are clipped only here, by the size of `neutral`.
    """

    @abc.abstractmethod
    def size(self, message: Array) -> Array:
        """As an integer."""

    @abc.abstractmethod
    def positive(self, size: Array) -> Array:
        """The message of this size."""

    @abc.abstractmethod
    def corrected(self, size: Array) -> Array:
        """The size of the reply to a least size, after scale, offset and clip."""

    @abc.abstractmethod
    def signed(self, value: Array, signs: Array) -> Array:
        """`value`, negated where the integers `signs` are negative."""

    def signs(self, messages: Sequence[Array]) -> Array:
        """Negative where the product of the signs is."""
        return functools.reduce(operator.xor, map(raw, messages))

    def least(self, messages: Sequence[Array]) -> Array:
        return functools.reduce(jnp.minimum, map(self.size, messages))

    def second_least(self, messages: Sequence[Array], least: Array, second: Array) -> Array:
        """Among these messages and earlier ones, whose two least sizes are given."""
        for size in map(self.size, messages):
            second, least = jnp.minimum(second, jnp.maximum(least, size)), jnp.minimum(least, size)
        return second

    def two_least(self, messages: Array) -> _TwoLeast:
        """Over the first axis. A reduction is the only loop in which XLA makes several results."""
        sizes, bits = self.size(messages), raw(messages)
        none = jnp.array(jnp.iinfo(sizes.dtype).max, sizes.dtype)
        start = none, none, jnp.zeros((), bits.dtype)
        return lax.reduce((sizes, jnp.full_like(sizes, none), bits), start, _merged, (0,))

    def _clipped(self, size: Array) -> Array:
        return jnp.minimum(size, self.size(self.neutral()))

    def reply_of(self, least: Array, signs: Array) -> Array:
        return self.signed(self.positive(self.corrected(self._clipped(least))), signs)

    def chosen(self, message: Array, least: Array, to_weakest: Array, to_others: Array) -> Array:
        """The reply to `message`, from two that have the signs of all the check's messages."""
        own = jnp.where(self.size(message) == least, to_weakest, to_others)
        return self.signed(own, raw(message))

    def fold(self, messages: Sequence[Array]) -> Array:
        return self.signed(self.positive(self._clipped(self.least(messages))), self.signs(messages))

    def reply(self, messages: Sequence[Array]) -> Array:
        return self.reply_of(self.least(messages), self.signs(messages))

    def extrinsic(self, posterior: Array, reply: Array) -> Array:
        return posterior - reply


class MinSum(AbstractMinSum):
    """Min-sum in float32. A reply's size is `max(scale * smallest - offset, 0)`."""

    sends_differences = True

    llr_clip: Float[Array, ""]
    scale: Float[Array, ""]
    offset: Float[Array, ""]
    check_clip: Float[Array, ""] | None

    def __init__(
        self,
        llr_clip: float,
        scale: float = 1.0,
        offset: float = 0.0,
        check_clip: float | None = None,
    ):
        self.check_clip = None if check_clip is None else jnp.asarray(check_clip, jnp.float32)
        self.llr_clip = jnp.asarray(llr_clip, jnp.float32)
        self.scale = jnp.asarray(scale, jnp.float32)
        self.offset = jnp.asarray(offset, jnp.float32)

    def neutral(self) -> Array:
        return self.llr_clip

    def size(self, message: Array) -> Array:
        # Sizes of floats compare as integers, which spares the NaN handling of a float minimum.
        return as_bits(message) & ~SIGN

    def positive(self, size: Array) -> Array:
        return as_float(size)

    def corrected(self, size: Array) -> Array:
        size = jnp.maximum(as_bits(self.scale * as_float(size) - self.offset), 0)
        return size if self.check_clip is None else jnp.minimum(size, as_bits(self.check_clip))

    def signed(self, value: Array, signs: Array) -> Array:
        return as_float(as_bits(value) ^ (signs & SIGN))


def reply_limit(message_bits: int, step: float, check_clip: float | None) -> int:
    """The largest size of a fixed-point reply, in steps."""
    widest = 2 ** (message_bits - 1) - 1
    if check_clip is None:
        return widest
    steps = check_clip / step
    if abs(steps - round(steps)) > 1e-6 or steps < 0.5:
        raise ValueError(f"The check clip {check_clip} must be a multiple of the step {step}.")
    return min(round(steps), widest)


class FixedPointMinSum(AbstractMinSum):
    """Min-sum on integers in int16 lanes.

    A channel LLR is divided by `step` and rounded, half to even. A value of `b` bits saturates at
    ±(2^(b-1) - 1). A reply's size is `max(floor(scale * smallest) - offset / step, 0)`.
    """

    sends_differences: ClassVar[bool] = True
    lane_type: ClassVar[type] = jnp.int16

    step: Float[Array, ""]
    channel_limit: Int[Array, ""]
    message_limit: Int[Array, ""]
    posterior_limit: Int[Array, ""]
    numerator: Int[Array, ""]
    offset: Int[Array, ""]
    reply_limit: Int[Array, ""]

    def __init__(
        self,
        bits: tuple[int, int, int],
        step: float,
        scale: float = 1.0,
        offset: float = 0.0,
        check_clip: float | None = None,
    ):
        numerator, steps = scale * 2**_SCALE_BITS, offset / step
        if numerator != round(numerator) or scale > 1:
            nearest = min(round(numerator) / 2**_SCALE_BITS, 1.0)
            raise ValueError(
                f"In fixed point the scale must be a multiple of 1/64, at most 1. "
                f"It is {scale}; the nearest is {nearest}."
            )
        if abs(steps - round(steps)) > 1e-6 or steps > 2**10:
            raise ValueError(f"The offset {offset} must be a small multiple of the step {step}.")
        channel, message, posterior = (2 ** (width - 1) - 1 for width in bits)
        self.reply_limit = jnp.asarray(reply_limit(bits[1], step, check_clip), self.lane_type)
        self.step = jnp.asarray(step, jnp.float32)
        self.channel_limit = jnp.asarray(channel, self.lane_type)
        self.message_limit = jnp.asarray(message, self.lane_type)
        self.posterior_limit = jnp.asarray(posterior, jnp.int16)
        self.numerator = jnp.asarray(round(numerator), jnp.int16)
        self.offset = jnp.asarray(min(round(steps), message), self.lane_type)

    def from_llr(self, llr: Float[Array, "..."]) -> Array:
        steps = jnp.round(llr.astype(jnp.float32) / self.step)
        return jnp.clip(steps, -self.channel_limit, self.channel_limit).astype(self.lane_type)

    def to_llr(self, value: Array) -> Float[Array, "..."]:
        return value * self.step

    def total(self, values: Sequence[Array]) -> Array:
        return jnp.clip(super().total(values), -self.posterior_limit, self.posterior_limit)

    def neutral(self) -> Array:
        return self.message_limit

    def size(self, message: Array) -> Array:
        return jnp.abs(message)

    def positive(self, size: Array) -> Array:
        return size

    def _scaled(self, size: Array) -> Array:
        return (size * self.numerator) >> _SCALE_BITS

    def corrected(self, size: Array) -> Array:
        return jnp.clip(self._scaled(size) - self.offset, 0, self.reply_limit)

    def signed(self, value: Array, signs: Array) -> Array:
        negative = signs >> (8 * signs.dtype.itemsize - 1)
        return (value ^ negative) - negative


def _in_a_byte(wide: Array) -> Array:
    """Saturated. With the sum or difference that it is given, this compiles to one instruction."""
    return jnp.clip(wide, -_MOST_IN_A_BYTE - 1, _MOST_IN_A_BYTE).astype(jnp.int8)


class ByteMinSum(FixedPointMinSum):
    """The same numbers in int8 lanes, for a layered schedule. Sizes are unsigned, up to 128.

    Only a posterior less a reply, which is not saturated, needs more than a byte.
    """

    sends_differences: ClassVar[bool] = False
    lane_type: ClassVar[type] = jnp.int8

    fraction: tuple[int, int] = eqx.field(static=True)  # The scale, in its lowest terms.
    limit: int = eqx.field(static=True)  # Of posteriors. If known, the usual 127 costs nothing.

    def __init__(
        self,
        bits: tuple[int, int, int],
        step: float,
        scale: float = 1.0,
        offset: float = 0.0,
        check_clip: float | None = None,
    ):
        super().__init__(bits, step, scale, offset, check_clip)
        self.fraction = float(scale).as_integer_ratio()
        self.limit = min(2 ** (bits[2] - 1) - 1, _MOST_IN_A_BYTE)

    @staticmethod
    def fits(bits: tuple[int, int, int], degree: int) -> bool:
        """Whether a byte holds these widths, if a bit has at most `degree` checks."""
        channel, message, posterior = (2 ** (width - 1) - 1 for width in bits)
        largest = max(channel, min(posterior, channel + degree * message), 3 * message)
        return largest <= _MOST_IN_A_BYTE and message < posterior

    def without(self, posterior: Array, reply: Array) -> Array:
        return posterior.astype(jnp.int16) - reply

    def total(self, values: Sequence[Array]) -> Array:
        return super().total(values).astype(jnp.int8)

    def extrinsic(self, posterior: Array, reply: Array) -> Array:
        return _in_a_byte(self.without(posterior, reply))

    def held(self, posterior: Array, reply: Array) -> Array:
        """The difference modulo 256."""
        return posterior - reply

    def restored(self, held: Array, message: Array, reply: Array) -> Array:
        """What saturation took from the message is at most a reply, so it and another fit."""
        total = _in_a_byte(message.astype(jnp.int16) + (held - message + reply))
        return jnp.clip(total, -self.limit, self.limit)

    def size(self, message: Array) -> Array:
        return jnp.abs(message).view(jnp.uint8)

    def positive(self, size: Array) -> Array:
        return size.view(jnp.int8)

    def _scaled(self, size: Array) -> Array:
        """A size times up to 8 fits a byte, and a known factor compiles to a few additions."""
        top, bottom = self.fraction
        if bottom > 8:
            size, top, bottom = size * (top // 8) + size * (top % 8) // 8, 1, bottom // 8
        return (size * top // bottom).view(jnp.int8)
