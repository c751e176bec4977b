"""A failure that any step of `Auto` has seen is in the estimate, or else the status objects."""

import math

import jax.numpy as jnp
import numpy as np
import scipy.stats

from rarejax.auto import AbstractFinder, Auto, Components
from rarejax.auto.failures import WeightedFailures
from rarejax.auto.plan import Fit
from rarejax.core import LimitState
from rarejax.runner import Budget
from tests.stats import assert_agrees

tail = scipy.stats.norm.sf
# No score leads to the wall, which holds most of the probability.
WALL = LimitState(lambda x: jnp.where(x[1] > 6, -1.0, 6.5 - x[0]), 3)


class Careless(AbstractFinder):
    """Meets one failure far behind the wall, and proposes nothing for it."""

    def find(self, key, evaluator, budget):
        evaluator.at(np.array([[-9.0, 14, 11]]), budget)
        return Components.at([[6.5, 0, 0]])


class Both(AbstractFinder):
    def find(self, key, evaluator, budget):
        return Components.at([[6.5, 0, 0], [0, 6, 0]])


class Forgetful(Auto):
    """Tuning sees the wall, and then loses its component."""

    def tune(self, key, components, budget):
        parts = super().tune(key, components, budget).components
        return Fit(parts.select(np.sum(parts.shifts * (parts.indices == 0), axis=1) > 3), 5.0)


def test_a_failure_that_the_finder_saw_and_left_out_is_added():
    """False-alarm rate 1e-4."""
    estimate = Auto(WALL, Careless()).run(0, Budget(0.03)).estimate
    assert_agrees(estimate, math.log(tail(6) + tail(6.5)), resolves=0.14)
    assert estimate.status == "ok"


def test_a_region_that_tuning_saw_and_nothing_adds_is_an_objection():
    estimate = Forgetful(WALL, Both()).run(0, Budget(0.05)).estimate
    assert estimate.value < tail(6) / 10
    assert estimate.status == "unresolved"


def test_one_lucky_failure_proves_little_and_many_prove_much():
    one, many = (WeightedFailures(np.zeros((n, 1)), np.full(n, -math.log(n))) for n in (1, 1000))
    assert one.log_least < math.log(2e-4)
    assert math.log(0.7) < many.thinned().log_least < 0
