"""Sum-product in a faster number format, for LLRs that never tie."""

import functools
import math
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .rules import SIGN, as_bits, as_float
from .sum_product import ROUNDER, AbstractSumProduct

_FRACTION_BITS = 21
_FRACTION = (1 << _FRACTION_BITS) - 1
_ONE = 127 << 23
_MAX_EXPONENT = 500  # LLRs saturate near 346, so differences of two codes stay inside int32.
_MAX_PARTIAL_EXPONENT = 1023  # All that a code can hold.


def _encode(ratio: Array) -> Array:
    return (as_bits(ratio) - (_ONE - 2)) >> (23 - _FRACTION_BITS)


def _decode(code: Array) -> Array:
    return as_float((code << (23 - _FRACTION_BITS)) + _ONE)


def _shifted(code: Array, exponent: Array, most: int = _MAX_EXPONENT) -> Array:
    """The ratio times `2**exponent`, saturating."""
    exponent = jnp.clip(exponent + (code >> _FRACTION_BITS), -most, most)
    return (exponent << _FRACTION_BITS) | (code & _FRACTION)


class RatioSumProduct(AbstractSumProduct):
    """Sum-product on likelihood ratios, with no `exp` or `log` in the loop.

    A ratio is a float with 11 bits of exponent and 21 of fraction, held in an int32, which
    resolves LLRs to 5e-7 at every size up to 346. A ratio and its inverse round differently. That
    would settle exact ties unfairly, and changes nothing if the LLRs have a density.
    """

    least_odds: Float[Array, ""]
    reply_limits: Int[Array, " 2"] | None

    def __init__(self, llr_clip: Float[Array, ""], check_clip: Float[Array, ""] | None):
        self.llr_clip, self.check_clip, self.least_odds = llr_clip, check_clip, jnp.exp(-llr_clip)
        self.reply_limits = None
        if check_clip is not None:
            self.reply_limits = _encode(jnp.exp(jnp.stack([-check_clip, check_clip])))

    def from_llr(self, llr: Float[Array, "..."]) -> Array:
        bits, limit = as_bits(llr.astype(jnp.float32)), np.float32(_MAX_EXPONENT * math.log(2))
        llr = as_float(jnp.minimum(bits & ~SIGN, limit.view(np.int32)) | (bits & SIGN))
        exponent = lax.round(llr * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
        rest = llr - exponent * 0.693359375 - exponent * (math.log(2) - 0.693359375)
        ratio = jnp.zeros_like(rest)
        for power in range(7, -1, -1):  # `exp` would reduce the range all over again.
            ratio = ratio * rest + 1 / math.factorial(power)
        whole = as_bits(exponent + ROUNDER) - ROUNDER.view(np.int32)
        return (whole << _FRACTION_BITS) + _encode(ratio)

    def to_llr(self, value: Array) -> Float[Array, "..."]:
        exponent = (value + (1 << (_FRACTION_BITS - 1))) >> _FRACTION_BITS
        rest = _decode(value - (exponent << _FRACTION_BITS))
        return exponent.astype(jnp.float32) * math.log(2) + jnp.log(rest)

    def total(self, values: Sequence[Array]) -> Array:
        if len(values) > 100:  # The product of the fractions must stay below 2**127.
            return self.total([self.total(values[:100]), *values[100:]])
        code = _encode(functools.reduce(operator.mul, [_decode(v & _FRACTION) for v in values]))
        exponent = functools.reduce(operator.add, [v >> _FRACTION_BITS for v in values])
        return _shifted(code, exponent)

    def plus(self, first: Array, second: Array) -> Array:
        product = _decode(first & _FRACTION) * _decode(second & _FRACTION)
        exponent = (first >> _FRACTION_BITS) + (second >> _FRACTION_BITS)
        return _shifted(_encode(product), exponent, _MAX_PARTIAL_EXPONENT)

    def without(self, posterior: Array, reply: Array) -> Array:
        quotient = _decode(posterior & _FRACTION) / _decode(reply & _FRACTION)
        return _encode(quotient) + (posterior & ~_FRACTION) - (reply & ~_FRACTION)

    def extrinsic(self, posterior: Array, reply: Array) -> Array:
        high, low = jnp.maximum(posterior, reply), jnp.minimum(posterior, reply)
        low = jnp.maximum(low - (high & ~_FRACTION), -(120 << _FRACTION_BITS))
        odds = _decode(low) / _decode(high & _FRACTION)
        clipped = jnp.maximum(as_bits(odds), as_bits(self.least_odds))
        return as_float(clipped | ((posterior - reply) & SIGN))

    def reply(self, messages: Sequence[Array]) -> Array:
        even, odd, sign = self._parities(messages)
        code = _encode(jnp.where(sign < 0, odd, even) / jnp.where(sign < 0, even, odd))
        return code if self.reply_limits is None else jnp.clip(code, *self.reply_limits)
