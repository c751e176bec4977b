"""Particle methods against exact answers. Each agreement has a false-alarm rate of 1e-4."""

import math

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

from rarejax.core.event import LimitState
from rarejax.core.event_paths import NoiseScaling, ScoreLevels
from rarejax.core.ladder import Ladder
from rarejax.estimators.adaptive import adaptive_splitting
from rarejax.estimators.alive import alive_splitting
from rarejax.estimators.linked import linked_importance
from rarejax.estimators.particles import annealed_importance, sequential_monte_carlo
from rarejax.estimators.sequential import systematic
from rarejax.kernels.crank_nicolson import CrankNicolson
from rarejax.runner.pilot import tune_ladder
from tests.estimators.test_linked import Narrowing, Sliding, Wander
from tests.stats import assert_agrees


def staircase(x):
    """Two regions, and a score that takes whole values only."""
    return 4.0 - jnp.floor(jnp.abs(x[0]))


def beyond_one_and_a_half(x):
    return 1.5 - x[0]


def outside_a_ball(x):
    return 24.0 - jnp.sum(x**2)


def test_annealing_is_unbiased_on_a_smooth_path():
    ladder = Ladder(np.linspace(0, 1, 6) ** 2, steps=1)
    estimate = annealed_importance(
        jr.key(0), Narrowing(), CrankNicolson(0.5), ladder, num_replicas=200_000
    )
    assert_agrees(estimate, -16 / 9 - math.log(3), resolves=0.04)


@pytest.mark.hasty
def test_annealing_is_low_and_objects_on_a_path_that_is_not_nested():
    estimate = annealed_importance(jr.key(0), Sliding(), Wander(0.5), Ladder([0, 0.5]))
    assert estimate.value < 0.7
    assert estimate.status == "invalid_path"


def test_adaptive_splitting_copes_with_ties_and_plateaus():
    path = ScoreLevels(LimitState(staircase, 2))
    estimate = adaptive_splitting(
        jr.key(1), path, CrankNicolson(), num_particles=1000, num_replicas=200
    )
    assert_agrees(estimate, math.log(2) + scipy.stats.norm.logsf(4), resolves=0.12)
    assert estimate.status == "ok"


@pytest.mark.parametrize("max_trials", [1000, 6])
def test_levels_that_run_as_long_as_they_need_are_unbiased(max_trials):
    """With three particles, counting the last chain too would add about 30 % at each level."""
    path, ladder = (
        ScoreLevels(LimitState(beyond_one_and_a_half, 2)),
        Ladder([-np.inf, -1, 0], steps=1),
    )
    estimate = alive_splitting(
        jr.key(4),
        path,
        CrankNicolson(0.5),
        ladder,
        num_particles=3,
        num_replicas=8000,
        max_trials=max_trials,
    )
    assert_agrees(estimate, scipy.stats.norm.logsf(1.5), resolves=0.09)


def test_a_pilot_ladder_serves_splitting_and_lis():
    event, exact = LimitState(outside_a_ball, 5), scipy.stats.chi2.logsf(24, 5)
    for path, estimator, sizes in [
        (ScoreLevels(event), sequential_monte_carlo, {"num_particles": 400, "num_replicas": 100}),
        (NoiseScaling(event), linked_importance, {"num_replicas": 250}),
    ]:
        pilot = tune_ladder(jr.key(2), path, CrankNicolson())
        assert pilot.reached
        estimate = estimator(jr.key(3), path, CrankNicolson(), pilot.ladder, **sizes)
        assert_agrees(estimate, exact, resolves=0.15)
        assert all(0.15 < row["ratio"] < 0.5 for row in estimate.details.table()[1:-1])


def test_resampling_never_picks_a_dead_particle():
    log_weights = jnp.log(jnp.array([0.0, 0.3, 0.0, 0.7, 0.0]))
    counts = np.bincount(systematic(jr.key(0), log_weights, 1000), minlength=5)
    assert np.all(np.abs(counts - [0, 300, 0, 700, 0]) <= [0, 1, 0, 1, 0])
