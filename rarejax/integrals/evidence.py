"""One call for a Bayesian model's evidence, and draws from its posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.tracing import host_driver
from .integrand import Integrand
from .integrate import TRACEABLE, integrate
from .priors import Prior
from .result import Integral


@host_driver(TRACEABLE)
def evidence(
    key: Any,
    log_likelihood: Callable[[Any], Any],
    prior: Any,
    rel_error: float = 0.05,
    *,
    dim: int | None = None,
    batched: bool = False,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Integral:
    """The evidence, or marginal likelihood: the mean of the likelihood under the prior.

    Each parameter is written as a function of a standard normal, and the integral is that of
    `normalizing_constant`, whose other arguments these share. The result's `posterior` holds
    weighted draws, in the shape of the prior with a leading axis.

    Args:
        log_likelihood: A function of the parameters, in the shape of `prior`.
        prior: A pytree, such as a dict, of `scipy.stats` distributions and constants. A frozen
            distribution with arrays for parameters gives an array, as do `multivariate_normal`,
            `multivariate_t` and `dirichlet`. An entry of a dict may be a function of those before
            it that returns a distribution. Or the whole prior is a transform from the unit cube.
        dim: The dimension of that cube.

    >>> import scipy.stats
    >>> prior = {"mean": scipy.stats.norm(0, 1)}
    >>> result = evidence(0, lambda p: -((p["mean"] - 2) ** 2) / 2, prior, 0.002)
    >>> mean = result.posterior.weights @ result.posterior.positions["mean"]
    >>> print(f"{result.log_value:.1f} {mean:.1f}")
    -1.3 1.0
    """
    coordinates = Prior(prior, dim)
    integrand = Integrand(log_likelihood, "log likelihood", coordinates, batched)
    hints = np.zeros((0, len(coordinates.normal_axes)))
    return integrate(key, integrand, hints, rel_error, max_calls, max_seconds, progress)
