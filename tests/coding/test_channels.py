"""Channels against closed forms and symbol-level simulation, and error rates over them."""

import json
import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.special
import scipy.stats

from rarejax import coding, plots
from rarejax.cli import main, tables
from rarejax.coding.channels.interpolated import over_code
from rarejax.coding.channels.modulation import gray_pam
from rarejax.proposals.mixture import Mixture
from rarejax.proposals.tilted import TiltedMixture
from tests.stats import FALSE_ALARM, assert_agrees

N = 5
CHECKS = np.eye(N - 1, N) + np.eye(N - 1, N, 1)
REPETITION = coding.Code(CHECKS)
LEVELS, CHANCES = [-7, -3, -1, 1, 3, 7], [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.988889]


class Logistic(coding.AbstractChannel):
    """A channel from outside the package: the decoder is given `mean` plus logistic noise."""

    mean: jax.Array

    def __call__(self, noise):
        return self.mean + jax.scipy.special.log_ndtr(noise) - jax.scipy.special.log_ndtr(-noise)


def diversity(branches, sigma):
    """The error rate of BPSK after maximal-ratio combining of Rayleigh branches."""
    wrong = (1 - (1 + 2 * sigma**2) ** -0.5) / 2
    return scipy.stats.binom.sf(branches - 1, 2 * branches - 1, wrong)


def sum_below_zero(levels, chances, terms):
    """For whole-numbered levels. A tie counts half."""
    one, total = np.bincount(np.subtract(levels, min(levels)), chances), np.ones(1)
    for _ in range(terms):
        total = np.convolve(total, one)
    zero = -terms * min(levels)
    return total[:zero].sum() + total[zero] / 2


def rate_of(**settings):
    result = coding.error_rate(0, REPETITION, llr_clip=80, iterations=N, rel_error=0.03, **settings)
    assert result.status == "ok"
    assert result.method == "mixture+splitting"
    return result.fer


def test_a_channel_from_outside_the_package_has_its_floor_found():
    grid = np.arange(-1200, 1201) / 20
    one, total = scipy.stats.logistic.pdf(grid) / 20, np.ones(1)
    for _ in range(N):
        total = np.convolve(total, one)
    zero = N * (1200 - 20 * 7)
    exact = total[:zero].sum() + total[zero] / 2
    assert exact < 1e-10
    assert_agrees(rate_of(channel=Logistic(jnp.array(7.0))), math.log(exact), resolves=0.2)


def test_a_repetition_code_under_fading_has_the_diversity_formula():
    assert diversity(N, 0.027) < 1e-15
    fer = rate_of(sigma=0.027, fading="rayleigh")
    assert_agrees(fer, math.log(diversity(N, 0.027)), resolves=0.2)


def test_a_table_has_the_rate_of_its_convolution():
    fer = rate_of(channel=coding.Tabulated(LEVELS, CHANCES))
    assert_agrees(fer, math.log(sum_below_zero(LEVELS, CHANCES, N)), resolves=0.2)


def test_tilted_weights_are_exact_for_events_that_cut_through_cells():
    """The false-alarm rate is 1e-4 in all."""
    cells = coding.Modulated(0.2, "16qam", "rayleigh").tails(4).cells
    shifts = [[-2, -1], [-1.5, 0.3], [0, 0]]
    proposal = TiltedMixture(Mixture(4, [[0, 2], [2, 3], [4, 4]], shifts, [0, -1, -2]), cells)
    points = jax.jit(jax.vmap(proposal.sample))(jr.split(jr.key(0), 200_000))
    weights = np.exp(-np.asarray(jax.jit(lambda x: proposal.log_ratios(x))(points), float))
    for limits in ([9, 9, 9, 9], [-2.03, 9, -1.01, 9], [9, 0.3, -2.2, 0.77]):
        terms = weights * np.all(points < np.array(limits), axis=1)
        error, exact = scipy.stats.sem(terms), scipy.special.ndtr(limits).prod()
        assert abs(terms.mean() - exact) < scipy.stats.norm.isf(FALSE_ALARM / 6) * error < exact / 9


def test_the_labels_are_those_of_the_standard():
    labels, amplitudes = gray_pam(3)
    a, b, c = (1 - 2 * labels).T
    np.testing.assert_allclose(amplitudes, a * (4 - b * (2 - c)) / math.sqrt(42))


@pytest.mark.parametrize(
    ("bits", "sigma", "fading"),
    [(2, 0.5, "rayleigh"), (4, 0.2, None), (4, 0.1, "rayleigh"), (6, 1.0, None), (8, 0.05, None)],
)
def test_each_place_has_the_law_of_simulated_symbols(bits, sigma, fading):
    """The false-alarm rate is 1e-4 in all, over 24 places."""
    rng, size = np.random.default_rng(0), 50_000
    labels, amplitudes = gray_pam(bits // 2)
    sent = rng.integers(len(labels), size=size)
    gains = np.sqrt(rng.exponential(size=size)) if fading else np.ones(size)
    received = gains * amplitudes[sent] + sigma * rng.standard_normal(size)
    logs = -((received - gains * amplitudes[:, None]) ** 2) / (2 * sigma**2)
    channel = coding.Modulated(sigma, "qpsk" if bits == 2 else f"{2**bits}qam", fading)
    noise = np.linspace(-6, 6, 4001)
    quantiles = np.asarray(channel(np.tile(noise[:, None], bits)))
    for place in range(bits):
        bit = labels[:, place // 2]
        llrs = np.logaddexp.reduce(logs[bit == 0]) - np.logaddexp.reduce(logs[bit == 1])
        scores = np.interp(llrs * (1 - 2 * bit[sent]), quantiles[:, place], noise)
        assert scipy.stats.kstest(scores, "norm").pvalue > FALSE_ALARM / 24


def test_the_far_tail_of_a_sign_bit_is_that_of_the_received_value():
    received, points = np.linspace(0, -0.9, 10), np.array([[1], [3]]) / math.sqrt(10)
    zero, one = (np.logaddexp.reduce(-50 * (received - x) ** 2) for x in (points, -points))
    noise = scipy.special.ndtri(scipy.special.ndtr((received - points) / 0.1).mean(axis=0))
    llrs = coding.Modulated(0.1, "16qam")(noise[:, None])[:, 0]
    np.testing.assert_allclose(llrs, zero - one, atol=2e-3)


@pytest.mark.parametrize(("fading", "places"), [(None, [2]), ("rayleigh", [0, 2])])
def test_the_far_tail_of_qam_has_the_symmetry_of_a_true_llr(fading, places):
    """P(L < -t) is the mean of exp(-L) over L > t, which ties the far tail to the bulk."""
    noise = np.arange(-13, 7, 1e-3)
    quantiles = np.asarray(coding.Modulated(0.1, "16qam", fading)(np.tile(noise[:, None], 4)))
    for llrs in quantiles.T[places]:
        for t in (0, 10, 40):
            terms = np.exp(-llrs[llrs > t].astype(float)) * scipy.stats.norm.pdf(noise[llrs > t])
            tail = scipy.special.ndtr(np.interp(-t, llrs, noise))
            assert tail / (1e-3 * terms.sum()) == pytest.approx(1, abs=0.03)


def test_the_llrs_of_a_repeated_bit_add():
    code = coding.Code(CHECKS, transmitted=[1, 2, 1, 2, 2, 0, 2, 2, 2], shortened=[4])

    repeats = np.array([1, 2, 6])
    fading = coding.Modulated(0.1, fading="rayleigh")
    for channel, exact in (
        (coding.AWGN(0.5), scipy.special.ndtr(-np.sqrt(repeats) / 0.5)),
        (fading, diversity(repeats, 0.1)),
        (lambda noise: 8 + 4 * noise, scipy.special.ndtr(-np.sqrt(repeats) / 0.5)),
        (coding.BinaryErasure(0.01), 0.01**repeats / 2),
        (coding.BinarySymmetric(0.01), [sum_below_zero([-1, 1], [0.01, 0.99], r) for r in repeats]),
        (coding.Tabulated(LEVELS, CHANCES), [sum_below_zero(LEVELS, CHANCES, r) for r in repeats]),
    ):
        decoder = coding.BeliefPropagation(code)
        law, noise = coding.DecodingFailure(code, decoder, channel).channel, np.arange(-12, 0, 1e-4)
        llrs = np.asarray(jax.jit(jax.vmap(law))(np.tile(noise[:, None], N)))[:, :3]
        wrong = scipy.special.ndtr(noise[[np.sum(llrs < 0, axis=0), np.sum(llrs <= 0, axis=0)]])
        np.testing.assert_allclose(wrong.mean(axis=0), exact, rtol=0.005)
    with pytest.raises(ValueError, match="has atoms"):
        coding.DecodingFailure(code, decoder, lambda noise: jnp.round(noise + 3))


def test_a_code_says_what_is_sent_and_in_which_place():
    code = coding.Code(CHECKS, transmitted=[3, 2, 0, 1], info_bits=2)
    assert (code.rate, code.punctured.tolist()) == (1 / 4, [4])
    assert code.without(punctured=[2]).transmitted.tolist() == [3, 0, 1]
    plain, channel = coding.Code(CHECKS, punctured=[1]), coding.Modulated(0.2, "16qam")
    assert len({code.digest, coding.Code(CHECKS, punctured=[4]).digest}) == 2
    by_place = np.asarray(channel(jnp.ones(4)))
    assert by_place[0] == by_place[1] > by_place[2] == by_place[3]
    assert over_code(channel, code)(jnp.ones(N))[:4].tolist() == by_place[[2, 3, 1, 0]].tolist()
    assert over_code(channel, plain)(jnp.ones(N))[2:].tolist() == by_place[[2, 3, 0]].tolist()
    assert coding.DecodingFailure(code, coding.BeliefPropagation(code), channel).counted == 2
    for bad in ({"transmitted": []}, {"transmitted": [N]}, {"transmitted": [0], "punctured": [0]}):
        with pytest.raises(ValueError, match="transmitted"):
            coding.Code(CHECKS, **bad)


def test_defaults_recognize_two_values_and_erasures():
    erasure = coding.Tabulated([0, np.inf], [1e-3, 1 - 1e-3])
    assert erasure.erases(N)
    assert erasure.raw_ber(N) == pytest.approx(5e-4, rel=1e-5)
    assert erasure.tails(N).threshold == pytest.approx(scipy.special.ndtri(1e-3), abs=1e-6)
    for chances in (
        [1e-40, 0.01, 0.99],
        [0.01, 1e-6, 0.99 - 1e-6],
    ):  # A third value is well hidden.
        assert coding.Tabulated([-2, -1, 2], chances).tails(N).threshold is None
    uneven = Logistic(jnp.array([1.0, 2, 1, 2]))
    assert uneven.commutes_with(np.array([2, 3, 0, 1]))
    assert not uneven.has_atoms(4)
    assert not uneven.commutes_with(np.array([1, 2, 3, 0]))


@pytest.mark.parametrize(
    ("llrs", "probabilities", "words"),
    [
        ([1, 2], [0.5, 0.6], "sum to 1.1"),
        ([1, 2], [-0.5, 1.5], "at least 0"),
        ([1, 2], [np.nan, 1], "at least 0"),
        ([1, np.nan], [0.5, 0.5], "not a number"),
        ([1, 2], [1], "same length"),
        ([], [], "same length"),
        (["a"], [1], "lists of numbers"),
    ],
)
def test_a_table_that_is_no_distribution_is_refused(llrs, probabilities, words):
    with pytest.raises(ValueError, match=words):
        coding.Tabulated(llrs, probabilities)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"channel": lambda noise: 1 - noise}, "falls as its noise rises"),
        ({"channel": jnp.log}, "must be finite"),
        ({"channel": "rayleigh"}, "Pass `Tabulated"),
        ({"channel": coding.AWGN(1.0), "sigma": 1}, "exactly one"),
        ({"crossover": 0.1, "fading": "rayleigh"}, "need Gaussian noise"),
        ({"sigma": 1, "modulation": "8psk"}, "Choose from"),
        ({"sigma": 1, "fading": "rice"}, "Choose rayleigh"),
        ({"sigma": 1, "fading": "rayleigh", "method": "sphere"}, "for the Gaussian channel"),
    ],
)
def test_bad_channels_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        coding.error_rate(0, REPETITION, **settings)


@pytest.mark.hasty
def test_stored_runs_tables_and_curves_tell_channels_apart(tmp_path, capsys):
    out = tmp_path / "runs.jsonl"
    command = ["error-rate", "spc:3", "--ebn0", "3", "--method", "direct", "--out", str(out)]
    for flags in ("", "--fading rayleigh", "--fading rayleigh --modulation 16qam"):
        assert main([*command, *flags.split(), "--json"]) == 0
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert "modulation" not in lines[0]
    assert lines[0]["fer"] < lines[1]["fer"] < lines[2]["fer"]
    assert lines[2]["esn0_db"] == pytest.approx(3 + 10 * math.log10(4 * 2 / 3))
    twins = [coding.Tabulated([-1, 1, top], [0.1, 0.4, 0.5]) for top in (2, 3)]
    list(coding.error_rates(0, "spc:3", channel=twins, method="direct", out=out))
    results = [result.to_dict() for result in coding.pool_results(coding.load_results(out))]
    assert [line.get("raw_ber") for line in results] == [None, None, None, 0.1, 0.1]
    assert len({tables.rate_heading(line) for line in results}) == 4
    assert tables.rate_row(results[3])[:8] != tables.rate_row(results[4])[:8]
    assert (len(plots.curves._curves(results[:3])), len(plots.curves._curves(results[3:]))) == (
        3,
        2,
    )
