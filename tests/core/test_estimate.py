import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32

from rarejax import Estimate
from rarejax.core.noise import box_muller, normal, threefry


def of(values, **fields):
    with np.errstate(divide="ignore"):
        return Estimate.from_replicas(np.log(np.asarray(values, float)), **fields)


replicas = st.lists(st.just(0.0) | st.floats(1e-3, 1e3), min_size=1, max_size=20)


@given(st.lists(replicas, min_size=1, max_size=4))
def test_pooling_equals_one_long_run(parts):
    pooled, whole = Estimate.pool([of(part) for part in parts]), of(np.concatenate(parts))
    assert pooled.value == pytest.approx(np.mean(np.concatenate(parts)))
    assert (pooled.replicas, pooled.survivors) == (whole.replicas, whole.survivors)
    np.testing.assert_allclose(pooled.moments, whole.moments, rtol=1e-8, atol=1e-9)


def test_dead_runs_count_as_zero():
    values = [0, 0, 1, 2, 5]
    assert of(values).value == pytest.approx(1.6)
    assert of(values).rel_error == pytest.approx(scipy.stats.sem(values) / 1.6)


def test_values_beyond_a_float_keep_their_logs():
    estimate = of(np.arange(20, 40)).scaled(640 * math.log(10))
    assert estimate.value == math.inf
    assert "2.950e+641" in repr(estimate)
    assert estimate.log_interval()[0] < estimate.log_value < estimate.log_interval()[1]


def test_pooled_counts_do_not_wrap():
    part = Estimate.from_replicas(jnp.zeros(4), calls=jnp.int32(2**31 - 1))
    calls = Estimate.pool([part] * 3).calls
    assert (calls, type(calls)) == (3 * (2**31 - 1), int)


def test_counts_get_the_exact_interval_and_no_events_a_bound():
    few = of([1] * 3 + [0] * 97, binary=True, log_ceiling=0.0)
    assert few.interval() == pytest.approx(tuple(scipy.stats.binomtest(3, 100).proportion_ci()))
    none = of([0] * 1000, binary=True, log_ceiling=0.0)
    assert none.interval() == pytest.approx((0, 1 - 0.05**0.001))
    assert (none.status, none.rel_error) == ("no_events", math.inf)


def test_status_names_the_reason():
    assert of(np.linspace(1, 2, 30)).status == "ok"
    assert of([1000] + [1] * 99).status == "few_events"
    assert of([1, np.nan] * 20).status == "nan"


def test_intervals_cover_skewed_replicas():
    """2000 runs of 300 lognormal replicas. At 94 % coverage the false-alarm rate is 1e-4."""
    logs = 1.3 * np.random.default_rng(0).standard_normal((2000, 300))
    low, high = jax.vmap(Estimate.from_replicas)(jnp.asarray(logs)).log_interval()
    covered = np.sum((low <= 1.3**2 / 2) & (high >= 1.3**2 / 2))
    assert covered >= scipy.stats.binom.ppf(1e-4, 2000, 0.94)


def test_the_cipher_is_jaxs_own():
    key, counter = jr.key_data(jr.key(7)), jnp.arange(50, dtype=jnp.uint32)
    expected = threefry_2x32(key, jnp.concatenate([0 * counter, counter]))
    np.testing.assert_array_equal(jnp.concatenate(threefry(key, counter)), expected)


def test_noise_is_normal_and_reaches_past_seven_sigma():
    """False-alarm rate 2e-4."""
    draws = np.asarray(normal(jr.key(0), 2_000_000), float)
    assert scipy.stats.kstest(draws, "norm").pvalue > 1e-4
    tail = scipy.stats.binomtest(int(np.sum(draws < -3.5)), len(draws), scipy.stats.norm.sf(3.5))
    assert tail.pvalue > 1e-4
    assert box_muller(jnp.uint32(0), jnp.uint32(0x7FFFFF00)) > 7.5
