"""The g-method for bitwise MAP decoding, which integrates out the watched bit's noise."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.event import Conditional
from ..channels.gaussian import AWGN
from ..codes.code import Code
from ..decoding.exact import BitwiseMap


class _Threshold(eqx.Module):
    decoder: BitwiseMap
    channel: AWGN
    bit: int = eqx.field(static=True)

    def __call__(self, others: Float[Array, " n-1"]) -> Float[Array, ""]:
        extrinsic = self.decoder.extrinsic(self.channel(jnp.insert(others, self.bit, 0)))[self.bit]
        return 1 / self.channel.sigma + self.channel.sigma * extrinsic / 2


def map_bit_error(code: Code, sigma: float, bit: int = 0) -> Conditional:
    """The g-method: the chance that MAP decoding gets `bit` wrong, given the other bits' noise."""
    if not 0 <= bit < code.n:
        raise ValueError(f"There is no bit {bit}: the code's bits are 0 to {code.n - 1}.")
    if (code.repeats != 1).any():
        raise ValueError("The g-method needs every bit to be sent, and once. Use `error_rate`.")
    return Conditional(_Threshold(BitwiseMap(code), AWGN(sigma), bit), code.n - 1)
