"""The estimators of events under `jit` and `vmap`. test_layers.py covers those of densities."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from rarejax import estimators as e
from rarejax.core import Ladder, LimitState, ScoreLevels
from rarejax.kernels import CrankNicolson
from rarejax.proposals import Gaussian, Mixture
from tests.compiling import hastily

pytestmark = pytest.mark.hasty

SIZES = {"num_particles": 16, "num_replicas": 16}
METHODS = {
    "direct": lambda k, path, *_: e.direct(k, path.event, 500),
    "importance": lambda k, path, *_: e.importance(k, path.event, Gaussian(jnp.ones(2)), 500),
    "divided": lambda k, path, *_: e.divide_and_conquer(
        k, path.event, Mixture.of_means(jnp.ones((1, 2))), (8,)
    ),
    "annealed": e.annealed_importance,
    "linked": e.linked_importance,
    "bridged": lambda *args: e.bridged_linked_importance(*args, jnp.full((32, 2), 1.5)),
    "alive": lambda *args: e.alive_splitting(*args, **SIZES),
    "adaptive": lambda k, path, kernel, _: e.adaptive_splitting(k, path, kernel, **SIZES),
}


@pytest.mark.parametrize("name", METHODS)
def test_new_keys_and_values_do_not_recompile(name):
    traces = []

    def margin(edge, x):
        traces.append(name)
        return edge - x[0]

    run = hastily(lambda keys, *args: jax.vmap(lambda key: METHODS[name](key, *args))(keys))

    def estimates(seed, edge, etas):
        path = ScoreLevels(LimitState(eqx.Partial(margin, jnp.float32(edge)), 2))
        return run(jr.split(jr.key(seed), 3), path, CrankNicolson(edge / 2), Ladder(etas, 4))

    first = estimates(0, 1.0, [-np.inf, -0.5, 0])
    count = len(traces)
    second = estimates(1, 1.2, [-np.inf, -1, -0.5, 0])
    assert len(traces) == count
    assert len({*first.value, *second.value}) > 3
    assert second.status.shape == (3,)


def test_a_chain_that_cannot_move_is_reported():
    """No proposal of full size lands in a set this small."""
    path = ScoreLevels(LimitState(lambda x: jnp.abs(x[0]) - 1e-4, 1))
    ladder = Ladder([-np.inf, -0.1, -0.01, -0.001, 0], steps=[50, 200, 2000, 20_000, 5])
    estimate = e.linked_importance(jr.key(0), path, CrankNicolson(1.0), ladder)
    assert estimate.status == "stuck"
