"""With x64 on, the same answers. False-alarm rate 1e-4 for each agreement."""

import jax
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

from rarejax import coding, estimators
from rarejax.core import Ladder, NoiseScaling, ScoreLevels
from rarejax.kernels import CrankNicolson
from rarejax.proposals import tune
from tests.stats import assert_agrees


@pytest.mark.hasty
def test_a_repetition_code_in_double_precision():
    with jax.enable_x64():
        code, key, kernel = coding.Code([[1, 1]]), jr.key(0), CrankNicolson(0.6)
        event = coding.DecodingFailure(
            code, coding.BeliefPropagation(code, iterations=1), coding.AWGN(0.5)
        )
        proposal, _ = tune(key, event, coding.halfway_mixture(2, [[0, 1]], 0.5), steps=5)
        ladder = Ladder([0, 0.4, 0.7, 1], steps=30)
        for estimate in (
            estimators.importance(jr.key(1), event, proposal, 10_000),
            estimators.linked_importance(
                key, NoiseScaling(event), kernel, ladder, num_replicas=5000
            ),
            estimators.adaptive_splitting(key, ScoreLevels(event), kernel, num_replicas=100),
        ):
            assert estimate.log_value.dtype == np.float64
            assert_agrees(estimate, scipy.stats.norm.logsf(2**0.5 / 0.5), resolves=0.15)
