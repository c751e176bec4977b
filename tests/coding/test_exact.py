import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

from rarejax.coding.codes.code import Code
from rarejax.coding.decoding.exact import BitwiseMap
from rarejax.coding.decoding.product import ProductDecoder
from rarejax.coding.files.load import load_code


def bch_31_16():
    generator = [int(bit) for bit in f"{0o107657:b}"]
    return Code(Code([np.roll(generator + [0] * 15, shift) for shift in range(16)]).generator)


def codebook(code):
    messages = np.array(list(itertools.product((0, 1), repeat=code.k)))
    return messages @ code.generator % 2


def summed_over_words(words, llr):
    """Extrinsic LLRs in float64, with each bit's own LLR left out of the sum."""
    replies = []
    for bit in range(len(llr)):
        metrics = words @ np.where(np.arange(len(llr)) == bit, 0, -llr.astype(float))
        ones = words[:, bit] == 1
        replies.append(logsumexp(metrics[~ones]) - logsumexp(metrics[ones]))
    return np.array(replies)


def frames(n):
    """Weak and strong frames, one near a decision boundary, ties and erasures."""
    rng = np.random.default_rng(0)
    llr = rng.normal([[0], [4], [300], [0], [200]], [[1], [3], [60], [200], [1]], (5, n))
    llr[4, :2] = -199, 201
    few = rng.choice([-2.0, 2.0, 2.0], (2, n))
    few[1, 1] = 0
    return np.r_[llr, few].astype(np.float32)


@pytest.mark.parametrize(
    "name", ["spc:2", "spc:6", "hamming:15", "spc:5^2", "hamming:7^2", "bch", "loose bit"]
)
def test_map_agrees_with_the_codebook(name):
    special = {"bch": bch_31_16, "loose bit": lambda: Code([[1, 1, 0, 1, 0], [0, 1, 0, 1, 1]])}
    code = special[name]() if name in special else load_code(name)
    llr, words = frames(code.n), codebook(code)
    found = jax.vmap(BitwiseMap(code).extrinsic)(llr)
    assert found.dtype == np.float32
    for frame, replies in zip(llr, found, strict=True):
        tolerance = 3e-6 * np.abs(frame).max()
        np.testing.assert_allclose(replies, summed_over_words(words, frame), 2e-6, tolerance)


def test_long_parity_check_agrees_with_pairwise_sums():
    def pair(a, b):
        return np.logaddexp(0, a + b) - np.logaddexp(a, b)

    llr = frames(40)
    found = jax.vmap(BitwiseMap(load_code("spc:40")).extrinsic)(llr)
    for bit in range(40):
        *_, expected = itertools.accumulate(np.delete(llr, bit, 1).T.astype(float), pair)
        np.testing.assert_allclose(found[:, bit], expected, 2e-6, 1e-5)


@pytest.mark.parametrize("name", ["spc:7", "hamming:7"])
def test_a_huge_llr_does_not_touch_its_own_extrinsic(name):
    code = load_code(name)
    decoder, llr = BitwiseMap(code), frames(7)[1]
    expected = summed_over_words(codebook(code), llr)[3]
    for own in (1e9, -1e9, np.inf):
        llr[3] = own
        replies = decoder.extrinsic(llr)
        assert np.isfinite(replies).all()
        assert replies[3] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["spc:7", "hamming:7"])
def test_values_and_gradients_in_float64(name):
    code = load_code(name)
    llr, words = frames(7).astype(float), codebook(code)
    with jax.enable_x64():
        decoder = BitwiseMap(code)
        values = np.asarray(jax.vmap(decoder.extrinsic)(llr))
        slopes = np.asarray(jax.vmap(jax.grad(lambda x: decoder.extrinsic(x)[0]))(llr))
    for frame, value, slope in zip(llr, values, slopes, strict=True):
        np.testing.assert_allclose(value, summed_over_words(words, frame), atol=1e-10)
        moved = [
            [summed_over_words(words, frame + step)[0] for step in steps]
            for steps in (1e-5 * np.eye(7), -1e-5 * np.eye(7))
        ]
        np.testing.assert_allclose(slope, np.subtract(*moved) / 2e-5, atol=1e-6)


def test_decisions_do_not_depend_on_the_word_sent():
    """Every pattern of flips and erasures, with the two sides of each tie's coin averaged."""
    code = load_code("hamming:7")
    decoder, word = BitwiseMap(code), code.generator[0].astype(bool)
    llr = np.array(list(itertools.product((-2.2, 0.0, 2.2), repeat=7)), np.float32)
    seeds = jnp.arange(32, dtype=jnp.uint32) * 977
    decode = jax.vmap(jax.vmap(decoder, (0, None)), (None, 0))
    zero, other = decode(llr, seeds), decode(np.where(word, -llr, llr), seeds)
    tied = np.ptp(np.asarray(zero.bits, int), axis=0) > 0
    assert 0 < tied.mean() < 0.5
    assert np.array_equal(tied, np.ptp(np.asarray(other.bits, int), axis=0) > 0)
    assert np.array_equal(zero.bits[0][~tied], (other.bits[0] ^ word)[~tied])
    syndromes = np.asarray(zero.bits[0], int) @ code.matrix.T % 2
    assert np.array_equal(zero.valid[0], ~syndromes.any(axis=1))


def test_shortened_bits_are_known():
    code = Code(load_code("hamming:7").matrix, shortened=[6])
    llr = frames(7)[0]
    decoded = BitwiseMap(code)(llr)
    expected = summed_over_words(codebook(code)[:, :6], llr[:6]) + llr[:6]
    np.testing.assert_allclose(decoded.llr[:6], expected, atol=1e-5)
    assert decoded.llr[6] > 1e10


def test_decoders_can_be_batched():
    matrix = load_code("hamming:7").matrix
    decoders = [BitwiseMap(Code(matrix)), BitwiseMap(Code(matrix[:, ::-1]))]
    stacked, llr = jax.tree.map(lambda *x: jnp.stack(x), *decoders), frames(7)[1]
    found = eqx.filter_vmap(lambda decoder: decoder.extrinsic(llr))(stacked)
    np.testing.assert_allclose(found, [d.extrinsic(llr) for d in decoders], atol=1e-5)


def test_refusals():
    for name in ("tanner:155", "spc:8^5", "hamming:65535"):
        with pytest.raises(ValueError, match="too large for exact MAP"):
            BitwiseMap(load_code(name))
    with pytest.raises(ValueError, match="one frame of 3 bits"):
        BitwiseMap(load_code("spc:3"))(np.ones((2, 3)))
    with pytest.raises(ValueError, match="not a product"):
        ProductDecoder(load_code("spc:3"), 2)
    with pytest.raises(ValueError, match="`iterations` is 0"):
        ProductDecoder(load_code("spc:3^2"), 0)


@pytest.mark.parametrize("names", [["spc:3"] * 3, ["spc:4", "hamming:7", "spc:3"]])
def test_product_decoder_agrees_with_plain_loops(names):
    code = Code.product([load_code(name) for name in names])
    decoder, llr = ProductDecoder(code, 3), frames(code.n)[:3]
    histories, decoded = jax.vmap(decoder.history)(llr), jax.vmap(decoder)(llr)
    for frame, history in zip(llr, histories, strict=True):
        channel = frame.astype(float).reshape([factor.n for factor in code.factors])
        replies = np.zeros((3, *channel.shape))
        for posterior in history:
            for axis, words in enumerate(map(codebook, code.factors)):
                prior = channel + np.delete(replies, axis, 0).sum(0)
                replies[axis] = np.apply_along_axis(
                    lambda line, words=words: summed_over_words(words, line), axis, prior
                )
            np.testing.assert_allclose(posterior, (channel + replies.sum(0)).ravel(), 1e-4, 1e-4)
    np.testing.assert_allclose(decoded.llr, histories[:, -1], 1e-5, 1e-5)
    decoded = jax.vmap(decoder)(llr * np.float32([[0.1], [1], [1]]))
    syndromes = np.asarray(decoded.bits, int) @ code.matrix.T % 2
    assert np.array_equal(decoded.valid, ~syndromes.any(axis=1))
    assert set(decoded.valid.tolist()) == {False, True}


def test_product_decoder_stays_finite_as_its_llrs_grow():
    decoded = ProductDecoder(load_code("spc:3^3"), 100)(frames(27)[2])
    assert np.isfinite(decoded.llr).all()
    assert decoded.valid
