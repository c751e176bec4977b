"""`probability` against exact answers. Each agreement has a false-alarm rate of 1e-4."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import rarejax
from rarejax.core import LimitState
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
    estimate = on_host(lambda x: 12 - x.sum(axis=1) / 10, 100, rel_error=0.03)
    assert_agrees(estimate, scipy.stats.norm.logsf(12), resolves=0.13)
    assert estimate.status == "ok"


def test_a_mode_in_other_units_is_not_lost():
    def margin(x):
        return np.minimum(3000 * (4.2 + x[:, 7]), 4.8 - (x[:, 1] + x[:, 2]) / 2**0.5)

    estimate = on_host(margin, 100)
    assert_agrees(estimate, math.log(tail(4.2) + tail(4.8)), resolves=0.22)
    assert estimate.status == "ok"
    assert [point.beta for point in estimate.design_points] == pytest.approx([4.2, 4.8], abs=1e-3)


def test_a_shell_has_a_probability_but_no_design_point():
    estimate = on_host(lambda x: 13.5 - np.linalg.norm(x, axis=1), 100)
    assert_agrees(estimate, scipy.stats.chi2.logsf(13.5**2, 100), resolves=0.22)
    assert (estimate.status, estimate.design_points) == ("ok", ())
    assert estimate.importance == pytest.approx(np.full(100, 0.01), rel=0.5)


def test_the_units_of_a_vectors_modes_change_nothing():
    plain, scaled = (
        on_host(lambda x, units=units: units * ([4.0, 4.1, 9.0] - x))
        for units in (1.0, 2.0 ** np.array([-200, 30, 0]))
    )
    assert (plain.log_value, plain.calls) == (scaled.log_value, scaled.calls)
    assert_agrees(plain, math.log(tail(4) + tail(4.1)), resolves=0.22)
    share = tail(4) / (tail(4) + tail(4.1))
    assert [point.share for point in plain.design_points] == pytest.approx(
        [share, 1 - share], abs=0.1
    )
    assert plain.importance == pytest.approx([share, 1 - share, 0], abs=0.1)


def test_correlated_inputs_by_name():
    """The spare input is correlated with the load, but plays no part."""
    inputs = {
        "strength": scipy.stats.lognorm(0.1, scale=5),
        "spare": scipy.stats.Normal(),
        "load": scipy.stats.lognorm(0.3),
    }
    correlation = {("strength", "load"): -0.4, ("spare", "load"): 0.5}
    estimate = rarejax.probability(
        0, lambda x: x["strength"] - x["load"], inputs, correlation=correlation
    )
    beta = math.log(5) / math.sqrt(0.1**2 + 0.3**2 + 2 * 0.4 * 0.1 * 0.3)
    assert_agrees(estimate, math.log(tail(beta)), resolves=0.22)
    (point,) = estimate.design_points
    assert (point.beta, point.x["load"]) == pytest.approx((beta, point.x["strength"]), rel=2e-3)
    assert estimate.importance == pytest.approx(
        {"strength": 0.1, "spare": 0, "load": 0.9}, abs=0.01
    )
    assert len(estimate.failures["load"]) == 32
    assert np.all(estimate.failures["strength"] <= estimate.failures["load"])
    assert estimate.route == "compiled"


def test_discrete_constant_and_jointly_normal_inputs():
    counts = [scipy.stats.poisson(2), scipy.stats.poisson(1), 16.5]
    estimate = on_host(lambda x: x[:, 2] - x[:, 0] - x[:, 1], counts)
    assert_agrees(estimate, scipy.stats.poisson.logsf(16, 3), resolves=0.25)
    joint = scipy.stats.multivariate_normal([1, 2], [[4, 1], [1, 3]])
    estimate = on_host(lambda x: x[:, 0] - x[:, 1] - x[:, 2], [18, joint])
    assert_agrees(estimate, math.log(tail(5)), resolves=0.22)


def test_digits_that_float32_lacks_are_kept():
    lengths = [scipy.stats.norm(4e8, 1)] * 3
    estimate = rarejax.probability(0, lambda x: 6 - jnp.subtract(x[0], x[1]), lengths)
    assert_agrees(estimate, math.log(tail(6 / 2**0.5)), resolves=0.22)
    tiny = on_host(lambda x: np.exp(-30 * x[:, 0]) - math.exp(-150))
    assert_agrees(tiny, math.log(tail(5)), resolves=0.22)


def test_a_compiled_version_that_differs_only_at_failures_is_given_up():
    def margin(x):
        edge = 4.0 if isinstance(x, np.ndarray) else 3.9
        return jnp.where(x[0] > 3.8, edge - x[0], 9 - x[0])

    estimate = rarejax.probability(0, margin, 3, max_calls=10_000, rel_error=0.08)
    assert estimate.route.startswith("host: compiled, it gave")
    assert_agrees(estimate, math.log(tail(4)), resolves=0.35)


def test_pass_and_fail_are_enough():
    estimate = on_host(lambda x: np.where((x[:, 0] > 6) | (x[:, 1] < -6.1), 0, 1))
    assert_agrees(estimate, math.log(tail(6) + tail(6.1)), resolves=0.22)
    assert (estimate.status, estimate.method) == ("ok", "mixture+smc")


@pytest.mark.parametrize("limit", [1, 70, 2000])
def test_the_limit_is_hard_and_the_count_true(limit):
    seen = []

    def margin(x):
        seen.append(1)
        return math.exp(1.2) - math.exp(0.2 * x[0] + 0.2 * x[1]) + 0 * x[2]

    estimate = rarejax.probability(0, margin, 3, rel_error=0.01, max_calls=limit)
    assert estimate.calls == len(seen) == limit
    if limit == 2000:
        assert_agrees(estimate, math.log(tail(6 / 2**0.5)), resolves=0.35)


def test_a_likely_event_is_counted():
    estimate = rarejax.probability(
        2, lambda x: x[0] - x[1], [scipy.stats.norm(4), scipy.stats.norm(2), 0], 0.02
    )
    assert_agrees(estimate, math.log(tail(2**0.5)), resolves=0.1)
    assert estimate.binary
    assert estimate.design_points[0].x == pytest.approx([3, 3, 0], abs=1e-3)


def test_a_model_that_raises_only_far_out_can_still_be_counted(tmp_path):
    def margin(x):
        return math.sqrt(36 - x @ x) - math.sqrt(30)

    estimate = rarejax.probability(0, margin, 3, out=tmp_path / "r")
    assert_agrees(estimate, scipy.stats.chi2.logsf(6, 3), resolves=0.22)
    assert estimate.scaled(1.0).route == "host: it raises ValueError at extreme inputs"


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
    assert float(estimate.warnings[-1].split("NaN at the input [")[1].split(",")[0]) > edge


def test_the_users_exception_comes_back():
    def broken(x):
        raise KeyError("no such load case")

    with pytest.raises(KeyError, match="load case"):
        on_host(broken)


def test_a_limit_on_calls_is_reported():
    estimate = on_host(lambda x: 2 - x[:, 0], rel_error=0.001, max_calls=5000)
    assert (estimate.status, estimate.calls) == ("max_calls", 5000)


@pytest.mark.parametrize(
    ("inputs", "correlation", "cause"),
    [
        (0, None, "at least one"),
        ({"a": "norm"}, None, "Input 'a' is 'norm'"),
        ([scipy.stats.gamma], None, "parameters"),
        (2, [[2, 1], [1, 2]], "covariance"),
        (2, np.eye(3), "there are 2 inputs"),
        (3, {(0, 1): 0.9, (1, 2): 0.9}, "eigenvalue"),
        ({"a": 1}, {("a", "b"): 0.5}, "not a pair of scalar inputs"),
    ],
)
def test_bad_inputs_name_their_cause(inputs, correlation, cause):
    with pytest.raises(ValueError, match=cause):
        rarejax.probability(0, jnp.sum, inputs, correlation=correlation)


def test_mistakes_in_a_limit_state_name_their_cause():
    rng = np.random.default_rng(0)
    for function, kind, cause in (
        (lambda x: 3 - x[0] * rng.uniform(), ValueError, "randomness of its own"),
        (lambda x: 3 - x[3], IndexError, "out of bounds"),
        (lambda x: x[0] > 3, ValueError, "True or False"),
        (lambda x: math.log(4 - x[0]), ValueError, r"domain error.*at the input \[\d"),
    ):
        with pytest.raises(kind, match=cause):
            rarejax.probability(0, function, 3)
    with pytest.raises(ValueError, match="True or False"):
        LimitState(lambda x: x[0] > 2, 1)(jnp.zeros(1))
