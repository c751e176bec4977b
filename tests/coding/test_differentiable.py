"""The unrolled decoder: its derivatives against float64 differences, its values bit for bit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax.coding import BeliefPropagation, Code, Weights
from rarejax.coding.decoding.base import seed_from
from rarejax.coding.decoding.differentiable import posteriors
from tests.coding import plain

pytestmark = pytest.mark.hasty

ITERATIONS, CLIP, SCHEDULES = 3, 5.0, ["flooding", "layered"]


def irregular_code():
    rng = np.random.default_rng(0)
    matrix = np.zeros((12, 24), int)
    for row, degree in zip(matrix, [3, 4, 5] * 4, strict=True):
        row[rng.choice(24, degree, replace=False)] = 1
    return Code(matrix)


CODE = irregular_code()
LLR = np.float32(2 + 3 * np.random.default_rng(1).standard_normal((40, CODE.n)))


def random_tables(seed, iterations=ITERATIONS):
    rng = np.random.default_rng(seed)
    blocks = {"": 3, "unsatisfied_": 1, "channel_": 4}
    return {
        prefix + name: np.float32(rng.uniform(*within, (iterations, count)))
        for prefix, count in blocks.items()
        for name, within in (("scale", (0.5, 1.3)), ("offset", (0.05, 0.5)))
    }


def slope_of(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


def tanh_of_the_others(messages):
    messages = jnp.where(jnp.isfinite(messages), messages, 0)
    return jnp.tanh(jnp.sum(messages) - messages)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("rule", ["sum-product", "min-sum", "custom"])
def test_gradients_in_the_llrs_and_the_rules_numbers(rule, schedule):
    rng, llr = np.random.default_rng(2), LLR[0]
    mix = rng.standard_normal((ITERATIONS, CODE.n))
    options = {"scale": 0.75, "offset": 0.25} if rule == "min-sum" else {}
    decoder = BeliefPropagation(
        CODE, tanh_of_the_others if rule == "custom" else rule, iterations=ITERATIONS,
        llr_clip=CLIP, early_stop=False, schedule=schedule, **options,
    )  # fmt: skip

    def reference(move=0.0, scale=0.75, offset=0.25):
        reply = {
            "sum-product": plain.sum_product,
            "min-sum": plain.min_sum(scale, offset),
            "custom": lambda others: np.tanh(others.sum(axis=0)),
        }[rule]
        given = (llr.astype(float) + move)[None]
        states = plain.posteriors(
            CODE.matrix, given, reply, CLIP, ITERATIONS, schedule == "layered"
        )
        return np.sum(mix * states[:, 0])

    gradient = eqx.filter_jit(eqx.filter_grad(lambda x: jnp.sum(mix * x[0].history(x[1]).llr)))
    own, by_llr = gradient((decoder, jnp.asarray(llr)))
    expected = [slope_of(lambda h, unit=unit: reference(h * unit)) for unit in np.eye(CODE.n)]
    np.testing.assert_allclose(by_llr, expected, atol=2e-4, rtol=1e-4)
    for name, value in options.items():
        expected = slope_of(lambda h, name=name, value=value: reference(**{name: value + h}))
        assert getattr(own.schedule.rule, name) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_gradients_in_every_table_of_weights(schedule):
    tables, direction = random_tables(3), random_tables(4)
    mix = np.random.default_rng(5).standard_normal((ITERATIONS, CODE.n))
    decoder = BeliefPropagation(
        CODE, "min-sum", iterations=ITERATIONS, llr_clip=CLIP, check_clip=4.0, early_stop=False,
        schedule=schedule, weights=Weights(**tables),
    )  # fmt: skip

    def reference(name, step):
        moved = {key: table.astype(float) for key, table in tables.items()}
        moved[name] += step * direction[name].astype(float)
        limits = (np.inf, CLIP, 4.0, np.inf)
        states = plain.weighted_posteriors(
            CODE.matrix, LLR[:1], moved, limits, schedule == "layered", lambda x: x < 0
        )
        return np.sum(mix * states[:, 0])

    def loss(weights):
        return jnp.sum(mix * decoder.with_weights(weights).history(LLR[0]).llr)

    for name, table in jax.jit(jax.grad(loss))(decoder.weights).tables().items():
        expected = slope_of(lambda h, name=name: reference(name, h))
        assert abs(expected) > 0.01
        assert np.sum(table * direction[name]) == pytest.approx(expected, rel=1e-3), name


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("weighted", [False, True])
def test_fixed_point_agrees_with_the_fast_decoder_bit_for_bit(weighted, schedule):
    options = {"weights": Weights(**random_tables(6, 8))}
    decoder = BeliefPropagation(
        CODE, "min-sum", iterations=8, bits=(5, 4, 5), check_clip=3.0, early_stop=False,
        schedule=schedule, **(options if weighted else {"scale": 0.75, "offset": 0.5}),
    )  # fmt: skip

    @eqx.filter_jit
    def both(decoder, llr):
        unrolled = posteriors(decoder, llr.T, jax.vmap(seed_from)(llr))
        return unrolled[-1].T, jax.vmap(decoder)(llr).llr

    unrolled, fast = both(decoder, LLR)
    assert {0, 7.5} <= set(np.ravel(fast))  # Ties and saturation both occur.
    np.testing.assert_array_equal(unrolled, fast)


def test_rounding_passes_straight_through_up_to_an_early_stop():
    """One check of three bits: the second gets 0.7 times the least of the others, once."""
    decoder = BeliefPropagation(
        Code([[1, 1, 1]]), "min-sum", iterations=2, bits=(5, 5), weights=Weights([0.7, 0.2])
    )
    frames = jnp.array([[3.1, -0.9, 5.2], [3.1, -0.9, 2.9]])

    def second_bit(decoder, frames):
        return jnp.sum(jax.vmap(decoder)(frames).llr[:, 1])

    value, (own, by_llr) = eqx.filter_jit(eqx.filter_value_and_grad(lambda x: second_bit(*x)))(
        (decoder, frames)
    )
    assert value == 2 * (-1 + 2)
    np.testing.assert_allclose(by_llr, [[0.7, 1, 0], [0.35, 1, 0.35]], atol=1e-3)  # A tie shares.
    np.testing.assert_allclose(own.weights.scale, [[2 * 3], [0]])
