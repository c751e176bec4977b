"""Models that only pass or fail, against exact answers. Each has a false-alarm rate of 1e-4."""

import math

import numpy as np
import pytest
import scipy.stats as st

import rarejax
from rarejax.reliability import survey
from rarejax.reliability.ellipsoids import Ellipsoid, Regions
from tests.reliability.test_sensitivity import assert_gradient
from tests.stats import assert_agrees

tail = st.norm.sf


def verdict(failed):
    return np.where(failed, -1.0, 1.0)


def run(margin, inputs=3, rel_error=0.04, **options):
    return rarejax.probability(0, margin, inputs, rel_error, batched=True, **options)


def test_a_mixture_of_ellipsoids_has_the_density_that_it_draws_from():
    """Under the mixture its weights have mean 1, here to within 4 standard errors."""
    axes = np.linalg.qr([[1.0, 2], [0, 1], [1, -1]])[0].T
    regions = Regions(
        (
            Ellipsoid(np.array([0.5, 0, 0]), axes, np.array([0.2, 1.5]), -1.0),
            Ellipsoid(np.array([0, -0.5, 0.3]), axes[:1], np.array([0.01]), -3.0),
        )
    )
    weights = np.exp(regions.log_weights(regions.draw(np.random.default_rng(0), 100_000)))
    assert abs(weights.mean() - 1) < 4 * weights.std() / math.sqrt(len(weights)) < 0.03


def test_a_tail_a_bounded_region_and_a_fade_in_twelve_inputs():
    def margin(x):
        ball = np.linalg.norm(x - 5.2 * np.eye(12)[1], axis=1) < 2.3
        fade = np.sum(x[:, 1:9] ** 2, axis=1) < 0.2
        return verdict((x[:, 0] > 4.5) | ball | fade)

    parts = tail(4.5), st.ncx2.cdf(2.3**2, 12, 5.2**2), st.chi2.cdf(0.2, 8)
    assert min(parts) > 0.15 * sum(parts)
    estimate = run(margin, 12, 0.03)
    assert_agrees(estimate, math.log(sum(parts)), resolves=0.15)
    assert (estimate.status, estimate.method) == ("ok", "mixture+smc")
    assert np.all(margin(estimate.failures) < 0)


def test_a_fade_among_idle_inputs_gets_light_weights():
    """If the narrow axes lean into the idle ones, single weights are 1000 times the mean."""
    estimate = run(lambda x: verdict(np.sum(x[:, :12] ** 2, axis=1) < 0.5), 25, max_calls=400_000)
    assert_agrees(estimate, st.chi2.logcdf(0.5, 12), resolves=0.15)
    assert estimate.degrees_of_freedom > 150


def test_smc_adds_what_the_mixture_leaves_out(monkeypatch):
    monkeypatch.setattr(survey, "_MOST_REGIONS", 1)
    estimate = run(lambda x: verdict(np.abs(x[:, 0]) > 3.5), rel_error=0.05)
    assert_agrees(estimate, math.log(2 * tail(3.5)), resolves=0.25)
    assert estimate.status == "ok"


def test_a_thin_band_in_which_splitting_cannot_move():
    def margin(x):
        return np.minimum(np.abs(x[:, 0] + x[:, 1] - 1) - 2e-5, 4.4 - x[:, 2])

    estimate = run(margin)
    assert_agrees(estimate, math.log(4e-5 * st.norm.pdf(1, 0, 2**0.5) + tail(4.4)), resolves=0.2)
    assert estimate.status == "ok"


def test_smc_alone_and_the_region_that_it_cannot_see():
    estimate = run(lambda x: verdict(np.abs(x[:, 0]) > 3), method="smc")
    assert_agrees(estimate, math.log(2 * tail(3)), resolves=0.2)
    assert (estimate.status, estimate.method) == ("ok", "smc")
    blind = run(
        lambda x: verdict((x[:, 0] > 3.5) | (np.linalg.norm(x, axis=1) < 0.1)), 3, 0.2, method="smc"
    )
    assert blind.status == "unresolved"
    assert "under less noise" in blind.warnings[-1]


def test_rare_discrete_inputs_of_which_one_is_far_rarer_and_fatal():
    seen = []

    def margin(x):
        seen.append(len(x))
        return verdict((np.sum(x[:, :10] == 0, axis=1) >= 2) | (x[:, 10] == 1))

    estimate = run(margin, [st.bernoulli(0.999)] * 10 + [st.bernoulli(3e-5), 7.0])
    assert_agrees(estimate, math.log(st.binom.sf(1, 10, 1e-3) + 3e-5), resolves=0.2)
    assert (estimate.status, estimate.method, estimate.calls) == ("ok", "smc", sum(seen))
    assert np.all(margin(estimate.failures) < 0)


def test_a_mixture_that_rests_on_no_design_point_is_only_a_lower_bound():
    estimate = run(lambda x: np.ceil(4 * (4 - x[:, 0])), rel_error=0.2, max_calls=4000)
    assert (estimate.status, estimate.method) == ("incomplete", "mixture")


@pytest.mark.parametrize("limit", [300, 3000, 30_000, 200_000])
def test_a_limit_is_hard_and_the_status_true(limit):
    estimate = run(lambda x: verdict(x[:, 0] > 4), rel_error=0.1, max_calls=limit)
    assert estimate.calls <= limit
    assert (estimate.status == "ok") == (limit == 200_000)  # A short survey can miss a region.
    if limit >= 30_000:
        assert_agrees(estimate, math.log(tail(4)), resolves=0.2)
        assert limit == 200_000 or "Allow 200,000 calls" in estimate.warnings[-1]


def test_a_stored_run_resumes(tmp_path):
    seen = []

    def margin(x):
        seen.append(len(x))
        return verdict(x[:, 0] > 4)

    first = run(margin, out=tmp_path / "r")
    seen.clear()
    assert run(margin, out=tmp_path / "r").log_value == first.log_value
    assert sum(seen) < first.calls / 50


def test_nan_in_a_region_is_reported():
    assert run(lambda x: np.where(x[:, 0] > 4.3, np.nan, verdict(x[:, 0] > 4))).status == "nan"


@pytest.mark.parametrize("method", ["auto", "smc"])
def test_the_gradient_of_a_model_that_only_passes_or_fails(method):
    found = rarejax.sensitivity(
        0, lambda x, edge: verdict(x[:, 0] > edge), 3.5, 3, 0.045, batched=True, method=method
    )
    assert_gradient(found, st.norm.logsf, 3.5)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="`method` is 'form'"):
        run(verdict, method="form")
