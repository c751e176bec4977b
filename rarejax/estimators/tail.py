"""The one judgement of importance weights: whether their error bar would mislead."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..core.estimate import AbstractDetails, Estimate
from ..core.logspace import namespace
from ..core.status import NONE, Objection

_LONGEST_TAIL = 512
_MIN_WEIGHTS = 40
_MIN_VARIANCE_SHARE = 0.04  # Held by the largest weight. With less, the error bar is steady.
_MIN_SHARE_IF_WIDE = 0.06  # The same where only their spread speaks against the weights.
_TIE = 1e-5  # Logs that differ by less, relative to their size, differ by rounding.
_FLAT_TAIL = 0.1  # Under this k̂ the largest weights level off, however widely the others spread.
# Of n lognormal weights, the runs that pass the other tests are those that lack the large ones.
# They stop covering once the logs' variance is about 0.4 log n, for n from 256 to 16,384.
_VARIANCE_FOR_LOG_COUNT = 0.33


def tolerated_variance(count: float) -> float:
    """The largest variance of their logs at which so many weights have an error bar that holds."""
    return _VARIANCE_FOR_LOG_COUNT * math.log(count)


@jax.jit(static_argnums=1)
def _fit(log_weights: Float[Array, " kept"], size: int) -> Float[Array, ""]:
    from blackjax.diagnostics import pareto_khat

    return pareto_khat(jnp.exp(log_weights[: size + 1]), "upper", (size + 0.5) / (size + 1))


def _tail_size(count: int) -> int:
    """About PSIS's own choice, as a power of two so that few shapes are compiled."""
    return min(2 ** round(math.log2(min(3 * math.sqrt(count), count / 5))), _LONGEST_TAIL)


def _untied(log_weights: Any) -> np.ndarray:
    """Falling logs, spread out between their values if they take few, as a discrete model's do.

    A fit would read each run of equal weights as the end of the tail, or as a gap in it.
    """
    logs = np.array(log_weights, np.float64)
    live = logs[logs > -np.inf]
    ends = np.flatnonzero(-np.diff(live) > _TIE * (1 + np.abs(live[1:])))
    if not 2 <= len(ends) < len(live) / 4:
        return logs
    # Logs fall about linearly in the log of their rank. The last run of ties is cut off.
    places, values = np.log(ends + 1.0), (live[ends] + live[ends + 1]) / 2
    slope = (values[-1] - values[-2]) / (places[-1] - places[-2])
    places, values = (
        np.r_[np.log(0.5), places, places[-1] + 9],
        np.r_[live[0], values, values[-1] + 9 * slope],
    )
    logs[: len(live)] = np.interp(np.log(np.arange(len(live)) + 0.5), places, values)
    return logs


class WeightTail(AbstractDetails):
    """The largest weights of a run, which are all that a fit of the tail needs."""

    log_weights: Any  # Falling, and padded with -inf.

    @staticmethod
    def of(log_weights: Any) -> "WeightTail":
        """Keep the largest of these weights. Works under `jit`."""
        xp, kept = namespace(log_weights), _LONGEST_TAIL + 1
        clean = xp.where(log_weights < np.inf, log_weights, -np.inf)
        padded = xp.pad(clean, (0, max(kept - len(clean), 0)), constant_values=-np.inf)
        return WeightTail(jax.lax.top_k(padded, kept)[0] if xp is jnp else -np.sort(-padded)[:kept])

    def merge(self, other: Self) -> Self:
        xp = namespace(self.log_weights)
        both = xp.concatenate([self.log_weights, other.log_weights])
        return type(self)(-xp.sort(-both)[: _LONGEST_TAIL + 1])

    def pareto_k(self, estimate: Estimate) -> float:
        """The shape of the tail, as in Pareto-smoothed importance sampling. Runs on the host.

        Above 0.5 the weights act as if their variance were infinite. It is NaN with fewer than 40
        weights above zero, or if ties leave no tail to fit.
        """
        if int(estimate.survivors) < _MIN_WEIGHTS:
            return math.nan
        logs = _untied(self.log_weights)
        size = _tail_size(int(estimate.survivors))
        # Weights that underflow beside the largest would look like ties.
        spread = max((logs[0] - logs[size]) / 40, 1) if logs[size] > -math.inf else 1
        return float(_fit(jnp.asarray((logs - logs[0]) / spread, float), size)) * spread

    def log_variance(self, estimate: Estimate) -> float:
        """The variance of the logs, from their slope against normal quantiles. Runs on the host.

        The largest are left out, so that it does not depend on whether a run happened to draw them.
        """
        count = int(estimate.survivors)
        ranks = np.arange(min(count // 16, 64), min(3 * count // 4, _LONGEST_TAIL))
        quantiles = scipy.special.ndtri((ranks + 0.625) / (count + 0.25))
        logs = _untied(self.log_weights)[ranks]
        return float(np.cov(logs, quantiles)[0, 1] / np.var(quantiles, ddof=1)) ** 2

    def objections(self, estimate: Estimate) -> Objection:
        """Object if one weight sways the error bar, and larger ones are to be expected.

        They are if the tail fits an infinite variance, or if the weights spread too widely for
        their number. Either test alone would also condemn bounded weights that have a few scales.
        """
        count = int(estimate.survivors)
        if count < _MIN_WEIGHTS:
            return NONE
        excess = math.expm1(float(estimate.log_largest) - float(estimate.log_value))
        squares = float(estimate.moments[0]) * int(estimate.replicas)
        if excess < 3 or excess**2 < _MIN_VARIANCE_SHARE * squares:
            return NONE
        shape = self.pareto_k(estimate)
        if shape > 0.5 + 0.7 / math.sqrt(_tail_size(count)):
            return Objection.HEAVY_TAIL
        rising = shape > _FLAT_TAIL and excess**2 > _MIN_SHARE_IF_WIDE * squares
        wide = rising and self.log_variance(estimate) > tolerated_variance(count)
        return Objection.FEW_EVENTS if wide else NONE

    def rows(self, estimate: Estimate) -> list[dict[str, Any]]:
        effective, largest = float(estimate.effective_replicas), float(estimate.largest_share)
        return [{"effective": effective, "largest": largest, "pareto_k": self.pareto_k(estimate)}]
