"""The channel y = level(x) + Gaussian noise, with SNR = 10 log₁₀(1 / σ²)."""

import math
import numbers
from typing import Any

import numpy as np


def noise_level(snr_db: float) -> float:
    if not (isinstance(snr_db, numbers.Real) or np.shape(snr_db) == ()) or not abs(snr_db) <= 100:
        raise ValueError(f"`snr_db` is {snr_db!r}. Give one number between -100 and 100.")
    return 10 ** (-float(snr_db) / 20)


class Channel:
    """By default the levels are evenly spaced from +1 down to -1: (-1)^x for bits."""

    def __init__(self, snr_db: float, levels: Any, alphabet: int):
        self.sigma = noise_level(snr_db)
        self.levels = np.linspace(1, -1, alphabet) if levels is None else np.asarray(levels, float)
        if self.levels.shape != (alphabet,) or not np.all(np.isfinite(self.levels)):
            raise ValueError(f"`levels` is {levels}. Give a number for each of {alphabet} symbols.")

    @property
    def noise_entropy(self) -> float:
        """H(Y | X), in bits a site."""
        return math.log2(2 * math.pi * math.e * self.sigma**2) / 2

    def log_likelihoods(self, output: np.ndarray) -> np.ndarray:
        """log p(y | symbol), with the symbols on a new last axis."""
        gaps = (output[..., None] - self.levels) / self.sigma
        return -(gaps**2) / 2 - math.log(self.sigma * math.sqrt(2 * math.pi))
