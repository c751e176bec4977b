"""Every comparison with an exact answer has a false-alarm rate of 1e-4."""

import math

import jax.numpy as jnp
import pytest
import scipy.stats

from rarejax import walks
from tests.stats import assert_agrees

COUNTS = {3: 36, 20: 897697164, 71: 4190893020903935054619120005916}


def extension_and_end(positions):
    return jnp.array([walks.squared_extension(positions), positions[-1, 0]])


@pytest.mark.parametrize(
    ("method", "survival"),
    [("naive", COUNTS[20] / (4 * 3**19)), ("look-ahead", 0.913), ("resampling", 1)],
)
def test_count_survival_and_averages_at_20_steps(method, survival):
    estimate = walks.count(0, 20, method=method, rel_error=0.005, statistic=extension_and_end)
    assert estimate.status == "ok"
    assert_agrees(estimate, math.log(COUNTS[20]), resolves=0.025)
    doubt = 3.9 * math.sqrt(survival * (1 - survival) / estimate.replicas) + 5e-4
    assert estimate.survivors / estimate.replicas == pytest.approx(survival, abs=doubt)
    gaps = estimate.details.mean - [64702914336 / COUNTS[20], 0]
    assert all(abs(gaps) < scipy.stats.norm.isf(1e-4 / 4) * estimate.details.error)
    assert all(estimate.details.error < 0.4)


@pytest.mark.parametrize("steps", [3, 71])
def test_default_counts(steps):
    assert_agrees(walks.count(0, steps), math.log(COUNTS[steps]), resolves=0.05)


def test_cubic_lattice_matches_enumeration():
    def continuations(walk, left):
        if not left:
            return 1
        tips = (walk[-1] + move for move in (1, -1, 100, -100, 10_000, -10_000))
        return sum(continuations((*walk, tip), left - 1) for tip in tips if tip not in walk)

    exact = 6 * continuations((0, 1), 8)
    assert_agrees(walks.count(0, 9, dim=3), math.log(exact), resolves=0.02)


def test_the_empty_walk_counts_once():
    assert walks.count(0, 0).value == pytest.approx(1)


@pytest.mark.parametrize(
    ("steps", "options"), [(-1, {}), (2.5, {}), (5, {"dim": 4}), (5, {"method": "pivot"})]
)
def test_bad_input(steps, options):
    with pytest.raises(ValueError, match=next(iter(options), "steps")):
        walks.count(0, steps, **options)
