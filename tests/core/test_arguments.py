"""The usual slips in composing either work, or get one line that says what to pass."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from rarejax import coding, estimators
from rarejax.core import Ladder, LimitState, NormalNoise, ScoreLevels
from rarejax.core.arguments import checked
from rarejax.kernels import CrankNicolson, sample_chain
from rarejax.runner.pilot import Pilot

EVENT = LimitState(lambda x: 1 - x[0], 2)
PATH, KERNEL, LADDER = ScoreLevels(EVENT), CrankNicolson(), Ladder([-np.inf, 0.0])


def test_a_seed_is_its_key_and_a_pilot_its_ladder():
    echo = checked(lambda key, ladder=None: (jr.key_data(key), ladder))
    for data, _ in (echo(7), echo(key=np.int64(7)), jax.jit(echo)(7), echo(jr.PRNGKey(7))):
        np.testing.assert_array_equal(data, jr.key_data(jr.key(7)))
    assert echo(0, Pilot(LADDER, True, None, 0.0, 0))[1] is LADDER


def test_every_estimator_checks_its_key():
    rest = {"noise_descent": (lambda x: x[:, 0] > 1, NormalNoise(2), [2.0, 1.0])}
    for name in set(estimators.__all__) - {"Auxiliary", "Averages", "calls_needed", "log_gain"}:
        with pytest.raises(TypeError, match="integer seed"):
            getattr(estimators, name)("seed", *rest.get(name, ()))


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ((EVENT, KERNEL, LADDER), r"got LimitState. Pass a path, like `ScoreLevels\(event"),
        ((PATH, CrankNicolson, LADDER), "got the class CrankNicolson"),
        ((PATH, [KERNEL], LADDER), "Cycle"),
        ((PATH, KERNEL, [0, 1]), r"Ladder\(etas\)"),
    ],
)
def test_a_wrong_part_is_named(arguments, advice):
    with pytest.raises(TypeError, match=advice):
        estimators.linked_importance(0, *arguments)


def test_crank_nicolson_moves_a_dict_as_it_moves_a_vector():
    def chain(log_density, starts):
        return sample_chain(0, log_density, KERNEL, starts, num_draws=20).positions

    vector = chain(lambda x: -jnp.sum(x**2), jnp.zeros((1, 2)))
    named = chain(lambda x: -(x["a"] ** 2) - x["b"] ** 2, {"a": jnp.zeros(1), "b": jnp.zeros(1)})
    assert np.ptp(vector) > 0
    np.testing.assert_allclose(jnp.stack([named["a"], named["b"]], -1), vector, atol=1e-5)


def test_a_decoder_can_be_jitted():
    decoder = coding.BeliefPropagation(coding.load_code("spc:3"), iterations=2)
    assert jax.jit(decoder)(jnp.array([-3.0, -3.0, -0.5])).bits.tolist() == [True, True, False]
