"""The end of a stage of splitting, on counts for which the answer is known."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

from rarejax.estimators import waste_free
from tests.accelerator import assert_lowers


def test_each_population_is_resampled_alone_and_the_dead_stay_dead():
    """The first lives, the second dies here, and the third had died before."""
    passed = jnp.array([3, 0, 1, 0, 0, 0, 0, 0, 5, 5, 5, 5])
    walk = waste_free.no_walk(12, 1, 1)
    current = walk.chains.current._replace(position=jnp.arange(12.0)[:, None])
    kept = current._replace(position=100 + current.position)
    chains = walk.chains._replace(current=current, kept=kept, passed=passed, accepted=passed)
    walk = walk._replace(chains=chains, losses=2.0 * passed[:, None], steps=jnp.uint32(5))
    inputs = jr.key_data(jr.split(jr.key(0), 3)), walk, jnp.log(jnp.array([0.5, 0.5, 0]))
    generation, report = jax.jit(waste_free.advance)(*inputs)
    assert generation.states.position[:, 0].tolist() == [100, 100, 100, 102, *range(4, 12)]
    np.testing.assert_allclose(np.exp(generation.log_constants), [0.1, 0, 0], rtol=1e-5)
    np.testing.assert_allclose(np.exp(report.log_losses[:, 0]), [0.2, 0, 0], rtol=1e-5)
    assert report.accepted.tolist() == [1, 0, 5]
    assert_lowers(waste_free.advance, *inputs)
