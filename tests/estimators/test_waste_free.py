"""The resampling between two stages of splitting, on counts for which the answer is known."""

import numpy as np

from rarejax.estimators import waste_free


def test_each_population_is_resampled_alone_and_a_dead_one_stays():
    passed = np.array([[3, 0, 1, 0], [0, 0, 0, 0], [0, 0, 0, 5]])
    parents = waste_free.resample(np.random.default_rng(0), passed)
    assert parents.tolist() == [0, 0, 0, 2, 4, 5, 6, 7, 11, 11, 11, 11]


def test_children_are_in_proportion_to_the_states_that_passed():
    """False-alarm rate under 1e-4: a chain's children vary by at most one, and 0.02 is 5.6 σ."""
    passed, trials = np.array([1, 0, 4, 2]), 20_000
    parents = waste_free.resample(np.random.default_rng(0), np.tile(passed, (trials, 1)))
    np.testing.assert_allclose(np.bincount(parents % 4) / trials, 4 * passed / 7, atol=0.02)
