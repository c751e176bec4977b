"""Uniform, importance and rejection sampling, and the check on their weights."""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats
from jax.scipy import stats
from jax.tree_util import Partial

from rarejax.core.estimate import Estimate
from rarejax.estimators.samples import importance_samples, rejection_samples, uniform_samples
from rarejax.estimators.tail import WeightTail
from tests.compiling import hastily
from tests.stats import FALSE_ALARM, assert_agrees

COUNT = 50_000
LOG_TOTAL = math.log(3)
MEAN = np.euler_gamma - 1


def humps(x):
    """One Gumbel at 3, and two at -3."""
    return jnp.logaddexp(3 - x - jnp.exp(3 - x), math.log(2) - 3 - x - jnp.exp(-3 - x))


def cauchy(key):
    return 3 * jr.cauchy(key)


def log_cauchy(x):
    return stats.cauchy.logpdf(x, scale=3)


def test_three_samplers_agree_under_vmap_and_compile_once():
    traces = []

    def all_three(key, log_bound):
        traces.append(None)
        found = (
            uniform_samples(key, humps, -8, 20, num_samples=COUNT),
            importance_samples(key, humps, cauchy, log_cauchy, num_samples=COUNT),
            rejection_samples(key, humps, cauchy, log_cauchy, log_bound, num_samples=COUNT),
        )
        means = [
            (s.expectation(lambda x: x), s.expectation(lambda x: x, self_normalized=False))
            for s in found
        ]
        return found, means

    run = hastily(jax.vmap(all_three))

    def once(seed, bound):
        batch = jax.device_get(run(jr.key(seed)[None], np.log(np.float32([bound]))))
        return jax.tree.map(lambda leaf: leaf[0], batch)

    found, means = once(0, 16)
    for samples, ((mean, error), (integral, its_error)) in zip(found, means, strict=True):
        assert samples.estimate.status == "ok"
        assert_agrees(samples.estimate, LOG_TOTAL, resolves=0.05)
        assert abs(mean - MEAN) < 3.9 * error < 0.15
        assert abs(integral - 3 * MEAN) < 3.9 * its_error < 0.45
    kept = found[2].positions[found[2].log_weights > -np.inf]
    gumbel = scipy.stats.gumbel_r.cdf
    fit = scipy.stats.kstest(kept, lambda x: (gumbel(x - 3) + 2 * gumbel(x + 3)) / 3)
    assert fit.pvalue > FALSE_ALARM
    assert found[2].effective_size == pytest.approx(len(kept), rel=1e-3)

    too_low = once(1, 5)[0][2].estimate
    assert len(traces) == 1
    assert too_low.status == "invalid_path"
    assert_agrees(too_low, LOG_TOTAL, resolves=0.05)


def test_a_gaussian_sampler_that_is_too_narrow_is_flagged():
    def run(key, width):
        sample = Partial(lambda width, key: width * jr.normal(key), width)
        log_proposal = Partial(stats.norm.logpdf, scale=width)
        return importance_samples(key, stats.norm.logpdf, sample, log_proposal, num_samples=COUNT)

    run = hastily(run)
    narrow, wide = (run(jr.key(0), jnp.float32(width)) for width in (0.4, 1.2))
    assert narrow.estimate.status == "heavy_tail"
    assert narrow.pareto_k == pytest.approx(1 - 0.4**2, abs=0.3)
    assert wide.estimate.status == "ok"


@pytest.mark.parametrize(
    "log_weight",
    [
        lambda z: z,
        lambda z: np.where(z > 0, -6 * z, -np.inf),
        lambda z: -np.logaddexp(math.log(0.02), 2 * z + 2),
        np.zeros_like,
    ],
    ids=["lognormal", "shifted onto an event", "bounded", "equal"],
)
def test_harmless_weights_raise_no_alarm_and_chunks_merge(log_weight):
    for logs in log_weight(np.random.default_rng(0).normal(size=(10, 10_000))):
        parts = [Estimate.from_replicas(x, details=WeightTail.of(x)) for x in np.split(logs, 25)]
        pooled = Estimate.pool(parts)
        assert pooled.status == "ok"
        np.testing.assert_array_equal(pooled.details.log_weights, WeightTail.of(logs).log_weights)


def test_a_density_that_returns_a_vector_is_refused():
    with pytest.raises(ValueError, match="one number"):
        uniform_samples(jr.key(0), humps, jnp.zeros(2), 1.0, num_samples=10)
