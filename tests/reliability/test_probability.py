"""`probability` against exact answers. Each agreement has a false-alarm rate of 1e-4."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import rarejax
from rarejax.reliability.limit_states import Marginals
from tests.stats import assert_agrees

tail = scipy.stats.norm.sf


def on_host(function, inputs=3, **options):
    """All host functions of three inputs share one compilation."""
    return rarejax.probability(0, function, inputs, batched=True, **options)


def test_a_region_that_the_slope_leads_away_from_is_found():
    def margin(x):
        return np.minimum(np.where(x[:, 0] > 4.4, -1, 9), 5.2 - x[:, 1])

    estimate = on_host(margin, rel_error=0.02)
    assert_agrees(estimate, math.log(tail(4.4) + tail(5.2)), resolves=0.1)
    assert estimate.status == "ok"


def test_plain_python_on_scipy_inputs_far_in_the_tail():
    def margin(x):
        return 45 - float(x[0]) - float(x[1]) - math.fabs(x[2])

    estimate = rarejax.probability(1, margin, [scipy.stats.expon()] * 3, rel_error=0.03)
    assert_agrees(estimate, scipy.stats.gamma.logsf(45, 3), resolves=0.14)
    assert estimate.status == "ok"


def test_a_plane_far_out_in_many_dimensions():
    estimate = on_host(lambda x: 12 - x.sum(axis=1) / 200**0.5, 200, rel_error=0.03)
    assert_agrees(estimate, scipy.stats.norm.logsf(12), resolves=0.13)
    assert estimate.status == "ok"


def test_a_likely_event_is_counted():
    estimate = rarejax.probability(
        2, lambda x: x[0] - x[1], [scipy.stats.norm(4), scipy.stats.norm(2)], 0.02
    )
    assert_agrees(estimate, math.log(tail(2**0.5)), resolves=0.1)
    assert estimate.binary


def test_a_stored_run_resumes_for_its_own_model_only(tmp_path):
    calls = []

    def stored(edge, **options):
        calls.append(0)

        def margin(x):
            calls[-1] += len(x)
            return edge - x[:, 0]

        return on_host(margin, out=tmp_path / "r", **options)

    first, again, other = stored(5), stored(5), stored(5.5, rel_error=0.03)
    assert (again.log_value, again.calls) == (first.log_value, first.calls)
    assert calls[1] < calls[0] / 50
    assert_agrees(other, math.log(tail(5.5)), resolves=0.14)


def test_events_that_never_or_always_happen():
    never = on_host(lambda x: 1 + x[:, 0] ** 2)
    assert (never.value, never.status) == (0, "no_events")
    assert 0 < never.interval()[1] < 1e-3
    flat = on_host(lambda x: np.ones(len(x)))
    assert flat.status == "no_events"
    assert 1e-5 < flat.interval()[1] < 0.01
    always = on_host(lambda x: -np.ones(len(x)))
    assert (always.value, always.status, always.interval()[1]) == (1, "ok", 1)


@pytest.mark.parametrize("edge", [0.0, 4.0])
def test_nan_is_reported(edge):
    estimate = on_host(lambda x: np.where(x[:, 0] > edge, np.nan, 5 - x[:, 0]))
    assert estimate.status == "nan"
    assert estimate.calls < 100_000


def test_the_users_exception_comes_back():
    def broken(x):
        raise KeyError("no such load case")

    with pytest.raises(KeyError, match="load case"):
        on_host(broken)


def test_a_limit_on_calls_is_reported():
    estimate = on_host(lambda x: 2 - x[:, 0], rel_error=0.001, max_calls=5000)
    assert (estimate.status, estimate.calls) == ("max_calls", 5000)


@pytest.mark.parametrize(
    "law",
    [
        scipy.stats.lognorm(0.5),
        scipy.stats.gumbel_r(3),
        scipy.stats.weibull_min(1.5),
        scipy.stats.t(4),
    ],
)
def test_inputs_are_accurate_to_eight_sigma(law):
    z = np.array([-8.01, -5.5, -0.3, 1.234, 5.5, 8.01])
    exact = np.where(z < 0, law.ppf(tail(-z)), law.isf(tail(z)))
    np.testing.assert_allclose(Marginals([law] * 6)(jnp.asarray(z)), exact, rtol=2e-4)


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (0, "at least one"),
        ([scipy.stats.poisson(3)], "not a continuous"),
        ([scipy.stats.gamma], "parameters"),
    ],
)
def test_bad_inputs_name_their_cause(inputs, cause):
    with pytest.raises(ValueError, match=cause):
        rarejax.probability(0, jnp.sum, inputs)


def test_a_remainder_that_nothing_leads_to_is_unresolved_above_the_covered_part():
    """The score is flat, so every population dies at once. False-alarm rate 1e-3."""
    estimate = rarejax.probability(0, lambda x: jnp.where(x[0] > 7, -1.0, 1.0), 1, rel_error=0.1)
    assert estimate.status == "unresolved"
    assert 0.5 < estimate.interval()[0] / scipy.stats.norm.sf(7) < 1
    assert estimate.calls < 10**6
