"""Random words and real symbols. Each agreement has a false-alarm rate of 1e-4."""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.special
import scipy.stats

from rarejax import coding
from rarejax.coding.asymmetry import is_symmetric
from rarejax.coding.codes import encoder, gf2
from rarejax.coding.decoding.receiver import Receiver
from tests.accelerator import assert_lowers
from tests.c_decoders import built
from tests.stats import assert_agrees

THRICE = coding.Code([[1, 1, 0], [0, 1, 1]])
TANNER = coding.load_code("tanner:155")


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("name", ["tanner:155", "nr:40:100", "spc:3^3", "hamming:15"])
def test_the_encoder_reaches_every_codeword_once(name, dense, monkeypatch):
    """These have redundant checks, shortened bits, or a gap that back substitution leaves."""
    monkeypatch.setattr(encoder, "_LONGEST_DENSE", 10_000 * dense)
    code = coding.load_code(name)
    encode, units = jax.vmap(encoder.Encoder(code)), np.eye(code.k, dtype=bool)
    words = np.asarray(jax.jit(encode)(np.vstack([units, units[0] ^ units[1]])), np.uint8)
    assert not np.any(code.matrix @ words.T.astype(int) % 2)
    assert not words[:, code.shortened].any()
    assert len(gf2.row_basis(words)[1]) == code.k
    assert np.array_equal(words[-1], words[0] ^ words[1])
    if name == "tanner:155":
        assert_lowers(encode, units)


def leaning(llr):
    """Adds up a repetition code's LLRs, and leans towards 0."""
    return jnp.full_like(llr, llr.sum() + 6)


@pytest.mark.parametrize("method", ["auto", "smc", "lis", "splitting", "mixture", "sphere"])
def test_a_decoder_that_leans_gets_random_words_unasked(method, caplog):
    """The zero word would fail 250 times less often."""
    sigma, decoder = 0.35, coding.CustomDecoder(THRICE, leaning, name="leaning")
    result = coding.error_rate(0, THRICE, sigma=sigma, decoder=decoder, method=method)
    edges = (6 / sigma**2 + np.array([-6, 6])) / (2 * math.sqrt(3) / sigma)
    assert_agrees(result.fer, math.log(scipy.stats.norm.sf(edges).mean()), resolves=0.5)
    assert result.to_dict()["send"] == "random"
    assert "random words" in caplog.text


@pytest.mark.parametrize("options", [{"crossover": 1e-4}, {"sigma": 0.05, "fading": "rayleigh"}])
def test_mixtures_for_other_laws_leave_the_word_alone(options):
    common = {"send": "random", "decoder": "map", "method": "mixture", "tune": "closed-form"}
    result = coding.error_rate(0, THRICE, **common, **options)
    p = options.get("crossover") or (1 - (1 + 2 * 0.05**2) ** -0.5) / 2  # Proakis (2001), 14.4-15.
    exact = p**2 * (3 - 2 * p) if "crossover" in options else p**3 * (10 - 15 * p + 6 * p**2)
    assert_agrees(result.fer, math.log(exact), resolves=0.5)


def test_a_host_decoder_is_judged_against_the_word_on_its_counted_bits():
    """It takes a tie for 0, and two flips among four bits are a tie. The other bits are right."""
    code = coding.Code([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])

    def vote(llr):
        return np.where(np.sign(llr).sum(axis=1, keepdims=True) < 0, -1.0, 1.0) + 0 * llr

    options = {"decoder": coding.CustomDecoder(code, vote, on_host=True), "info_bits": [1, 3]}
    result = coding.error_rate(0, code, crossover=1e-3, **options)
    flips = scipy.stats.binom(4, 1e-3)
    assert_agrees(result.fer, math.log(flips.pmf(2) / 2 + flips.sf(2)), resolves=0.5)
    assert result.failures["word"].mean() > 0.9
    assert result.method == "smc"


def symmetric(decoder, channel, code=TANNER):
    return is_symmetric(coding.DecodingFailure(code, decoder, channel, send="random"))


def test_the_symmetry_test_sees_what_the_channel_can_show(tmp_path):
    """Gallager's decoder reads an LLR of 0 as bit 0, and the other tosses coins at ties."""
    gallager, tossing = (
        Receiver(built(name, tmp_path)).build(TANNER) for name in ("gallager_b", "layered_min_sum")
    )
    assert symmetric(gallager, coding.AWGN(0.5))
    assert symmetric(gallager, coding.BinarySymmetric(0.01))
    assert not symmetric(gallager, coding.Tabulated([-3, 0, 3], [0.005, 0.01, 0.985]))
    assert symmetric(tossing, coding.AWGN(0.5))


@pytest.mark.parametrize("fault", [None, "ties", "floor", "range"])
def test_the_symmetry_test_tells_a_fault_from_a_decoders_own_noise(fault):
    rng, code = np.random.default_rng(0), coding.Code(np.eye(5, 6) + np.eye(5, 6, 1))

    def decode(llr):
        steps = np.floor(llr) if fault == "floor" else np.round(llr)
        total = np.clip(steps, -8 if fault == "range" else -7, 7).sum(axis=1, keepdims=True)
        coins = 0.5 if fault == "ties" else rng.uniform(-0.5, 0.5, total.shape)
        return np.sign(total + coins) + 0 * llr

    decoder = coding.CustomDecoder(code, decode, on_host=True)
    assert symmetric(decoder, coding.AWGN(0.5), code) == (fault is None)


def test_an_erasure_does_not_give_its_bit_away():
    event = coding.DecodingFailure(
        THRICE, coding.BitwiseMap(THRICE), coding.BinaryErasure(0.5), send="random"
    )
    llr = eqx.filter_jit(event.llr)(jnp.array([-3.0, 3.0, 3.0, -1.0]))
    assert np.signbit(llr).tolist() == [False, True, True]


def test_real_symbols_give_the_llrs_of_their_definition():
    """Bit 2 is sent twice and bit 6 is punctured. Two zeros fill the last symbol."""
    order = [3, 2, 0, 1, 5, 2, 4, 7, 8, 9]
    code, sigma = coding.Code(np.ones((1, 10)), transmitted=order), 0.2
    channel = coding.Modulated(sigma, "16qam", "rayleigh")
    event = coding.DecodingFailure(code, coding.BitwiseMap(code), channel, real_symbols=True)
    noise = np.asarray(jr.normal(jr.key(0), (event.dim,)), float)

    def point(b):  # 3GPP TS 38.211, 5.1.4
        signs = 1 - 2 * np.asarray(b, int).T
        return (signs[0] * (2 - signs[2]) + 1j * signs[1] * (2 - signs[3])) / math.sqrt(10)

    sent = point(np.append(np.asarray(event.word(noise))[order], [0, 0]).reshape(3, 4))
    fades = np.sqrt(scipy.stats.expon.ppf(scipy.stats.norm.cdf(noise[6:9])))
    outwards = np.sign(sent.real) * noise[0:6:2] + 1j * np.sign(sent.imag) * noise[1:6:2]
    labels = np.array(list(itertools.product((0, 1), repeat=4)))
    gaps = (fades * sent + sigma * outwards)[:, None] - fades[:, None] * point(labels)
    odds = np.exp(-(np.abs(gaps) ** 2) / (2 * sigma**2))
    llrs = np.log(odds @ (1 - labels)) - np.log(odds @ labels)
    expected = np.bincount(order, llrs.ravel()[:10], 10)
    np.testing.assert_allclose(eqx.filter_jit(event.llr)(noise), expected, atol=1e-4)
    assert_lowers(lambda x: event(x).score, noise.astype(np.float32))


def test_qpsk_under_fading_has_the_diversity_of_its_symbols():
    """Four copies of a bit meet two fades, not four (Proakis, 2001, equation 14.4-15)."""
    code, sigma = coding.Code(np.eye(3, 4) + np.eye(3, 4, 1)), 0.05
    options = {"modulation": "qpsk", "fading": "rayleigh", "decoder": "map"}
    result = coding.error_rate(0, code, sigma=sigma, real_symbols=True, rel_error=0.04, **options)
    wrong = (1 - (1 + 2 * sigma**2) ** -0.5) / 2
    assert_agrees(result.fer, math.log(wrong**2 * (3 - 2 * wrong)), resolves=0.2)
    assert result.notes == []


def test_independent_bits_are_noted():
    options = {"sigma": 1, "modulation": "qpsk", "decoder": "map", "method": "direct"}
    assert "independent" in coding.error_rate(0, "spc:2", **options).to_dict()["notes"][0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"send": "ones"}, "'zero' or 'random'"),
        ({"send": "random", "ties": "error"}, "only with the zero word"),
        ({"send": "zero", "real_symbols": True}, "need random words"),
        ({"real_symbols": True, "method": "mixture"}, "real symbols have none"),
        ({"real_symbols": True, "sigma": None, "crossover": 0.1}, "need Gaussian noise"),
        ({"info_bits": "middle:2"}, "last:K"),
    ],
)
def test_bad_settings_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        coding.error_rates(0, THRICE, **{"sigma": 1, **options})
