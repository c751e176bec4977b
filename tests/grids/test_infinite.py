"""Periodic boundaries, the choice of a layout, and the capacity of the infinite grid."""

import math

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.special

from rarejax import grids
from rarejax.grids import infinite, methods
from rarejax.grids.transfer import exact_log_partition
from rarejax.runner import Budget
from rarejax.runner.devices import call
from tests.grids import brute
from tests.stats import assert_agrees


@pytest.mark.parametrize("periodic", [(True, True), (True, False), (False, True)])
def test_periodic_weights_and_sums_match_enumeration(periodic):
    random, x = np.random.default_rng(0), brute.arrays(3, 4)
    bent, field = random.normal(0, 0.5, (3, 4, 2, 2, 2)), random.normal(0, 0.5, (3, 4, 2))
    logs = brute.field_of(x, field)
    for i, j in np.ndindex(2 + periodic[0], 2 + 2 * periodic[1]):
        below, right = (i + 1) % 3, (j + 2) % 4
        logs += bent[below, j, x[:, below, j], x[:, i, right], x[:, i, j]]
    factor = grids.Factor([(1, 0), (0, 2), (0, 0)], log_table=bent)
    grid = grids.Grid(3, 4, [factor], log_field=field, periodic=periodic)
    np.testing.assert_allclose(call(jax.vmap(grid.log_weight), x), logs, atol=1e-5)
    for view in (grid, grid.turned(), grid.transposed()):
        assert exact_log_partition(view) == pytest.approx(scipy.special.logsumexp(logs), abs=1e-10)


def test_a_factor_with_edges_has_them_only_on_the_free_sides():
    x = brute.arrays(3, 4)
    wide = np.pad(
        np.pad(x, ((0, 0), (0, 0), (1, 1)), "wrap"), ((0, 0), (1, 1), (0, 0)), constant_values=2
    )
    count = brute.has_no_isolated_bit(wide, edges=False).sum()
    grid = grids.no_isolated_bit(3, 4, periodic=(False, True))
    assert exact_log_partition(grid) == pytest.approx(math.log(count))
    with pytest.raises(ValueError, match="onto itself"):
        grids.hard_square(1, 5, periodic=True)


def test_strips_count_the_hard_squares_on_a_torus():
    """False-alarm rate 1e-4."""
    grid = grids.hard_square(6, 6, periodic=True)
    assert exact_log_partition(grid) == pytest.approx(math.log(2406862))
    estimate = grids.partition_function(0, grid, rel_error=0.01)
    assert estimate.status == "ok"
    assert estimate.table()[0]["particles"] == estimate.details.particles
    assert_agrees(estimate, math.log(2406862), resolves=0.05)


@pytest.mark.parametrize(
    ("asked", "rel_error", "chosen"),
    [({}, 0.5, (1, 2)), ({}, 1e-3, (1, 4)), ({"look_ahead": 3}, 1e-3, (1, 3))],
)
def test_the_pilot_looks_further_while_that_pays(monkeypatch, asked, rel_error, chosen):
    """A row costs four times as much. Up to four rows of look-ahead, each gains twenty times."""

    class Trial(methods._Trial):
        def cost(self, budget):
            return self.effort * 1e6 / 20 ** min(self.method.look_ahead, 4)

    def trial(key, method, grid, budget):
        return Trial(method, method.particle_effort(grid), 32, None)

    monkeypatch.setattr(methods, "_try", trial)
    method = methods.Method("strips", **asked)
    best = methods._best_layout(None, method, grids.hard_square(20, 20), Budget(rel_error)).method
    assert (best.width, best.look_ahead) == chosen


def onsager(coupling):
    """log κ of the Ising model."""
    k = 2 * math.sinh(2 * coupling) / math.cosh(2 * coupling) ** 2

    def term(angle):
        return math.log((1 + math.sqrt(max(1 - (k * math.sin(angle)) ** 2, 0))) / 2)

    return (
        math.log(2 * math.cosh(2 * coupling))
        + scipy.integrate.quad(term, 0, math.pi)[0] / 2 / math.pi
    )


def kings(rows, cols):
    steps = [(0, 1), (1, 0), (1, 1), (1, -1)]
    return grids.Grid(rows, cols, [grids.Factor([(0, 0), s], [[1, 1], [1, 0]]) for s in steps])


@pytest.mark.parametrize(
    ("model", "bits", "rel_error"),
    [
        (grids.hard_square, 0.5878912, 1e-4),
        (kings, 0.4250768, 1e-4),
        (lambda *shape: grids.ising(*shape, 0.35), onsager(0.35) / math.log(2), 1e-5),
    ],
)
def test_the_capacity_is_within_its_error(model, bits, rel_error):
    found = grids.capacity(0, model, rel_error)
    assert found.status == "ok"
    assert abs(found.details.bits - bits) < found.rel_error / math.log(2) <= rel_error
    assert found.value == pytest.approx(2**found.details.bits)


def test_the_interval_holds_at_a_critical_point():
    """Corrections fall like 1 / n² there. Fails if the error is only the last of them."""
    low, high = grids.capacity(
        0, lambda *shape: grids.ising(*shape, 0.4406868), 7e-4
    ).log_interval()
    assert low < onsager(0.4406868) < high


def test_sampling_takes_over_where_the_transfer_matrix_ends(monkeypatch):
    """False-alarm rate 1e-4."""
    monkeypatch.setattr(infinite, "_MAX_EXACT_WORK", 2**14)
    found = grids.capacity(0, grids.hard_square, 3e-3)
    assert found.details.sampling_error > 0
    assert_agrees(found, 0.5878912 * math.log(2), resolves=0.01)


def test_a_model_must_make_grids():
    with pytest.raises(TypeError, match="function of rows and columns"):
        grids.capacity(0, grids.hard_square(4, 4))
    with pytest.raises(TypeError, match="of that shape"):
        grids.capacity(0, lambda *_: grids.hard_square(4, 4))
    with pytest.raises(ValueError, match="no valid array"):
        grids.capacity(0, lambda *shape: grids.Grid(*shape, [grids.Factor([(0, 0)], [0, 0])]))
