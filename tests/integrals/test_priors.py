"""Joint, conditional and transformed variables, and awkward likelihoods, against exact answers."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from rarejax import evidence
from rarejax.integrals.priors import Prior
from rarejax.reliability.inputs import Inputs
from tests.stats import assert_agrees

SHAPE = np.array([[2.0, 0.6, 0], [0.6, 1, -0.4], [0, -0.4, 3]])
NOISE = np.random.default_rng(0).standard_normal((20_000, 4))


def assert_law(values, law):
    """Kolmogorov and Smirnov's test, with a false-alarm rate of 1e-4."""
    assert stats.kstest(values, law.cdf).pvalue > 1e-4


@pytest.mark.parametrize("kind", [Prior, Inputs])
def test_joint_distributions_have_their_laws(kind):
    def drawn(joint):
        made = kind({"first": stats.norm(), "w": joint})
        return (made.on_host if kind is Prior else made.argument)(NOISE)["w"]

    gaps = drawn(stats.multivariate_t([1, 2, 3], SHAPE, df=3)) - [1, 2, 3]
    assert_law(np.sum(gaps @ np.linalg.inv(SHAPE) * gaps, axis=1) / 3, stats.f(3, 3))
    assert_law(gaps.sum(axis=1), stats.t(3, scale=SHAPE.sum() ** 0.5))
    sums = drawn(stats.multivariate_normal([1, 2, 3], SHAPE)).sum(axis=1)
    assert_law(sums, stats.norm(6, SHAPE.sum() ** 0.5))
    shares = drawn(stats.dirichlet([0.3, 2, 4]))
    assert shares.sum(axis=1) == pytest.approx(1)
    assert_law(shares[:, 0] + shares[:, 2], stats.beta(4.3, 2))
    assert_law(shares[:, 2], stats.beta(4, 2.3))


@pytest.mark.parametrize("kind", [Prior, Inputs])
@pytest.mark.parametrize(
    "groups",
    [
        lambda p: stats.norm(p["z"] * np.ones(3), 2),
        lambda z: stats.norm([float(z)] * 3, 2),  # It cannot take a batch.
    ],
)
def test_a_conditional_entry_follows_those_before_it(kind, groups):
    made = kind({"z": stats.norm(1, 3), "groups": groups})
    values = (made.on_host if kind is Prior else made.argument)(NOISE[:50])
    assert values["groups"] == pytest.approx(1 + 3 * NOISE[:50, :1] + 2 * NOISE[:50, 1:])


def for_one_point(cube):
    cube[0], cube[1] = 2 * cube[0], cube[0] + cube[1]


@pytest.mark.parametrize(
    "transform", [for_one_point, lambda u: np.column_stack([2 * u[:, 0], u.sum(axis=1)])]
)
def test_a_transform_may_take_one_point_or_a_batch(transform):
    first, second = special.ndtr(NOISE[:9, :2]).T
    wanted = np.column_stack([2 * first, first + second])
    assert Prior(transform, 2).on_host(NOISE[:9, :2]) == pytest.approx(wanted)
    assert Inputs(transform, dim=2).argument(NOISE[:9, :2]) == pytest.approx(wanted)


def test_mistakes_in_a_prior_name_their_cause():
    for prior, kind, cause in (
        (lambda u: u, ValueError, "needs the cube's dimension"),
        ({"a": lambda p: stats.norm(p["b"]), "b": 1.0}, KeyError, "can use only"),
        ({"a": stats.norm(), "b": lambda a: 2 * a}, ValueError, "must return a distribution"),
        ({"a": stats.norm(), "b": lambda a: stats.norm(0, a)}, ValueError, "invalid parameters"),
    ):
        with pytest.raises(kind, match=cause):
            Prior(prior)
    with pytest.raises(ValueError, match="joint, conditional or transformed"):
        Inputs([stats.norm(), stats.dirichlet([1, 1])], {(0, 1): 0.5})


@pytest.mark.hasty
def test_a_compiled_dirichlet_prior():
    counts, prior = np.array([12.0, 0.0]), {"w": stats.dirichlet([0.5, 2])}
    result = evidence(0, lambda p: counts @ jnp.log(p["w"]), prior)
    assert (result.status, result.route) == ("ok", "compiled")
    assert_agrees(result, special.betaln(12.5, 2) - special.betaln(0.5, 2), resolves=0.05)


def test_a_conditional_prior_beside_a_compiled_likelihood():
    prior = {"rate": stats.gamma(3), "wait": lambda rate: stats.expon(scale=1 / rate)}
    result = evidence(0, lambda p: -40 * p["wait"], prior)
    assert (result.status, result.route) == ("ok", "compiled")
    assert_agrees(result, math.log(stats.gamma(3).expect(lambda r: r / (r + 40))), resolves=0.05)


def test_data_in_conflict_with_both_ends_of_a_prior():
    def log_likelihood(p):
        return stats.poisson.logpmf(5000, p["rate"]) + 1e6 * np.log1p(-p["share"])

    prior = {"rate": stats.gamma(3), "share": stats.beta(150, 2)}
    exact = (
        stats.nbinom.logpmf(5000, 3, 0.5) + special.betaln(150, 1e6 + 2) - special.betaln(150, 2)
    )
    result = evidence(0, log_likelihood, prior, batched=True)
    assert result.status == "ok"
    assert_agrees(result, exact, resolves=0.05)


@pytest.mark.parametrize("sentinel", [-1e300, -1e10])
def test_a_huge_negative_sentinel_is_a_zero_likelihood(sentinel):
    def log_likelihood(x):
        return np.where(np.hypot(x[:, 0] - 0.3, x[:, 1] - 0.9) < 0.003, -2.0, sentinel)

    result = evidence(0, log_likelihood, lambda cube: cube, dim=2, batched=True)
    assert result.status == "ok"
    assert_agrees(result, math.log(math.pi * 0.003**2) - 2, resolves=0.1)
