import collections

import jax.random as jr
import numpy as np
import pytest
import scipy.stats

from rarejax.coding.codes.code import Code
from rarejax.coding.codes.codewords import (
    low_weight_codewords,
    minimum_words_through,
    random_codewords,
)
from rarejax.coding.codes.orbits import Orbits
from rarejax.coding.codes.symmetry import cyclic_symmetry
from rarejax.coding.files.load import load_code


def spectrum(code, words):
    assert len({tuple(word) for word in words}) == len(words)
    assert not any((code.matrix[:, word].sum(axis=1) % 2).any() for word in words[:50])
    weights = [len(word) for word in words]
    assert weights == sorted(weights)
    return collections.Counter(weights)


@pytest.mark.parametrize("name", ["hamming:7", "spc:3^2"])
def test_random_codewords_are_uniform(name):
    """False-alarm rate 1e-4."""
    code = load_code(name)
    words, counts = np.unique(random_codewords(0, code, 1600), axis=0, return_counts=True)
    assert len(words) == 16
    assert not (words @ code.matrix.T % 2).any()
    assert scipy.stats.chisquare(counts).pvalue > 1e-4


def test_small_codes_are_enumerated():
    code = load_code("hamming:7")
    assert spectrum(code, low_weight_codewords(jr.key(0), code)) == {3: 7, 4: 7, 7: 1}
    assert spectrum(code, low_weight_codewords(0, code, through=2, max_weight=4)) == {3: 3, 4: 4}
    assert low_weight_codewords(0, Code(np.eye(3))) == []


def test_large_products_are_built_from_their_factors():
    code = load_code("spc:8^5")
    assert spectrum(code, low_weight_codewords(0, code, limit=200)) == {32: 200}
    words = minimum_words_through(code, 12345)
    assert np.unique(words, axis=0).shape == (7**5, 32)
    assert (words == 12345).any(axis=1).all()
    some = low_weight_codewords(0, code, limit=50, through=12345)
    assert spectrum(code, some) == {32: 50}
    assert {tuple(word) for word in some} <= {tuple(word) for word in words}


@pytest.mark.parametrize(
    ("name", "shape"), [("spc:40", (39, 2)), ("hamming:63", (31, 3)), ("hamming:7^2", (9, 9))]
)
def test_minimum_words_through_a_bit(name, shape):
    code = load_code(name)
    words = minimum_words_through(code, 5)
    assert words.shape == shape
    searched = low_weight_codewords(0, code, through=5, max_weight=shape[1], rounds=10)
    assert sorted(words.tolist()) == [word.tolist() for word in searched]


def test_search_finds_the_whole_lightest_class_of_the_tanner_code():
    code = load_code("tanner:155")
    words = low_weight_codewords(0, code, rounds=300, max_weight=20, limit=2000)
    orbits = Orbits(cyclic_symmetry(code))  # The code has 1023 such words, in orbits of 31.
    assert set(spectrum(code, words)) == {20}
    assert len(set(orbits.of_orbits(np.array(words)))) == 33


def test_search_keeps_shortened_bits_at_zero():
    code = Code(load_code("tanner:155").matrix, shortened=range(10))
    words = low_weight_codewords(0, code, rounds=5, limit=20, through=99)
    assert spectrum(code, words).total() == 20
    assert all(word.min() >= 10 and 99 in word for word in words)


def test_search_ends_and_refuses():
    code = load_code("tanner:155")
    assert low_weight_codewords(0, code, rounds=None, max_seconds=0)
    for options, cause in [({"rounds": None}, "never end"), ({"through": 155}, "no bit 155")]:
        with pytest.raises(ValueError, match=cause):
            low_weight_codewords(0, code, **options)
    with pytest.raises(ValueError, match="too large to list"):
        minimum_words_through(code, 0)


@pytest.mark.parametrize(
    ("name", "rounds", "lightest"),
    [
        ("96.3.963.txt", 20, {6: 3, 8: 24}),
        ("204.33.484.alist", 20, {8: 1}),
        ("252.252.3.252", 200, {20: 1}),
    ],
)
def test_search_on_published_codes(shared, name, rounds, lightest):
    code = load_code(shared / "codes" / name)
    words = low_weight_codewords(0, code, rounds=rounds, max_weight=max(lightest))
    assert spectrum(code, words) >= collections.Counter(lightest)
