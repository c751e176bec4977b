"""Every comparison with an exact answer has a false-alarm rate of 1e-4."""

import jax
import numpy as np
import pytest
import scipy.special

from rarejax import grids
from rarejax.grids.transfer import exact_log_partition
from rarejax.runner.devices import call
from tests.grids import brute
from tests.stats import assert_agrees


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (grids.hard_square(10, 10), {}),
        (grids.no_isolated_bit(7, 5), {"width": 2, "look_ahead": 0}),
        (grids.run_length(6, 6, 1, 3), {}),
        (grids.dc_free(8, 6), {}),
        (grids.hard_square(7, 7), {"method": "tree"}),
        (grids.ising(3, 3, 0.2, field=0.1), {"method": "harmonic"}),
        (grids.hard_square(5, 2), {"method": "multilayer"}),
    ],
)
def test_estimates_agree_with_the_transfer_matrix(grid, options):
    estimate = grids.partition_function(0, grid, rel_error=0.025, **options)
    assert estimate.status == "ok"
    assert_agrees(estimate, exact_log_partition(grid), resolves=0.15)


def test_strips_take_any_factors_in_float64():
    grid, logs = brute.lopsided(4, 2, 3)
    with jax.enable_x64():
        estimate = call(lambda key: grids.strip_importance(key, grid), jax.random.key(0))
    assert estimate.log_value.dtype == np.float64
    assert_agrees(estimate, scipy.special.logsumexp(logs), resolves=0.1)


def test_softened_weights_match_the_softened_grid():
    """The kernels see `grid_at` and the estimators see `evaluate`, so the two must be one law."""
    factors = brute.lopsided(3, 3, 2)[0].factors
    path, x = grids.Softening(grids.Grid(3, 3, factors, row_weights=(1, 2))), brute.arrays(3, 3)

    def both(sites):
        return path.evaluate(sites, 0.4).log_factor, path.grid_at(0.4).log_weight(sites)

    evaluated, softened = call(jax.vmap(both), x)
    assert np.all(np.isfinite(evaluated))
    np.testing.assert_allclose(evaluated, softened, atol=1e-5)


def test_the_harmonic_mean_is_flagged_where_it_looks_settled():
    grid = grids.ising(3, 3, 0.2, field=8.0)
    estimate = grids.partition_function(0, grid, method="harmonic", max_calls=1)
    assert abs(estimate.log_value - exact_log_partition(grid)) > 10 * estimate.rel_error
    assert estimate.status == "poor_overlap"


def test_a_phase_that_only_the_far_rows_favour_is_flagged():
    field = np.zeros((10, 10, 2))
    field[:2, :, 0], field[-2:, :, 1] = 1.5, 2.5
    estimate = grids.partition_function(0, grids.ising(10, 10, 3.0).times(field), max_calls=10**5)
    assert estimate.status == "poor_overlap"


def test_a_limit_on_calls_is_reported():
    estimate = grids.partition_function(0, grids.hard_square(10, 10), rel_error=1e-4, max_calls=10)
    assert estimate.status == "max_calls"
