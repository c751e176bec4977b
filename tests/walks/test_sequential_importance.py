import math

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from rarejax.estimators.sequential_importance import Auxiliary, Averages, sequential_importance
from rarejax.runner.devices import call
from tests.stats import assert_agrees


@pytest.mark.parametrize("resample_below", [None, 0.9])
def test_auxiliary_distributions_guide_without_bias(resample_below):
    """Twelve bits of odds 2, guided as if those were 3. False-alarm rate 2e-4."""

    def propose(key, ones, step):
        return ones + jr.bernoulli(key), jnp.log(0.5)

    def log_density(ones, length):
        return ones * jnp.log(jnp.where(length < 12, 3.0, 2.0))

    def run(key):
        options = {"num_particles": 64, "num_replicas": 256, "resample_below": resample_below}
        extend = Auxiliary(propose, log_density)
        return sequential_importance(
            key, jnp.int32(0), extend, 12, statistic=jnp.negative, log_offset=10.0, **options
        )

    estimate = call(run, jr.key(0))
    assert_agrees(estimate, 12 * math.log(3) - 10, resolves=0.1)
    assert abs(estimate.details.mean + 8) < 4 * estimate.details.error < 0.2


def test_averages_merge_as_if_they_were_one_run():
    random = np.random.default_rng(0)
    logs, values = random.normal(size=30), random.normal(size=(30, 2))
    logs[:5], values[:5] = -np.inf, np.nan
    dead, some, rest = (Averages.of(logs[i], values[i]) for i in np.split(np.arange(30), [5, 12]))
    merged, whole = dead.merge(some).merge(rest), Averages.of(logs, values)
    np.testing.assert_allclose([merged.mean, merged.error], [whole.mean, whole.error])
