"""The CPU's sweeps against the plain decoder."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from rarejax.coding.codes.circulants import find_circulants
from rarejax.coding.codes.code import Code
from rarejax.coding.codes.lifting import lift
from rarejax.coding.decoding.belief import BeliefPropagation
from rarejax.coding.decoding.circulant_sweep import CirculantSweep
from rarejax.coding.decoding.gather_sweep import GatherSweep
from rarejax.coding.decoding.min_sum import ByteMinSum, FixedPointMinSum
from rarejax.coding.decoding.sweeps import as_vectors, as_word
from rarejax.coding.decoding.weights import Weights
from tests.coding import plain
from tests.coding.test_belief import batch
from tests.coding.test_weights import random_tables

pytestmark = pytest.mark.hasty

SIZE = 70  # It leaves part of a vector over.
SHIFTS = np.array([[3, 0, 69, 11, 40, -1], [-1, 25, 7, 58, 0, -1], [17, 44, -1, 2, 31, -1]])
CYCLIC = Code(lift(np.vstack([SHIFTS, [9, -1, 50, -1, -1, 0]]), SIZE))
SHUFFLED = Code(CYCLIC.matrix[:, np.random.default_rng(0).permutation(CYCLIC.n)])
TWO_IN_A_BLOCK = Code(lift(SHIFTS, SIZE) + lift(np.where(SHIFTS == 0, 5, -1), SIZE))
LARGE = Code(lift(SHIFTS[:2, :5], 260))  # It needs one lane only.
# Each check shares a bit with the one before, as in DVB-S2, so that layers hold one check.
CHAIN = Code(
    np.hstack([np.random.default_rng(0).random((60, 150)) < 0.07, np.eye(60) + np.eye(60, k=-1)])
)
# The least circulants that are swept whole, in block rows of 2 to 12.
UNEVEN_SHIFTS = np.random.default_rng(0).integers(13, size=(5, 12))
UNEVEN = Code(lift(np.where(np.arange(12) < np.c_[[12, 2, 7, 3, 9]], UNEVEN_SHIFTS, -1), 13))
SEEDS = jnp.arange(40, dtype=jnp.uint32)


def received(code, sigma):
    noise = np.random.default_rng(1).standard_normal((len(SEEDS), code.n))
    return (2 * (1 + sigma * noise) / sigma**2).astype(np.float32)


def decider(decoder):
    return jax.jit(lambda posterior: jax.vmap(decoder.decisions)(posterior, SEEDS))


def test_vectorizing_changes_no_lane():
    values = np.arange(-32, 32).reshape(2, 32)
    for dtype in (np.int8, np.float32):
        np.testing.assert_array_equal(jax.jit(as_vectors)(values.astype(dtype)), values)
    assert jax.jit(as_word)(values % 31 == 0).tolist() == [2, 1 - 2**31]


def test_circulants_are_found_at_their_largest():
    found = find_circulants(CYCLIC.matrix)
    assert (found.size, found.one_in_each_block) == (SIZE, True)
    np.testing.assert_array_equal(found.shifts[:13], SHIFTS[SHIFTS >= 0])
    assert find_circulants(TWO_IN_A_BLOCK.matrix).size == SIZE
    assert not find_circulants(TWO_IN_A_BLOCK.matrix).one_in_each_block
    assert find_circulants(SHUFFLED.matrix).size == 1
    assert find_circulants(scipy.sparse.csr_array([[1, 0, 1, 0], [0, 0, 0, 0]])).size == 1


@pytest.mark.parametrize(
    ("code", "schedule", "sweep", "rule"),
    [
        (CYCLIC, "layered", CirculantSweep, "fixed"),
        (LARGE, "layered", CirculantSweep, "sum-product"),
        (TWO_IN_A_BLOCK, "flooding", CirculantSweep, "sum-product"),
        (CHAIN, "layered", GatherSweep, "fixed"),
        (SHUFFLED, "layered", GatherSweep, "sum-product"),
    ],
)
def test_frames_stop_at_their_first_codeword_or_the_limit(code, schedule, sweep, rule):
    llr, options = received(code, 0.85 if code.m == 4 * SIZE else 0.5), {}
    channel, reply, clip, saturate, step = llr, plain.sum_product, 20, np.inf, 1
    if rule == "fixed":
        options = {"rule": "min-sum", "bits": (5, 4, 5), "scale": 0.75, "step": 0.5}
        channel, reply = np.clip(np.round(2 * llr), -15, 15), plain.min_sum(0.75, 0, np.floor)
        clip, saturate, step = 7, 15, 0.5
    decoder = BeliefPropagation(code, iterations=7, schedule=schedule, **options)
    assert isinstance(decoder.sweep, sweep)
    history = plain.posteriors(
        code.matrix, channel, reply, clip, 7, schedule == "layered", saturate
    )
    for limit in (7, 2):
        expected, iterations = plain.first_codewords(code.matrix, history[:limit], decider(decoder))
        decoded = batch(decoder.limited(jnp.int32(limit)), llr, SEEDS)
        assert limit == 2 or len(set(iterations)) >= 3
        np.testing.assert_array_equal(decoded.iterations, iterations)
        np.testing.assert_allclose(decoded.llr, step * expected, atol=5e-4)
        odd = code.matrix @ np.asarray(decoded.bits, int).T % 2
        np.testing.assert_array_equal(decoded.valid, ~odd.any(axis=0))
    unstopping = batch(decoder.stopping(jnp.asarray(False)), llr, SEEDS)
    np.testing.assert_allclose(unstopping.llr, step * history[-1], atol=5e-4)
    backwards = batch(decoder, llr[::-1], SEEDS[::-1])
    np.testing.assert_array_equal(backwards.llr[::-1], batch(decoder, llr, SEEDS).llr)


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_weights_act_on_whole_circulants(schedule):
    tables, llr = random_tables(5, 4, 6), received(CYCLIC, 0.8)
    decoder = BeliefPropagation(
        CYCLIC, "min-sum", iterations=5, schedule=schedule, bits=(5, 5), weights=Weights(**tables)
    )
    assert isinstance(decoder.sweep, CirculantSweep)
    channel, limits = np.clip(np.round(2 * llr), -15, 15), (15, 15, 15, np.inf)
    history = plain.weighted_posteriors(
        CYCLIC.matrix, channel, tables, limits, schedule == "layered", decider(decoder), 0.5
    )
    expected, _ = plain.first_codewords(CYCLIC.matrix, history, decider(decoder))
    np.testing.assert_array_equal(batch(decoder, llr, SEEDS).llr, expected / 2)


@pytest.mark.parametrize(("code", "sweep"), [(UNEVEN, CirculantSweep), (CHAIN, GatherSweep)])
def test_byte_lanes_hold_sums_that_a_byte_cannot(code, sweep):
    """Strong values of either sign saturate posteriors at ±127, against replies of up to ±31."""
    channel = np.random.default_rng(2).choice(
        [-127, -100, -9, 0, 40, 97, 127], (len(SEEDS), code.n)
    )
    options = {"schedule": "layered", "bits": (8, 6, 8), "step": 1.0, "early_stop": False}
    decoder = BeliefPropagation(code, "min-sum", iterations=4, offset=1, **options)
    assert isinstance(decoder.sweep, sweep)
    assert isinstance(decoder.schedule.rule, ByteMinSum)
    reply = plain.min_sum(1, 1, np.floor)
    history = plain.posteriors(code.matrix, channel.astype(float), reply, 31, 4, True, 127)
    np.testing.assert_array_equal(batch(decoder, channel, SEEDS).llr, history[-1])
    np.testing.assert_array_equal(decoder.history(channel[0]).llr, np.array(history)[:, 0])
    assert not any(ByteMinSum.fits(bits, 4) for bits in [(9, 6, 8), (6, 7, 8), (6, 6, 9)])


@pytest.mark.parametrize("bits", [(8, 6, 8), (8, 6, 7), (4, 4, 5), (8, 2, 3)])
def test_every_exchange_of_a_reply_in_bytes_is_the_saturated_sum(bits):
    rule, (message, limit) = ByteMinSum(bits, 1.0), (2 ** (b - 1) - 1 for b in bits[1:])
    replies = np.arange(-message, message + 1)
    whole = np.meshgrid(np.arange(-127, 128), replies, replies)
    posterior, old, new = (jnp.asarray(x, jnp.int8) for x in whole)
    restored = rule.restored(rule.held(posterior, old), rule.extrinsic(posterior, old), new)
    expected = np.clip(whole[0] - whole[1] + whole[2], -limit, limit)
    np.testing.assert_array_equal(restored, expected)
    assert not ByteMinSum.fits((*bits[:2], bits[1]), 4)


def test_every_scale_in_bytes_is_that_of_wide_lanes():
    sizes = np.arange(32)
    for scale in np.arange(1, 65) / 64:
        narrow, wide = (
            kind((6, 6, 8), 1.0, scale, 1.0).reply([jnp.asarray(sizes, kind.lane_type)])
            for kind in (ByteMinSum, FixedPointMinSum)
        )
        np.testing.assert_array_equal(narrow, np.maximum(np.floor(scale * sizes) - 1, 0))
        np.testing.assert_array_equal(wide, narrow)
