"""`smc` on a repetition code, whose rates are known for each of these decoders and channels."""

import numpy as np
import pytest
import scipy.stats

from rarejax import coding
from tests.stats import assert_agrees

CODE = coding.Code([[1, 1, 0], [0, 1, 1]])
norm, binom = scipy.stats.norm, scipy.stats.binom


def vote(llr):
    return np.broadcast_to(np.sign(np.sign(llr).sum(axis=1, keepdims=True)), llr.shape)


def dead_zone(llr):
    """Counts an LLR under 3 as no vote, so its decisions depend on their scale."""
    return vote(llr * (np.abs(llr) > 3))


def rates(function, **options):
    decoder = coding.CustomDecoder(CODE, function, on_host=True, name=function.__name__)
    return list(coding.error_rates(0, CODE, decoder=decoder, rel_error=0.04, **options))


def test_hard_outputs_choose_smc_and_one_descent_gives_a_sweep_that_resumes(tmp_path):
    options = {"sigma": [0.3, 0.6, 0.4], "out": tmp_path / "r"}
    results = rates(vote, **options)
    for result, sigma in zip(results, options["sigma"], strict=True):
        for estimate in (result.fer, result.ber):
            assert_agrees(estimate, binom.logsf(1, 3, norm.sf(1 / sigma)), resolves=0.2)
        line = result.to_dict()
        assert (line["method"], line["status"], line["shared_descent"]) == ("smc", "ok", 3)
    assert np.all(vote(results[0].failures["llr"]) < 0)
    stored = coding.load_results(options["out"])
    for again in (rates(vote, **options), stored):
        assert [x.fer.log_value for x in again] == [x.fer.log_value for x in results]
        assert [x.fer.calls for x in again] == [x.fer.calls for x in results]
    (pooled,) = coding.pool_results(
        [
            stored[0],
            coding.ErrorRate(**{**vars(stored[0]), "settings": {**stored[0].settings, "key": 1}}),
        ]
    )
    assert pooled.fer.rel_error == pytest.approx(stored[0].fer.rel_error / 2**0.5, rel=0.05)


def test_points_descend_alone_where_the_scale_matters():
    for result in rates(dead_zone, sigma=[0.5, 0.35], method="smc"):
        sigma = result.settings["sigma"]
        wrong, unsure = (norm.cdf((edge * sigma**2 - 1) / sigma) for edge in (-1.5, 1.5))
        votes = np.polynomial.polynomial.polypow([wrong, unsure - wrong, 1 - unsure], 3)
        assert "shared_descent" not in result.explanation
        assert_agrees(result.fer, np.log(votes[:3].sum() + votes[3] * 7 / 8), resolves=0.18)


@pytest.mark.parametrize(
    ("channel", "exact"),
    [
        ({"erasure": 0.03}, 7 / 8 * 0.03**3),
        ({"crossover": 1e-3}, binom.sf(1, 3, 1e-3)),
        ({"esn0_db": 20, "fading": "rayleigh"}, binom.sf(1, 3, (1 - (1 + 1e-2) ** -0.5) / 2)),
    ],
)
def test_other_channels(channel, exact):
    (result,) = rates(vote, method="smc", **channel)
    assert_agrees(result.fer, np.log(exact), resolves=0.2)
    assert result.status == "ok"
