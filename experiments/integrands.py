"""Densities with known integrals, for `normalizing_constants.py`."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

LOG_TWO_PI = math.log(2 * math.pi)


def skew_normal(x, centre, scale, skew):
    z = (x - centre) / scale
    return jnp.sum(math.log(2 / scale) + stats.norm.logpdf(z) + stats.norm.logcdf(skew * z))


def two_modes(first, second):
    def log_density(x):
        light, heavy = skew_normal(x, first, 1.0, 4.0), skew_normal(x, second, 0.6, -3.0)
        return jnp.logaddexp(math.log(0.25) + light, math.log(0.75) + heavy)

    return log_density


def funnel(x):
    return stats.norm.logpdf(x[0], 0, 3) + jnp.sum(stats.norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)))


def integrands():
    """For each name, the log density, its dimension and the log of its integral."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(10, 10)))[0]
    scales, centres = np.logspace(-3, 3, 10), rng.normal(0, 8, (8, 4))
    ridge = np.logspace(-2, 1, 10)
    return {
        "two skewed modes": (two_modes(-4.0, 5.0), 20, 0.0),
        "two skewed modes, anywhere": (two_modes(*rng.normal(0, 4, (2, 20))), 20, 0.0),
        "eight modes": (
            lambda x: jnp.logaddexp.reduce(-2 * jnp.sum((x - centres) ** 2, 1) - np.arange(8) / 2),
            4,
            2 * math.log(math.pi / 2) + math.log(np.exp(-np.arange(8) / 2).sum()),
        ),
        "spike on a slab": (
            lambda x: jnp.logaddexp(*(stats.norm.logpdf(x, 1, s).sum() for s in (0.02, 1))),
            10,
            math.log(2),
        ),
        "Cauchy product": (lambda x: -jnp.sum(jnp.log1p(x**2)), 10, 10 * math.log(math.pi)),
        "Student, 2 degrees": (
            lambda x: -6 * jnp.log1p(jnp.sum(x**2) / 2),
            10,
            5 * LOG_TWO_PI - math.lgamma(6),
        ),
        "scales 1e-3 to 1e3, off centre": (
            lambda x: -0.5 * jnp.sum((x / scales - 300) ** 2),
            10,
            5 * LOG_TWO_PI,
        ),
        "rotated ridge, off centre": (
            lambda x: -0.5 * jnp.sum(((x - 50) @ rotation / ridge) ** 2),
            10,
            5 * LOG_TWO_PI + np.log(ridge).sum(),
        ),
        "gamma, shape 0.5": (lambda x: jnp.sum(stats.gamma.logpdf(x, 0.5)), 5, 0.0),
        "box": (lambda x: jnp.where(jnp.all((x > 2) & (x < 5)), 0, -jnp.inf), 10, 10 * math.log(3)),
        "banana": (
            lambda x: -(x[0] ** 2) / 2 - 8 * (x[1] - x[0] ** 2) ** 2,
            2,
            LOG_TWO_PI - math.log(4),
        ),
        "funnel": (funnel, 10, 0.0),
        "Gumbel product": (lambda x: -jnp.sum(x + jnp.exp(-x)), 100, 0.0),
    }
