"""BCH codes, and the algebraic decoder against a search of all codewords."""

import itertools
import math

import jax
import numpy as np
import pytest
import scipy.stats

from rarejax import coding
from rarejax.coding import Algebraic, BchCode
from rarejax.coding.codes.bch import field_powers
from tests.stats import assert_agrees


def decode(code, received):
    decoded = jax.vmap(Algebraic(code))(np.float32(1 - 2.0 * received))
    return np.asarray(decoded.bits), np.asarray(decoded.valid)


def test_every_field_is_generated():
    assert all(sorted(field_powers(m)) == list(range(1, 2**m)) for m in range(2, 17))


@pytest.mark.parametrize(
    ("name", "t", "octal"),
    [
        ("bch:7:4", 1, "13"),
        ("bch:15:5", 3, "2467"),
        ("bch:31:11", 5, "5423325"),
        ("bch:63:45", 3, "1701317"),
        ("bch:127:113", 2, "41567"),
        ("bch:200:184", 2, "267543"),
    ],
)
def test_generators_are_the_tabulated_ones(name, t, octal):
    code, generator = coding.load_code(name), int(octal, 8)
    assert (code.t, int(code.design["generator"], 16)) == (t, generator)
    shifts = [[generator << j >> i & 1 for j in range(code.k)] for i in range(code.n)]
    assert not np.any(code.matrix @ np.array(shifts) % 2)
    assert coding.Code(code.matrix).k == code.k == int(name.split(":")[2])


def test_the_matrix_is_the_published_one(shared):
    published = coding.load_code(shared / "codes" / "BCH_N63_K45.txt")
    assert (published.matrix != BchCode(63, 45).matrix).nnz == 0


@pytest.mark.parametrize(
    "code",
    [BchCode(15, 5), BchCode(12, 4), BchCode(15, 11).without(shortened=[2, 9])],
    ids=["primitive", "shortened", "by a flag"],
)
def test_every_word_goes_to_the_codeword_within_t_bits_or_is_left(code):
    received = np.array(list(itertools.product([0, 1], repeat=code.n)), np.uint8)
    received = received[~received[:, code.shortened].any(axis=1)]
    words = received[~np.any(code.matrix @ received.T % 2, axis=0)]
    distances = (code.n - (1 - 2.0 * received) @ (1 - 2.0 * words.T)) / 2
    near = distances.min(axis=1) <= code.t
    bits, valid = decode(code, received)
    assert np.array_equal(valid, near)
    assert np.array_equal(bits, np.where(near[:, None], words[distances.argmin(axis=1)], received))
    assert 0 < near.mean() < 1


@pytest.mark.parametrize("name", ["bch:1023:858", "bch:400:320:5"])
def test_a_long_code_corrects_t_errors_and_no_more(name):
    code, rng = coding.load_code(name), np.random.default_rng(0)
    words = rng.integers(2, size=(120, code.k)) @ code.generator % 2
    weights = np.arange(len(words)) % (code.t + 4)
    errors = rng.permuted(np.arange(code.n) < weights[:, None], axis=1)
    bits, valid = decode(code, words ^ errors)
    assert np.array_equal(np.all(bits == words, axis=1), weights <= code.t)
    assert np.array_equal(valid, weights <= code.t)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("bch:255:224", r"K = 223 \(t = 4\) and K = 231 \(t = 3\)"),
        ("bch:255:223:5", "K = 223 and t = 5"),
        ("bch:255:255", "from 1 to 254"),
        ("bch:70000:69000", "from 3 to 65535"),
        ("bch:65535:100", "limit"),
        ("bch:255", "bch:N:K"),
    ],
)
def test_a_size_with_no_code_is_refused(name, cause):
    with pytest.raises(ValueError, match=cause):
        coding.load_code(name)


def test_the_default_run_gives_the_binomial_tail():
    result = coding.error_rate(0, "bch:31:16", sigma=0.36, rel_error=0.04)
    assert (result.method, result.status, result.settings["decoder"]) == ("smc", "ok", "algebraic")
    exact = scipy.stats.binom.sf(3, 31, scipy.stats.norm.sf(1 / 0.36))
    assert_agrees(result.fer, math.log(exact), resolves=0.2)
