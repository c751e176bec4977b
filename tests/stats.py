"""Checks of estimates against exact answers, each with a stated false-alarm rate."""

import numpy as np
import scipy.stats

FALSE_ALARM = 1e-4


def assert_agrees(estimate, log_exact, *, resolves, reference_error=0.0):
    """The estimate is within its own error of the exact answer, and that error is small.

    The false-alarm rate is 1e-4, by Student's t with the estimate's degrees of freedom. The test
    fails too if the band is wider than `resolves`, the relative bias that it is meant to catch.
    """
    quantile = scipy.stats.t.isf(FALSE_ALARM / 2, float(estimate.degrees_of_freedom))
    band = quantile * np.hypot(float(estimate.rel_error), reference_error)
    gap = float(estimate.log_value) - log_exact
    assert abs(gap) <= band + 1e-6 * (1 + abs(log_exact)), f"{estimate} is off by {gap:.4f}"
    assert band < resolves, f"{estimate} is too loose to show a bias of {resolves}"
