"""`Auto` and its steps against exact answers. Each agreement has a false-alarm rate of 1e-4."""

import dataclasses
import math

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

from rarejax.auto import AbstractFinder, Auto, Components, Settings
from rarejax.auto.plan import Plan
from rarejax.auto.stopping import StoppingRule
from rarejax.auto.tally import Tally
from rarejax.core import Estimate, Ladder, LimitState
from rarejax.kernels import CrankNicolson, Sweep
from rarejax.runner import Budget, gather
from rarejax.runner.journal import Journal, ResultsFile
from tests.stats import assert_agrees

tail = scipy.stats.norm.sf
TWO_PLANES = LimitState(lambda x: jnp.minimum(4 - x[0], 4.3 - x[1]), 3)
LOG_EXACT = math.log(tail(4) + tail(4.3))
LARGE = Settings(batch=2048)  # Fewer steps, each of which costs little more.


class Lesser(AbstractFinder):
    """Knows only the smaller of the two regions."""

    def find(self, key, evaluator, budget):
        return Components.at([[0, 4.3, 0]])


class Teachable(Lesser):
    def find_near(self, key, evaluator, budget, failures, known):
        return Components.at([failures.mean(axis=0)])


@pytest.mark.parametrize("log_margin", [-math.inf, 4, math.inf], ids=["last", "later", "all"])
def test_splitting_supplies_what_the_mixture_lacks_whichever_levels_are_weighed(
    log_margin, monkeypatch
):
    monkeypatch.setattr("rarejax.runner.splitting._LOG_FAR_ABOVE_CAP", log_margin)
    result = Auto(TWO_PLANES, Lesser(), LARGE).run(0, Budget(0.03))
    assert_agrees(result.estimate, LOG_EXACT, resolves=0.15)
    assert result.tally.remainder.value > 2 * result.tally.covered.value


def test_the_parts_can_be_run_alone():
    method, budget = Auto(TWO_PLANES, Lesser(), LARGE), Budget(0.03)
    plan = method.plan(jr.key(0), method.find(jr.key(1), budget), budget)
    covered = gather(method.covered(jr.key(2), plan, budget), budget)
    remainder = gather(method.remainder(jr.key(3), plan, budget), budget)
    assert_agrees(covered, math.log(tail(4.3)), resolves=0.15)
    assert_agrees(remainder, math.log(tail(4)), resolves=0.15)


def test_a_large_remainder_feeds_the_finder():
    result = Auto(TWO_PLANES, Teachable()).run(0, Budget(0.02))
    assert_agrees(result.estimate, LOG_EXACT, resolves=0.1)
    assert (result.plan.revision, len(result.plan.components)) == (0, 2)


def stored_run(method, path):
    file = ResultsFile(path)
    with Budget(0.02, journal=Journal(file, {})) as budget:
        result = method.run(0, budget)
    file.close()
    return result


def test_one_heavy_population_calls_for_a_revision_and_many_do_not():
    def next_step(*values):
        remainder = Estimate.from_replicas(np.log(values))
        covered = Estimate.from_error(np.float64(0), 0.02, 10**5)
        tally = dataclasses.replace(
            Tally.empty(1, 3),
            covered=covered,
            remainder=remainder,
            batches=1,
            log_heaviest=remainder.log_largest,
        )
        plan = Plan(Components.at([[4, 0, 0]]), 0.0, Ladder([-math.inf, 0]), 0.0, -math.inf)
        rule = StoppingRule(plan, Settings(), 0.1)
        tried = dataclasses.replace(tally, revised_for=(tally.log_heaviest,))
        return rule.next_step(tally, may_revise=True), rule.next_step(tried, may_revise=True)

    assert next_step(8.0, *[1e-3] * 15) == ("revise", "remainder")
    assert "revise" not in next_step(*[0.5] * 16)


@pytest.mark.parametrize(("revisions", "status"), [(2, "ok"), (0, "unresolved")])
def test_a_ladder_that_ends_too_soon_is_lengthened_or_given_up_promptly(revisions, status):
    class Plane(AbstractFinder):
        def find(self, key, evaluator, budget):
            return Components.at([[8, 0, 0]])

    class Hasty(Auto):
        def pilot(self, key, fit, log_cap, budget):  # It ends at 1e-9, and the rate is 6e-16.
            masses = fit.components.log_masses + 18
            heavy = dataclasses.replace(fit.components, log_masses=masses)
            return super().pilot(key, dataclasses.replace(fit, components=heavy), log_cap, budget)

    event = LimitState(lambda x: 8 - x[0], 3)
    settings = dataclasses.replace(LARGE, revisions=revisions)
    result = Hasty(event, Plane(), settings).run(0, Budget(0.02, max_calls=10**7))
    assert (result.estimate.status, result.plan.revision) == (status, min(revisions, 1))
    assert result.estimate.calls < 5e6
    assert_agrees(result.tally.covered, math.log(tail(8)), resolves=0.1)


# No score leads to the wall, which holds most of the probability, and no finder knows of it.
WALL = LimitState(lambda x: jnp.where(x[1] > 5.5, -1.0, 6 - x[0]), 3)


class Unaware(Teachable):
    def find(self, key, evaluator, budget):
        return Components.at([[6, 0, 0]])

    def find_near(self, key, evaluator, budget, failures, known):
        return Components.at(failures[np.argsort(np.sum(failures**2, axis=1))[:4]])


def test_raised_noise_finds_what_the_finder_and_the_score_both_miss(tmp_path):
    class Deaf(Auto):
        def tune(self, *args):
            fit = super().tune(*args)
            kept = np.flatnonzero(
                np.sum(fit.components.shifts * (fit.components.indices == 0), 1) > 4
            )
            return dataclasses.replace(fit, components=fit.components.select(kept))

    def run(kind, failures, name):
        return stored_run(
            kind(WALL, Unaware(), Settings(raised_failures=failures)), tmp_path / name
        )

    fooled = run(Auto, 0, "fooled").estimate
    assert (fooled.status, fooled.value < tail(5.5) / 10) == ("ok", True)
    result, again = run(Auto, 1024, "checked"), run(Auto, 1024, "checked")
    assert_agrees(result.estimate, math.log(tail(5.5) + tail(6)), resolves=0.1)
    assert (result.estimate.status, result.plan.revision) == ("ok", 1)
    assert again.estimate.calls == result.estimate.calls
    assert [run(Deaf, 1024, "deaf").estimate.status for _ in range(2)] == ["unresolved"] * 2


def test_a_wide_mixture_does_not_seem_to_cover_all_of_raised_noise():
    wall, axes = LimitState(WALL.function, 200), np.eye(2, 200)

    class Knowing(AbstractFinder):
        def find(self, key, evaluator, budget):
            return Components.at(6 * axes[:1])

        def find_near(self, key, evaluator, budget, failures, known):
            return Components.at(5.5 * axes[1:][: int(np.any(failures[:, 1] > 5.5))])

    wide = Components.at(6 * axes[:1]).replace(across=1.1)
    plan = Plan(
        wide, math.log(200 * tail(6)), Ladder([-math.inf, 0]), wide.log_masses[0], -math.inf
    )
    (missed,) = Auto(wall, Knowing(), Settings(raised_failures=512)).check(0, plan, Budget(0.1))
    assert tail(5.5) / 2 < math.exp(missed.log_least) < tail(5.5)


def test_a_limit_that_comes_before_the_check_is_an_objection():
    class CutShort(Auto):
        def check(self, key, plan, budget):
            budget.max_calls = budget.calls
            return super().check(key, plan, budget)

    method = CutShort(TWO_PLANES, Teachable(), Settings(raised_failures=1024))
    estimate = method.run(0, Budget(0.1)).estimate
    assert (estimate.rel_error <= 0.1, estimate.status) == (True, "max_calls")


def test_a_key_repeats_on_one_object():
    method = Auto(TWO_PLANES, Teachable(), Settings(raised_failures=256))
    first, second = (method.run(0, Budget(0.05)).estimate for _ in range(2))
    assert (first.log_value, first.calls) == (second.log_value, second.calls)


def test_a_retired_setting_is_accepted_with_a_warning():
    with pytest.warns(DeprecationWarning, match="`leads` has no effect"):
        assert Settings(leads=8).leads == 8


def test_a_draw_that_contradicts_splitting_is_not_ignored():
    """No score leads to the wall, and the cap leaves all of it to splitting, which dies out."""
    wall = LimitState(lambda x: jnp.where(x[1] > 5.5, -1.0, jnp.minimum(7 - x[0], 9)), 3)

    class Both(AbstractFinder):
        def find(self, key, evaluator, budget):
            return Components.at([[7, 0, 0], [0, 5.5, 0]])

    class LowCap(Auto):
        def cap(self, fit):
            return math.log(3000 * tail(7))

    estimate = LowCap(wall, Both(), Settings(tuning_steps=0)).run(0, Budget(0.1, 10**6)).estimate
    assert estimate.value < tail(5.5) / 10
    assert estimate.status == "unresolved"


def test_no_plan_depends_on_the_clock(monkeypatch):
    first = Auto(TWO_PLANES, Teachable()).run(0, Budget(0.05)).estimate
    monkeypatch.setattr(Budget, "seconds", 99.0)
    late = Auto(TWO_PLANES, Teachable()).run(0, Budget(0.05, max_seconds=100)).estimate
    assert (late.log_value, late.calls) == (first.log_value, first.calls)


def test_no_result_depends_on_the_workers(monkeypatch):
    def run(workers):
        monkeypatch.setattr("rarejax.runner.devices.workers", lambda: workers)
        estimate = Auto(TWO_PLANES, Lesser()).run(0, Budget(0.1)).estimate
        return estimate.log_value, estimate.calls

    assert run(1) == run(3)


def test_a_run_that_will_not_finish_says_so(monkeypatch, caplog):
    ticks = iter(np.arange(10**6))
    monkeypatch.setattr("rarejax.runner.hosts.clock", lambda: float(next(ticks)))
    budget = Budget(1e-4, max_seconds=1000)
    estimate = Auto(TWO_PLANES, Teachable()).run(0, budget).estimate
    assert (estimate.status, caplog.text.count("needs about")) == ("max_seconds", 1)
    assert budget.expected_seconds == pytest.approx(
        1000 * (estimate.rel_error / 1e-4) ** 2, rel=0.6
    )


def test_unsound_parts_are_refused():
    with pytest.raises(ValueError, match="reversible"):
        Auto(TWO_PLANES, Lesser(), kernel=Sweep(CrankNicolson())).run(0, Budget(0.1))
    with pytest.raises(ValueError, match="power of two"):
        Settings(batch=100)
