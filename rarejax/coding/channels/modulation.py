"""Rayleigh fading and square QAM, as bit-interleaved coded modulation (Caire et al., 1998).

An ideal interleaver makes the bits' channels independent, and a scrambler makes them symmetric (the
channel adapters of Hou et al., 2003). Each place in a symbol then has its own law of the LLR.
"""

import itertools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..codes.code import Code
from .base import AbstractChannel
from .gaussian import AWGN, check_sigma
from .interpolated import NOISE, interpolate, quantiles_of_histogram, summed

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
FADINGS = ("rayleigh",)

_REACH = 15.0  # Of the received value past the outer point, in σ: as far as the tables go.
_LOG_POWER_STEP = 0.1  # The trapezoid rule over the log of the fade's power,
_WEAKEST, _STRONGEST = 1e-6, 100.0  # from this share of the noise's power up to this.
# Received values and LLR bins for one gain. The mean over fades is smooth, and needs fewer.
_STEADY_GRID, _FADING_GRID = (2**14, 2**13), (384, 320)


def bits_per_symbol(modulation: str, fading: str | None) -> int:
    """It checks both names."""
    if not isinstance(modulation, str) or modulation not in BITS_PER_SYMBOL:
        names = ", ".join(BITS_PER_SYMBOL)
        raise ValueError(f"The modulation is {modulation!r}. Choose from {names}.")
    if fading is not None and fading not in FADINGS:
        raise ValueError(f"The fading is {fading!r}. Choose {', '.join(FADINGS)}, or leave it out.")
    return BITS_PER_SYMBOL[modulation]


def gray_pam(bits: int) -> tuple[np.ndarray, np.ndarray]:
    """The labels and amplitudes of one axis of unit-energy QAM, by 3GPP TS 38.211, section 5.1."""
    labels = np.array(list(itertools.product((0, 1), repeat=bits)))
    amplitudes = np.zeros(len(labels))
    for place in reversed(range(bits)):
        amplitudes = (1 - 2 * labels[:, place]) * (2 ** (bits - 1 - place) - amplitudes)
    return labels, amplitudes / math.sqrt(2 * np.mean(amplitudes**2))


def _rayleigh_bpsk(sigma: float) -> np.ndarray:
    """The LLR has the density exp((l - a|l|) / 2), up to a factor, where a² = 1 + 2σ²."""
    excess = math.expm1(math.log1p(2 * sigma**2) / 2)  # a - 1
    wrong = excess / (2 + 2 * excess)
    negative = 2 / (2 + excess) * (scipy.special.log_ndtr(NOISE) - math.log(wrong))
    positive = 2 / excess * (math.log1p(-wrong) - scipy.special.log_ndtr(-NOISE))
    return np.where(negative < 0, negative, positive)


def _exact_llrs(received: np.ndarray, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each place, under noise of unit variance."""
    logs = points[:, None] * (received - points[:, None] / 2)

    def log_total(terms: np.ndarray) -> np.ndarray:
        top = terms.max(axis=0)
        return top + np.log(np.exp(np.maximum(terms - top, -50)).sum(axis=0))

    return np.array([log_total(logs[bit == 0]) - log_total(logs[bit == 1]) for bit in labels.T])


def _histogram(
    received: np.ndarray, llrs: np.ndarray, points: np.ndarray, bits: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """The masses between symmetric `edges` of the LLR, negated where a 1 was sent.

    On each stretch where the LLR is monotone, a bin is an interval of the received value.
    """
    slopes = np.sign(np.diff(llrs).round(11))
    moving = np.flatnonzero(slopes)
    turns = moving[1:][np.diff(slopes[moving]) != 0]
    masses = np.zeros((len(points), len(edges) + 1))
    for start, end in itertools.pairwise([0, *turns, len(llrs) - 1]):
        way = 1 if llrs[end] >= llrs[start] else -1
        ys, values = received[start : end + 1][::way], llrs[start : end + 1][::way]
        first, last = np.searchsorted(edges, values[[0, -1]])
        cuts = np.interp(edges[first:last], np.maximum.accumulate(values), ys)
        gaps = np.concatenate([ys[:1], cuts, ys[-1:]]) - points[:, None]
        # The distribution function less a step at 0, so that both tails keep their digits.
        tails = np.where(gaps > 0, -1, 1) * scipy.special.ndtr(-np.abs(gaps))
        masses[:, first : last + 1] += np.abs(np.diff(tails) + np.diff(1.0 * (gaps > 0)))
    return masses[bits == 0].sum(axis=0) + masses[bits == 1].sum(axis=0)[::-1]


def _qam(sigma: float, bits: int, fading: bool) -> np.ndarray:
    """A table for each of an axis's `bits`. By symmetry, positive received values are enough."""
    labels, amplitudes = gray_pam(bits)
    logs = np.arange(math.log(_WEAKEST * min(sigma**2, 1)), math.log(_STRONGEST), _LOG_POWER_STEP)
    powers = np.exp(logs) if fading else np.ones(1)
    samples, bins = _FADING_GRID if fading else _STEADY_GRID

    def demapped(power: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = amplitudes * math.sqrt(power) / sigma
        received = np.linspace(0, points.max() + _REACH, samples)
        return received, _exact_llrs(received, points, labels), points

    # Bins are even up to a small LLR, and grow in proportion from there.
    largest = np.abs(demapped(powers[-1])[1]).max(axis=1)
    small = np.minimum(0.1, 1e-5 * largest)
    steps = (np.arange(-bins, bins) + 0.5) / bins
    edges = small[:, None] * np.sinh(np.arcsinh(largest / small)[:, None] * steps)
    masses = np.zeros((bits, 2 * bins + 1))
    for power in powers:
        received, llrs, points = demapped(power)
        for place in range(bits):
            given = _histogram(received, llrs[place], points, labels[:, place], edges[place])
            masses[place] += power * math.exp(-power) * given
    return np.array([quantiles_of_histogram(*pair) for pair in zip(edges, masses, strict=True)])


class Modulated(AbstractChannel):
    """Gaussian noise on Gray-labelled symbols of mean energy 1, demapped to exact LLRs.

    Bit `i` has place `i mod m` in its symbol, unless the code says what is `transmitted`.

    Args:
        sigma: The noise's standard deviation in each real dimension.
        modulation: One of bpsk, qpsk, 16qam, 64qam and 256qam.
        fading: None, or rayleigh: of mean power 1, and known to the receiver.

    >>> round(Modulated(0.1, fading="rayleigh").raw_ber(1), 5)
    0.00493
    """

    quantiles: Float[Array, "places knots"]  # Places 2j and 2j + 1 share row j.
    sigma: Float[Array, ""]
    modulation: str = eqx.field(static=True)
    fading: str | None = eqx.field(static=True)

    def __init__(self, sigma: float, modulation: str = "bpsk", fading: str | None = None):
        bits = bits_per_symbol(modulation, fading)
        check_sigma(sigma := float(sigma))
        self.sigma, self.modulation, self.fading = jnp.asarray(sigma, float), modulation, fading
        if bits > 2:
            tables = _qam(sigma, bits // 2, fading is not None)
        else:
            sigma *= math.sqrt(bits)  # QPSK is BPSK on each axis, with half the energy.
            tables = (_rayleigh_bpsk(sigma) if fading else 2 / sigma**2 + 2 / sigma * NOISE)[None]
        self.quantiles = jnp.asarray(tables, float)

    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        return interpolate(self.quantiles, self._rows(jnp.arange(noise.shape[-1])), noise)

    def _rows(self, positions: Any) -> Any:
        return positions // 2 % len(self.quantiles)

    def for_code(self, code: Code) -> AbstractChannel:
        code = code.in_symbols(bits := BITS_PER_SYMBOL[self.modulation])
        if bits <= 2 and self.fading is None:
            return AWGN(self.sigma * math.sqrt(bits)).for_code(code)
        tables = np.asarray(self.quantiles, float)
        return summed(lambda row: tables[row], self._rows(code.positions), code)

    def has_atoms(self, n: int) -> bool:
        return False
