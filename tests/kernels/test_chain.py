import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from rarejax import kernels as k
from rarejax.core.path import Density
from tests.compiling import hastily


def log_normal(x):
    return -0.5 * jnp.sum(x**2)


def test_diagnostics_match_an_autoregression_and_see_chains_that_stay_apart():
    run = hastily(k.sample_chain)
    starts = jnp.linspace(-9, 9, 8)[:, None]
    options = {"num_draws": 4000, "burn_in": 100, "thin": 2}
    chains = run(jr.key(0), log_normal, k.CrankNicolson(0.6), starts, **options)
    worth = 8 * 4000 * (1 - 0.64) / (1 + 0.64)
    assert chains.positions.shape == (8, 4000, 1)
    assert chains.cost.calls == 8 * (1 + 100 + 2 * 4000)
    assert chains.effective_sample_size() == pytest.approx(worth, rel=0.2)
    assert chains.r_hat() < 1.01
    np.testing.assert_allclose(chains.acceptance, 1, atol=1e-3)
    assert run(jr.key(0), log_normal, k.CrankNicolson(0.01), starts, **options).r_hat() > 1.5


def step(kernel, position):
    target = Density(lambda x: 0.0)
    return kernel.step(jr.key(0), target(position), target)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: k.RandomWalk(0.0), "positive"),
        (lambda: k.Slice(-1.0), "positive"),
        (lambda: k.IntegerSlice(40), "32"),
        (lambda: k.IntegerSlice(8, strides=[0]), "exceed 0"),
        (lambda: k.Mixture([k.Slice()], [1, 2]), "one for each"),
        (lambda: k.Cycle([]), "one or more"),
        (lambda: k.Sweep(k.Slice(), [[0, 0]]), "distinct"),
        (lambda: step(k.Sweep(k.Slice(), [[0, 5]]), jnp.zeros(3)), "only 3"),
        (lambda: step(k.Sweep(k.Slice()), (jnp.zeros(1), jnp.arange(2))), "mixed"),
        (lambda: step(k.RandomWalk(), jnp.arange(2)), "real numbers"),
        (lambda: step(k.IntegerSlice(32), jnp.int32(0)), "holds 32 bits"),
        (lambda: step(k.DiscreteGibbs([0, 1]), jnp.zeros(3)), "Sweep"),
        (lambda: k.sample_chain(jr.key(0), log_normal, k.Slice(), 0.0, num_draws=1), "leading"),
    ],
)
def test_misuse_is_explained(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt()
