"""Whether importance weights have so heavy a tail that their error bar misleads."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.estimate import AbstractDetails, Estimate
from ..core.logspace import namespace
from ..core.status import NONE, Objection

_LONGEST_TAIL = 512
_MIN_WEIGHTS = 40
_MIN_VARIANCE_SHARE = 0.04


@jax.jit(static_argnums=1)
def _fit(log_weights: Float[Array, " kept"], size: int) -> Float[Array, ""]:
    from blackjax.diagnostics import pareto_khat

    return pareto_khat(jnp.exp(log_weights[: size + 1]), "upper", (size + 0.5) / (size + 1))


def _tail_size(count: int) -> int:
    """About PSIS's own choice, as a power of two so that few shapes are compiled."""
    return min(2 ** round(math.log2(min(3 * math.sqrt(count), count / 5))), _LONGEST_TAIL)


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
        logs = np.asarray(self.log_weights, np.float64)
        size = _tail_size(int(estimate.survivors))
        # Weights that underflow beside the largest would look like ties.
        spread = max((logs[0] - logs[size]) / 40, 1) if logs[size] > -math.inf else 1
        return float(_fit(jnp.asarray((logs - logs[0]) / spread, float), size)) * spread

    def objections(self, estimate: Estimate) -> Objection:
        """Object if the tail fits an infinite variance and one weight sways the error bar.

        The fit alone would also condemn bounded weights that have a few scales.
        """
        count = int(estimate.survivors)
        if count < _MIN_WEIGHTS:
            return NONE
        excess = math.expm1(float(estimate.log_largest) - float(estimate.log_value))
        squares = float(estimate.moments[0]) * int(estimate.replicas)
        if excess < 3 or excess**2 < _MIN_VARIANCE_SHARE * squares:
            return NONE
        heavy = self.pareto_k(estimate) > 0.5 + 0.7 / math.sqrt(_tail_size(count))
        return Objection.HEAVY_TAIL if heavy else NONE
