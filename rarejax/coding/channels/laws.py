"""Memoryless channels, as functions from standard normal noise to LLRs. Bit 0 is sent as +1."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, ArrayLike, Float

CERTAIN = 1000.0  # The LLR of a bit that is known.


class AbstractChannel(eqx.Module):
    """On every channel, it is negative noise that harms a bit."""

    @abc.abstractmethod
    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        """The LLRs received when the all-zero word is sent."""


class AWGN(AbstractChannel):
    """BPSK with additive white Gaussian noise: `y = 1 + sigma * noise`."""

    sigma: Float[Array, ""]

    def __init__(self, sigma: ArrayLike):
        if isinstance(sigma, int | float) and not 1e-3 <= sigma <= 1e3:
            raise ValueError(f"The noise level σ is {sigma:g}. It must lie between 0.001 and 1000.")
        self.sigma = jnp.asarray(sigma, float)

    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        return 2 / self.sigma**2 + 2 / self.sigma * noise


class AbstractTwoValued(AbstractChannel):
    """A channel that harms a bit, always in the same way, when its noise is below a threshold."""

    threshold: Float[Array, ""]

    def slack(self, noise: Float[Array, " n"]) -> Float[Array, ""]:
        """Falls from 1 towards 0 as more bits are harmed, and as the next one comes close."""
        harmed = noise < self.threshold
        gap = jnp.min(jnp.where(harmed, jnp.inf, noise - self.threshold))
        return 1 / (1 + jnp.sum(harmed) + 1 / (1 + gap))


class BinarySymmetric(AbstractTwoValued):
    """Flips a bit when its noise is in the lowest share `crossover` of all."""

    llr: Float[Array, ""]

    def __init__(self, crossover: float):
        if not 0 < crossover < 0.5:
            raise ValueError(f"The crossover probability is {crossover}, outside (0, 0.5).")
        self.threshold = jnp.asarray(scipy.special.ndtri(crossover), float)
        self.llr = jnp.asarray(-scipy.special.logit(crossover), float)

    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.where(noise < self.threshold, -self.llr, self.llr)


class BinaryErasure(AbstractTwoValued):
    """Erases a bit when its noise is in the lowest share `erasure` of all."""

    def __init__(self, erasure: float):
        if not 0 < erasure < 1:
            raise ValueError(f"The erasure probability is {erasure}, outside (0, 1).")
        self.threshold = jnp.asarray(scipy.special.ndtri(erasure), float)

    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.where(noise < self.threshold, 0.0, CERTAIN).astype(noise.dtype)


def sigma_from_db(snr_db: float, rate: float = 1.0) -> float:
    """σ at an Eb/N0 for a code of this rate. With rate 1 the ratio is Es/N0."""
    if not rate > 0:
        raise ValueError("The code has no information bits, so Eb/N0 is undefined. Give σ instead.")
    if not -60 <= snr_db <= 50:
        raise ValueError(f"The signal-to-noise ratio is {snr_db:g} dB, outside -60 to 50.")
    return (2 * rate * 10 ** (snr_db / 10)) ** -0.5


def db_from_sigma(sigma: float, rate: float = 1.0) -> float:
    return -10 * math.log10(2 * rate * sigma**2) if rate > 0 else math.inf
