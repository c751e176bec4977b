"""Real symbols: the word's own bits, Gray-mapped, faded together, and demapped to exact LLRs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Bool, Float, Int

from ..codes.code import Code
from .base import AbstractChannel
from .modulation import BITS_PER_SYMBOL, Modulated, gray_pam


def _fade_power(variate: Float[Array, " symbols"]) -> Float[Array, " symbols"]:
    """Exponential, of mean 1. A low variate is a deep fade, and both tails keep their digits."""
    return jnp.where(variate < 0, -jnp.log1p(-ndtr(variate)), -log_ndtr(-variate))


class Symbols(eqx.Module):
    """The channel from a codeword and `dim` standard normals to the LLR of each code bit.

    The sent bits fill symbols in order, after the code's interleaver if it has one. Zeros fill the
    last symbol. The variates are the noise on each axis of each symbol, and then one for each
    symbol's fade. Negative noise points towards the origin, whichever point was sent.
    """

    sigma: Float[Array, ""]
    amplitudes: Float[Array, " points"]  # Of one axis, by the label read as a binary number.
    carried: Int[Array, "symbols places axes"]  # The code's bits, and `n` for the filling.
    copies: Int[Array, "repeats n"]  # Where each bit is in `carried`, or past its end.
    fades: bool = eqx.field(static=True)

    def __init__(self, code: Code, channel: AbstractChannel):
        if isinstance(channel, Modulated):
            self.sigma, self.fades = channel.sigma, channel.fading is not None
            bits = BITS_PER_SYMBOL[channel.modulation]
        elif (sigma := channel.gaussian_sigma()) is not None:
            self.sigma, self.fades, bits = jnp.asarray(sigma, float), False, 1
        else:
            raise ValueError("Real symbols need Gaussian noise: give ebn0_db, esn0_db or sigma.")
        axes, order = min(bits, 2), code.in_symbols(bits).transmitted
        self.amplitudes = jnp.asarray(gray_pam(bits // 2)[1] if bits > 1 else [1, -1], float)
        filled = np.pad(order, (0, -len(order) % bits), constant_values=code.n)
        self.carried = jnp.asarray(filled.reshape(-1, bits // axes, axes), jnp.int32)
        by_bit, repeats = np.argsort(order, kind="stable"), code.repeats
        turns = np.arange(len(order)) - (np.cumsum(repeats) - repeats)[order[by_bit]]
        copies = np.full((repeats.max(), code.n), len(filled), np.int32)
        copies[turns, order[by_bit]] = by_bit
        self.copies = jnp.asarray(copies)

    @property
    def dim(self) -> int:
        count, _, axes = self.carried.shape
        return count * (axes + self.fades)

    def __call__(self, word: Bool[Array, " n"], variates: Float[Array, " dim"]) -> Array:
        count, places, axes = self.carried.shape
        weights = 2 ** np.arange(places)[::-1]
        labels = np.arange(2**places)[:, None] // weights % 2
        bits = jnp.append(word, False)[self.carried]
        sent = self.amplitudes[jnp.sum(bits * weights[:, None], axis=1)]
        gain = jnp.sqrt(_fade_power(variates[count * axes :]))[:, None] if self.fades else 1
        noise = jnp.sign(sent) * variates[: count * axes].reshape(count, axes)
        gaps = (sent - self.amplitudes[:, None, None]) * gain / self.sigma
        logs = -gaps * (noise + gaps / 2)  # Of each point's likelihood, over the sent one's.
        llrs = [
            jax.nn.logsumexp(logs[bit == 0], axis=0) - jax.nn.logsumexp(logs[bit == 1], axis=0)
            for bit in labels.T
        ]
        return jnp.sum(jnp.append(jnp.stack(llrs, axis=1).ravel(), 0)[self.copies], axis=0)
