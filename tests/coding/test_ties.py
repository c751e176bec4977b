"""No built-in decoder settles a tie in favour of any word."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg

from rarejax import coding

pytestmark = pytest.mark.hasty

# Repetition codes and single parity checks side by side. Each block is decoded by itself.
BLOCKS = [np.eye(n - 1, n) + np.eye(n - 1, n, 1) for n in (2, 3, 4, 5, 6)]
BLOCKS += [np.ones((1, n)) for n in (3, 4, 5, 6)]
CODE = coding.Code(scipy.linalg.block_diag(*BLOCKS))
PATTERNS = np.array(list(itertools.product((0, 1), repeat=6)))
CROSSOVERS = np.geomspace(1e-3, 0.4, 24)
TOSSES = 64


@eqx.filter_jit
def batch(decoder, llr):
    return jax.vmap(decoder)(llr, jax.random.bits(jax.random.key(0), (len(llr),), "uint32"))


def most_likely_fails(block, flips):
    """The chance that maximum likelihood, with a fair choice among equals, misses the zero word."""
    words = np.unique(PATTERNS[:, : block.shape[1]], axis=0)
    distances = np.sum(flips[:, None] != words[~np.any(words @ block.T % 2, axis=1)], axis=2)
    nearest = distances == distances.min(axis=1, keepdims=True)
    return 1 - nearest[:, 0] / nearest.sum(axis=1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"schedule": "layered"},
        {"rule": "min-sum"},
        {"rule": "min-sum", "schedule": "layered", "bits": (6, 6), "step": 0.25},
        None,
    ],
    ids=str,
)
def test_no_decoder_beats_maximum_likelihood_on_the_symmetric_channel(options):
    """Every pattern of flips is tried, so only the coins are random. False-alarm rate 1e-4."""
    decoder = coding.BitwiseMap(CODE)
    if options is not None:
        decoder = coding.BeliefPropagation(CODE, iterations=8, early_stop=False, **options)
    flips = np.hstack([PATTERNS[:, : block.shape[1]] for block in BLOCKS])
    llr = np.log(1 / CROSSOVERS - 1)[:, None, None] * (1 - 2 * flips)
    llr = np.broadcast_to(llr, (TOSSES, *llr.shape)).astype(np.float32)
    bits = np.asarray(batch(decoder, llr.reshape(-1, CODE.n)).bits).reshape(llr.shape)
    ends = np.cumsum([block.shape[1] for block in BLOCKS])[:-1]
    for block, own in zip(BLOCKS, np.split(bits, ends, axis=3), strict=True):
        weights = PATTERNS.sum(axis=1)
        chances = CROSSOVERS[:, None] ** weights * (1 - CROSSOVERS[:, None]) ** (6 - weights)
        failed = own.any(axis=3)
        rates = np.sum(chances * failed.mean(axis=0), axis=1)
        errors = np.sqrt(np.sum(chances**2 * failed.var(axis=0), axis=1) / TOSSES)
        least = chances @ most_likely_fails(block, PATTERNS[:, : block.shape[1]])
        assert np.all(rates + 5.4 * errors >= least * (1 - 1e-9))


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_sum_product_treats_every_word_alike_to_the_last_bit(schedule):
    """This code's cycles amplify whatever rounding leaves of a tie."""
    code, rng = coding.load_code("spc:4^3"), np.random.default_rng(0)
    signs = 1 - 2.0 * coding.random_codewords(0, code, 512)
    llr = rng.uniform(1, 6, (512, 1)) * np.where(rng.random(signs.shape) < 0.07, -1, 1)
    decoder = coding.BeliefPropagation(code, schedule=schedule, early_stop=False)
    decoder = coding.DecodingFailure(code, decoder, coding.BinarySymmetric(0.07)).decoder
    zero, other = (batch(decoder, x.astype(np.float32)).llr for x in (llr, llr * signs))
    assert np.any(zero < 0)
    np.testing.assert_array_equal(zero, other * signs)
