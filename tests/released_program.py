"""A user's program that calls every public name, in the way that its first release allowed.

Add to it, and change nothing: if a line here breaks, so does somebody's program. The estimators
are only traced, since other tests check their values.
"""

import math

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
import scipy.stats

import rarejax
from rarejax import auto, coding, core, estimators, grids, kernels, plots, proposals, runner, walks

PLANE = core.LimitState(function=lambda x: 2 - x[0], dim=1)
TAIL = scipy.stats.norm.sf(2)


def bowl(x):
    return -jnp.sum(x**2.0) / 2


def draw(key):
    return jr.normal(key, (1,))


def near(estimate, exact):
    """False-alarm rate 1e-4."""
    low, high = estimate.interval(0.9999)
    return isinstance(estimate, rarejax.Estimate) and low <= exact <= high < 3 * low


def traced(function, *args, **options):
    return eqx.filter_eval_shape(lambda key: function(key, *args, **options), jr.key(0))


def one_call(folder):
    rarejax.use_all_cores()
    normal, limits = scipy.stats.norm(), {"max_calls": 5000, "max_seconds": 60, "progress": False}
    found = rarejax.probability(0, lambda x: 2 - x[:, 0], [normal], 0.1, batched=True, **limits)
    assert near(found, TAIL)
    slope = rarejax.sensitivity(0, lambda x, a: a - x[:, 0], 0.0, 1, 0.1, batched=True)
    assert abs(slope.log_gradient + 2 * normal.pdf(0)) < 4 * slope.log_gradient_error
    limits |= {"max_calls": 100_000, "batched": True}
    area = rarejax.normalizing_constant(0, lambda x: -x[:, 0], 1, 0.1, bounds=(0, None), **limits)
    assert near(area, 1)
    assert near(
        rarejax.evidence(0, lambda p: -(p["x"] ** 2) / 2, {"x": normal}, **limits), 0.5**0.5
    )
    assert near(walks.count(0, 3, dim=2, method="naive", statistic=walks.squared_extension), 36)


def estimating(folder):
    path, step = core.Tempering(draw, bowl, bowl), kernels.CrankNicolson(step_size=0.5)
    parts, few = (path, step, core.Ladder(etas=[0, 1], steps=4)), {"num_replicas": 4}
    staged, levels = few | {"num_stages": 2}, core.ScoreLevels(event=PLANE)
    mixture = proposals.Mixture(dim=1, indices=[[0]], shifts=[[2.0]])
    wide = proposals.Defensive(proposals.Gaussian(shift=[2.0], scale=1.0), share=0.1)
    grown = estimators.Auxiliary(lambda key, x, t: (draw(key), 0.0), lambda x, t: bowl(x))
    noise = core.NormalNoise(dim=1)
    results = [
        traced(estimators.direct, core.LimitState(bowl, 1), 8),
        traced(estimators.importance, core.Conditional(bowl, 1), wide, 8),
        traced(estimators.divide_and_conquer, PLANE, mixture, (8,), **few),
        traced(estimators.adaptive_splitting, levels, step, num_particles=8, survival=0.5, **few),
        traced(estimators.alive_splitting, levels, step, core.Ladder([-np.inf, 0]), max_trials=999),
        traced(estimators.annealed_importance, *parts, **few),
        traced(estimators.sequential_monte_carlo, *parts, num_particles=8, resample_below=0.5),
        traced(estimators.linked_importance, core.NoiseScaling(PLANE), *parts[1:], **few),
        traced(estimators.bridged_linked_importance, *parts, jnp.zeros((4, 1)), **few),
        traced(estimators.bridge_sampling, *parts, bridge="geometric", **staged),
        traced(estimators.parallel_tempering, *parts, **staged),
        traced(estimators.multilayer_importance, *parts, **staged),
        traced(estimators.thermodynamic_integration, *parts, **staged),
        traced(estimators.simulated_tempering, *parts, **staged),
        traced(estimators.multicanonical, *parts, **staged),
        traced(estimators.importance_samples, bowl, draw, bowl, num_samples=8).estimate,
        traced(estimators.uniform_samples, bowl, 0.0, 1.0, num_samples=8).estimate,
        traced(estimators.rejection_samples, bowl, draw, bowl, 0.0, num_samples=8).estimate,
        traced(estimators.noise_descent, lambda x: x[:, 0] > 2, noise, [2.0, 1.0], 8),
        traced(grids.strip_importance, grids.hard_square(2, 2), num_particles=4, width=1, **few),
    ]
    assert all(isinstance(x, core.Estimate) and x.log_value.shape == () for x in results)
    means = {"num_particles": 4, "statistic": bowl}
    sequential = traced(estimators.sequential_importance, jnp.zeros(1), grown, 2, **means)
    assert isinstance(sequential.details, estimators.Averages)
    assert isinstance(core.FaultNoise(probabilities=[0.1]), core.AbstractNoise)
    assert isinstance(proposals.Sphere(jnp.ones(2), 1.0, 1.0), proposals.AbstractProposal)
    assert isinstance(path, core.AbstractPath)
    assert isinstance(PLANE, core.AbstractEvent)
    assert isinstance(PLANE(jnp.zeros(1)), core.Outcome)

    with runner.Budget(rel_error=0.02, max_calls=10**6, max_seconds=60, progress=False) as budget:
        job = runner.WithKey(estimators.importance, PLANE, wide, 1024)
        total = runner.gather(runner.chunks(jr.key(0), job), budget)
    assert near(total, TAIL)
    assert near(auto.add_parts([total, total]), 2 * TAIL)
    assert estimators.log_gain(total) > 0
    assert estimators.calls_needed(total, rel_error=0.1) < total.calls
    tuned, history = proposals.tune(0, PLANE, mixture, optax.adam(0.01), steps=2, batch_size=64)
    assert tuned.dim == 1
    assert plots.tuning_history(history).lines
    problem = proposals.TuningProblem(PLANE, mixture, objective="cross-entropy", keep=0)
    assert problem.proposal(problem.start()).dim == 1
    assert runner.check(0, path, step, num_draws=512, num_steps=2)
    assert runner.tune_ladder(0, path, step, num_particles=64, survival=0.5).ladder.size > 1
    assert runner.tune_levels(0, lambda x: x[:, 0] > 2, noise).size > 1


def moving(folder):
    target, walk = core.Density(log_density=bowl), kernels.RandomWalk(step_size=1.0)
    assert isinstance(target, core.AbstractTarget)
    real = [
        kernels.Cycle([kernels.Repeat(walk, times=2), kernels.Block(walk, where=lambda x: x)]),
        kernels.Mixture([walk, kernels.MetropolisHastings(lambda key, x: x + draw(key))]),
        kernels.RandomScan([walk, kernels.Slice(width=1.0, max_steps=4)], weights=[1.0, 2.0]),
        kernels.Gibbs(lambda key, x, *_: draw(key), num_blocks=1),
        kernels.BlackJax(blackjax.mala, step_size=0.1),
    ]
    whole = [kernels.Sweep(kernels.DiscreteGibbs(values=[0, 1])), kernels.IntegerSlice(bits=4)]
    for kernel in real + whole:
        assert isinstance(kernel, kernels.AbstractKernel)
        start = target(jnp.zeros(1, float if any(kernel is x for x in real) else int))
        point, info = traced(kernel.step, start, target)
        assert isinstance(point, core.Point)
        assert isinstance(info, kernels.StepInfo)
        assert isinstance(info.cost, core.Cost)
    chains = traced(kernels.sample_chain, bowl, walk, jnp.zeros((2, 1)), num_draws=3, burn_in=1)
    assert isinstance(chains, kernels.Chains)
    assert sorted(chains.positions.shape) == [1, 2, 3]

    class Finder(auto.AbstractFinder):
        def find(self, key, evaluator, budget):
            return auto.Components.at([[5.0]])

    method = auto.Auto(core.LimitState(lambda x: 5 - x[0], 1), Finder(), auto.Settings(batch=512))
    assert near(method.run(0, runner.Budget(0.1)).estimate, scipy.stats.norm.sf(5))


def with_codes(folder):
    code = coding.Code([[1, 1]], name="twice")
    coding.write_alist(code, folder / "code.alist")
    assert coding.load_code(folder / "code.alist", transpose=False).digest == code.digest
    assert coding.describe(code)["k"] == 1
    assert [list(x) for x in coding.low_weight_codewords(0, code, limit=1)] == [[0, 1]]
    assert np.shape(coding.random_codewords(0, code, count=3)) == (3, 2)
    coding.save_weights(folder / "weights.json", coding.Weights(scale=[1.0]))
    weights, square = coding.load_weights(folder / "weights.json"), coding.load_code("spc:2^2")
    decoders = [
        coding.BeliefPropagation(code, "min-sum", iterations=1, weights=weights),
        coding.BitwiseMap(code),
        coding.ProductDecoder(square, iterations=1),
        coding.CustomDecoder(code, lambda llr: llr, name="none"),
        coding.SuccessiveCancellation(coding.PolarCode(4, 2), list_size=1),
        coding.Algebraic(coding.BchCode(7, 4)),
    ]
    for decoder in decoders:
        assert isinstance(decoder, coding.AbstractDecoder)
        assert isinstance(decoder.traits(), coding.DecoderTraits)
        assert isinstance(jax.eval_shape(decoder.__call__, jnp.ones(decoder.n)), coding.Decoded)
    sigma = coding.sigma_from_db(0, rate=code.rate)
    channels = [
        (coding.AWGN(sigma=sigma), scipy.stats.norm.sf(1)),
        (coding.Modulated(sigma, fading="rayleigh"), (1 - 3**-0.5) / 2),
        (coding.BinarySymmetric(crossover=0.1), 0.1),
        (coding.BinaryErasure(erasure=0.1), 0.05),
        (coding.Tabulated([-1, 1], [0.2, 0.8], name="two"), 0.2),
    ]
    for channel, raw_ber in channels:
        assert isinstance(channel, coding.AbstractChannel)
        assert channel.raw_ber(2) == pytest.approx(raw_ber, rel=0.02)
    event = coding.DecodingFailure(code, coding.BeliefPropagation(code), coding.AWGN(sigma))
    assert coding.iteration_limits(event).nested
    assert coding.PatternFinder(0, code, event, patterns=[[0, 1]], search=False).settings().batch
    assert coding.map_bit_error(code, sigma, bit=0).dim == 1
    assert coding.halfway_mixture(2, [[0, 1]], sigma).dim == coding.halfway_sphere(2, 1, sigma).dim
    assert coding.LinkedOptions(etas=[0.5, 1.0], omegas=[0.3, 0.3]).etas

    options = {"ebn0_db": 0, "iterations": 1, "method": "direct", "out": folder / "run.jsonl"}
    results = [coding.error_rate(0, code, **options), *coding.error_rates(1, code, **options)]
    (pooled,) = coding.pool_results(coding.load_results(folder / "run.jsonl"))
    assert isinstance(pooled, coding.ErrorRate)
    assert near(pooled.fer, scipy.stats.norm.sf(2**0.5))
    coding.write_csv(results, folder / "run.csv")
    coding.save_failures(results[:1], folder / "failures.npz")
    assert np.load(folder / "failures.npz")["llr"].sum(axis=1).max() < 0
    plots.plot_files([folder / "run.jsonl"], folder / "curve.png", rate="ber")
    assert plots.error_rates(results, rate="fer").get_yscale() == "log"
    assert plots.failure_history(event.decoder, np.array([-1.0, 0.5])).figure
    options |= {"versus": {"llr_clip": 30}, "out": None, "max_frames": 4096}
    for found in (coding.compare(0, code, **options), *coding.comparisons(0, code, **options)):
        assert isinstance(found, coding.Comparison)
        assert found.ratio == 1


def with_patterns(folder):
    code = coding.Code(np.tile(np.eye(3, dtype=int), 2))
    options = {"ebn0_db": 12, "iterations": 1}
    found = coding.find_patterns(0, code, max_frames=10**5, **options)
    coding.save_patterns(found, folder / "patterns.jsonl")
    loaded = coding.load_patterns(folder / "patterns.jsonl", code)
    assert isinstance(found[0], coding.Pattern)
    assert (0, 3) in [tuple(getattr(each, "bits", each)) for each in loaded]
    result = coding.error_rate(0, code, method="mixture", tune="closed-form", **options)
    assert near(result.fer, 3 * scipy.stats.norm.sf((2 * 10**1.2) ** 0.5))
    assert plots.trapping_set(code, found[0]).figure
    assert plots.pattern_shares(result, most=2).figure
    assert plots.class_shares([result], most=2).figure
    assert plots.base_matrix(coding.circulant_shares(code, found)).figure
    with pytest.raises(ValueError, match="stage"):
        plots.stages(result)
    with pytest.raises(ValueError, match="sharing"):  # tests/coding/test_training.py trains.
        coding.train(0, code, rounds=1, steps=1, sharing="none", waterfall=0, **options)
    plt.close("all")


def on_grids(folder):
    def count(grid):
        return grids.partition_function(0, grid, method="transfer").value

    own = grids.Grid(1, 3, [grids.Factor([(0, 0), (0, 1)], table=[[1, 1], [1, 0]])])
    square, counts = grids.hard_square(2, 2), [5, 7, 7, 2, 7, 2, 16]
    models = [own, square, grids.run_length(2, 2, d=1), grids.dc_free(2, 2)]
    models += [grids.weight_limited(2, 2), grids.no_isolated_bit(1, 2), grids.ising(2, 2, 0.0)]
    assert list(map(count, models)) == pytest.approx(counts)
    assert grids.capacity(0, grids.hard_square, 0.01).details.bits == pytest.approx(0.588, abs=0.02)
    assert grids.run_length_capacity(d=1) == pytest.approx(math.log2((1 + 5**0.5) / 2))
    assert grids.FactorGraph([((0, 1), [[1, 1], [1, 0]])]).entropy() > 0
    assert grids.Softening(square).nested
    for kernel in (grids.SiteGibbs(), grids.TreeGibbs(width=1), grids.RectangleGibbs()):
        assert isinstance(kernel, kernels.AbstractKernel)
    density = grids.output_density(0, square, np.zeros((2, 2)), snr_db=0.0, method="transfer")
    assert density.value == pytest.approx(scipy.stats.norm.pdf(1) ** 4)
    coin = grids.MarkovSource(transitions=np.full((2, 2), 0.5), levels=[1.0, -1.0])
    assert near(grids.information_rate(0, coin, snr_db=0.0, rel_error=0.05), 0.4859)


def with_circuits(folder):
    stim, quantum = pytest.importorskip("stim"), rarejax.quantum
    model = stim.DetectorErrorModel("error(0.1) L0\nerror(0.2) D0")
    assert near(quantum.logical_error_rate(0, model, "pymatching", 0.1), 0.1)
    options = {"rounds": 1, "metadata": {"d": 1}, "max_shots": 10**5, "out": folder / "run.jsonl"}
    report = quantum.logical_rate_report(0, model, "none", 0.1, **options)
    (pooled,) = quantum.pool_results(quantum.load_results(folder / "run.jsonl"))
    assert isinstance(pooled, quantum.LogicalRate)
    assert pooled.rate.value == pytest.approx(report.rate.value)
    assert plots.logical_rates([report], x="d").figure


PARTS = [one_call, estimating, moving, with_codes, with_patterns, on_grids, with_circuits]
