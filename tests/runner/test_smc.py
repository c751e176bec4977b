import jax.random as jr
import numpy as np
import pytest
import scipy.stats

from rarejax.core import Estimate, NormalNoise
from rarejax.runner import Budget, tune_levels
from rarejax.runner.descent import HostTest
from rarejax.runner.encoding import decode, encode
from rarejax.runner.smc import Model, Populations, smc
from tests.stats import assert_agrees

norm = scipy.stats.norm


def run(test, budget, wanted=(1.0,)):
    with budget:
        return smc(jr.key(0), Model(NormalNoise(2), test, 2048, 2048), budget, wanted)[0]


def slab(x):
    return (x[:, 0] > 3.5) & (x[:, 0] < 4.2)


def test_one_descent_gives_several_levels_of_sets_that_are_not_nested():
    for level, estimate in zip((1.3, 1), run(HostTest(slab), Budget(0.03), (1.3, 1)), strict=True):
        assert_agrees(estimate, np.log(norm.sf(3.5 / level) - norm.sf(4.2 / level)), resolves=0.15)
        assert estimate.status == "ok"


def test_a_host_test_and_a_compiled_one_agree_and_every_call_counts_towards_the_limit():
    counts = []
    counted = HostTest(lambda x: counts.append(len(x)) or slab(x))
    hosted, compiled = (run(test, Budget(0.001, 100_000))[0] for test in (counted, slab))
    assert hosted.log_value == compiled.log_value > -np.inf
    assert hosted.calls == sum(counts) <= 100_000
    assert "max_calls" in " ".join(hosted.warnings)


def test_where_nothing_fails_it_gives_up_and_asks_for_more_work_only_if_that_was_lacking():
    never = HostTest(lambda x: x[:, 0] > np.inf)
    (estimate,) = run(never, Budget(0.1))
    assert estimate.status == "no_events"
    assert estimate.calls < 200_000
    for stored in (estimate, decode(encode(estimate)), Estimate.pool([estimate, estimate])):
        assert "no failure in about 1024 draws" in stored.warnings[0]
        assert "more work" not in stored.warnings[0]
    assert "Allow more work" in run(never, Budget(0.1, 5000))[0].warnings[0]


class Bounded(NormalNoise):
    def seen(self, states, level):
        return level * states.clip(-1, 1)


def test_it_says_where_the_failures_vanished():
    with Budget(0.1) as budget:
        model = Model(Bounded(2), HostTest(lambda x: x[:, 0] > 2), 2048, 2048)
        (estimate,), _ = smc(jr.key(0), model, budget)
    assert "none of them survived" in estimate.warnings[0]


def test_growing_keeps_the_mean_and_the_two_lengths():
    rows, long = np.random.default_rng(0).normal(size=(32, 1, 4)), np.arange(32) // 4 % 2 == 1
    before = Populations(rows, long, None, 8, 128, 1)
    after = before.grown(larger=True)
    assert (len(after.rows), after.long.sum(), after.particles) == (8, 4, 512)
    assert after.estimates()[0].log_value == pytest.approx(before.estimates()[0].log_value)


@pytest.mark.hasty
def test_a_pilot_aims_at_its_survival_and_says_when_it_cannot():
    ladder = tune_levels(0, lambda x: x[:, 0] > 6, NormalNoise(2))
    etas = np.asarray(ladder.etas)[1 : int(ladder.size)]
    ratios = norm.sf(6 * etas[1:]) / norm.sf(6 * etas[:-1])
    assert etas[-1] == 1
    assert 0.005 < norm.sf(6 * etas[0]) < 0.08
    assert 0.2 < np.median(ratios) < 0.45
    with pytest.raises(ValueError, match="did not reach"):
        tune_levels(0, lambda x: x[:, 0] > np.inf, NormalNoise(2))
