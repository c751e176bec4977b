"""Integrals and evidences with exact answers, for `evidence_suite.py`.

Each function takes `xp`, which is NumPy or `jax.numpy`, so that every program gets the same model.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, special, stats

LOG_TWO_PI = math.log(2 * math.pi)


@dataclasses.dataclass
class Problem:
    """A log likelihood of a vector with a list of priors, or a log density with its dimension."""

    function: Callable
    log_exact: float
    prior: list | None = None
    dim: int | None = None
    bounds: tuple | None = None


def normal(xp, x, mean, scale):
    return xp.sum(-0.5 * ((x - mean) / scale) ** 2 - xp.log(scale) - LOG_TWO_PI / 2)


def eggbox(xp):
    """Feroz, Hobson and Bridges (2009): 18 modes, 10 of them cut by the prior's edge."""
    cosines = np.cos((np.arange(1000) + 0.5) * np.pi / 200)
    exact = special.logsumexp((2 + np.outer(cosines, cosines)) ** 5) - 2 * math.log(1000)
    prior = [stats.uniform(0, 10 * np.pi)] * 2
    return Problem(lambda x: (2 + xp.cos(x[0] / 2) * xp.cos(x[1] / 2)) ** 5, exact, prior)


def shells(xp, dim=5):
    """Feroz and Hobson (2008): two thin spheres of radius 2."""
    centre = 3.5 * np.eye(dim)[0]

    def shell(x):
        return normal(xp, xp.sqrt(xp.sum(x**2)), 2.0, 0.1)

    area = 2 * np.pi ** (dim / 2) / math.gamma(dim / 2)
    exact = math.log(2 * area * stats.norm(2, 0.1).moment(dim - 1) / 12**dim)
    prior = [stats.uniform(-6, 12)] * dim
    return Problem(lambda x: xp.logaddexp(shell(x - centre), shell(x + centre)), exact, prior)


def funnel(xp):
    """Neal (2003)."""
    return Problem(
        lambda x: normal(xp, x[0], 0, 3.0) + normal(xp, x[1:], 0, xp.exp(x[0] / 2)), 0.0, dim=10
    )


def spike_and_slab(xp):
    """Skilling (2006): a spike that holds 100 times the mass of a slab ten times as wide."""

    def log_likelihood(x):
        return xp.logaddexp(math.log(100) + normal(xp, x, 0, 0.01), normal(xp, x, 0, 0.1))

    return Problem(log_likelihood, math.log(101), [stats.uniform(-0.5, 1)] * 20)


def eight_schools(xp):
    """Rubin (1981), in the centred form, on the mean, the log of the spread, and the effects."""
    y = np.array([28, 8, -3, 7, -1, 1, 18, 12.0])
    errors = np.array([15, 10, 16, 11, 9, 11, 10, 18.0])

    def log_density(x):
        half_cauchy = x[1] - xp.log1p(xp.exp(2 * x[1]) / 25) + math.log(2 / (5 * np.pi))
        prior = normal(xp, x[0], 0, 5.0) + half_cauchy + normal(xp, x[2:], x[0], xp.exp(x[1]))
        return prior + normal(xp, y, x[2:], errors)

    def given_spread(tau):
        law = stats.multivariate_normal(np.zeros(8), 25 + np.diag(errors**2 + tau**2))
        return math.exp(law.logpdf(y) + 30) * stats.halfcauchy.pdf(tau, 0, 5)

    return Problem(log_density, math.log(integrate.quad(given_spread, 0, 500)[0]) - 30, dim=10)


def beta_product(xp):
    """Bounded support, with a density that is infinite on some of its faces."""
    a, b = np.array([0.5, 2, 0.7, 30, 1]), np.array([0.5, 0.6, 8, 3, 1])
    return Problem(
        lambda x: xp.sum((a - 1) * xp.log(x) + (b - 1) * xp.log1p(-x)),
        special.betaln(a, b).sum(),
        dim=5,
        bounds=(0, 1),
    )


def large_constant(xp):
    """A log density whose constant leaves float32 no digits for its shape."""
    return Problem(lambda x: normal(xp, x, 2.0, 0.5) - 3e10, -3e10, dim=3)


def autoregression(xp):
    """A normal chain in 100 dimensions, with a correlation of 0.95 between neighbours."""
    return Problem(
        lambda x: normal(xp, x[0], -2, 1.0) + normal(xp, x[1:], 0.95 * x[:-1], 0.3), 0.0, dim=100
    )


# The method was developed on these.
KNOWN = [
    eggbox,
    shells,
    funnel,
    spike_and_slab,
    eight_schools,
    beta_product,
    large_constant,
    autoregression,
]


def regression(xp):
    """A cubic with a normal prior, whose coefficients are strongly correlated."""
    rng = np.random.default_rng(1)
    design = np.vander(np.linspace(1, 3, 40), 4)
    y = design @ [0.5, -1, 0, 2] + 0.1 * rng.normal(size=40)
    exact = stats.multivariate_normal(cov=0.01 * np.eye(40) + 25 * design @ design.T).logpdf(y)
    return Problem(lambda x: normal(xp, y, design @ x, 0.1), exact, [stats.norm(0, 5)] * 4)


def log_gamma(xp):
    """After Beaujean and Caldwell (2013): four narrow modes with skewed tails."""

    def skewed(x, centre):
        return 30 * (x - centre) - xp.exp(30 * (x - centre)) + math.log(30)

    def log_likelihood(x):
        first = xp.logaddexp(skewed(x[0], 1 / 3), skewed(x[0], 2 / 3))
        second = xp.logaddexp(normal(xp, x[1], 1 / 3, 1 / 30), normal(xp, x[1], 2 / 3, 1 / 30))
        return first + second + skewed(x[2], 2 / 3) + normal(xp, x[3], 2 / 3, 1 / 30)

    low, high = (np.diff(stats.loggamma.cdf([0, 1], 1, c, 1 / 30))[0] for c in (1 / 3, 2 / 3))
    return Problem(log_likelihood, math.log(2 * (low + high) * high), [stats.uniform()] * 4)


def rosenbrock(xp):
    """A curved ridge."""
    exact = math.log(np.pi / 10)
    return Problem(lambda x: -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2, exact, dim=2)


def label_switching(xp):
    """The means of three clusters of 10 points: six modes."""
    y = np.repeat([-4.0, 0, 5], 10) + 0.3 * np.random.default_rng(2).normal(size=30)

    def log_likelihood(x):
        terms = -0.5 * ((y[:, None] - x) / 0.3) ** 2 - math.log(0.9) - LOG_TWO_PI / 2
        return xp.sum(xp.logaddexp(xp.logaddexp(terms[:, 0], terms[:, 1]), terms[:, 2]))

    # The clusters are 13 deviations apart, so other assignments add nothing.
    cluster = stats.multivariate_normal(cov=0.09 * np.eye(10) + 25)
    exact = math.log(6) - 30 * math.log(3) + cluster.logpdf(y.reshape(3, 10)).sum()
    return Problem(log_likelihood, exact, [stats.norm(0, 5)] * 3)


def lighthouse(xp):
    """Gull (1988), with only four flashes, so that the tails are heavy."""
    flashes = np.array([-1.5, 0.4, 0.9, 6.0])

    def log_likelihood(x):
        return xp.sum(xp.log(x[1] / np.pi) - xp.log(x[1] ** 2 + (flashes - x[0]) ** 2))

    cells = (np.arange(1000) + 0.5) / 1000
    along, out = 20 * cells[:, None] - 10, 5 * cells
    exact = math.prod(out / np.pi / (out**2 + (flash - along) ** 2) for flash in flashes).mean()
    return Problem(log_likelihood, math.log(exact), [stats.uniform(-10, 20), stats.uniform(0, 5)])


def simplex(xp):
    """A Dirichlet density, whose oblique face the bounds do not give."""

    def log_density(x):
        rest = 1 - xp.sum(x)
        return xp.where(rest > 0, xp.sum(xp.log(x)), -np.inf)

    return Problem(log_density, -math.lgamma(9), dim=4, bounds=(0, 1))


def poisson_rates(xp):
    """Counts, some of them zero, with gamma priors that are infinite at zero."""
    counts = np.array([0, 0, 1, 3, 40, 900])
    constant = special.gammaln(counts + 1).sum()
    exact = stats.nbinom.logpmf(counts, 0.5, 1 / 21).sum()
    prior = [stats.gamma(0.5, scale=20)] * 6
    return Problem(lambda x: xp.sum(counts * xp.log(x) - x) - constant, exact, prior)


def double_wells(xp):
    """Sixteen unequal modes."""
    one = integrate.quad(lambda x: math.exp(x / 2 - 12 * (x**2 - 1) ** 2), -3, 3)[0]
    return Problem(lambda x: xp.sum(x / 2 - 12 * (x**2 - 1) ** 2), 4 * math.log(one), dim=4)


# These were written after the method was fixed.
HELD_OUT = [
    regression,
    log_gamma,
    lighthouse,
    label_switching,
    poisson_rates,
    simplex,
    double_wells,
    rosenbrock,
]
