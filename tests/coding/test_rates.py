"""Error rates against exact answers. Each agreement has a false-alarm rate of 1e-4."""

import math
import os
import signal

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from rarejax import coding
from rarejax.coding.problem import Problem
from rarejax.estimators import direct
from rarejax.runner import devices
from rarejax.runner.budget import Budget
from tests.stats import assert_agrees

# Three repetition codes side by side, of lengths 3, 3 and 4. Their graphs have no cycles, so each
# fails exactly when the sum of its LLRs is negative.
LENGTHS = (3, 3, 4)
CODE = coding.Code(
    scipy.linalg.block_diag(*(np.eye(n - 1, n) + np.eye(n - 1, n, 1) for n in LENGTHS))
)
DECODER = {"iterations": 6, "llr_clip": 80}


def exact(sigma):
    wrong = scipy.stats.norm.sf(np.sqrt(LENGTHS) / sigma)
    return math.log(-np.expm1(np.log1p(-wrong).sum())), math.log(wrong @ LENGTHS / CODE.n)


def rate(seed=0, **options):
    return coding.error_rate(seed, CODE, **DECODER, **options)


@pytest.mark.parametrize(
    ("method", "sigma", "status"),
    [
        ("direct", 0.7, "ok"),
        ("lis", 0.5, "ok"),
        ("splitting", 0.55, "ok"),
        ("mixture", 0.2, "incomplete"),
        ("auto", 0.22, "ok"),
        ("sphere", 0.55, "incomplete"),
    ],
)
def test_each_method_gives_the_exact_rates(method, sigma, status):
    result = rate(sigma=sigma, method=method, rel_error=0.025)
    log_fer, log_ber = exact(sigma)
    assert_agrees(result.fer, log_fer, resolves=0.13)
    assert_agrees(result.ber, log_ber, resolves=0.13)
    assert result.status == status


def test_splitting_reaches_the_failures_of_a_decoder_that_never_stops_early():
    result = rate(sigma=0.55, method="splitting", early_stop=False, rel_error=0.025)
    assert_agrees(result.fer, exact(0.55)[0], resolves=0.13)
    assert result.fer.work > 7 * result.fer.calls  # Both decodings are charged.


def test_auto_gives_the_exact_rate_of_erasures():
    """The bits of a code that is wholly erased are decided by fair coins."""
    result, lengths = rate(erasure=1e-3, rel_error=0.025), np.array(LENGTHS)
    assert_agrees(result.fer, math.log(np.sum(1e-3**lengths * (1 - 0.5**lengths))), resolves=0.13)
    assert result.status == "ok"


def test_auto_counts_where_that_is_cheap_and_explains_the_floor():
    noisy, quiet = coding.error_rates(0, CODE, sigma=[0.8, 0.25], **DECODER)
    assert (noisy.method, quiet.method) == ("direct", "mixture+splitting")
    assert {pattern.bits for pattern in quiet.patterns[:2]} == {(0, 1, 2), (3, 4, 5)}
    assert quiet.patterns[0].distance == pytest.approx(3**0.5 / 0.25, rel=0.05)
    leading = quiet.explanation["classes"][0]
    assert (leading["a"], leading["b"], leading["count"]) == (3, 0, 2)
    assert np.all(quiet.failures["llr"][:, :6].reshape(-1, 2, 3).sum(axis=2).min(axis=1) < 0)


def assert_saved_failures_fail_again(result, tmp_path):
    coding.save_failures([result], tmp_path / "f.npz")
    llr = np.load(tmp_path / "f.npz")["llr"]
    sums = np.add.reduceat(llr, np.cumsum([0, *LENGTHS[:-1]]), axis=1)
    assert len(np.unique(llr, axis=0)) > 24
    assert np.all(sums.min(axis=1) < 0)
    assert np.mean(sums[:, :2].min(axis=1) < 0) > 0.5


def test_counted_failures_fail_again(tmp_path):
    assert_saved_failures_fail_again(rate(sigma=0.6, method="direct"), tmp_path)


def test_auto_keeps_its_probe_when_that_is_enough_or_frames_are_few():
    enough, few = rate(sigma=0.8), rate(sigma=0.55, max_frames=20_000)
    assert enough.fer.calls == enough.fer.replicas
    assert (few.fer.replicas, few.fer.calls, few.status) == (20_000, 20_000, "max_calls")
    assert few.fer.survivors > 0


def test_with_half_the_rate_withheld_the_total_is_still_right(tmp_path):
    result = rate(sigma=0.33, patterns=[[0, 1, 2], [6, 7, 8, 9]], search=False, rel_error=0.03)
    assert_agrees(result.fer, exact(0.33)[0], resolves=0.15)  # The mixture alone is off by 0.7.
    assert result.explanation["remainder_share"] > 0.4
    assert_saved_failures_fail_again(result, tmp_path)
    sums = result.failures["llr"][:, 3:6].sum(axis=1)
    assert 0.25 < np.mean(sums < 0) < 0.75  # Only the remainder has these.


def test_no_failures_give_a_bound_and_the_frame_limit_is_exact():
    result = rate(sigma=0.2, method="direct", max_frames=50_001)
    assert (result.fer.value, result.fer.calls, result.status) == (0, 50_001, "no_events")
    assert result.to_dict()["fer_interval"] == [0, pytest.approx(3 / 50_001, rel=0.01)]


def test_counts_do_not_depend_on_the_batch_and_a_sweep_compiles_once(monkeypatch):
    first = rate(sigma=0.7, method="direct", rel_error=0, max_frames=70_000)
    compiled = devices._compiled.cache_info().misses
    list(coding.error_rates(1, CODE, ebn0_db=[1, 2, 3], method="direct", **DECODER))
    assert devices._compiled.cache_info().misses == compiled
    monkeypatch.setattr(Problem, "batch", 4096)
    second = rate(sigma=0.7, method="direct", rel_error=0, max_frames=70_000)
    assert (first.fer.survivors, first.fer.work) == (second.fer.survivors, second.fer.work)


def test_ctrl_c_keeps_what_was_gathered(monkeypatch):
    monkeypatch.setattr(Budget, "show", lambda *_: os.kill(os.getpid(), signal.SIGINT))
    (result,) = coding.error_rates(
        0, CODE, sigma=[0.7, 0.6], method="direct", rel_error=1e-4, **DECODER
    )
    assert result.status == "interrupted"
    assert result.fer.survivors > 0


def test_stored_runs_tighten_pool_and_never_mix(tmp_path):
    out, options = tmp_path / "r", {"sigma": 0.6, "method": "direct"}
    loose = rate(**options, out=out)
    tight = rate(**options, rel_error=0.03, out=out)
    assert loose.fer.calls < tight.fer.calls
    assert tight.fer.survivors == rate(**options, rel_error=0.03).fer.survivors
    other = rate(1, **options, out=out)
    coding.error_rate(0, CODE, **options, iterations=6, llr_clip=30, out=out)
    pooled, apart = coding.pool_results(coding.load_results(out, out))
    assert pooled.fer.survivors == tight.fer.survivors + other.fer.survivors
    frames = [tight.fer.replicas, other.fer.replicas]
    for name in ("fer", "ber", "undetected_loss"):
        mean = np.average([getattr(run, name).value for run in (tight, other)], weights=frames)
        assert getattr(pooled, name).value == pytest.approx(mean, rel=1e-5)
    assert apart.settings["llr_clip"] == 30


def test_a_decoder_on_the_host_is_used():
    groups = np.repeat(np.eye(3), LENGTHS, axis=0)
    decoder = coding.CustomDecoder(CODE, lambda llr: llr @ groups @ groups.T, on_host=True)
    result = coding.error_rate(0, CODE, sigma=0.7, decoder=decoder, method="direct", rel_error=0.02)
    assert_agrees(result.fer, exact(0.7)[0], resolves=0.1)


def test_erased_and_unsent_bits_are_decided_by_fair_coins():
    """A repetition code of length 2 with one bit punctured and the other erased half the time.

    An erased frame is a toss-up, so a quarter of all frames fail.
    """
    code = coding.Code([[1, 1]], punctured=[1])
    result = coding.error_rate(
        0, code, erasure=0.5, info_bits=1, iterations=2, method="direct", rel_error=0.01
    )
    assert_agrees(result.fer, math.log(0.25), resolves=0.05)


@pytest.mark.parametrize(
    "options", [{}, {"rule": "min-sum", "bits": (3, 3), "step": 2.0, "schedule": "layered"}]
)
@pytest.mark.hasty
def test_the_zero_word_fails_as_often_as_random_ones(options):
    """Ties are common here. The false-alarm rate is 1e-4 for each of three channels."""
    code = coding.Code(coding.load_code("hamming:15").matrix, punctured=[3], shortened=[14])
    size = 20_000
    words, noise = coding.random_codewords(0, code, size), jr.normal(jr.key(1), (size, code.n))

    @jax.jit
    def failures(decoder, llr, words):  # Ties go to 0, as a careless decoder's do.
        history = jax.vmap(decoder.history)(
            llr * (1 - 2.0 * words), jnp.arange(size, dtype=jnp.uint32)
        )
        return jnp.sum(jnp.any((history.llr[:, -1] < 0) != words, axis=1))

    decoder = coding.BeliefPropagation(code, iterations=3, early_stop=False, **options)
    for channel in (coding.AWGN(0.6), coding.BinarySymmetric(0.03), coding.BinaryErasure(0.1)):
        event = coding.DecodingFailure(code, decoder, channel)
        counts = (
            int(failures(decoder, event.llr(noise), words)),
            int(direct(jr.key(2), event, size).survivors),
        )
        assert min(counts) > 1000
        assert scipy.stats.fisher_exact([counts, size - np.array(counts)]).pvalue > 1e-4


@pytest.mark.hasty
def test_a_product_decoders_rates_after_each_iteration_agree_between_methods():
    options = {"ebn0_db": 5, "decoder": "product", "iterations": 2, "rel_error": 0.02}
    counted, mixed = (
        coding.error_rate(0, "spc:3^2", method=m, **options) for m in ("direct", "mixture")
    )
    for a, b in zip(
        (counted.fer, *counted.fer.losses), (mixed.fer, *mixed.fer.losses), strict=True
    ):
        assert_agrees(b, a.log_value, resolves=0.18, reference_error=a.rel_error)
    assert len(mixed.to_dict()["ber_by_iteration"]) == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "exactly one of"),
        ({"sigma": 0}, "noise level"),
        ({"sigma": 1, "rel_error": 0}, "never reached"),
        ({"sigma": 1, "decoder": "map", "llr_clip": 10}, "no effect"),
        ({"sigma": 1, "info_bits": 11}, "the code has 10"),
        ({"sigma": 1, "patterns": [[10]]}, "from 0 to 9"),
    ],
)
def test_bad_settings_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        coding.error_rates(0, CODE, **options)
