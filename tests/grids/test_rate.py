"""Every comparison with an exact answer has a false-alarm rate of 1e-4."""

import math

import numpy as np
import pytest
import scipy.special
import scipy.stats

from rarejax import grids
from tests.grids import brute
from tests.stats import assert_agrees

OPTIMIZATION_LEVEL = 1  # These run for longer than they compile.


def free_rate(sigma):
    """Of independent fair bits, by quadrature."""
    noise, weights = np.polynomial.hermite_e.hermegauss(100)
    doubt = np.logaddexp(0, -2 * (1 + sigma * noise) / sigma**2)
    return 1 - weights @ doubt / weights.sum() / math.log(2)


@pytest.mark.parametrize("snr_db", [-10.0, 0.0, 8.0])
def test_forward_algorithm_on_differences_of_fair_bits(snr_db):
    """The level is on the transition, and tells nothing unless the filter follows the state."""
    source = grids.MarkovSource(np.full((2, 2), 0.5), [[1, -1], [-1, 1]])
    estimate = grids.information_rate(0, source, snr_db=snr_db)
    assert_agrees(estimate, math.log(free_rate(10 ** (-snr_db / 20))), resolves=0.03)


def test_a_clean_channel_carries_the_run_length_capacity():
    estimate = grids.information_rate(0, grids.MarkovSource.run_length(1), snr_db=20.0)
    assert_agrees(estimate, math.log(grids.run_length_capacity(1)), resolves=0.03)


X = brute.arrays(5, 2)
WORDS = 1.0 - 2 * X[brute.runs_are_within(X, 1, 9)].reshape(-1, 10)


def log_densities(outputs, sigma):
    squares = np.sum(outputs**2, -1, keepdims=True) - 2 * outputs @ WORDS.T + 10
    logs = scipy.special.logsumexp(-squares / (2 * sigma**2), axis=-1) - math.log(len(WORDS))
    return logs - 5 * math.log(2 * math.pi * sigma**2)


@pytest.mark.parametrize(("snr_db", "method"), [(-4.0, "auto"), (8.0, "auto"), (0.0, "transfer")])
def test_grid_rate_matches_sums_over_every_word(snr_db, method):
    random, sigma = np.random.default_rng(0), 10 ** (-snr_db / 20)
    noise = random.normal(0, sigma, (100_000, 10))
    outputs = random.choice(WORDS, len(noise)) + noise
    nats = scipy.stats.norm.logpdf(noise, scale=sigma).sum(1) - log_densities(outputs, sigma)
    bits, error = nats.mean() / 10 / math.log(2), scipy.stats.sem(nats) / nats.mean()
    grid = grids.hard_square(5, 2)
    estimate = grids.information_rate(0, grid, snr_db=snr_db, rel_error=0.015, method=method)
    assert estimate.status == "ok"
    assert_agrees(estimate, math.log(bits), resolves=0.07, reference_error=error)
    noise_bits = scipy.stats.norm.entropy(scale=sigma) / math.log(2)
    assert estimate.details.output_entropy == pytest.approx(estimate.value + noise_bits)


@pytest.mark.parametrize(
    ("snr_db", "method"), [(-4.0, "multilayer"), (8.0, "multilayer"), (-4.0, "source")]
)
def test_density_matches_the_sum_over_every_word(snr_db, method):
    random, sigma = np.random.default_rng(0), 10 ** (-snr_db / 20)
    output = random.choice(WORDS) + random.normal(0, sigma, 10)
    grid, options = grids.hard_square(5, 2), {"snr_db": snr_db, "rel_error": 0.03}
    estimate = grids.output_density(0, grid, output.reshape(5, 2), method=method, **options)
    assert_agrees(estimate, log_densities(output, sigma), resolves=0.15)
