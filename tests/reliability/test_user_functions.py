"""The host's values are the truth, calls are counted, and errors name their cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax.runner.user_functions import OutOfCalls, UserFunction, check_points

POINTS = check_points(2, 8)


def test_a_compiled_version_that_loses_digits_is_refused():
    def offset(x):
        return (x[0] + 3e7) - 3e7

    function = UserFunction(offset)
    assert not function.accepts(jax.vmap(lambda x: offset(jnp.asarray(x))), POINTS)
    assert function.route == "host"
    assert "at the input" in function.reason
    function.compile(POINTS, function(POINTS), 16)
    assert function.route == "compiled"
    np.testing.assert_allclose(function(POINTS), POINTS[:, 0], atol=1e-8)


def test_compiled_code_stops_calling_at_the_limit():
    seen = []
    function = UserFunction(lambda x: seen.append(1) or math.sin(x[0]), max_calls=12)
    with pytest.raises(OutOfCalls), function.from_compiled_code() as module:
        first, second = (np.asarray(jax.vmap(module)(jnp.asarray(POINTS))) for _ in range(2))
    np.testing.assert_allclose(first, np.sin(POINTS[:, 0]), atol=1e-6)
    assert np.isnan(second).all()
    assert function.calls == len(seen) == 8


@pytest.mark.parametrize("batched", [False, True])
def test_an_exception_keeps_its_type_and_names_the_input(batched):
    def fragile(x):
        if np.any(x == 7.25):
            raise ZeroDivisionError("singular")
        return x[..., 0]

    with pytest.raises(ZeroDivisionError) as caught:
        UserFunction(fragile, batched=batched)(np.insert(POINTS, 5, [1, 7.25], axis=0))
    assert str(caught.value) == "singular. The function raised this at the input [1, 7.25]."


@pytest.mark.parametrize(
    ("function", "kind", "cause"),
    [
        (lambda x: x[0] + np.random.normal(), ValueError, "randomness of its own"),
        (lambda x: x[2], IndexError, "out of bounds.*at the input"),
        (lambda x: jnp.exp(x)[2], IndexError, "out of bounds"),
        (lambda x: x[0] > 1, ValueError, "True or False"),
        (lambda x: None, ValueError, "None, which is not a real number"),
        (lambda x: x, ValueError, r"shape \(8, 2\)"),
    ],
)
def test_mistakes_are_named(function, kind, cause):
    with pytest.raises(kind, match=cause):
        UserFunction(function).check_repeatable(POINTS)


def test_code_that_needs_jax_arrays_or_float32_gets_them():
    start = jnp.zeros((), jnp.float32)
    for function, arrays in (
        (lambda x: x.at[0].set(0).sum(), "JAX float64"),
        (lambda x: jax.lax.add(start, x[1]), "JAX float32"),
    ):
        user = UserFunction(function)
        np.testing.assert_allclose(user.check_repeatable(POINTS), POINTS[:, 1], rtol=1e-6)
        assert user.arrays == arrays
