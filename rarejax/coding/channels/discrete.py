"""Channels whose LLR takes finitely many values."""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from ..codes.code import Code
from .base import AbstractChannel, by_repeats, description
from .quantiles import KNOWN_LLR
from .tail_probability import AbstractTails, BinomialTails

_SUM_TOLERANCE = 1e-6  # Admits probabilities that were rounded to float32.
_MOST_SUMS = 2**22  # Pairs of levels in one convolution.
_FEW_LEVELS = 16  # Up to here, comparing with every threshold is faster than a binary search.

Table = tuple[np.ndarray, np.ndarray]


def normal_scores(masses: np.ndarray) -> np.ndarray:
    """The normal quantiles that part these masses, each from its nearer tail to keep its digits."""
    below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1]
    sizes = scipy.special.ndtri(np.minimum(below, above) / masses.sum())
    return np.where(below < above, sizes, -sizes)


def _merged(llrs: np.ndarray, probabilities: np.ndarray) -> Table:
    levels, which = np.unique(llrs[probabilities > 0], return_inverse=True)
    return levels, np.bincount(which, probabilities[probabilities > 0])


def _checked(llrs: Any, probabilities: Any) -> Table:
    try:
        llrs, probabilities = np.asarray(llrs, float), np.asarray(probabilities, float)
    except (TypeError, ValueError):
        raise ValueError("The LLRs and their probabilities must be lists of numbers.") from None
    if llrs.ndim != 1 or llrs.shape != probabilities.shape or llrs.size == 0:
        raise ValueError(
            f"The LLRs have shape {llrs.shape} and the probabilities {probabilities.shape}. "
            "Give two lists of the same length, with one probability for each LLR."
        )
    if np.isnan(llrs).any():
        raise ValueError(f"LLR {np.argmax(np.isnan(llrs))} (counted from 0) is not a number.")
    if len(bad := np.flatnonzero(~(probabilities >= 0))):
        raise ValueError(
            f"The probability of the LLR {llrs[bad[0]]:g} is {probabilities[bad[0]]:g}. "
            "It must be at least 0."
        )
    if not abs(probabilities.sum() - 1) <= _SUM_TOLERANCE:
        raise ValueError(
            f"The probabilities sum to {probabilities.sum():.9g}, not 1. "
            "If they are counts or were rounded, divide them by their sum."
        )
    return np.where(np.isinf(llrs), np.sign(llrs) * KNOWN_LLR, llrs), probabilities


def _convolved(first: Table, second: Table) -> Table:
    if len(first[0]) * len(second[0]) > _MOST_SUMS:
        raise ValueError(
            f"Cannot add the LLRs of a repeated bit: tables of {len(first[0])} and "
            f"{len(second[0])} levels have too many sums. Use fewer levels, or evenly spaced ones."
        )
    sums = np.add.outer(first[0], second[0]).round(9)  # So that equal sums merge, and 0 is 0.
    return _merged(sums, np.outer(first[1], second[1]))


def _repeated(table: Table, times: int) -> "Tabulated":
    llrs, probabilities = functools.reduce(_convolved, [table] * times)
    return Tabulated(llrs, probabilities / probabilities.sum())


class Tabulated(AbstractChannel):
    """Gives the decoder `llrs[j]` with `probabilities[j]` when 0 is sent, and the negative for 1.

    It suits a flash memory's read levels or a measured histogram. The values need not be true LLRs,
    nor in order. An infinite one becomes ±1000. `name` labels results and curves.

    >>> reads = Tabulated([-4, -1, 1, 4], [0.002, 0.018, 0.08, 0.9])
    >>> reads(jnp.array([-3.0, -2.5, 0.0])).tolist()
    [-4.0, -1.0, 4.0]
    """

    llrs: Float[Array, " levels"]
    thresholds: Float[Array, " levels-1"]
    name: str = eqx.field(static=True)

    def __init__(self, llrs: Any, probabilities: Any, *, name: str = ""):
        llrs, probabilities = _merged(*_checked(llrs, probabilities))
        self.llrs, self.name = jnp.asarray(llrs, float), str(name)
        self.thresholds = jnp.asarray(normal_scores(probabilities), float)

    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        if len(self.llrs) > _FEW_LEVELS:
            return self.llrs[jnp.searchsorted(self.thresholds, noise, side="right")]
        llr = jnp.full(jnp.shape(noise), self.llrs[0])
        for threshold, level in zip(self.thresholds, self.llrs[1:], strict=True):
            llr = jnp.where(noise < threshold, llr, level)
        return llr

    def for_code(self, code: Code) -> AbstractChannel:
        def summed(times: int) -> AbstractChannel:
            if times == 1:
                return self
            edges = np.concatenate([[-np.inf], np.asarray(self.thresholds, float), [np.inf]])
            below, above = np.diff(scipy.special.ndtr(edges)), -np.diff(scipy.special.ndtr(-edges))
            # The shortest decimals, or float32 would keep 0.1 + 0.2 - 0.3 from being a tie.
            llrs = np.asarray(self.llrs).astype(str).astype(float)
            return _repeated((llrs, np.where(edges[1:] < 0, below, above)), times)

        return by_repeats(code, summed)

    def has_atoms(self, n: int) -> bool:
        return True

    def describe(self, n: int) -> dict[str, Any]:
        return description("tabulated", self.name or "tabulated", self.llrs, self.thresholds)


class AbstractTwoValued(AbstractChannel):
    """A channel that harms a bit, always in the same way, when its noise is below a threshold."""

    threshold: Float[Array, ""]

    def for_code(self, code: Code) -> AbstractChannel:
        def summed(times: int) -> AbstractChannel:
            if times == 1:
                return self
            llrs = np.asarray(self(jnp.array([-jnp.inf, jnp.inf])), float)
            chances = scipy.special.ndtr(float(self.threshold) * np.array([1, -1]))
            return _repeated((llrs, chances), times)

        return by_repeats(code, summed)

    def noisiness(self, n: int) -> float:
        return math.exp(self.threshold)

    def erases(self, n: int) -> bool:
        return bool(self(jnp.array([-jnp.inf]))[0] == 0)

    def commutes_with(self, permutation: Int[np.ndarray, " n"]) -> bool:
        return True

    def tails(self, n: int) -> AbstractTails:
        return BinomialTails(float(self.threshold), n)

    def has_atoms(self, n: int) -> bool:
        return True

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
        return jnp.where(noise < self.threshold, 0.0, KNOWN_LLR).astype(noise.dtype)
