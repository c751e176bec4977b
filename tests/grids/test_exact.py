import math

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from rarejax import grids
from rarejax.grids.transfer import exact_log_partition
from rarejax.runner.devices import call
from tests.grids import brute

X = brute.arrays(3, 4)
SPINS = 1 - 2 * X
BONDS = (SPINS[:, 1:] * SPINS[:, :-1]).sum((1, 2)) + (SPINS[..., 1:] * SPINS[..., :-1]).sum((1, 2))


def logs_of(valid):
    return np.where(valid, 0.0, -np.inf)


MODELS = {
    "hard squares": (grids.hard_square(3, 4), logs_of(brute.runs_are_within(X, 1, 9))),
    "(2, ∞)": (grids.run_length(3, 4, 2), logs_of(brute.runs_are_within(X, 2, 9))),
    "(1, 2)": (grids.run_length(3, 4, 1, 2), logs_of(brute.runs_are_within(X, 1, 2))),
    "(0, 3)": (grids.run_length(3, 4, 0, 3), logs_of(brute.runs_are_within(X, 0, 3))),
    "isolated": (grids.no_isolated_bit(3, 4), logs_of(brute.has_no_isolated_bit(X))),
    "isolated inside": (
        grids.no_isolated_bit(3, 4, edges=False),
        logs_of(brute.has_no_isolated_bit(X, edges=False)),
    ),
    "limited": (grids.weight_limited(3, 4), logs_of(brute.weights_are_within(X, (0, 2), (0, 1)))),
    "limited squares": (
        grids.Grid(
            3, 4, grids.hard_square(3, 4).factors, row_weights=(1, 2), column_weights=(1, 3)
        ),
        logs_of(brute.weights_are_within(X, (1, 2), (1, 3)) & brute.runs_are_within(X, 1, 9)),
    ),
    "ising": (grids.ising(3, 4, 0.4, field=0.2), 0.4 * BONDS + 0.2 * SPINS.sum((1, 2))),
    "lopsided": brute.lopsided(3, 4, 2),
}


@pytest.mark.parametrize("name", MODELS)
def test_weights_and_transfer_matrix_match_enumeration(name):
    grid, logs = MODELS[name]
    np.testing.assert_allclose(call(jax.vmap(grid.log_weight), X), logs, atol=1e-5)
    for view in (grid, grid.turned(), grid.transposed()):
        assert exact_log_partition(view) == pytest.approx(scipy.special.logsumexp(logs), abs=1e-10)


def test_transfer_matrix_gives_published_counts():
    for grid, count in [
        (grids.hard_square(6, 6), 5598861),
        (grids.hard_square(1, 10), 144),
        (grids.dc_free(6, 6), 297200),
    ]:
        estimate = grids.partition_function(0, grid, method="transfer")
        assert (round(estimate.value), estimate.rel_error, estimate.status) == (count, 0, "ok")


def test_an_impossible_model_counts_exactly_zero():
    grid = grids.Grid(2, 2, row_weights=(2, 2), column_weights=(0, 1))
    assert grids.partition_function(0, grid, method="transfer").interval() == (0, 0)


def test_run_length_capacities():
    golden = math.log2((1 + math.sqrt(5)) / 2)
    for runs, bits in [((1,), golden), ((0, 1), golden), ((0,), 1), ((2, 7), 0.5174), ((3, 3), 0)]:
        assert grids.run_length_capacity(*runs) == pytest.approx(bits, abs=5e-5)


def test_factor_graph_matches_enumeration():
    """The samples' false-alarm rate is 1e-4."""
    random = np.random.default_rng(0)
    a, b, c, d = (random.uniform(size=shape) for shape in [(2, 3, 2), (3, 2), (2,), (2,)])
    b[:, 1] = a[0, 1] = 0
    graph = grids.FactorGraph([((2, 0, 1), a), ((3, 1), b), ((1,), c), ((4,), d)])
    f = np.einsum("kij,lj,j,m->ijklm", a, b, c, d)
    p = f / f.sum()
    assert graph.log_partition() == pytest.approx(np.log(f.sum()))
    assert graph.entropy() == pytest.approx(scipy.stats.entropy(p.ravel(), base=2))
    for variable, marginal in enumerate(graph.marginals()):
        np.testing.assert_allclose(marginal, np.einsum(p, range(5), [variable]))
    np.testing.assert_allclose(graph.factor_marginals()[0], np.einsum("ijklm->kij", p))
    draws = np.ravel_multi_index(graph.sample(0, 50_000).T, p.shape)
    counts = np.bincount(draws, minlength=p.size).reshape(p.shape)
    assert scipy.stats.chisquare(counts[p > 0], 50_000 * p[p > 0]).pvalue > 1e-4


def count(grid, **options):
    return grids.partition_function(0, grid, **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: grids.FactorGraph([((i, (i + 1) % 3), np.eye(2)) for i in range(3)]), "cycle"),
        (lambda: grids.Factor([(0, 0), (0, 1)], [[1, -1], [1, 1]]), "negative"),
        (lambda: grids.Factor([(0, 0), (0, 1)], [1, 1]), "one axis for each"),
        (lambda: grids.hard_square(0, 3), "positive"),
        (lambda: grids.run_length(5, 5, 3, 2), "d <= k"),
        (lambda: grids.dc_free(3, 4), "even"),
        (lambda: grids.MarkovSource(np.eye(2), [1, -1]), "cannot reach"),
        (lambda: count(grids.hard_square(70, 70), method="transfer"), "too many states"),
        (lambda: count(grids.hard_square(4, 4), method="harmonic"), "forbid nothing"),
        (lambda: count(grids.hard_square(4, 4), method="gibbs"), "one of"),
        (lambda: count(grids.hard_square(4, 4), kernel=grids.SiteGibbs()), "has no `kernel`"),
        (lambda: count(grids.run_length(6, 6, 1, 2), method="multilayer"), "only some"),
        (lambda: count(grids.no_isolated_bit(4, 4), method="tree"), "only some"),
        (lambda: count(grids.dc_free(4, 4), method="tree"), "no weight limits"),
        (lambda: count(MODELS["limited squares"][0], method="multilayer"), "no factors"),
        (
            lambda: count(grids.dc_free(4, 4), method="multilayer", kernel=grids.SiteGibbs()),
            "does not keep",
        ),
        (lambda: grids.information_rate(0, grids.dc_free(4, 4), snr_db=math.nan), "snr_db"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
