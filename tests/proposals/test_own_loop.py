"""A user's own optax loop on a mixture."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
import scipy.stats

from rarejax.core import LimitState
from rarejax.estimators import importance
from rarejax.proposals import Mixture, TuningProblem
from tests.compiling import hastily
from tests.stats import assert_agrees

pytestmark = pytest.mark.hasty

EVENT = LimitState(lambda x: 4.5 - jnp.abs(x[0]), 3)
PROBLEM = TuningProblem(EVENT, Mixture.of_means(np.array([[1.0, 1, 0], [-1, 0, 1]])))


def test_plain_jax_and_optax_tune_a_mixture_from_where_nothing_fails():
    optimizer = optax.adam(0.1)

    def step(carry, key):
        parameters, state = carry
        gradient = jax.grad(PROBLEM.loss)(parameters, PROBLEM.draw(key, parameters))
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(parameters, updates), state), None

    @hastily
    def run(first):
        (last, _), _ = jax.lax.scan(step, (first, optimizer.init(first)), jr.split(jr.key(0), 150))
        return last, importance(1, EVENT, PROBLEM.proposal(last), 4000)

    parameters, estimate = run(PROBLEM.start())
    np.testing.assert_allclose(parameters.shifts, [[4.7, 0, 0], [-4.7, 0, 0]], atol=0.4)
    assert_agrees(estimate, np.log(2 * scipy.stats.norm.sf(4.5)), resolves=0.15)


def test_no_parameters_give_an_infinite_variance():
    @hastily
    def widths(shift):
        tuned = PROBLEM.proposal(jax.tree.map(lambda x: x + shift, PROBLEM.start())).proposal
        return jnp.exp(jnp.append(tuned.log_along, tuned.across_effect / 3**0.5))

    for shift in (-0.3, -0.4, -0.6, -3.0):
        assert np.all(widths(jnp.float32(shift)) > 0.5**0.5)
