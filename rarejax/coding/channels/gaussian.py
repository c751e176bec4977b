"""The Gaussian channel, and its signal-to-noise ratios. Bit 0 is sent as +1."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..codes.code import Code
from .base import AbstractChannel, by_repeats
from .tail_probability import AbstractTails, GaussianTails


def check_sigma(sigma: float) -> None:
    if not 1e-3 <= sigma <= 1e3:
        raise ValueError(f"The noise level σ is {sigma:g}. It must lie between 0.001 and 1000.")


class AWGN(AbstractChannel):
    """BPSK with additive white Gaussian noise: `y = 1 + sigma * noise`."""

    sigma: Float[Array, ""]

    def __init__(self, sigma: ArrayLike):
        if isinstance(sigma, int | float):
            check_sigma(sigma)
        self.sigma = jnp.asarray(sigma, float)

    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        return 2 / self.sigma**2 + 2 / self.sigma * noise

    def for_code(self, code: Code) -> AbstractChannel:
        return by_repeats(code, lambda r: self if r == 1 else AWGN(self.sigma / math.sqrt(r)))

    def gaussian_sigma(self) -> float | None:
        return None if self.sigma.ndim else float(self.sigma)

    def noisiness(self, n: int) -> float:
        return float(np.mean(np.asarray(self.sigma)))

    def erases(self, n: int) -> bool:
        return False

    def commutes_with(self, permutation: Int[np.ndarray, " n"]) -> bool:
        return self.sigma.ndim == 0 or super().commutes_with(permutation)

    def tails(self, n: int) -> AbstractTails:
        return GaussianTails(1 / self.noisiness(n))

    def has_atoms(self, n: int) -> bool:
        return False


def sigma_from_db(snr_db: float, rate: float = 1.0) -> float:
    """σ at an Eb/N0 for a code of this rate. With rate 1 the ratio is Es/N0."""
    if not rate > 0:
        raise ValueError("The code has no information bits, so Eb/N0 is undefined. Give σ instead.")
    if not -60 <= snr_db <= 50:
        raise ValueError(f"The signal-to-noise ratio is {snr_db:g} dB, outside -60 to 50.")
    return (2 * rate * 10 ** (snr_db / 10)) ** -0.5


def db_from_sigma(sigma: float, rate: float = 1.0) -> float:
    return -10 * math.log10(2 * rate * sigma**2) if rate > 0 else math.inf
