"""LIS against exact answers. Each agreement has a false-alarm rate of 1e-4."""

import math

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import pytest
import scipy.stats

from rarejax.core import trees
from rarejax.core.cost import Cost
from rarejax.core.event import LimitState
from rarejax.core.event_paths import NoiseScaling
from rarejax.core.ladder import Ladder
from rarejax.core.path import AbstractPath, Point
from rarejax.estimators.linked import bridged_linked_importance, linked_importance
from rarejax.kernels.base import AbstractKernel, StepInfo
from rarejax.kernels.crank_nicolson import CrankNicolson
from tests.stats import assert_agrees


def beyond_three(x):
    return 3.0 - x[0]


class Narrowing(AbstractPath):
    """N(0, 1) times exp(-eta * (x - 2)² * 4)."""

    start, end, nested, smooth, gaussian = 0.0, 1.0, True, True, True

    def sample(self, key):
        return jr.normal(key, (1,))

    def evaluate(self, position, eta):
        return Point.of(position, -0.5 * position[0] ** 2, -4 * eta * (position[0] - 2) ** 2)


class Sliding(AbstractPath):
    """Uniform on [eta, eta + 1]."""

    start, end, nested, smooth, gaussian = 0.0, 0.5, False, False, False

    def sample(self, key):
        return jr.uniform(key)

    def evaluate(self, position, eta):
        return Point.of(position, 0.0, jnp.log((position >= eta) & (position <= eta + 1)))


class Wander(AbstractKernel):
    """A uniform step of at most `reach`, wrapped round the stage's interval."""

    reach: jnp.ndarray = eqx.field(converter=jnp.asarray)
    reversible = True

    def step(self, key, point, target):
        move = self.reach * jr.uniform(key, minval=-1.0)
        new = target(target.eta + (point.position + move - target.eta) % 1)
        return new, StepInfo(jnp.ones(()), new.cost)


class Ring(AbstractPath):
    """Eight states, of which stage 1 keeps those below 5 and stage 2 only states 3 and 4."""

    start, end, nested, smooth, gaussian = 0.0, 2.0, True, False, False

    def sample(self, key):
        return jr.randint(key, (), 0, 8)

    def evaluate(self, position, eta):
        inside = ((eta < 1) | (position < 5)) & ((eta < 2) | (position > 2))
        weight = jnp.where(eta == 2, 1.0 + 4 * (position == 3), 1.0)
        return Point.of(position, 0.0, jnp.log(inside * weight))


class Rotate(AbstractKernel):
    """Goes round the five states of stage 1, and stays put at stage 2."""

    direction: int
    reversible = False

    def reversal(self):
        return Rotate(-self.direction)

    def step(self, key, point, target):
        new = target((point.position + self.direction) % 5)
        return trees.select(target.eta == 1, new, point), StepInfo(jnp.ones(()), Cost.of(1))


def test_unbiased_on_a_nested_path_with_chains_far_from_equilibrium():
    path = NoiseScaling(LimitState(beyond_three, 2))
    ladder = Ladder([0, 0.3, 0.55, 0.8, 1], steps=10)
    estimate = linked_importance(jr.key(0), path, CrankNicolson(0.3), ladder, num_replicas=100_000)
    assert_agrees(estimate, scipy.stats.norm.logsf(3), resolves=0.1)
    assert estimate.status == "ok"
    first = estimate.details.table()[1]
    assert first["ratio"] == pytest.approx(scipy.stats.norm.sf(0.9), rel=0.02)
    assert first["not_nested"] == 0


@pytest.mark.parametrize("bridge", ["geometric", "optimal"])
def test_unbiased_on_a_smooth_path_with_short_chains(bridge):
    ladder = Ladder([0, 0.2, 1], steps=[2, 3, 2], log_ratios=[0, -1.0, -1.0])
    estimate = linked_importance(
        jr.key(1), Narrowing(), CrankNicolson(0.5), ladder, num_replicas=100_000, bridge=bridge
    )
    assert_agrees(estimate, -16 / 9 - math.log(3), resolves=0.06)


@pytest.mark.hasty
def test_unbiased_with_a_kernel_that_is_not_reversible():
    ladder = Ladder([0, 1, 2], steps=[0, 2, 0])
    estimate = linked_importance(jr.key(2), Ring(), Rotate(1), ladder, num_replicas=100_000)
    assert_agrees(estimate, math.log(6 / 8), resolves=0.03)


def slide(reach, steps):
    ladder = Ladder([0, 0.5], steps=steps)
    return linked_importance(jr.key(3), Sliding(), Wander(reach), ladder, num_replicas=50_000)


def test_right_on_a_path_that_is_not_nested_if_chains_are_long():
    estimate = slide(0.5, 30)
    assert_agrees(estimate, 0.0, resolves=0.01)
    assert estimate.status == "ok"
    assert estimate.details.table()[1]["not_nested"] == pytest.approx(0.5, abs=0.01)


def test_three_independent_states_lose_an_eighth_and_object():
    """Fails if the link always starts its chain, or if a run with no link is dropped."""
    estimate = slide(0.5, 2)
    assert_agrees(estimate, math.log(0.875), resolves=0.02)
    assert estimate.status == "poor_overlap"


@pytest.mark.parametrize(("reach", "steps"), [(0.005, 10), (0.5, 0)])
def test_chains_that_barely_move_object(reach, steps):
    estimate = slide(reach, steps)
    assert estimate.value < 0.6
    assert estimate.status == "poor_overlap"


@pytest.mark.hasty
def test_bridged_runs_are_right_where_plain_ones_fall_short():
    draws = 0.5 + jr.uniform(jr.key(4), (20_000,))
    ladder = Ladder([0, 0.5], steps=2)
    estimate = bridged_linked_importance(
        jr.key(5), Sliding(), Wander(0.5), ladder, draws, num_replicas=50_000
    )
    assert_agrees(estimate, 0.0, resolves=0.03)
    assert estimate.status == "ok"
