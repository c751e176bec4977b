"""Comparisons, targets, iteration limits, undetected errors and outer codes, against exact answers.

Each agreement has a false-alarm rate of 1e-4.
"""

import json
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats

from rarejax import Estimate, coding, plots
from rarejax.coding.codes.lifting import lift
from rarejax.coding.decoding.base import seed_from
from rarejax.coding.design.curve import Curve, Line, Point, Window
from rarejax.coding.design.ratio import paired_ratio
from rarejax.coding.failure import _margin
from rarejax.coding.host_failure import host_test
from rarejax.coding.joint import JointFailure, joint_losses, named_losses
from rarejax.coding.problem import Problem
from rarejax.coding.results.comparison import load_comparisons
from rarejax.coding.results.parts import minor_part
from tests.accelerator import assert_lowers, forced
from tests.stats import FALSE_ALARM, assert_agrees
from tests.work import Killed, Meter

# Three repetition codes side by side.
LENGTHS = np.array([3, 3, 4])
CODE = coding.Code(
    scipy.linalg.block_diag(*(np.eye(n - 1, n) + np.eye(n - 1, n, 1) for n in LENGTHS))
)
GROUPS = np.repeat(np.eye(3), LENGTHS, axis=0)
QUANTILE = scipy.stats.norm.isf(FALSE_ALARM / 2)


def _summed(weights, offsets, llr):
    noisy = jnp.ptp(llr) > 0  # `CustomDecoder` requires that a clean frame is decoded.
    return (weights * llr) @ GROUPS @ GROUPS.T + noisy * offsets


def summing(first=1.0, offset=0.0):
    """Each code's first LLR has this weight, and its first two bits lean apart by the offset.

    So a code fails if its sum is under the offset, and undetected if it is under minus the offset.
    """
    weights, offsets = np.ones(10), np.zeros(10)
    weights[[0, 3, 6]], offsets[[0, 3, 6]], offsets[[1, 4, 7]] = first, -offset, offset
    function = eqx.Partial(_summed, jnp.asarray(weights), jnp.asarray(offsets))
    return {"decoder": coding.CustomDecoder(CODE, function, name="sum"), "send": "zero"}


def each_code(sigma, first=1.0, under=0.0):
    mean, deviation = LENGTHS - 1 + first, np.sqrt(LENGTHS - 1 + first**2)
    return scipy.stats.norm.sf((mean - under * sigma**2 / 2) / (sigma * deviation))


def log_exact(sigma, first=1.0, under=0.0):
    return math.log(-np.expm1(np.log1p(-each_code(sigma, first, under)).sum()))


def assert_ratio(found, log_ratio, resolves):
    assert abs(math.log(found.ratio) - log_ratio) <= QUANTILE * found.ratio_rel_error < resolves
    assert found.status == "ok"


def test_a_paired_ratio_is_exact_and_resumes(tmp_path, monkeypatch):
    options = {"sigma": 0.28, "versus": summing(0.75), "rel_error": 0.035, **summing()}
    found = coding.compare(0, CODE, **options)
    assert_ratio(found, log_exact(0.28, 0.75) - log_exact(0.28), resolves=0.15)
    assert_agrees(found.second.fer, log_exact(0.28, 0.75), resolves=0.2)
    assert found.paired
    assert found.explanation["only_second_patterns"][0]["bits"] in ([0, 1, 2], [3, 4, 5])

    meter, out = Meter(monkeypatch), tmp_path / "r"
    meter.checkpoints_left = 30
    with pytest.raises(Killed):
        coding.compare(0, CODE, **options, out=out)
    meter.checkpoints_left = math.inf
    assert coding.compare(0, CODE, **options, out=out).ratio == found.ratio
    meter.calls = 0
    again = coding.compare(0, CODE, **options, out=out)
    assert (meter.calls, again.frames) == (0, found.frames)
    assert json.dumps(load_comparisons(out)[0].to_dict()) == json.dumps(again.to_dict())


def test_a_decoder_against_itself_gives_exactly_1_and_a_bound():
    found = coding.compare(0, CODE, sigma=0.28, versus={}, **summing())
    assert (found.ratio, found.status) == (1, "ok")
    assert 0.85 < found.ratio_interval[0] < 1 < found.ratio_interval[1] < 1.15


@pytest.mark.parametrize(
    ("versus", "second", "reason"),
    [(summing(offset=12), (0.55, 1, 12), "ten times"), ({"sigma": 0.6}, (0.6,), "channels differ")],
)
def test_separate_runs_are_chosen_and_explained(versus, second, reason):
    found = coding.compare(0, CODE, sigma=0.55, versus=versus, rel_error=0.04, **summing())
    assert_ratio(found, log_exact(*second) - log_exact(0.55), resolves=0.17)
    assert not found.paired
    assert reason in found.explanation["unpaired_reason"]


def test_the_error_of_a_paired_ratio_is_that_of_the_delta_method():
    rng = np.random.default_rng(0)
    weights, failed = rng.lognormal(size=5000), rng.random(5000)
    first, second = failed < 0.6, (failed > 0.05) & (failed < 0.5 + 0.1 * weights)
    with np.errstate(divide="ignore"):
        losses = np.log(joint_losses([first, second], [np.zeros((5000, 2))] * 2) * weights[:, None])
        ratio = paired_ratio(
            Estimate.from_replicas(np.log(weights * (first | second)), log_losses=losses)
        )
    a, b = weights * first, weights * second
    assert ratio.log_value == pytest.approx(math.log(b.sum() / a.sum()))
    assert ratio.rel_error == pytest.approx(scipy.stats.sem(b / b.mean() - a / a.mean()))


def ebn0_db_of(target, first=1.0):
    def excess(ebn0_db):
        return log_exact(coding.sigma_from_db(ebn0_db, CODE.rate), first) - math.log(target)

    return scipy.optimize.brentq(excess, 0, 20)


@pytest.mark.parametrize("target", [1e-2, 1e-12])
def test_the_ebn0_of_a_target_is_exact_and_resumes(target, tmp_path, monkeypatch):
    options = {"target_fer": target, "rel_error": 0.04, "out": tmp_path / "r", **summing()}
    line, meter = coding.error_rate(0, CODE, **options).to_dict(), Meter(monkeypatch)
    band = QUANTILE * line["ebn0_db_error"]
    assert abs(line["ebn0_db"] - ebn0_db_of(target)) < band < 0.2 / (2.3 * line["decades_per_db"])
    assert (line["fer"], line["status"]) == (pytest.approx(target), "ok")
    assert (coding.error_rate(0, CODE, **options).ebn0_db, meter.calls) == (line["ebn0_db"], 0)


def test_the_gap_between_close_curves_comes_from_a_paired_run():
    found = coding.compare(
        0, CODE, target_fer=1e-3, versus=summing(0.5), method="direct", rel_error=0.025, **summing()
    )
    gap = ebn0_db_of(1e-3, 0.5) - ebn0_db_of(1e-3)
    assert abs(found.gap_db - gap) < QUANTILE * found.gap_db_error < gap
    assert found.paired


def _with_a_floor(llr):
    """One frame in a hundred fails, whatever the noise."""
    coin = jax.lax.bitcast_convert_type(jnp.sum(llr), jnp.uint32) % 101 == 1
    return jnp.where(coin, -1, llr @ GROUPS @ GROUPS.T)


@pytest.mark.parametrize(("target", "status"), [(1e-6, "not_reached"), (0.011, "too_flat")])
def test_a_curve_that_levels_off_gives_no_ebn0(target, status):
    decoder = coding.CustomDecoder(CODE, _with_a_floor)
    found = coding.error_rate(
        0, CODE, target_fer=target, decoder=decoder, send="zero", method="direct"
    )
    assert (found.ebn0_db, found.status, found.ebn0_db_interval[1]) == (None, status, math.inf)


@pytest.mark.parametrize(
    ("log_rate", "fades"),
    [
        (lambda x: scipy.stats.norm.logsf(30 * (10 ** (x / 20) - 1.1)), False),  # A long code.
        (lambda x: np.logaddexp(scipy.stats.norm.logsf(9 * x - 9), -11 - 4 * x), False),  # A floor.
        (lambda x: -3 * np.log1p(10 ** (x / 10)), True),
    ],
)
def test_the_secant_method_finds_the_place_and_slope_of_other_shapes(log_rate, fades):
    curve = Curve(lambda level: Point(level, float(log_rate(level)), 0.05), [], fades)
    near, below = curve.seek(Window(-20.5, -20, -19.5)), curve.seek(Window(-23.2, -22, -21.3))
    line, level = Line(near, below, fades), scipy.optimize.brentq(lambda x: log_rate(x) + 20, 0, 40)
    slope = (log_rate(level) - log_rate(level + 1e-4)) / 1e-4
    assert line.slope_at(-20) == pytest.approx(slope, rel=0.1)
    assert line.level_of(-20) == pytest.approx(level, abs=0.05 / slope)
    assert len(curve.points) < 10


@pytest.mark.hasty
def test_shared_decodes_are_those_of_each_limit():
    code, limits = coding.load_code("hamming:7"), (1, 2, 6)
    decoder = coding.BeliefPropagation(code, "min-sum", iterations=6)
    event = coding.DecodingFailure(code, decoder, coding.AWGN(0.8)).telling_undetected()
    joint = JointFailure([event.limited(limit) for limit in limits], nested=True)

    @jax.jit
    def both(noise):
        return jax.vmap(joint)(noise), jax.vmap(
            lambda x: decoder.history(event.llr(x), seed_from(x))
        )(noise)

    outcomes, history = jax.device_get(both(jr.normal(jr.key(0), (512, 7))))
    for limit, side in zip(limits, named_losses(np.exp(outcomes.log_losses.T))[0], strict=True):
        errors = history.bits[:, limit - 1].sum(axis=1)
        assert side.bit_errors == pytest.approx(errors / 7)
        assert np.array_equal(side.undetected, (errors > 0) & history.valid[:, limit - 1])
        assert np.array_equal(side.failed, errors > 0)


def _flipping(llr):
    """Hard decisions, in which each iteration mends one wrong bit of the zero word, up to four."""
    wrong = np.sum(llr < 0, axis=1)
    return np.where((wrong <= 4)[:, None] | (llr > 0), 1.0, -1.0), np.clip(wrong, 1, 4)


LONG = coding.Code(np.eye(23, 24) + np.eye(23, 24, 1))
ON_HOST = {"decoder": coding.CustomDecoder(LONG, _flipping, on_host=True), "send": "zero"}


def test_each_limit_of_a_hard_decoder_on_the_host_gives_a_binomial_tail():
    lines = list(
        coding.error_rates(
            0, LONG, crossover=0.035, iterations=[4, 1, 2], rel_error=0.035, **ON_HOST
        )
    )
    assert [line.to_dict()["iterations"] for line in lines] == [1, 2, 4]
    assert [line.explanation.get("shared_limits") for line in lines] == [[1, 2], [1, 2], None]
    for line, limit in zip(lines, (1, 2, 4), strict=True):
        assert_agrees(line.fer, scipy.stats.binom.logsf(limit, 24, 0.035), resolves=0.18)
        assert (line.method, line.status) == ("smc", "ok")


def test_a_hard_decoder_on_the_host_is_compared_under_an_outer_code():
    options = {"crossover": 0.03, "outer_t": 4, "rel_error": 0.03, "versus": {"info_bits": 22}}
    found = coding.compare(0, LONG, **options, **ON_HOST)
    first, second = scipy.stats.binom.logsf(4, [24, 22], 0.03)
    assert_ratio(found, second - first, resolves=0.13)
    assert (found.paired, found.first.method) == (True, "smc")


def test_the_host_and_the_device_judge_alike():
    def rounded(llr):
        return np.where(np.abs(llr) < 1, llr, llr @ GROUPS @ GROUPS.T), 1 + (llr[:, 0] > 3)

    decoder = coding.CustomDecoder(CODE, rounded, on_host=True, iterations=2)
    sides = [
        coding.DecodingFailure(CODE, decoder, coding.AWGN(1.2), send="random", **options)
        for options in ({"outer_t": 1}, {"event": "undetected", "info_bits": 6})
    ]
    joint = JointFailure([sides[0].telling_undetected().limited(1), sides[1].telling_undetected()])
    noise = jr.normal(jr.key(0), (512, joint.dim))
    outcomes, llr, words = jax.device_get(
        jax.jit(jax.vmap(lambda x: (joint(x), joint.llr(x), joint.word(x))))(noise)
    )
    verdicts = host_test(Problem(CODE, joint)).function((llr, np.zeros_like(words), words))
    assert verdicts.losses == pytest.approx(np.exp(outcomes.log_losses))
    assert np.array_equal(verdicts.failed, outcomes.failed)
    assert np.all(verdicts.losses[:, :6].any(axis=0))


def test_under_an_outer_code_the_score_follows_the_first_bit_that_it_could_not_mend():
    decoder = coding.CustomDecoder(CODE, lambda llr: llr)
    event = coding.DecodingFailure(CODE, decoder, coding.AWGN(1.2), outer_t=3)
    noise = jr.normal(jr.key(0), (1024, 10))
    outcomes, fourth = jax.jit(jax.vmap(event))(noise), np.sort(noise)[:, 3]
    assert np.array_equal(outcomes.failed, fourth < -1 / 1.2)
    assert scipy.stats.spearmanr(outcomes.score, -fourth).statistic > 0.99


def test_the_margin_of_a_long_code_is_nearly_always_that_of_sorting():
    llr = np.random.default_rng(0).exponential(1000, (64, 5003)).astype(np.float32)
    ratios = jax.vmap(lambda x: _margin(x, 3))(llr) / np.sort(llr)[:, 3]
    assert np.min(ratios) > 0.998
    assert np.mean(ratios < 1.002) > 0.9


@pytest.mark.parametrize("sigma", [0.7, 0.28])
def test_every_line_has_the_undetected_rate(sigma):
    found = coding.error_rate(0, CODE, sigma=sigma, rel_error=0.03, **summing(offset=0.5))
    assert_agrees(found.undetected_fer, log_exact(sigma, under=-0.5), resolves=0.18)


def test_undetected_errors_that_a_run_hardly_sees_are_bounded_and_can_be_aimed_at():
    options, log_rate = {"sigma": 0.25, **summing(offset=24.0)}, log_exact(0.25, under=-24)
    usual = coding.error_rate(0, CODE, **options).to_dict()
    assert math.exp(log_rate) < usual["undetected_fer_interval"][1] < 0.3 * usual["fer"]
    aimed = coding.error_rate(0, CODE, event="undetected", rel_error=0.035, **options)
    assert_agrees(aimed.undetected_fer, log_rate, resolves=0.18)


def test_a_part_that_was_not_seen_has_a_bound():
    """A count gives the rule of three. Weights can vouch only for the margin of their interval."""
    failed, never = np.where(np.arange(10_000) < 100, 0, -np.inf), np.full((10_000, 1), -np.inf)
    for binary in (True, False):
        whole = Estimate.from_replicas(failed, log_losses=never, binary=binary).on_host()
        bound = 3e-4 if binary else whole.interval()[1] - whole.value
        assert minor_part(whole, whole.losses[0]).interval() == pytest.approx((0, bound), rel=0.01)


def test_the_shares_of_patterns_are_exact_and_resume(tmp_path, monkeypatch):
    options = {"sigma": 0.5, "rel_error": 0.02, "out": tmp_path / "p", **summing()}
    found, rates = coding.find_patterns(0, CODE, **options), each_code(0.5)
    for bits, share in zip(map(np.flatnonzero, GROUPS.T), rates / rates.sum(), strict=True):
        (own,) = (pattern for pattern in found if pattern.bits == tuple(bits))
        assert abs(own.share - share) < QUANTILE * own.share_error < 0.05
    meter = Meter(monkeypatch)
    assert (coding.find_patterns(0, CODE, **options), meter.calls) == (found, 0)


def test_a_pattern_depends_on_the_circulants_that_close_its_cycles():
    """Bits 0 and 7 are on a 4-cycle. Bit 14 hangs from it, and bits 1 and 16 share one check."""
    code = coding.Code(lift(np.array([[0, 0, 0], [0, 0, 3], [0, 2, 1]]), 7))
    patterns = [coding.Pattern((0, 7, 14), 0, share=0.75), coding.Pattern((1, 16), 4, share=0.25)]
    shares = coding.circulant_shares(code, patterns)
    blamed = {
        (x["block_row"], x["block_column"]): x["share"] for x in shares.circulants if x["share"]
    }
    assert blamed == dict.fromkeys([(0, 0), (0, 1), (1, 0), (1, 1)], 0.75 / 4)
    assert {x["block_column"]: x["share"] for x in shares.columns} == {0: 0.375, 1: 0.25, 2: 0.375}
    assert plots.base_matrix(shares).images[0].get_array()[1, 1] == 0.75 / 4


def test_a_joint_event_lowers_for_accelerators():
    code, channel = coding.load_code("hamming:7"), coding.AWGN(0.8)
    with forced():
        decoder = coding.BeliefPropagation(code, "min-sum", iterations=3)
        event = coding.DecodingFailure(code, decoder, channel, outer_t=1).telling_undetected()
        joint = JointFailure([event.limited(1), event.limited(3)], nested=True)
        assert_lowers(jax.vmap(joint), jnp.zeros((4, 7)))
