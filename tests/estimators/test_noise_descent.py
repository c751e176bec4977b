import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

from rarejax.core import FaultNoise, Ladder, NormalNoise
from rarejax.estimators import noise_descent
from rarejax.estimators.descent import Verdicts
from rarejax.estimators.descent_estimate import summarize
from tests.accelerator import assert_lowers
from tests.stats import FALSE_ALARM, assert_agrees

norm = scipy.stats.norm


class Slab(eqx.Module):
    """Fails where the first component is between two bounds, so more noise can cure a failure."""

    low: jax.Array = eqx.field(converter=jnp.float32)
    high: jax.Array = eqx.field(converter=jnp.float32)

    def __call__(self, x):
        failed = (self.low < x[:, 0]) & (x[:, 0] < self.high)
        return Verdicts(failed, (x[:, 1:] > 1) * 1.0, jnp.full(len(x), 2, jnp.int32))


def ladder(levels, size, draws=64):
    return Ladder(np.append(0, 1 / np.array(levels)), [draws] + [4] * len(levels), size)


def descent(test, levels):
    return noise_descent(0, test, NormalNoise(2), levels, populations=128)


def test_a_half_space_with_its_loss_and_cost():
    estimate = descent(Slab(5, np.inf), ladder(np.geomspace(2.4, 1, 12), 0.35))
    assert_agrees(estimate, norm.logsf(5), resolves=0.12)
    assert_agrees(estimate.losses[0], norm.logsf(5) + norm.logsf(1), resolves=0.2)
    assert estimate.status == "ok"
    assert estimate.work == 2 * estimate.calls
    table = estimate.details.table()
    assert np.prod([row["ratio"] for row in table]) == pytest.approx(estimate.value, rel=1e-3)


def test_sets_that_are_not_nested():
    """Without the steps back up this comes out several times too low."""
    estimate = descent(Slab(3, 3.7), ladder(np.geomspace(1.6, 1, 6), 0.4))
    assert_agrees(estimate, np.log(norm.sf(3) - norm.sf(3.7)), resolves=0.15)
    assert estimate.status == "ok"
    assert max(row["not_nested"] for row in estimate.details.table()) > 0.3


def test_a_set_that_moves_by_more_than_its_thickness_is_not_ok():
    estimate = descent(Slab(3, 3.1), ladder([1.1, 1.0], 0.1, draws=1024))
    assert estimate.status == "heavy_tail"
    assert any("weights" in warning for warning in estimate.warnings)


def test_chains_that_cannot_move_are_stuck():
    estimate = descent(Slab(2, np.inf), ladder([1.2, 1.0], 1e-3))
    assert estimate.status == "stuck"
    assert "do not mix" in estimate.warnings[0]


def populations(values, long):
    rows = np.full((len(values), 4), -np.inf)
    rows[:, 0] = np.log(values)
    return summarize(rows, np.array(long), None)


def test_the_status_says_which_check_failed():
    values, long = np.random.default_rng(0).lognormal(0, 0.3, 64), np.arange(64) % 2 == 1
    assert populations(values, long).status == "ok"
    disagreeing = populations(values * np.where(long, 1.5, 1), long)
    assert disagreeing.status == "poor_mixing"
    assert "Longer chains disagree" in disagreeing.warnings[0]
    skewed = populations(values * np.where(np.arange(64) < 10, 30, 1), long)
    assert skewed.status == "few_events"
    assert "A few populations" in skewed.warnings[0]
    assert type(skewed).pool([disagreeing, disagreeing]).status == "poor_mixing"


def majority(faults):
    flips = jnp.sum(faults[:, :, None] == jnp.arange(5), axis=1) % 2
    return jnp.sum(flips, axis=1) > 2


def test_sparse_faults():
    noise = FaultNoise([3e-3] * 5 + [0.01] * 3)
    estimate = noise_descent(0, majority, noise, np.geomspace(40, 1, 10), 64, populations=128)
    assert_agrees(estimate, scipy.stats.binom.logsf(2, 5, 3e-3), resolves=0.2)
    assert estimate.status == "ok"


@pytest.mark.parametrize("cancel", [True, False])
def test_faults_keep_their_law_through_moves_and_steps_between_levels(cancel):
    """Each of the 28 binomial tests has a 28th of the false-alarm rate."""
    chances, count = np.array([0, 0.01, 0.1, 0.4, 0.5, 0.8, 1]), 20_000
    noise = FaultNoise(chances, cancel).up_to(3)
    step, states = eqx.filter_jit(noise.step), noise.quiet(count)
    for number, (start, end, size) in enumerate([(1, 1, 1), (1, 1, 0.3), (1, 3, 0), (3, 2, 0.2)]):
        states, _ = step(
            jr.key(number), states, *jnp.float32([start, end]), jnp.full(count, size, "f")
        )
        copies = np.sum(np.asarray(noise.seen(states, end))[:, :, None] == np.arange(7), axis=1)
        seen = np.sum(copies % 2 if cancel else copies > 0, axis=0)
        bias = np.sign(1 - 2 * chances) * np.abs(1 - 2 * chances) ** end
        expected = (1 - bias) / 2 if cancel else 1 - (1 - chances) ** end
        for hits, chance in zip(seen, expected, strict=True):
            assert scipy.stats.binomtest(hits, count, chance).pvalue > FALSE_ALARM / 28


@pytest.mark.parametrize(
    ("noise", "fails"), [(NormalNoise(2), Slab(3, 9)), (FaultNoise([0.01] * 5), majority)]
)
def test_it_lowers_for_accelerators_under_vmap(noise, fails):
    def run(key):
        return noise_descent(key, fails, noise, [2, 1], 8, populations=2).log_value

    assert_lowers(jax.vmap(run), jr.split(jr.key(0), 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: noise_descent(0, majority, NormalNoise(2), [1, 2]), "levels that fall"),
        (lambda: noise_descent(0, lambda x: x[:, 0], NormalNoise(2), [1]), "as many booleans"),
        (lambda: noise_descent(0, majority, NormalNoise(2), [1], populations=3), "an even number"),
        (lambda: FaultNoise([0.1, np.nan]), "Fault 1 has the probability nan"),
    ],
)
def test_slips_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
