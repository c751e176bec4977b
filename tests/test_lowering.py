"""Every decoder, kernel and estimator lowers for CUDA and TPU, with no float64.

test_accelerator_path.py does the same for every program that `auto` runs.
"""

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from rarejax import coding, grids
from rarejax import estimators as e
from rarejax import kernels as k
from rarejax.core import Ladder, LimitState, NoiseScaling, NormalNoise, ScoreLevels, Tempering
from rarejax.grids import markov, single_layer
from rarejax.integrals.envelope import Envelope
from rarejax.integrals.path import EnvelopePath
from rarejax.integrals.student_crank_nicolson import StudentCrankNicolson
from rarejax.proposals import Mixture, tune
from rarejax.walks.growth import Growth
from tests.accelerator import assert_lowers, forced


def failure(decoder=coding.BeliefPropagation, name="hamming:15", **options):
    code = coding.load_code(name)
    return coding.DecodingFailure(code, decoder(code, **options), coding.AWGN(0.5))


def bowl(x):
    return -jnp.sum(x**2.0)


def draw(key):
    return jr.normal(key, (2,))


def chain(kernel, dtype=float):
    return (k.sample_chain, bowl, kernel, jnp.zeros((2, 2), dtype), {"num_draws": 2})


def annealing(key):
    envelope = jax.tree.map(jnp.asarray, Envelope.around(np.zeros(2), np.ones(2)))
    path = EnvelopePath(envelope, bowl, jnp.zeros((2, 2)))
    return e.annealed_importance(key, path, StudentCrankNicolson(jnp.array(0.5)), SMOOTH[2])


STEP, STAGES = k.CrankNicolson(0.5), {"num_stages": 3}
MIXTURE = Mixture(15, np.arange(600)[:, None] % 15, -1.0)
SMOOTH = (Tempering.from_gaussian(bowl, 2), STEP, Ladder([0, 0.5, 1]))
PLANE = LimitState(lambda x: 2 - x[0], 2)
GRID, WALK = grids.hard_square(4, 4), Growth(16, 2, look_ahead=True, guided=True)
SWEEPS = {"num_chains": 4, "num_steps": 4}
KERNELS = [
    k.Mixture([k.RandomWalk(), k.MetropolisHastings(lambda key, x: x + draw(key))]),
    k.Sweep(k.Slice()),
    k.Block(k.Repeat(k.Gibbs(lambda key, x, *_: draw(key), 1), 2), lambda x: x),
    k.BlackJax(blackjax.mala, 0.1),
]

# Each is a function of a key, its other arguments, and its keywords.
PROGRAMS = {
    "flooding": (e.direct, failure(), 256, {}),
    "layered": (e.direct, failure(rule="min-sum", bits=(5, 5), schedule="layered"), 256, {}),
    "map": (e.direct, failure(coding.BitwiseMap), 256, {}),
    "product": (e.direct, failure(coding.ProductDecoder, "spc:3^2", iterations=2), 256, {}),
    "lis": (e.linked_importance, NoiseScaling(failure()), *SMOOTH[1:], {}),
    "splitting": (e.adaptive_splitting, ScoreLevels(failure()), STEP, {}),
    "descent": (e.noise_descent, lambda x: x[:, 0] > 3, NormalNoise(2), [2.0, 1.0], {}),
    "importance": (e.importance, failure(), MIXTURE, 256, {}),
    "tuning": (tune, failure(), MIXTURE, {}),
    "divided": (e.divide_and_conquer, PLANE, Mixture.of_means(np.ones((1, 2))), (8,), {}),
    "alive": (e.alive_splitting, ScoreLevels(PLANE), STEP, Ladder([-np.inf, -1, 0]), {}),
    "annealed": (e.annealed_importance, *SMOOTH, {}),
    "smc": (e.sequential_monte_carlo, *SMOOTH, {}),
    "bridged": (e.bridged_linked_importance, *SMOOTH, jnp.zeros((8, 2)), {}),
    "bridge": (e.bridge_sampling, *SMOOTH, STAGES),
    "parallel": (e.parallel_tempering, *SMOOTH, STAGES),
    "thermodynamic": (e.thermodynamic_integration, *SMOOTH, STAGES),
    "simulated": (e.simulated_tempering, *SMOOTH, STAGES),
    "multicanonical": (e.multicanonical, *SMOOTH, STAGES),
    "weighted": (e.importance_samples, bowl, draw, bowl, {"num_samples": 8}),
    "uniform": (e.uniform_samples, bowl, 0.0, 1.0, {"num_samples": 8}),
    "rejection": (e.rejection_samples, bowl, draw, bowl, 0.0, {"num_samples": 8}),
    "integral": (annealing, {}),
    "real kernels": chain(k.Cycle(KERNELS)),
    "integer kernels": chain(k.Cycle([k.IntegerSlice(4), k.Sweep(k.DiscreteGibbs([0, 1]))]), int),
    "walks": (e.sequential_importance, WALK.start(), WALK, 2, {"num_particles": 4}),
    "strips": (grids.strip_importance, grids.dc_free(4, 4), {}),
    "multilayer": (
        e.multilayer_importance,
        grids.Softening(grids.dc_free(4, 4)),
        grids.RectangleGibbs(),
        SMOOTH[2],
        STAGES,
    ),
    "tree": (single_layer.tree_harmonic_mean, GRID, grids.TreeGibbs(), 0, SWEEPS),
    "harmonic": (single_layer.harmonic_mean, grids.ising(3, 3, 0.2), grids.SiteGibbs(), SWEEPS),
    "source": (single_layer.source_mean, GRID, GRID, grids.SiteGibbs(), SWEEPS),
    "forward": (markov.forward_rate, grids.MarkovSource.run_length(1), 1.0, {}),
}


@pytest.fixture(scope="module", autouse=True)
def accelerator_path():
    with forced():
        yield


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_lowers(name):
    function, *args, options = PROGRAMS[name]

    def program(key):
        return jax.tree.leaves(eqx.filter(function(key, *args, **options), eqx.is_array))

    assert_lowers(program, jr.key(0))


def test_no_estimator_is_left_out():
    others = {"Auxiliary", "Averages", "calls_needed", "log_gain"}
    lowered = {function.__name__ for function, *_ in PROGRAMS.values()}
    assert set(e.__all__) - others - lowered == set()
