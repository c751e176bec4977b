"""Continuous laws as tables of quantiles, and the law of a sum of such LLRs."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy
import scipy.special
from jaxtyping import Array, Float, Int

from ..codes.code import Code
from .base import AbstractChannel
from .discrete import normal_scores
from .quantiles import Quantiles, llrs_at

# The noise at which quantiles are kept. It spans probabilities from 1e-44 to 1 - 1e-15, and a table
# goes on in a straight line from there.
_LOWEST, _HIGHEST, _PER_UNIT = -14, 8, 128
NOISE = np.arange(_LOWEST * _PER_UNIT, _HIGHEST * _PER_UNIT + 1) / _PER_UNIT
_MOST_CONVOLVED = 64  # Distinct sums, each of which takes a few hundredths of a second.


def interpolate(
    quantiles: Float[Array, "laws knots"], laws: Int[Array, " n"], noise: Float[Array, " n"]
) -> Float[Array, " n"]:
    scaled = noise * _PER_UNIT
    knot = jnp.clip(jnp.floor(scaled), _LOWEST * _PER_UNIT, _HIGHEST * _PER_UNIT - 1)
    index = knot.astype(jnp.int32) + (laws * len(NOISE) - _LOWEST * _PER_UNIT)
    low, high = (quantiles.ravel().at[i].get(mode="clip") for i in (index, index + 1))
    return low + (scaled - knot) * (high - low)


class Interpolated(AbstractChannel):
    """Bit `i` has the LLRs `quantiles[laws[i]]` at the noise `NOISE`."""

    quantiles: Float[Array, "laws knots"]
    laws: Int[Array, " n"]

    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        return interpolate(self.quantiles, self.laws, noise)

    def has_atoms(self, n: int) -> bool:
        return False


def quantiles_from(llrs: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """A table, from rising LLRs and the normal scores of the probabilities below them."""
    llrs, scores = llrs[np.isfinite(scores)], scores[np.isfinite(scores)]
    rising = np.diff(np.maximum.accumulate(scores), prepend=-np.inf) > 1e-9
    llrs, scores = llrs[rising], scores[rising]
    curve = scipy.interpolate.PchipInterpolator(scores, llrs)
    return curve(np.clip(NOISE, scores[0], scores[-1]))


def quantiles_of_histogram(edges: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The same from the masses between `edges`, with one more beyond each end."""
    return quantiles_from(edges, normal_scores(masses))


def _convolved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The table of a sum. Each tail is a sum of positive terms, so it keeps its digits."""
    # The narrower law is integrated over, since the other's distribution is smooth on its scale.
    narrow, wide = sorted((first, second), key=lambda table: np.ptp(table[np.abs(NOISE) < 1]))
    density = np.exp(-(NOISE[::2] ** 2) / 2)
    density /= density.sum()
    sums = (first + second)[::4]
    scores = np.interp(sums[:, None] - narrow[::2], wide, NOISE, left=-np.inf, right=np.inf)
    below, above = scipy.special.ndtr(scores) @ density, scipy.special.ndtr(-scores) @ density
    sizes = scipy.special.ndtri(np.minimum(below, above))
    return quantiles_from(sums, np.where(below < above, sizes, -sizes))


def summed(table: Callable[[int], np.ndarray], laws: np.ndarray, code: Code) -> Interpolated:
    """The channel of a code whose sent position `j` has the quantiles `table(laws[j])`."""
    order = np.lexsort((laws, code.transmitted))
    terms = [tuple(part) for part in np.split(laws[order], np.cumsum(code.repeats)[:-1])]
    rows = {term: row for row, term in enumerate(sorted(set(terms) - {()}))}
    if (count := sum(len(term) > 1 for term in rows)) > _MOST_CONVOLVED:
        raise ValueError(
            f"Cannot add the LLRs of the repeated bits: their sums have {count} different laws, "
            f"and the limit is {_MOST_CONVOLVED}."
        )

    @functools.cache
    def total(term: tuple[int, ...]) -> np.ndarray:
        half = len(term) // 2
        return _convolved(total(term[:half]), total(term[half:])) if half else table(term[0])

    choice = np.array([rows.get(term, 0) for term in terms], np.int32)
    return Interpolated(jnp.asarray(np.array([total(t) for t in rows]), float), jnp.asarray(choice))


def over_code(channel: AbstractChannel, code: Code) -> AbstractChannel:
    """The law of the LLR that the decoder gets for each code bit, however often it is sent."""
    if (own := channel.for_code(code)) is not None:
        return own
    if channel.has_atoms(code.n):
        raise ValueError(
            "Cannot add the LLRs of a repeated bit, since this channel's law has atoms. "
            "Give it as `Tabulated`, or define its `for_code`."
        )
    _, first, laws = np.unique(Quantiles.of(channel, code.n).laws, True, True)
    pieces = np.split(NOISE, 9)  # Small enough for a long code.
    tables = np.vstack([llrs_at(channel, piece, code.n)[:, first] for piece in pieces])
    tables = np.maximum.accumulate(np.nan_to_num(tables, posinf=1e30, neginf=-1e30))
    return summed(lambda law: tables[:, law], laws[code.transmitted], code)
