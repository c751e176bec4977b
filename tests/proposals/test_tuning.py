"""Tuning by gradient, against exact answers. False-alarm rate 1e-4 for each agreement."""

import dataclasses
import json
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

from rarejax import coding
from rarejax.auto import Components, Settings
from rarejax.auto.gradient import pays
from rarejax.core import LimitState
from rarejax.estimators import importance
from rarejax.proposals import Gaussian, Mixture, tune
from rarejax.proposals.bernoulli import BernoulliMixture
from rarejax.proposals.components import Failures, refit
from rarejax.proposals.tied import Tied
from rarejax.proposals.tilted import TiltedMixture
from rarejax.runner import Budget
from rarejax.runner.encoding import decode, encode
from rarejax.runner.journal import read_runs
from tests.compiling import hastily
from tests.stats import assert_agrees

pytestmark = pytest.mark.hasty

PLANE = LimitState(lambda x: 5 - x[0], 1)
DIM = 1000


def any_input_is_large(x):
    """The first input alone is to blame for a fifth of the failures."""
    return jnp.minimum(4.8 - x[0], 5.8 - x[1:].max())


def test_a_thousand_components_move_together_and_a_heavy_one_alone():
    event, each = (
        LimitState(any_input_is_large, DIM),
        scipy.stats.norm.sf([4.8, 5.8]) * [1, DIM - 1],
    )
    start = Mixture(DIM, np.arange(DIM)[:, None], 5.0, np.where(np.arange(DIM), 0, 3.0))
    tuned, history = tune(0, event, start, steps=100, batch_size=128, keep=0)
    assert history.cost.calls == 12_800  # About 6 failures for each component.
    assert abs(tuned.shifts[0, 0] - 5.0) < 0.3  # The ideal means are near d + 1 / d.
    np.testing.assert_allclose(tuned.shifts[1:], 5.96, atol=0.3)
    assert jax.nn.softmax(tuned.log_weights)[0] == pytest.approx(each[0] / each.sum(), rel=0.3)
    estimate = importance(1, event, tuned, 8000)
    assert_agrees(estimate, math.log(each.sum()), resolves=0.11)
    assert estimate.moments[0] < 5.5  # The best mixture of unit widths has 6.4.


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.chain(optax.polyak_sgd(), optax.contrib.reduce_on_plateau())],
    ids=["lbfgs", "polyak on a plateau"],
)
def test_optimizers_that_need_the_loss_find_the_best_shift(optimizer):
    tuned, _ = tune(0, PLANE, Gaussian([3.5]), optimizer, steps=60, batch_size=128, keep=0)
    assert tuned.shift[0] == pytest.approx(5.14, abs=0.15)


def test_steps_that_harm_the_held_out_failures_are_dropped():
    uphill = optax.scale(0.05)
    tuned, history = tune(0, PLANE, Gaussian([4.9]), uphill, steps=20, batch_size=512, keep=0)
    assert history.rel_variance[-5:].mean() > 1.2 * history.rel_variance[:5].mean()
    assert tuned.shift[0] == np.float32(4.9)


def test_a_mask_in_the_shape_of_a_mixture_fits_its_tied_parameters():
    mixture = Mixture(100, np.arange(100)[:, None], 1.0)
    mask = jax.tree.map(lambda _: False, eqx.filter(mixture, eqx.is_inexact_array))
    frozen = optax.masked(
        optax.set_to_zero(), lambda _: eqx.tree_at(lambda m: m.shifts, mask, True)
    )
    tuned, _ = eqx.filter_eval_shape(tune, 0, LimitState(jnp.sum, 100), mixture, frozen, keep=0)
    assert tuned.shifts.shape == (100, 1)


KINDS = {
    "gaussian": lambda plain: plain,
    "bernoulli": lambda plain: BernoulliMixture(plain, jnp.asarray(-1.0)),
    "tilted": lambda plain: TiltedMixture(
        plain, coding.Modulated(0.2, "16qam", "rayleigh").tails(4).cells
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_summaries_give_the_density_of_a_mixture_that_has_moved(kind):
    rng, plain = np.random.default_rng(0), Mixture(4, [[0, 2], [2, 3]], [[-2, 0], [-1.5, -1]])
    first, points = KINDS[kind](plain), rng.normal(-1, 1, (20, 4)).astype(np.float32)

    @hastily
    def moved(first, parameters):
        family = Tied(first)
        summaries, _ = family.summarize(first, points)
        slopes = jax.grad(lambda p: family.log_ratios(p, summaries).sum())(family.start())
        return family.proposal(parameters).plain, family.log_ratios(parameters, summaries), slopes

    shapes = jax.eval_shape(lambda: Tied(first).start())
    parameters = jax.tree.map(lambda x: np.float32(rng.normal(0, 0.5, x.shape)), shapes)
    new, log_ratios, slopes = moved(first, parameters)
    exact = hastily(lambda mixture: mixture.log_ratios(points))(KINDS[kind](new))
    np.testing.assert_allclose(log_ratios, exact, atol=2e-4)
    assert np.all(np.asarray(new.shifts) != np.asarray(plain.shifts))
    assert np.all(np.asarray(slopes.shifts[1]) != 0)  # An unmoved slot can begin to move.


def test_tuned_weights_and_widths_are_stored_and_last_until_the_components_change():
    parts = Components.at(np.eye(3)).with_orbits()
    parts = decode(json.loads(json.dumps(encode(parts.replace(along=np.arange(1.0, 4))))))
    np.testing.assert_allclose(parts.select([2, 0]).mixture(3).log_along, np.log([3, 1, 1]), 1e-6)
    none = Failures(np.zeros((0, 3)), np.zeros(0, int), np.zeros(0), np.ones(3))
    for changed in (parts.joined(Components.at(np.eye(3))), refit(parts, none)):
        assert changed.along is None
        assert len(changed.orbits) == len(changed)


def test_gradient_steps_are_taken_where_they_save_work():
    cheap, dear = Settings(), dataclasses.replace(Settings(), frugal=True)
    for settings, budget, expected in [
        (cheap, Budget(0.1), False),
        (cheap, Budget(0.01), False),
        (dear, Budget(0.01), True),
        (cheap, Budget(0.001), True),
        (cheap, Budget(0.001, 100_000), False),
        (cheap, Budget(0, None, 60.0), True),
    ]:
        assert pays(20.0, 1.0, 10, settings, budget) == expected


def test_tune_chooses_the_finish_and_only_a_choice_that_is_no_default_is_another_run(tmp_path):
    code, out = coding.Code([[1, 1, 0], [0, 1, 1]]), tmp_path / "runs.jsonl"
    options = {"sigma": 0.4, "iterations": 3, "rel_error": 0.015, "out": out}
    methods = {"mixture": {"patterns": [[0, 1, 2]], "search": False}, "sphere": {}}
    for number, (method, own) in enumerate(methods.items(), 1):
        default, gradient, closed = (
            coding.error_rate(0, code, method=method, tune=tune, **own, **options)
            for tune in (None, "gradient", "closed-form")
        )
        assert len(read_runs(out)) == 2 * number
        assert default.fer.log_value == gradient.fer.log_value != closed.fer.log_value
        for result in (gradient, closed):
            assert_agrees(result.fer, scipy.stats.norm.logsf(3**0.5 / 0.4), resolves=0.07)
        variances = [result.to_dict()["mixture_variance"] for result in (gradient, closed)]
        assert variances[0] < (0.7 if method == "mixture" else 1.1) * variances[1]


def test_a_wrong_choice_of_tuning_is_refused():
    for method, tuning in [("auto", "adam"), ("lis", "gradient")]:
        with pytest.raises(ValueError, match="`tune`"):
            coding.error_rates(0, "spc:3", sigma=0.5, method=method, tune=tuning)
    with pytest.raises(ValueError, match="`keep` is 1"):
        tune(0, PLANE, Gaussian([5.0]), keep=1)
