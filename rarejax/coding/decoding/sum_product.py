"""The sum-product check-node update (Gallager, 1962)."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .rules import SIGN, AbstractFoldingRule, as_bits, as_float

LARGEST_LLR = 500 * math.log(2)  # Posteriors saturate here, where float32 still resolves 3e-5.
# A posterior this near 0 is a tie that rounding has blurred. It is some hundred roundings, and far
# below any LLR that matters.
_TIE = 2.0**-14
ROUNDER = np.float32(1.5 * 2**23)  # Adding it leaves a whole number in the low bits.
# Fitted to within 1e-7: 2**-x for |x| <= 1/2, as a polynomial from the highest power,
_POWER = (-0.00132186725, 0.00967169794, -0.0555089295, 0.24022238, -0.693146856, 1.0)
# and 2 atanh(s) for |s| <= 0.21, as s (2 + a s²) / (1 + b s²).
_ATANH = (-0.542629081, -0.604623587)
_MOST_FACTORS = 32  # Each may double a check's weights, whose cubes must stay finite.


def _odds(size: Array) -> Array:
    """`exp(-size)` for sizes from 0 to 80. XLA's own spends as long again on other cases."""
    halvings = size * (1 / math.log(2))
    whole = as_bits(halvings + ROUNDER) - ROUNDER.view(np.int32)
    rest = halvings - whole
    power = _POWER[0] * rest + _POWER[1]
    for term in _POWER[2:]:
        power = power * rest + term
    return as_float(as_bits(power) - (whole << 23))


def _log_ratio(high: Array, low: Array) -> Array:
    """`log(high / low)`, by one division. It is exactly 0 if they are equal, and 88 for 1 / 0."""
    doublings = (as_bits(high) - as_bits(low) + (1 << 22)) >> 23
    near = as_float(as_bits(low) + (doublings << 23))
    gap, total = high - near, high + near  # XLA would store a quotient that is used twice.
    top, bottom = (
        lead * total**2 + term * gap**2 for lead, term in zip((2, 1), _ATANH, strict=True)
    )
    return doublings.astype(jnp.float32) * math.log(2) + (gap * top) / (total * bottom)


def _size(value: Array, limit: Array | np.float32) -> Array:
    """As an integer. Sizes compare as integers, which spares the NaN handling of floats."""
    return jnp.minimum(as_bits(value) & ~SIGN, as_bits(jnp.asarray(limit)))


class AbstractSumProduct(AbstractFoldingRule):
    """The check-node update, with no cancellation, so that large LLRs stay exact.

    A message to a check is the odds of the bit's less likely value, and carries the LLR's sign.
    """

    llr_clip: Float[Array, ""]
    check_clip: Float[Array, ""] | None

    def neutral(self) -> Array:
        return jnp.zeros((), jnp.float32)

    def _parities(self, messages: Sequence[Array]) -> tuple[Array, Array, Array]:
        """Weights of an even and an odd number of wrong hard decisions, and the signs' product."""
        odd = jnp.abs(messages[0])
        even, sign = jnp.ones_like(odd), as_bits(messages[0])
        for message in messages[1:]:
            odds = jnp.abs(message)
            even, odd, sign = even + odd * odds, odd + even * odds, sign ^ as_bits(message)
        return even, odd, sign

    def fold(self, messages: Sequence[Array]) -> Array:
        even, odd, sign = self._parities(messages)
        return as_float(as_bits(odd / even) | (sign & SIGN))


class SumProduct(AbstractSumProduct):
    """Sum-product on LLRs in float32. Sizes never depend on signs, so rounding favours no word."""

    def __init__(self, llr_clip: float, check_clip: float | None = None):
        self.llr_clip = jnp.asarray(llr_clip, jnp.float32)
        self.check_clip = None if check_clip is None else jnp.asarray(check_clip, jnp.float32)

    def from_llr(self, llr: Float[Array, "..."]) -> Array:
        llr = llr.astype(jnp.float32)
        return as_float(_size(llr, np.float32(LARGEST_LLR)) | (as_bits(llr) & SIGN))

    def total(self, values: Sequence[Array]) -> Array:
        total = super().total(values)
        size = _size(total, np.float32(LARGEST_LLR))
        tied = size < np.float32(_TIE).view(np.int32)
        return as_float(jnp.where(tied, 0, size | (as_bits(total) & SIGN)))

    def extrinsic(self, posterior: Array, reply: Array) -> Array:
        llr = posterior - reply
        odds = _odds(as_float(_size(llr, self.llr_clip)))
        return as_float(as_bits(odds) | (as_bits(llr) & SIGN))

    def reply(self, messages: Sequence[Array]) -> Array:
        few = messages if len(messages) <= _MOST_FACTORS else [self.fold(messages)]
        even, odd, sign = self._parities(few)
        size = _log_ratio(even, odd)
        bits = as_bits(size) if self.check_clip is None else _size(size, self.check_clip)
        return as_float(bits ^ (sign & SIGN))
