"""`auto` on a code with real trapping sets. Each agreement has a false-alarm rate of 1e-4."""

import math

import numpy as np
import pytest
import scipy.stats

from rarejax import auto, coding
from rarejax.runner import Budget
from rarejax.runner.evaluator import Evaluator, real
from tests.stats import assert_agrees

TANNER = coding.load_code("tanner:155")


@pytest.fixture(scope="module")
def floor():
    return coding.error_rate(0, TANNER, ebn0_db=7, rel_error=0.05)


def test_the_gaussian_floor_is_that_of_an_independent_decoder(floor):
    """The reference is from another program in double precision, and is good to 5.1 %."""
    assert_agrees(floor.fer, math.log(2.777e-9), resolves=0.32, reference_error=0.051)
    assert floor.status == "ok"
    # The (8,2) sets lead. Larger sets around one draw its failures too, and so share in them.
    shares = {(row["a"], row["b"]): row["share"] for row in floor.explanation["classes"]}
    assert (8, 2) in list(shares)[:2]
    assert sum(shares[shape] for shape in [(8, 2), (9, 3), (10, 2)]) > 0.75


def test_a_key_repeats_with_one_finder():
    code = coding.Code([[1, 1, 0], [0, 1, 1]])
    event = coding.DecodingFailure(
        code, coding.BeliefPropagation(code, iterations=3), coding.AWGN(0.3)
    )
    method = auto.Auto(event, coding.PatternFinder(0, code, event))
    first, second = (method.run(0, Budget(0.1)).estimate for _ in range(2))
    assert (first.log_value, first.calls) == (second.log_value, second.calls)


def test_a_rate_beyond_splitting_is_the_mixtures_and_says_so():
    fer = coding.error_rate(0, "spc:2", sigma=0.06, decoder="map", rel_error=0.03).fer
    assert_agrees(fer, scipy.stats.norm.logsf(2**0.5 / 0.06), resolves=0.15)
    assert fer.status == "incomplete"
    assert "more work" not in " ".join(fer.warnings)


def test_the_floor_of_the_symmetric_channel_is_that_of_an_enumeration():
    """Of all 23,130,030 sets of four flips, 310 fail, and no set of three does."""
    result = coding.error_rate(0, TANNER, crossover=1e-7, decoder="min-sum", rel_error=0.03)
    assert_agrees(result.fer, math.log(310e-28), resolves=0.15)


@pytest.mark.parametrize("level", [-46.5, -44.0, -30.2, 0.0])
def test_a_censored_score_is_exact_below_its_level(level):
    event = coding.DecodingFailure(TANNER, coding.BeliefPropagation(TANNER), coding.AWGN(0.9))
    evaluator = Evaluator(event, 512)
    team, points = evaluator.team, np.random.default_rng(0).standard_normal((512, 155))
    whole = evaluator.at(points, Budget(1))
    cut, _ = team.collect(evaluator(team.place([real(points)]), team.place([real(level)])))[0]
    below = whole.score < level
    assert 20 < below.sum() < 500
    np.testing.assert_array_equal(cut.score[below], whole.score[below])
    assert np.all(cut.score[~below] >= level)
    assert cut.cost.work.max() == math.ceil(50 + level)
