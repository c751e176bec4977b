"""On Neal's path the event is compiled once, and the runs are those of the general code."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from rarejax.core import Ladder, LimitState, NoiseScaling
from rarejax.core.noise import replica_keys
from rarejax.estimators.linked_runs import LinkedSampler
from rarejax.kernels import CrankNicolson, Repeat
from tests.compiling import hastily

pytestmark = pytest.mark.hasty

EVENT = LimitState(lambda x: 2.5 - jnp.sinh(x[0]) * jnp.cos(x[1]), 2)
LADDER, STEP = Ladder([0, 0.5, 0.8, 1], [6, 5, 0, 4], [1, 0.9, 0.7, 0.5]), CrankNicolson(0.8, 1.5)


class AnyPath(NoiseScaling):
    """Is not recognized, and so takes the general code."""


def finished(sampler):
    return sampler.advance(sampler.start(replica_keys(jr.key(0), 64)))


def test_one_loop_gives_the_same_runs():
    kernel = Repeat(STEP, 3)
    samplers = [LinkedSampler(path(EVENT), kernel, LADDER) for path in (NoiseScaling, AnyPath)]
    ours, general = map(hastily(finished), samplers)
    assert 0 < np.mean(ours.runs.log_weight > -np.inf) < 1
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(general), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)
    assert str(jax.make_jaxpr(lambda: finished(samplers[0]))()).count(" sinh ") == 1
