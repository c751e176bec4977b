"""Under `jax.grad` an estimator is right or raises. A host driver says why it cannot be traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import rarejax
from rarejax import estimators as e
from rarejax.core import Conditional, Ladder, LimitState, NormalNoise, ScoreLevels, Tempering
from rarejax.kernels import CrankNicolson
from rarejax.proposals import Gaussian, Mixture

KERNEL, SIZES = CrankNicolson(0.5), {"num_particles": 8, "num_replicas": 4}
NOT_ESTIMATORS = {"Auxiliary", "Averages", "calls_needed", "log_gain"}


def event(edge):
    return LimitState(lambda x: edge - x[0], 2)


def tempered(method):
    def run(edge):
        path = Tempering.from_gaussian(lambda x: -((x[0] - edge) ** 2), 1)
        return method(0, path, KERNEL, Ladder([0.0, 1.0]))

    return run


CASES = {
    "direct": lambda s: e.direct(0, event(s), 8),
    "importance": lambda s: e.importance(0, event(s * s), Gaussian(s * jnp.ones(2)), 8),
    "divided": lambda s: e.divide_and_conquer(0, event(s), Mixture.of_means(jnp.eye(2)), (1, 1)),
    "adaptive": lambda s: e.adaptive_splitting(0, ScoreLevels(event(s)), KERNEL, **SIZES),
    "annealed": tempered(e.annealed_importance),
    "descent": lambda s: e.noise_descent(0, lambda x: x[:, 0] > s, NormalNoise(1), [2, 1], 4),
    "support": lambda s: (
        e.uniform_samples(
            0, lambda x: jnp.where(x < s, 0.0, -jnp.inf), 0.0, 2.0, num_samples=8
        ).estimate
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_gradient_that_would_be_wrong_is_refused(name):
    with pytest.raises(TypeError, match=r"cannot be differentiated.*rarejax\.sensitivity"):
        jax.grad(lambda s: CASES[name](s).log_value)(1.0)


@pytest.mark.parametrize(
    "transform", [jax.jacfwd, lambda f: jax.grad(jax.jit(f)), lambda f: jax.jit(jax.grad(f))]
)
def test_no_order_of_transformations_gets_round_that(transform):
    with pytest.raises(TypeError, match="sensitivity"):
        transform(lambda s: CASES["direct"](s).log_value)(1.0)


def test_every_public_estimator_is_guarded():
    def layers(function):
        while function is not None:
            yield getattr(getattr(function, "__code__", None), "co_qualname", "")
            function = getattr(function, "__wrapped__", None)

    for name in set(e.__all__) - NOT_ESTIMATORS:
        assert any("not_differentiable" in each for each in layers(getattr(e, name))), name


def test_an_estimate_that_is_held_fixed_may_enter_a_loss():
    def loss(s):
        return s * e.direct(0, event(jax.lax.stop_gradient(s)), 64).value

    assert jax.grad(loss)(0.0) == pytest.approx(e.direct(0, event(0.0), 64).value)


def test_the_gradient_of_a_conditional_event_is_right():
    """P(z > s - x) is Q(s / √2). The band is over 4 standard errors."""

    def log_p(s, shift):
        smooth = Conditional(lambda x: s - x[0], 1)
        return e.importance(0, smooth, Gaussian(shift * jnp.ones(1)), 20_000).log_value

    beta = 6 / np.sqrt(2)
    exact = -scipy.stats.norm.pdf(beta) / scipy.stats.norm.sf(beta) / np.sqrt(2)
    assert jax.grad(log_p)(6.0, 3.0) == pytest.approx(exact, rel=0.01)
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.grad(log_p, 1)(6.0, 3.0)


DRIVERS = {
    "probability": lambda s: rarejax.probability(0, lambda x: s - x[0], 3),
    "its inputs": lambda s: rarejax.probability(0, lambda x: 3 - x[0], [scipy.stats.norm(s)]),
    "its key": lambda s: rarejax.probability(s.astype(int), lambda x: 3 - x[0], 3),
    "sensitivity": lambda s: rarejax.sensitivity(0, lambda x, p: p - x[0], s, 3),
    "evidence": lambda s: rarejax.evidence(0, lambda p: -s * p[0] ** 2, [scipy.stats.norm()]),
    "integral": lambda s: rarejax.normalizing_constant(0, lambda x: -s * x @ x, 1),
}


@pytest.mark.parametrize("name", DRIVERS)
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_a_host_driver_says_why_it_cannot_be_traced(name, transform):
    if (name, transform) == ("its key", jax.grad):
        pytest.skip("a whole number has no gradient, so nothing is traced")
    with pytest.raises(TypeError, match=r"cannot be traced.*rarejax\.estimators"):
        transform(DRIVERS[name])(jnp.ones(2) if transform is jax.vmap else jnp.ones(()))
