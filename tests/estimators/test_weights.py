"""The status judges the particles' own weights, and its advice names what would help."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

from rarejax import estimators as e
from rarejax.core import Estimate, Ladder, Tempering
from rarejax.estimators.tail import WeightTail
from rarejax.kernels import CrankNicolson
from rarejax.runner.encoding import decode, encode
from tests.compiling import hastily
from tests.stats import FALSE_ALARM, assert_agrees

STEPS, RUNS = 6, 40


def assert_honest(runs, log_exact):
    """False-alarm rate 1e-4, if the `ok` runs cover 90 % of the time."""
    covers = [
        low <= log_exact <= high
        for low, high in (r.log_interval() for r in runs if r.status == "ok")
    ]
    assert sum(covers) >= scipy.stats.binom.ppf(FALSE_ALARM, len(covers), 0.9)
    return len(covers)


@pytest.mark.parametrize(("spread", "least"), [(0.9, 58), (2.1, 0), (2.8, 0)])
@pytest.mark.parametrize("discrete", [False, True])
def test_runs_that_pass_are_not_those_that_lack_the_large_weights(spread, least, discrete):
    """Fails with the Pareto fit alone, and for sums of coins if ties are left in."""
    random, step = np.random.default_rng(0), spread / 7
    logs = spread * random.normal(size=(60, 1000)) - spread**2 / 2
    if discrete:
        logs = step * (2 * random.binomial(49, 0.5, logs.shape) - 49) - 49 * math.log(
            math.cosh(step)
        )
    runs = [Estimate.from_replicas(x, details=WeightTail.of(x)) for x in logs]
    assert least <= assert_honest(runs, 0.0) <= (60 if least else 5)


@hastily
def grown(spreads, undone, below):
    """Lognormal gains, of which the next step takes back the share `undone`. The constant is 1."""

    def extend(key, last, step):
        gain = spreads[step] * jr.normal(key)
        lasting = spreads[step] * jnp.where(step + 1 < STEPS, 1 - undone, 1)
        return gain, gain - undone * last - lasting**2 / 2

    def run(key):
        options = {"num_particles": 128, "resample_below": below}
        statistic = lambda gain: {"gain": gain, "signs": (gain > 0, jnp.ones(2))}  # noqa: E731
        return e.sequential_importance(key, 0.0, extend, STEPS, statistic=statistic, **options)

    return jax.vmap(run)(jr.split(jr.key(0), RUNS))


def runs_of(spreads, undone=0.0, below=0.5):
    return grown(*(jnp.float32(x) for x in (np.broadcast_to(spreads, STEPS), undone, below)))


def told(runs, words):
    return sum(words in run.explain() for run in runs) / len(runs)


def test_mild_weights_pass_and_a_batch_is_a_sequence():
    runs = runs_of(0.4)
    assert assert_honest(runs, 0.0) >= RUNS - 2
    assert runs[-1].log_value == runs.log_value[-1]
    assert len(runs[runs.status == "ok"]) == runs.warnings.count(())
    assert repr(runs[1]) in repr(runs)
    pooled = Estimate.pool(runs)
    assert (pooled.replicas, pooled.status) == (16 * RUNS, "ok")
    assert_agrees(pooled, 0.0, resolves=0.03)
    mean, error = pooled.details.mean, pooled.details.error
    assert abs(mean["gain"] - 0.4**2) < 3.9 * error["gain"] < 0.01  # False-alarm rate 1e-4.
    assert abs(mean["signs"][0] - scipy.stats.norm.cdf(0.4)) < 3.9 * error["signs"][0] < 0.02
    table = pooled.table()
    assert [row["step"] for row in table] == [1, 2, 3, 4, 5, 6]
    assert table[1]["effective"] == pytest.approx(16 * RUNS * 128 / math.exp(2 * 0.4**2), rel=0.02)
    assert (table[0]["resamplings"], table[-1]["resamplings"]) == (0, 0)
    assert sum(row["resamplings"] for row in table) > 0.5
    with pytest.raises(TypeError, match="one estimate"):
        pooled[0]


def test_weights_that_drift_apart_are_flagged_and_resampling_mends_them():
    never = runs_of(0.95, below=0.0)
    assert assert_honest(never, 0.0) <= 3
    assert told(never, "resample_below=0.5") > 0.9
    assert assert_honest(runs_of(0.95), 0.0) >= RUNS - 4


def test_a_heavy_step_is_seen_though_resampling_levels_its_weights():
    runs = runs_of([0.1, 0.1, 2.6, 0.1, 0.1, 0.1])
    assert assert_honest(runs, 0.0) <= 3
    assert told(runs, "Step 3 alone") > 0.8


def test_resampling_is_blamed_where_later_weights_undo_earlier_ones():
    spreads = [1.3] * 5 + [0.1]
    resampled, never = (runs_of(spreads, undone=1.0, below=below) for below in (0.5, 0.0))
    assert told(resampled, "resample_below=None") > 0.9
    assert not any("more work" in warning for run in resampled for warning in run.warnings)
    assert assert_honest(never, 0.0) >= RUNS - 2
    assert np.max(never.rel_error) < np.min(resampled.rel_error) / 4


def peak(x):
    return -8 * jnp.sum((x - 1) ** 2)


def test_a_ladder_is_told_what_it_lacks():
    path = Tempering.from_gaussian(peak, 4)
    run = hastily(eqx.Partial(e.sequential_monte_carlo, 0, path, CrankNicolson(0.4)))
    fine = np.linspace(0, 1, 30) ** 3
    assert "more levels" in run(Ladder([0, 1.0])).warnings[0]
    assert "longer chains" in run(Ladder(fine, steps=0)).explain()
    good = run(Ladder(fine, steps=5))
    assert good.status == "ok"
    assert_agrees(good, 4 * (-8 / 17 - math.log(17) / 2), resolves=0.2)
    assert {"effective", "resamplings", "acceptance", "steps"} < good.table()[1].keys()
    assert decode(encode(good.on_host())).explain() == good.explain()


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (-3, {}, "`num_steps` is -3"),
        (2, {"resample_below": 128}, "a share from 0 to 1"),
        (2, {}, r"shape \(2,\).*sum over"),
    ],
)
def test_slips_in_a_sequential_model_are_named(steps, options, message):
    with pytest.raises(ValueError, match=message):
        e.sequential_importance(
            0, 0.0, lambda _, x, __: (x, jnp.ones(2)), steps, num_particles=4, **options
        )
