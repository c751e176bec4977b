"""The pilot hands a point to the method that suits it."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from rarejax import auto, coding
from rarejax.auto.plan import Plan
from rarejax.coding.methods.auto import better_route
from rarejax.core import Ladder
from tests.stats import assert_agrees
from tests.work import Meter


def plan(ratios, covered, remainder):
    ladder = Ladder(np.arange(len(ratios) + 1.0), log_ratios=np.log([1, *ratios]))
    with np.errstate(divide="ignore"):
        return Plan(auto.Components.at([[1.0]]), 0.0, ladder, *np.log([covered, remainder]))


@pytest.mark.parametrize(
    ("ratios", "covered", "remainder", "route"),
    [
        ([0.2] * 10, 1e-5, 0.2**10, None),
        ([0.2] * 10 + [1e-3], 1e-5, 0, None),  # The pilot ended far below the covered part.
        ([0.2] * 2 + [1e-2], 1e-5, 0, None),  # It stalled near enough for a bound,
        ([0.2] * 2 + [1e-2], 1e-9, 0, "smc"),  # or far above.
        ([0.2, 1e-3, 0.2, 0.2], 1e-9, 8e-6, "smc"),  # It crossed a plateau by luck.
        ([0.2] * 5, 1e-6, 0.2**5, "count"),
        ([0.2] * 8, 1e-9, 0.2**8, None),
    ],
)
def test_the_route(ratios, covered, remainder, route):
    assert better_route(plan(ratios, covered, remainder), 256) == route


def test_a_score_that_saturates_gets_smc_and_a_stored_run_remembers_that(tmp_path, monkeypatch):
    """False-alarm rate 1e-4. The outputs are soft, but only just short of a failure."""
    code = coding.Code([[1, 1, 0], [0, 1, 1]])
    decoder = coding.CustomDecoder(
        code, lambda llr: jnp.full(3, jnp.clip(llr.sum(), -20, 20)), name="clipped"
    )
    options = {"sigma": 0.25, "decoder": decoder, "rel_error": 0.04, "out": tmp_path / "r"}
    result = coding.error_rate(0, code, **options)
    assert_agrees(result.fer, scipy.stats.norm.logsf(math.sqrt(3) / 0.25), resolves=0.19)
    assert (result.method, result.status) == ("smc", "ok")
    assert "plateau" in result.explanation["method_reason"]
    meter = Meter(monkeypatch)
    assert (coding.error_rate(0, code, **options).fer.value, meter.calls) == (result.fer.value, 0)


def test_a_trapping_set_ranks_before_a_single_wrong_bit_and_a_large_failure():
    code = coding.load_code("tanner:155")
    evidence = np.zeros((3, code.n), bool)
    evidence[0, 0], evidence[2, ::2] = True, True
    word = coding.low_weight_codewords(0, code, rounds=8, limit=1)[0]
    evidence[1, word[1:]] = True  # It leaves three checks unsatisfied, as the single bit does.
    assert np.argsort(coding.PatternFinder(0, code).ranks(evidence)).tolist() == [1, 0, 2]
