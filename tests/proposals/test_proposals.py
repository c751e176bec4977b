"""Proposals against exact densities and probabilities. False-alarm rate 1e-4 for each agreement."""

import math
import re

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
import scipy.special
import scipy.stats

from rarejax.coding import halfway_mixture, load_code, map_bit_error, sigma_from_db
from rarejax.core import LimitState
from rarejax.estimators.importance import calls_needed, divide_and_conquer, importance, log_gain
from rarejax.proposals import Defensive, Gaussian, Mixture, Sphere, tune
from rarejax.proposals.bernoulli import BernoulliMixture
from rarejax.proposals.components import Components
from rarejax.proposals.sphere import log_sphere_mean
from tests.stats import assert_agrees

pytestmark = pytest.mark.hasty


def either_axis(x):
    return jnp.minimum(5.0 - x[0], 5.3 - x[1])


def outside_a_ball(x):
    return 60.0 - jnp.sum(x[1:] ** 2)


EITHER = LimitState(either_axis, 4)
LOG_EITHER = math.log(scipy.stats.norm.sf(5) + scipy.stats.norm.sf(5.3))


@pytest.mark.parametrize(("count", "accelerator"), [(3, "0"), (600, "0"), (600, "1")])
def test_mixture_density_matches_its_covariance_matrices(count, accelerator, monkeypatch):
    monkeypatch.setenv("RAREJAX_FORCE_ACCELERATOR_PATH", accelerator)
    rng, dim = np.random.default_rng(0), 30
    indices = np.argsort(rng.random((count, dim)))[:, :14]
    indices[::2, 3:] = dim
    shifts, logs, along = (
        rng.normal(size=(count, 14)),
        rng.normal(size=count),
        rng.uniform(0.8, 2, count),
    )
    logs[256:512], indices[512:, 5:] = -np.inf, dim  # A CPU skips that block, and those slots.
    mixture = Mixture(dim, indices, shifts, logs, along=along, across=1.1)
    points = rng.normal(size=(150, dim))
    terms = []
    for index, shift, scale in zip(indices, shifts, along, strict=True):
        mean = np.bincount(index, shift, dim + 1)[:dim]
        covariance = 1.21 * np.eye(dim) + (scale**2 - 1.21) * np.outer(mean, mean) / (mean @ mean)
        terms.append(scipy.stats.multivariate_normal(mean, covariance).logpdf(points))
    exact = scipy.special.logsumexp(np.array(terms).T + scipy.special.log_softmax(logs), axis=1)
    lowered = jax.jit(lambda m, x: m.log_ratios(x)).lower(mixture, points)
    assert accelerator == "0" or not re.search(r"stablehlo\.(case|if)", lowered.as_text())
    ratios = lowered.compile()(mixture, points)
    np.testing.assert_allclose(ratios, exact - scipy.stats.norm.logpdf(points).sum(1), atol=2e-4)


def test_a_mixture_is_built_on_the_host_without_compiling(caplog):
    with jax.log_compiles():
        Components.at(np.ones((3, 37))).replace(threshold=-1.0).mixture(11)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("dim", [1, 2, 9, 33, 34, 500, 40_002])
def test_the_bessel_term_and_its_slope_match_their_series(dim):
    t = np.array([0, 0.1, 3, 15.9, 16.1, 100, 2000])
    k = np.arange(5000)[:, None]
    rising = scipy.special.gammaln(dim / 2 + k) - scipy.special.gammaln(dim / 2)

    def series(extra):
        terms = scipy.special.xlogy(k, t**2 / 4) - scipy.special.gammaln(k + 1) - rising - extra
        return scipy.special.logsumexp(terms, axis=0)

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda s: log_sphere_mean(dim, s))))(t**2)
    np.testing.assert_allclose(value, series(0), rtol=2e-6, atol=1e-5)
    np.testing.assert_allclose(
        slope, np.exp(series(np.log(2 * dim + 4 * k)) - series(0)), rtol=1e-4
    )


@pytest.mark.parametrize(
    "proposal",
    [
        lambda: Mixture(4, [[0, 2], [1, 4]], [[5, 0.5], [5.3, 0]], [1, 0], along=0.8, across=1.2),
        lambda: Defensive(
            Gaussian(np.array([5.0, 0, 0, 0]), 0.9), Gaussian(np.array([0, 5.0, 0, 0]))
        ),
    ],
)
def test_importance_sampling_is_right(proposal):
    estimate = importance(jr.key(0), EITHER, proposal(), 100_000)
    assert_agrees(estimate, LOG_EITHER, resolves=0.05)
    assert estimate.status == "ok"


def test_the_sphere_is_right():
    sphere = Sphere(np.eye(6)[0], 0.3, 7.5)
    estimate = importance(jr.key(1), LimitState(outside_a_ball, 6), sphere, 100_000)
    assert_agrees(estimate, scipy.stats.chi2.logsf(60, 5), resolves=0.05)


def spc(n, ebn0_db):
    sigma = sigma_from_db(ebn0_db, (n - 1) / n)
    words = [(0, other) for other in range(1, n)]
    return map_bit_error(load_code(f"spc:{n}"), sigma), halfway_mixture(n, words, sigma, without=0)


@pytest.mark.parametrize(("ebn0_db", "ber"), [(6, 1.0730e-3), (10, 2.4123e-7), (14, 2.7377e-16)])
def test_the_g_method_matches_quadrature_and_gains_over_one_in_p(ebn0_db, ber):
    estimate = importance(jr.key(2), *spc(3, ebn0_db), 20_000)
    assert_agrees(estimate, math.log(ber), resolves=0.02, reference_error=1e-4)
    assert log_gain(estimate) > -math.log(ber)
    assert calls_needed(estimate) < 200


def test_a_mixture_beats_divide_and_conquer():
    event, mixture = spc(3, 0)
    whole = importance(jr.key(3), event, mixture, 40_000)
    parts = divide_and_conquer(jr.key(4), event, mixture, (1, 1), num_replicas=20_000)
    assert_agrees(parts, whole.log_value, resolves=0.05, reference_error=whole.rel_error)
    assert whole.rel_error < parts.rel_error


def test_tuning_cuts_the_variance_tenfold_from_a_good_or_a_poor_start():
    event, halfway = spc(3, 14)
    poor = Mixture(2, halfway.indices, 0.4 * halfway.shifts, [1.5, 0], along=1.5)
    before = importance(jr.key(5), event, halfway, 20_000).moments[0]
    assert before == pytest.approx(0.155, abs=0.01)
    for start in (halfway, poor):
        tuned, history = tune(jr.key(6), event, start, keep=0)
        estimate = importance(jr.key(7), event, tuned, 20_000)
        assert estimate.moments[0] < before / 10
        assert_agrees(estimate, math.log(2.7377e-16), resolves=0.01, reference_error=1e-4)
        # The ideal density, Q(2d - x) φ(x), has its mean near d + 1 / 2d.
        np.testing.assert_allclose(tuned.shifts, halfway.shifts + 0.5 / halfway.shifts, atol=0.01)
        assert jnp.exp(tuned.log_along).min() > 0.5**0.5
        assert history.cost.calls == 200 * 512


def test_tuning_on_an_indicator_keeps_the_minor_mode():
    start = Mixture(4, [[0], [1]], [[2.0], [3.0]])
    tuned, history = tune(jr.key(8), EITHER, start, optax.adam(0.05), objective="cross-entropy")
    assert history.rel_variance[-20:].mean() < 8 < history.rel_variance[:5].mean()
    assert_agrees(importance(jr.key(9), EITHER, tuned, 100_000), LOG_EITHER, resolves=0.04)


@pytest.mark.parametrize("count", [3, 600])
def test_sided_weights_are_the_ratios_of_the_chances_of_the_sides(count):
    rng, edge = np.random.default_rng(0), -2.0
    means = rng.normal(-2, 2, (count, 5)) * (rng.random((count, 5)) < 0.6)
    weights, points = rng.dirichlet(np.ones(count)), rng.normal(-2, 2, (40, 5))
    sided = BernoulliMixture(Mixture.of_means(means, np.log(weights)), jnp.asarray(edge))
    signs = np.where(points < edge, 1, -1)[:, None]
    chances = scipy.stats.norm.cdf(signs * (edge - means)) / scipy.stats.norm.cdf(signs * edge)
    expected = np.log(chances.prod(axis=2) @ weights)
    np.testing.assert_allclose(sided.log_ratios(jnp.asarray(points)), expected, atol=2e-4)
