import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

from rarejax.coding.codes.code import Code
from rarejax.coding.decoding.belief import BeliefPropagation
from tests.coding import plain

pytestmark = pytest.mark.hasty


def irregular_code():
    """Checks of degree 2 to 23, and a bit that is in none."""
    rng = np.random.default_rng(0)
    matrix = np.zeros((70, 120), int)
    for row, degree in zip(matrix, [2, 3] * 3 + [5] * 60 + [13, 23, 23, 20], strict=True):
        row[rng.choice(119, degree, replace=False)] = 1
    return Code(matrix)


CODE = irregular_code()


def received(frames, sigma):
    noise = np.random.default_rng(1).standard_normal((frames, CODE.n))
    return (2 * (1 + sigma * noise) / sigma**2).astype(np.float32)


@eqx.filter_jit
def batch(decoder, llr, seeds=None):
    return jax.vmap(decoder)(llr, seeds)


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_sum_product_matches_float64_at_every_clip_and_size(schedule):
    strong = 30 * np.random.default_rng(2).standard_normal((20, CODE.n)).astype(np.float32)
    llr = np.concatenate([received(20, 0.9), received(20, 0.3), strong])
    for clip in (3.0, 20.0, 80.0):
        decoder = BeliefPropagation(
            CODE, iterations=4, llr_clip=clip, early_stop=False, schedule=schedule
        )
        expected, nudged = (
            plain.posteriors(
                CODE.matrix, x, plain.sum_product, clip, 4, schedule == "layered", saturate=346.6
            )[-1]
            for x in (llr, np.nextafter(llr, np.inf))
        )
        small = np.abs(expected).max(axis=1) < 340
        assert small.sum() >= 20
        # Sums of LLRs are rounded as the inputs are, and strong frames amplify that.
        rounding = np.abs(nudged - expected)[small].max()
        assert rounding < 2e-3
        for own, atol in ((decoder, 5e-4 + rounding), (decoder.for_continuous_llrs(), 5e-4)):
            np.testing.assert_allclose(batch(own, llr).llr[small], expected[small], atol=atol)


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_min_sum_matches_float64(schedule):
    llr = received(60, 0.7)
    decoder = BeliefPropagation(
        CODE, "min-sum", iterations=4, llr_clip=6, early_stop=False, scale=0.8, offset=0.2,
        schedule=schedule,
    )  # fmt: skip
    expected = plain.posteriors(
        CODE.matrix, llr, plain.min_sum(0.8, 0.2), 6, 4, schedule == "layered"
    )
    np.testing.assert_allclose(batch(decoder, llr).llr, expected[-1], atol=1e-4)


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_fixed_point_is_bit_exact(schedule):
    llr = received(100, 0.8)
    decoder = BeliefPropagation(
        CODE, "min-sum", iterations=8, early_stop=False, scale=0.75, offset=0.25, bits=(5, 4, 6),
        step=0.25, schedule=schedule,
    )  # fmt: skip
    channel = np.clip(np.round(llr / 0.25), -15, 15)
    reply = plain.min_sum(0.75, 1, np.floor)
    expected = plain.posteriors(CODE.matrix, channel, reply, 7, 8, schedule == "layered", 31)
    np.testing.assert_array_equal(batch(decoder, llr).llr, 0.25 * expected[-1])


def test_a_users_check_rule_is_applied():
    def rule(llrs):
        others = jnp.where(jnp.eye(len(llrs), dtype=bool), jnp.inf, llrs)
        return jnp.prod(jnp.sign(others), axis=1) * jnp.min(jnp.abs(others), axis=1)

    llr = received(4, 0.7)
    decoder = BeliefPropagation(CODE, rule, iterations=3, early_stop=False)
    expected = plain.posteriors(CODE.matrix, llr, plain.min_sum(), 20, 3)[-1]
    np.testing.assert_allclose(batch(decoder, llr).llr, expected, atol=1e-4)


def test_sum_product_is_exact_on_a_code_without_cycles():
    matrix = np.array([[1, 1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 1, 0, 0], [0, 0, 0, 0, 1, 1, 1]])
    words = np.array([w for w in itertools.product((0, 1), repeat=7) if not any(matrix @ w % 2)])
    llr = np.array([0.5, -1.0, 3.0, -25.0, 0.0, 30.0, -2.0])
    logs = -words @ llr
    exact = [
        scipy.special.logsumexp(logs[bit == 0]) - scipy.special.logsumexp(logs[bit == 1])
        for bit in words.T
    ]
    decoder = BeliefPropagation(Code(matrix), iterations=5, llr_clip=80, early_stop=False)
    np.testing.assert_allclose(decoder(llr).llr, exact, atol=1e-5)


def test_each_frame_stops_at_its_first_codeword_whatever_the_batch():
    llr = received(60, 0.62)
    decoder = BeliefPropagation(CODE, iterations=4)
    history = plain.posteriors(CODE.matrix, llr, plain.sum_product, 20, 4)
    valid = ~((history < 0) @ CODE.matrix.toarray().T.astype(int) % 2).any(axis=2)
    last = np.where(valid.any(axis=0), valid.argmax(axis=0), 3)
    assert len(set(last)) >= 3
    nested = jax.vmap(jax.vmap(decoder))(llr.reshape(20, 3, -1))
    for decoded in (batch(decoder, llr), nested):
        np.testing.assert_array_equal(decoded.iterations.ravel(), last + 1)
        np.testing.assert_array_equal(decoded.valid.ravel(), valid.any(axis=0))
        np.testing.assert_allclose(decoded.llr.reshape(60, -1), history[last, range(60)], atol=2e-4)
    frame = np.flatnonzero(last == 2)[0]
    states = decoder.history(llr[frame])
    np.testing.assert_allclose(states.llr, history[[0, 1, 2, 2], frame], atol=2e-4)
    np.testing.assert_array_equal(states.iterations, [1, 2, 3, 3])
    limited = decoder.limited(jnp.int32(2)).history(llr[frame])
    np.testing.assert_array_equal(limited.iterations, [1, 2, 2, 2])


def test_the_few_lanes_of_a_long_code_decode_alike(monkeypatch):
    llr = received(60, 0.62)
    decoder = BeliefPropagation(CODE, "min-sum", iterations=4, bits=(5, 6))
    wide = jax.tree.map(lambda leaf: leaf[1:], jax.vmap(decoder)(llr))
    monkeypatch.setattr("rarejax.coding.decoding.belief._LONG", 0)
    narrow = jax.vmap(decoder)(llr[1:])  # Another size, so it is traced afresh.
    jax.tree.map(np.testing.assert_array_equal, narrow, wide)


def test_extreme_inputs_never_give_nan():
    values = np.float32([0, np.inf, -np.inf, 1e38, -1e38, 1e-40, np.nan, 100, -100])
    llr = np.random.default_rng(3).choice(values, (60, CODE.n))
    for rule in ("sum-product", "min-sum"):
        decoder = BeliefPropagation(CODE, rule, iterations=4, llr_clip=80, early_stop=False)
        assert np.isfinite(batch(decoder, llr).llr).all()


def test_ties_are_settled_by_fair_coins():
    """False-alarm rate 1e-4."""
    decoder = BeliefPropagation(CODE, iterations=4)
    decoded = batch(decoder, np.zeros((60, CODE.n), np.float32), jnp.arange(60, dtype=jnp.uint32))
    assert not decoded.llr.any()
    assert not decoded.valid.any()
    assert scipy.stats.binomtest(int(decoded.bits.sum()), decoded.bits.size).pvalue > 1e-4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"llr_clip": 81}, "at most 80"),
        ({"iterations": 0}, "iterations is 0"),
        ({"scale": 0.8}, "min-sum decoder only"),
        ({"rule": "min-sum", "bits": (5, 5), "scale": 0.825}, "nearest is 0.828125"),
        ({"schedule": "random"}, "'flooding' or 'layered'"),
    ],
)
def test_bad_settings_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        BeliefPropagation(CODE, **options)
