"""Logical error rates against exact answers."""

import math

import numpy as np
import pymatching
import pytest
import scipy.stats
import sinter
import stim

from rarejax import Estimate, quantum
from rarejax.quantum import g_method, light_failures
from rarejax.quantum.problem import Problem
from rarejax.runner.fault_sets import KnownSets
from tests.quantum.models import chain, dem, enumerated
from tests.stats import assert_agrees

pytestmark = pytest.mark.usefixtures("in_this_process")
report = quantum.logical_rate_report


def matching(model):
    return pymatching.Matching.from_detector_error_model(model).decode_batch


def check(result, exact, resolves=0.45):
    assert_agrees(result.rate, math.log(exact), resolves=resolves)
    assert result.rate.status == "ok"


def test_a_repetition_code_and_why_it_fails():
    """Harmless faults and a coin are counted, but never blamed. One more discards the shot."""
    idle = "\n".join(f"error(0.1) D{i}" for i in (4, 5, 6))
    model = dem(chain([0.01] * 5), idle, "error(0.5) D7", "error(0.01) D8")
    result = report(0, model, rel_error=0.07, postselect=[8])
    check(result, scipy.stats.binom.sf(2, 5, 0.01))
    assert result.method == "smc"
    why = result.explanation
    shares = {row["faults"]: row["share"] for row in why["fault_counts"]}
    assert [shares[3], shares[4]] == pytest.approx([0.729 / 2, 0.972 / 2], abs=0.15)
    assert len(why["lightest_failure"]) == 3
    assert [row["share"] for row in why["locations"]] == pytest.approx([0.2] * 5, abs=0.1)
    assert result.to_dict()["discard_rate"] == pytest.approx(0.01, abs=0.003)


def test_counting_leaves_out_shots_with_too_few_faults_to_fail():
    result = report(0, dem(chain([2e-9] * 5)), rel_error=0.01)
    check(result, scipy.stats.binom.sf(2, 5, 2e-9), resolves=0.05)
    assert result.method == "direct"


@pytest.mark.parametrize(
    ("weak", "exact", "lightest"),
    [("error(1e-9) L1", 1e-9, 1), (chain([2e-4] * 5, 10, 1), 10 * 2e-4**3, 3)],
)
def test_a_weak_spot_that_the_descent_never_meets_is_added(weak, exact, lightest):
    """The rest of the rate is common at 60 times the noise, and the weak spot is not."""
    result, rest = report(0, dem(chain([3e-3] * 9), weak)), scipy.stats.binom.sf(4, 9, 3e-3)
    check(result, exact + rest, resolves=0.4)
    assert result.explanation["listed_share"] == pytest.approx(exact / (exact + rest), abs=0.15)
    assert len(result.explanation["lightest_failure"]) == lightest


def test_overlapping_sets_are_counted_once():
    chances, rng = np.array([0.2, 0.3, 0.5, 0.1]), np.random.default_rng(0)
    known = KnownSets(np.array([[0, 1], [1, 2], [3, -1]]), chances)
    logs = known.sample(rng, lambda rows: np.ones(len(rows), bool), 20_000)[1]
    union = 1 - 0.9 * (1 - 0.3 * (1 - 0.8 * 0.5))
    assert_agrees(Estimate.from_replicas(logs), math.log(union), resolves=0.02)


def test_chains_that_never_reach_the_failures_that_matter_are_not_ok(monkeypatch):
    """Each link of a weak code has many variants, far more than the search lists."""
    monkeypatch.setattr(light_failures, "_MOST_NEIGHBOURS", 600)
    monkeypatch.setattr(light_failures, "_MOST_PAIRS", 0)
    links = chain([2e-7] * 3, 10, 1).splitlines()
    variants = [f"{link} ^ D{20 + i}" for link in links for i in range(20)]
    idle = [f"error(1e-3) D{20 + i}" for i in range(20)]
    result = report(0, dem(chain([3e-3] * 9), *links, *variants, *idle), rel_error=0.3)
    assert result.rate.interval()[1] < 3 * (21 * 2e-7) ** 2 + scipy.stats.binom.sf(4, 9, 3e-3)
    assert result.rate.status == "poor_mixing"
    assert "never reached failures of 2 faults" in result.rate.warnings[0]


def test_some_detectors_are_post_selected_among_coins_and_likely_errors():
    model = dem(chain([0.06] * 5), "error(0.05) D0 ^ D4\nerror(0.5) D5\nerror(0.9) D6 L0")
    exact, kept = enumerated(model, matching(model), [4, 5])
    result = report(0, model, postselect=[4, 5])
    check(result, exact)
    assert_agrees(result.kept, math.log(kept), resolves=0.05)


class Moody(sinter.Decoder, sinter.CompiledDecoder):
    """Gives up at random on a lit detector, and asks for a discard when the other is lit."""

    def compile_decoder_for_dem(self, *, dem):
        compiled = Moody()
        compiled.rng = np.random.default_rng()
        return compiled

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        lit = bit_packed_detection_event_data[:, 0]
        return np.stack([lit & (self.rng.random(len(lit)) > 0.25), lit & 2], axis=1)


def test_a_random_decoder_that_discards():
    """Its own noise has no seed, so this fails by chance once in 5,000 runs."""
    result = report(0, dem("error(1e-3) D0 L0\nerror(0.1) D1"), Moody())
    check(result, 0.25e-3)
    assert_agrees(result.kept, math.log(0.9), resolves=0.02)


@pytest.mark.parametrize("most_pairs", [0, 1000])
def test_the_g_method_sums_every_size(most_pairs, monkeypatch):
    """Errors are likely enough that sets of many sizes count. One is more likely than not."""
    monkeypatch.setattr(g_method, "_MOST_PAIRS", most_pairs)
    more = "error(0.1) D0 D2 D4\nerror(0.2) D4\nerror(0.7) D1 D4 L1\nerror(0.3) D1 D5 L1"
    model = dem(chain([0.05, 0.1, 0.02, 0.1, 0.05]), more, "error(0.2) D5 D4\nerror(1e-3) L0")
    exact, kept = enumerated(model, postselect=range(6))
    table = g_method.Completions(Problem.of(model, "perfectionist").model)
    for wrong, truth in ((True, exact * kept), (False, kept)):
        values = np.full(100_000, np.exp(table.smallest(wrong)[1]).sum())
        for walks, _, logs in table.walk(np.random.default_rng(0), len(values), wrong):
            np.add.at(values, walks, np.exp(logs))
        with np.errstate(divide="ignore"):
            estimate = Estimate.from_replicas(np.log(values))
        assert_agrees(estimate, math.log(truth), resolves=0.06)


def test_post_selection_on_everything_where_almost_nothing_is_kept():
    idle = "\n".join(f"error(0.25) D{i}" for i in range(6, 86))
    result = report(0, dem(chain([1e-4] * 7), idle), postselect="all")
    check(result, (1e-4 / (1 - 1e-4)) ** 7, resolves=0.1)
    assert result.method == "g-method"
    assert result.kept.value == pytest.approx(0.75**80 * (1 - 1e-4) ** 7, rel=1e-6)


def test_a_floor_does_not_pass_for_a_logical_error_that_no_walk_completes():
    result = report(
        0, dem(chain([0.01] * 70), "error(1e-200) L0"), postselect="all", max_shots=10**5
    )
    assert result.rate.status == "incomplete"


def test_erasures_invent_no_unheralded_flip():
    """stim's approximate model would give 2.5e-5 here."""
    text = "HERALDED_ERASE(0.01) 0\nDETECTOR rec[-1]\nX_ERROR(1e-12) 0\nM 0"
    result = report(0, stim.Circuit(f"{text}\nOBSERVABLE_INCLUDE(0) rec[-1]"), postselect="all")
    check(result, 1e-12, resolves=1e-3)
    assert result.to_dict()["discard_rate"] == pytest.approx(0.01)
    assert result.explanation["channels"] == [{"channel": "X_ERROR(1e-12)", "share": 1}]


def test_a_fault_is_shared_among_the_places_that_can_cause_it():
    channels = "DEPOLARIZE1(3e-6) 0\nPAULI_CHANNEL_2(0,0,0,5e-6,0,0,0,0,0,0,0,1e-6,0,0,0) 0 1"
    text = f"{channels}\nM(3e-6) 0\nOBSERVABLE_INCLUDE(0) rec[-1]\nM(0.1) 1\nDETECTOR rec[-1]"
    rows = report(0, stim.Circuit(text), postselect="all").explanation["locations"]
    assert [row["share"] for row in rows] == pytest.approx([0.5, 0.3, 0.2], abs=1e-3)
    assert rows[1]["location"] == "M(3e-06) on 0, instruction 3"


def test_a_limit_ends_the_run_and_says_so():
    rate = quantum.logical_error_rate(0, dem(chain([1e-3] * 5)), max_shots=1000)
    assert rate.calls <= 1000
    assert "max_calls" in " ".join(rate.warnings)
