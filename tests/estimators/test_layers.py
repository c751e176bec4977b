"""The estimators that keep a chain at every stage, or one that wanders over them all."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

from rarejax.core import trees
from rarejax.core.estimate import Estimate
from rarejax.core.event import AbstractEvent, Outcome
from rarejax.core.event_paths import NoiseScaling, ScoreLevels
from rarejax.core.ladder import Ladder
from rarejax.core.status import Objection
from rarejax.core.tempering import Tempering
from rarejax.estimators.bridge_sampling import bridge_sampling, parallel_tempering
from rarejax.estimators.multilayer import multilayer_importance
from rarejax.estimators.thermodynamic import thermodynamic_integration
from rarejax.estimators.umbrella import multicanonical, simulated_tempering
from rarejax.kernels import CrankNicolson
from tests.compiling import hastily
from tests.stats import assert_agrees

STAGES = 8
ETAS = np.linspace(0, 1, STAGES) ** 2
KERNEL = CrankNicolson(0.8, spread=2.0)
METHODS = {
    "multilayer": multilayer_importance,
    "geometric bridge": functools.partial(bridge_sampling, bridge="geometric"),
    "thermodynamic": thermodynamic_integration,
    "parallel tempering": parallel_tempering,
    "simulated tempering": simulated_tempering,
    "multicanonical": multicanonical,
}
traces = []


class Humps(eqx.Module):
    """Two unequal, skewed humps. Below `edge` the log likelihood is `beyond`."""

    sharpness: jax.Array = eqx.field(converter=jnp.float32, default=3.0)
    edge: jax.Array = eqx.field(converter=jnp.float32, default=-np.inf)
    beyond: jax.Array = eqx.field(converter=jnp.float32, default=-np.inf)

    def __call__(self, x):
        traces.append(None)
        gaps = self.sharpness * (x[0] - jnp.array([1.5, -1.0]))
        humps = jnp.array([0.0, -1.5]) - jnp.logaddexp(-2 * gaps, gaps)
        return jnp.where(x[0] < self.edge, self.beyond, jax.nn.logsumexp(humps))

    def log_mean(self):
        grid = np.linspace(max(float(self.edge), -8), 8, 4001)
        values = np.exp(hastily(jax.vmap(self))(grid[:, None])) * scipy.stats.norm.pdf(grid)
        return math.log(scipy.integrate.simpson(values, x=grid))


@functools.cache
def compiled(name):
    def pair(keys, path, kernel, ladder):
        def one(key):
            return METHODS[name](key, path, kernel, ladder, num_replicas=16, num_stages=STAGES)

        return jax.vmap(one)(keys)

    return hastily(pair)


def run(name, path, ladder, kernel=KERNEL, seed=0):
    """Two runs under `jit` and `vmap`, pooled."""
    path = Tempering.from_gaussian(path, 1) if isinstance(path, Humps) else path
    both = jax.device_get(compiled(name)(jr.split(jr.key(seed)), path, kernel, ladder))
    return Estimate.pool([trees.index(both, i) for i in range(2)])


@pytest.mark.parametrize("name", METHODS)
def test_agrees_on_skewed_humps_and_compiles_once(name):
    estimate = run(name, Humps(), Ladder(ETAS, 500))
    before = len(traces)
    other = run(name, Humps(2.0), Ladder(ETAS**0.8, 400), CrankNicolson(0.9, 1.5), seed=1)
    assert len(traces) == before
    assert estimate.status == other.status == "ok"
    assert_agrees(estimate, Humps().log_mean(), resolves=0.12)
    assert_agrees(other, Humps(2.0).log_mean(), resolves=0.12)


@pytest.mark.parametrize("name", METHODS)
def test_a_likelihood_of_zero_is_handled_or_flagged(name):
    estimate = run(name, Humps(edge=-0.5), Ladder(ETAS, 500))
    if name == "thermodynamic":
        assert estimate.status == "invalid_path"
    else:
        assert estimate.status == "ok"
        assert_agrees(estimate, Humps(edge=-0.5).log_mean(), resolves=0.15)


@pytest.mark.parametrize("name", METHODS)
def test_trouble_is_named(name):
    ladder = Ladder(ETAS, 40)
    assert run(name, Humps(edge=-1, beyond=np.nan), ladder).status == "nan"
    assert run(name, Humps(edge=np.inf), ladder).objections & Objection.NO_EVENTS
    assert run(name, Humps(), Ladder(0.5 + ETAS / 2, 40)).status == "invalid_path"
    assert run(name, Humps(), Ladder(np.linspace(0, 1, 9), 40)).status == "invalid_path"
    slow = run(name, Humps(30.0), ladder, CrankNicolson(0.003))
    assert slow.objections & Objection.POOR_MIXING


def test_the_quadrature_error_of_a_coarse_ladder_is_in_the_error_bar():
    sharp = Humps(80.0)
    estimate = run("thermodynamic", sharp, Ladder(np.linspace(0, 1, STAGES), 500))
    assert abs(estimate.log_value - sharp.log_mean()) > 0.3
    low, high = estimate.log_interval()
    assert low < sharp.log_mean() < high
    assert estimate.objections & Objection.POOR_OVERLAP


class Shell(AbstractEvent):
    """3 < x < 4.5, which more noise can cure. The loss is x."""

    dim: int = 1

    def __call__(self, noise):
        score = jnp.minimum(noise[0] - 3, 4.5 - noise[0])
        return Outcome.of(score, jnp.abs(noise), work=2)


def test_parallel_tempering_integrates_losses_over_sets_that_are_not_nested():
    ladder = Ladder([0, 0.3, 0.42, 0.55, 0.68, 0.8, 0.9, 1], 3500)
    estimate = run("parallel tempering", NoiseScaling(Shell()), ladder, CrankNicolson(0.35))
    normal = scipy.stats.norm
    assert estimate.status == "ok"
    assert estimate.work == 2 * estimate.calls
    assert_agrees(estimate, math.log(normal.sf(3) - normal.sf(4.5)), resolves=0.15)
    assert_agrees(estimate.losses[0], math.log(normal.pdf(3) - normal.pdf(4.5)), resolves=0.15)
    halfway = math.log(normal.sf(3 * 0.55) - normal.sf(4.5 * 0.55))
    assert estimate.details.log_constants[3] == pytest.approx(halfway, abs=0.15)


@pytest.mark.parametrize(
    ("method", "path", "options", "words"),
    [
        (multilayer_importance, NoiseScaling(Shell()), {}, "not nested"),
        (thermodynamic_integration, ScoreLevels(Shell()), {}, "not smooth"),
        (bridge_sampling, NoiseScaling(Shell()), {"num_replicas": 2}, "at least 4"),
        (jax.jit(bridge_sampling, static_argnums=1), NoiseScaling(Shell()), {}, "num_stages"),
    ],
)
def test_refusals(method, path, options, words):
    with pytest.raises(ValueError, match=words):
        method(jr.key(0), path, KERNEL, Ladder([path.start, path.end]), **options)


def test_crossings_that_come_in_clumps_count_as_fewer():
    """Small steps cross in long visits. If each counted as one, all of these would be `ok`."""

    def spike(x):
        return -0.5 * ((x[0] - 2.6) / 0.2) ** 2 + 0.5 * x[0] ** 2

    path, ladder = Tempering.from_gaussian(spike, 1), Ladder([0, 1], steps=1000)
    run = functools.partial(bridge_sampling, path=path, kernel=CrankNicolson(0.5), ladder=ladder)
    estimates = hastily(jax.vmap(lambda key: run(key)))(jr.split(jr.key(0), 20))
    assert np.mean(estimates.status == "ok") < 0.5
