"""The light codewords of a polar code, and the part of the error rate that they cause."""

import itertools
import math

import jax.random as jr
import numpy as np
import scipy.stats

from rarejax import coding
from rarejax.coding.codes.polar_words import light_polar_words
from rarejax.coding.failure import syndrome_hashes
from rarejax.coding.methods import light_words, smc
from rarejax.coding.problem import Problem
from rarejax.core import Estimate
from rarejax.estimators.descent import Verdicts
from rarejax.runner import Budget
from tests.stats import assert_agrees

tail = scipy.stats.norm.sf


def failing(test):
    def judge(states, level):
        failed = test(level * states)
        return Verdicts(failed, failed[:, None] / 2, np.ones(len(states), int))

    return judge


def test_the_lightest_words_are_all_found():
    for code in (coding.PolarCode(32, 12), coding.PolarCode(32, 10, crc="crc6")):
        words = code.encode(list(itertools.product([0, 1], repeat=code.k))[1:])
        lightest = words[words.sum(axis=1) == words.sum(axis=1).min()]
        found = set(map(tuple, light_polar_words(code, syndrome_hashes(code), 5000)))
        assert {tuple(np.flatnonzero(word)) for word in lightest} <= found
        assert found <= {tuple(np.flatnonzero(word)) for word in words}


def test_words_are_listed_only_if_other_failures_hide_them():
    code = coding.PolarCode(128, 64, crc="crc11")
    decoder = coding.SuccessiveCancellation(code, 8)
    problem = Problem(code, coding.DecodingFailure(code, decoder, coding.AWGN(0.5)))
    common, rare = (failing(lambda x, end=end: x[:, 0] > end) for end in (0, 6))
    words = light_words.hidden_words(jr.key(0), problem, common)
    assert [len(word) for word in words[:7]] == [12] * 6 + [16]
    assert light_words.hidden_words(jr.key(0), problem, rare) == []


def test_overlapping_half_spaces_count_once():
    """Without the division by their number, the estimate would be 2.4 times too high."""
    spaces = light_words.HalfSpaces.of([[0, 1], [0, 1], [0, 1], [2, 3], [2, 3]], 4, 0.2)
    judge = failing(lambda x: x[:, 4] > 0)
    part = light_words.listed_part(jr.key(0), spaces, 2.0, 5, judge, Budget(0.08))
    each = tail(math.sqrt(2) / 0.4)
    assert_agrees(part, math.log((2 * each - each**2) / 2), resolves=0.1)


def test_a_rough_rest_is_excused_only_if_it_is_negligible():
    listed = Estimate.from_error(np.float64(0), 0.01, 1000)
    skewed = Estimate.from_replicas(np.r_[0.0, np.full(31, -9.0)])
    small, large = (smc._with_listed(skewed.scaled(x), listed, 0.1) for x in (-4.0, -2.0))
    assert (small.status, large.status) == ("ok", "few_events")
    assert 0.02 < small.rel_error < 0.1
    assert smc._with_listed(Estimate.nothing(), listed, 0.1).status == "unresolved"


def test_the_two_parts_add_up(monkeypatch):
    """This code is two repetition codes of 4 bits, and a list of 4 decodes it exactly.

    One of the two is listed, so leaving out either part, or the mask, is wrong by a half.
    """
    monkeypatch.setattr(smc, "hidden_words", lambda *_: [[0, 2, 4, 6]])
    rates = coding.error_rates(0, "polar:8:2", list_size=4, sigma=[0.5, 0.4], rel_error=0.04)
    for sigma, result in zip((0.5, 0.4), rates, strict=True):
        assert (result.status, result.explanation["shared_descent"]) == ("ok", 2)
        assert 0.4 < result.explanation["listed_share"] < 0.6
        assert_agrees(result.fer, math.log(2 * tail(2 / sigma)), resolves=0.2)
        assert_agrees(result.ber, math.log(1.5 * tail(2 / sigma)), resolves=0.25)
