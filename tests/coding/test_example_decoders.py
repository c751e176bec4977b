"""The C decoders under experiments/decoders do what they say, frame by frame."""

import jax
import numpy as np
import pytest

from rarejax import coding
from rarejax.coding.decoding.receiver import Receiver
from tests.c_decoders import bch_code, built

TANNER = coding.load_code("tanner:155")


def noisy(sigma, frames, n):
    noise = np.random.default_rng(0).standard_normal((frames, n))
    return (2 * (1 + sigma * noise) / sigma**2).astype(np.float32)


@pytest.mark.parametrize(("n", "k", "t", "sigma"), [(255, 223, 4, 0.47), (63, 30, 6, 0.8)])
def test_bch_corrects_exactly_t_errors(tmp_path, n, k, t, sigma):
    code, llr = bch_code(n, t), noisy(sigma, 4000, n)
    decoder = Receiver(built("bch", tmp_path)).build(code)
    bits, errors = decoder.host_function()(llr)[0] < 0, np.sum(llr < 0, axis=1)
    assert code.k == k
    assert decoder.traits() == coding.DecoderTraits(1, hard_outputs=True)
    assert set(range(t + 3)) <= set(errors)
    assert np.array_equal(bits.any(axis=1), errors > t)
    changed = np.sum(bits != (llr < 0), axis=1)
    assert changed.max() == t
    assert not np.any(code.matrix @ bits[changed > 0].T.astype(int) % 2)


def test_layered_min_sum_is_the_built_in_decoder(tmp_path):
    llr = noisy(0.8, 2000, TANNER.n)
    options = {"schedule": "layered", "bits": (4, 4, 6), "step": 1, "offset": 1, "iterations": 10}
    ours = jax.vmap(coding.BeliefPropagation(TANNER, "min-sum", **options))(llr)
    model = Receiver(built("layered_min_sum", tmp_path)).build(TANNER)
    posterior, iterations = model.host_function()(llr)
    assert np.sum(np.any(ours.llr == 0, axis=1) & ours.valid) > 20
    assert np.sum(~ours.valid) > 20
    assert np.array_equal(posterior < 0, ours.bits)
    assert np.array_equal(iterations, ours.iterations)
    assert model.traits() == coding.DecoderTraits(10, hard_outputs=True)


@pytest.mark.parametrize("name", ["tanner:155", "hamming:15"])
def test_gallager_b_follows_its_definition(tmp_path, name):
    """Some of these frames fall into cycles, which the C model skips."""
    code = coding.load_code(name)
    llr, (checks, bits) = noisy(0.6, 1000, code.n), code.matrix.nonzero()
    same_check, same_bit = ((x[:, None] == x) - np.eye(len(x)) for x in (checks, bits))
    received, history = np.where(llr < 0, -1, 1), []
    sent = received[:, bits]
    for _ in range(23):
        replies = 1 - 2 * ((sent < 0) @ same_check % 2)
        sent = np.sign(replies @ same_bit + received[:, bits] / 2)
        history.append(np.sign(replies @ (bits[:, None] == np.arange(code.n)) + 1.5 * received))
    valid = np.array([~np.any((h < 0) @ code.matrix.T.astype(int) % 2, axis=1) for h in history])
    last = np.where(valid.any(axis=0), valid.argmax(axis=0), 22)
    model = Receiver(built("gallager_b", tmp_path), decoder_options="iterations=23").build(code)
    posterior, iterations = model.host_function()(llr)
    assert np.any((last == 22) & np.all(history[-1] == history[-7], axis=1))
    assert np.array_equal(iterations, last + 1)
    assert np.array_equal(posterior, np.array(history)[last, range(len(llr))])
