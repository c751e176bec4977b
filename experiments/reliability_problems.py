"""The field's traps, with their exact failure probabilities, for reliability.py.

A limit state takes a row of inputs for each point.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special, stats

tail, density = stats.norm.sf, stats.norm.pdf


@dataclasses.dataclass(frozen=True)
class Problem:
    name: str
    probability: float
    limit_state: Callable[[Any], Any]
    inputs: Any
    options: dict = dataclasses.field(default_factory=dict)


def average(function: Callable[[float], float], law: Any = stats.norm, span=(-12, 12)) -> float:
    """The mean of a function of one variable, by quadrature."""
    pieces = np.linspace(*span, 49)[1:-1]
    return integrate.quad(
        lambda x: function(x) * law.pdf(x), *span, points=pieces, limit=400, epsabs=0
    )[0]


def any_of(probabilities: Any) -> float:
    """The probability of the union of independent events."""
    return -np.expm1(np.sum(np.log1p(-np.asarray(probabilities))))


def first_passage(steps: int, memory: float, level: float) -> float:
    """The chance that a stationary Gaussian AR(1) process reaches a level, by Nyström's method."""
    nodes, weights = special.roots_legendre(400)
    nodes, weights = (level + 9) / 2 * (nodes + 1) - 9, (level + 9) / 2 * weights
    spread = np.sqrt(1 - memory**2)
    kernel = density(nodes[:, None], memory * nodes, spread)
    alive, total = density(nodes) * weights, tail(level)
    for _ in range(steps - 1):
        total += alive @ tail(level, memory * nodes, spread)
        alive = weights * (kernel @ alive)
    return total


def autoregression(steps: int, memory: float) -> np.ndarray:
    """The matrix that makes that process of standard normals."""
    lags = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    return np.linalg.cholesky(memory**lags).T


def development() -> list[Problem]:
    """Those that were run while the method was being built."""
    units, process = np.logspace(0, 3, 10), autoregression(50, 0.8)
    equal = 0.6 * np.eye(5) + 0.4
    return [
        Problem(
            "two modes in mixed units, 100 inputs",
            any_of(tail([5, 4.5])),
            lambda x: np.minimum(5 - x[:, 0], 100 * (4.5 - x[:, 1])),
            100,
        ),
        Problem(
            "ten modes in mixed units",
            any_of(tail([5] * 10)),
            lambda x: np.min(units * (5 - x[:, :10]), axis=1),
            20,
        ),
        Problem("shell, 100 inputs", stats.chi2.sf(200, 100), lambda x: 200 - np.sum(x**2, 1), 100),
        Problem("shell, 8 inputs", stats.chi2.sf(50, 8), lambda x: 50 - np.sum(x**2, 1), 8),
        Problem(
            "sum of 100 exponentials",
            stats.gamma.sf(200, 100),
            lambda x: 200 - x.sum(axis=1),
            [stats.expon()] * 100,
        ),
        Problem(
            "product of 100 uniforms",
            stats.gamma.sf(50 * np.log(10), 100),
            lambda x: np.prod(x, axis=1) - 1e-50,
            [stats.uniform()] * 100,
        ),
        Problem(
            "Breitung's change of slope",
            any_of(tail([4, 5])),
            lambda x: np.minimum(
                np.where(x[:, 0] > 3.5, 4 - x[:, 0], 0.85 - 0.1 * x[:, 0]),
                np.where(x[:, 1] > 2, 0.5 - 0.1 * x[:, 1], 2.3 - x[:, 1]),
            ),
            2,
        ),
        Problem(
            "first passage, 50 steps",
            first_passage(50, 0.8, 5),
            lambda x: 5 - np.max(x @ process, axis=1),
            50,
        ),
        Problem(
            "sum of 10 Cauchy variables",
            stats.cauchy.sf(1e6 / 10),
            lambda x: 1e6 - x.sum(axis=1),
            [stats.cauchy()] * 10,
        ),
        Problem(
            "pass or fail, 20 inputs",
            tail(4.5),
            lambda x: np.where(x.sum(axis=1) > 4.5 * 20**0.5, -1.0, 1.0),
            20,
        ),
        Problem(
            "product of correlated lognormals",
            tail(np.log(200) / (0.3 * equal.sum() ** 0.5)),
            lambda x: 200 - np.prod(x, axis=1),
            [stats.lognorm(0.3)] * 5,
            {"correlation": equal},
        ),
        Problem(
            "paraboloid in 2,000 calls, 10 inputs",
            average(lambda s: tail(3.9 + 0.05 * s), stats.chi2(9), (0, 96)),
            lambda x: 3.9 + 0.05 * np.sum(x[:, 1:] ** 2, axis=1) - x[:, 0],
            10,
            {"max_calls": 2000, "rel_error": 0.2},
        ),
    ]


def held_out() -> list[Problem]:
    """Those that were written once the method was finished, and that nothing was tuned to."""
    rng = np.random.RandomState(0)
    rotation = np.linalg.qr(rng.standard_normal((30, 30)))[0][:, :4]
    betas, units = np.array([4.6, 4.8, 5.0, 5.2]), np.array([1e-6, 1e3, 1.0, 1e8])
    process, shared = autoregression(100, 0.5), 0.5 * np.eye(6) + 0.5
    return [
        Problem(
            "four rotated modes in units from 1e-6 to 1e8",
            any_of(tail(betas)),
            lambda x: np.min(units * (betas - x @ rotation), axis=1),
            30,
        ),
        Problem(
            "Breitung's hyperbolas",
            average(lambda s: 2 * tail(15 / max(abs(s), 1e-9))),
            lambda x: 15 - np.abs(x[:, 0] * x[:, 1]),
            2,
        ),
        Problem(
            "Breitung's logistic mode",
            any_of(tail([5, 4.2])),
            lambda x: np.minimum(5 - x[:, 0], special.expit(2 * (x[:, 1] + 4.2)) - 0.5),
            2,
        ),
        Problem(
            "first passage as a vector, 100 steps",
            first_passage(100, 0.5, 5.2),
            lambda x: 5.2 - x @ process,
            100,
        ),
        Problem(
            "sum of 20 Lévy variables",
            stats.levy.sf(1e12 / 20**2),
            lambda x: 1e12 - x.sum(axis=1),
            [stats.levy()] * 20,
        ),
        Problem(
            "shell off centre, 50 inputs",
            stats.ncx2.sf(150, 50, 9),
            lambda x: 150 - (x[:, 0] - 3) ** 2 - np.sum(x[:, 1:] ** 2, axis=1),
            50,
        ),
        Problem(
            "sum of 40 Poisson counts",
            stats.poisson.sf(99, 60),
            lambda x: 99.5 - x.sum(axis=1),
            [stats.poisson(1.5)] * 40,
        ),
        Problem(
            "parallel system of six correlated members",
            average(lambda s: tail(3 * 2**0.5 - s) ** 6),
            lambda x: np.max(3 - x, axis=1),
            6,
            {"correlation": shared},
        ),
        Problem(
            "pass or fail on two sides, 6 inputs",
            tail(4.4) + tail(4.7),
            lambda x: np.where(np.abs(x.sum(axis=1) / 6**0.5 - 0.15) > 4.55, -1.0, 1.0),
            6,
        ),
        Problem(
            "small ball, 3 inputs",
            stats.ncx2.cdf(0.25, 3, 16),
            lambda x: np.sum((x - [0, 2.4, -3.2]) ** 2, axis=1) - 0.25,
            3,
        ),
        Problem(
            "concave paraboloid, 12 inputs",
            average(lambda s: tail(6 - 0.08 * s), stats.chi2(11), (0, 192)),
            lambda x: 6 - 0.08 * np.sum(x[:, 1:] ** 2, axis=1) - x[:, 0],
            12,
        ),
        Problem(
            "sum of 8 gamma variables in 2,000 calls",
            1e-5,
            lambda x: stats.gamma.isf(1e-5, 24) - x.sum(axis=1),
            [stats.gamma(3)] * 8,
            {"max_calls": 2000, "rel_error": 0.2},
        ),
    ]
