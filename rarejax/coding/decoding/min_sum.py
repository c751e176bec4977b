"""Min-sum check-node updates, normalized or offset (Chen et al., 2005), in float or fixed point."""

import functools
import operator
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .rules import SIGN, AbstractFoldingRule, as_bits, as_float

_SCALE_BITS = 6
_SIZE = 0x7F  # The bits of a byte other than its sign.


class MinSum(AbstractFoldingRule):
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

    def extrinsic(self, posterior: Array, reply: Array) -> Array:
        return posterior - reply  # Clipped in `_smallest`, where it takes one operation.

    def neutral(self) -> Array:
        return self.llr_clip

    def _smallest(self, messages: Sequence[Array]) -> tuple[Array, Array]:
        # Sizes of floats compare as integers, which spares the NaN handling of a float minimum.
        sizes = [as_bits(message) & ~SIGN for message in messages]
        sign = functools.reduce(operator.xor, map(as_bits, messages)) & SIGN
        return functools.reduce(jnp.minimum, sizes, as_bits(self.llr_clip)), sign

    def fold(self, messages: Sequence[Array]) -> Array:
        size, sign = self._smallest(messages)
        return as_float(size | sign)

    def reply(self, messages: Sequence[Array]) -> Array:
        size, sign = self._smallest(messages)
        size = jnp.maximum(as_bits(self.scale * as_float(size) - self.offset), 0)
        if self.check_clip is not None:
            size = jnp.minimum(size, as_bits(self.check_clip))
        return as_float(size | sign)


def reply_limit(message_bits: int, step: float, check_clip: float | None) -> int:
    """The largest size of a fixed-point reply, in steps."""
    widest = 2 ** (message_bits - 1) - 1
    if check_clip is None:
        return widest
    steps = check_clip / step
    if abs(steps - round(steps)) > 1e-6 or steps < 0.5:
        raise ValueError(f"The check clip {check_clip} must be a multiple of the step {step}.")
    return min(round(steps), widest)


class FixedPointMinSum(AbstractFoldingRule):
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

    def extrinsic(self, posterior: Array, reply: Array) -> Array:
        return posterior - reply  # Saturated in `_smallest`.

    def neutral(self) -> Array:
        return self.message_limit

    def _smallest(self, messages: Sequence[Array]) -> tuple[Array, Array]:
        """The least size, and -1 if the product of the signs is negative, else 0."""
        size = functools.reduce(jnp.minimum, map(jnp.abs, messages), self.message_limit)
        return size, functools.reduce(operator.xor, messages) >> 15

    def fold(self, messages: Sequence[Array]) -> Array:
        size, sign = self._smallest(messages)
        return (size ^ sign) - sign

    def _scaled(self, size: Array) -> Array:
        return (size * self.numerator) >> _SCALE_BITS

    def reply(self, messages: Sequence[Array]) -> Array:
        size, sign = self._smallest(messages)
        return (jnp.clip(self._scaled(size) - self.offset, 0, self.reply_limit) ^ sign) - sign


class ByteMinSum(FixedPointMinSum):
    """The same numbers in int8 lanes, for a layered schedule. A message is a sign bit and a size.

    Only a posterior less a reply, which is not saturated, needs more than a byte.
    """

    sends_differences: ClassVar[bool] = False
    lane_type: ClassVar[type] = jnp.int8

    fraction: tuple[int, int] = eqx.field(static=True)  # The scale, in its lowest terms.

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

    @staticmethod
    def fits(bits: tuple[int, int, int], degree: int) -> bool:
        """Whether a byte holds these widths, if a bit has at most `degree` checks."""
        channel, message, posterior = (2 ** (width - 1) - 1 for width in bits)
        largest = max(channel, min(posterior, channel + degree * message), 3 * message)
        return largest <= _SIZE and message < posterior

    def without(self, posterior: Array, reply: Array) -> Array:
        return posterior.astype(jnp.int16) - reply

    def total(self, values: Sequence[Array]) -> Array:
        return super().total(values).astype(jnp.int8)

    def held(self, posterior: Array, reply: Array) -> Array:
        """The difference modulo 256. The message has its sign."""
        return (posterior - reply).view(jnp.uint8)

    def restored(self, held: Array, message: Array, reply: Array) -> Array:
        """Differences of one sign keep their order modulo 256, so they saturate as unsigned."""
        limit = jnp.minimum(self.posterior_limit, _SIZE).astype(jnp.int8)
        least, most = ((bound - reply).view(jnp.uint8) for bound in (-limit, limit))
        bounded = jnp.where(message < 0, jnp.maximum(held, least), jnp.minimum(held, most))
        return bounded.view(jnp.int8) + reply

    def _scaled(self, size: Array) -> Array:
        """A size times up to 8 fits a byte, and a known factor compiles to a few additions."""
        size, (top, bottom) = size.view(jnp.uint8), self.fraction
        if bottom > 8:
            size, top, bottom = size * (top // 8) + size * (top % 8) // 8, 1, bottom // 8
        return (size * top // bottom).view(jnp.int8)

    def extrinsic(self, posterior: Array, reply: Array) -> Array:
        far = 2 * self.message_limit  # From here out, every difference saturates alike.
        difference = jnp.clip(posterior, -far, far).astype(jnp.int8) - reply
        return jnp.minimum(jnp.abs(difference), self.message_limit) | (difference & ~_SIZE)

    def _smallest(self, messages: Sequence[Array]) -> tuple[Array, Array]:
        size = functools.reduce(jnp.minimum, [message & _SIZE for message in messages])
        return size, functools.reduce(operator.xor, messages) >> 7

    def fold(self, messages: Sequence[Array]) -> Array:
        return self._smallest(messages)[0] | (functools.reduce(operator.xor, messages) & ~_SIZE)
