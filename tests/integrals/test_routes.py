"""The function on the host, in float64, is the truth, and every call of it is counted."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax import normalizing_constant
from tests.stats import assert_agrees


class Counted:
    """A normal far from the origin and narrower than float32 resolves, which JAX cannot trace."""

    calls = 0

    def __call__(self, x):
        self.calls += 1
        return -5e9 - ((float(x[0]) - 3000) / 1e-4) ** 2 - x[1] ** 2


def test_a_python_function_runs_in_float64_and_is_counted():
    estimate = normalizing_constant(0, function := Counted(), 2)
    assert (estimate.status, estimate.route, estimate.calls) == ("ok", "host", function.calls)
    assert "cannot trace" in estimate.route_reason
    assert_agrees(estimate.scaled(5e9), math.log(1e-4 * math.pi), resolves=0.05)


@pytest.mark.parametrize("limit", [1, 100, 3000, 20_000, 60_000])
def test_the_limit_on_calls_is_hard(limit):
    estimate = normalizing_constant(0, function := Counted(), 2, 1e-4, max_calls=limit)
    assert estimate.calls == function.calls <= limit
    assert "max_calls" in [objection.label for objection in estimate.objections]
    assert limit < 60_000 or abs(estimate.log_value + 5e9 - math.log(1e-4 * math.pi)) < 0.05


def test_a_batched_function_is_called_only_inside_its_bounds():
    def log_density(x):
        assert np.all((x[:, 0] > 1) & (x[:, 0] < 3) & (x[:, 1] < -2))
        return -0.5 * np.log(x[:, 0] - 1) + x[:, 1]

    estimate = normalizing_constant(0, log_density, 2, bounds=([1, None], [3, -2]), batched=True)
    assert estimate.status == "ok"
    assert_agrees(estimate, 1.5 * math.log(2) - 2, resolves=0.05)


def test_mass_nearer_a_bound_than_floats_reach_is_objected_to():
    estimate = normalizing_constant(
        0,
        lambda x: -0.93 * np.log(x[:, 0] - 1) + x[:, 1],
        2,
        bounds=([1, None], [3, -2]),
        batched=True,
    )
    assert estimate.status != "ok"
    assert "coordinate 0" in estimate.warnings[0]


def test_a_compiled_version_that_differs_only_near_the_mass_is_dropped():
    def log_density(x):
        bonus = 2.0 if isinstance(x, np.ndarray) and x[0] > 40 else 0.0
        return bonus - (x[0] - 50) ** 2 - x[1] ** 2

    estimate = normalizing_constant(0, log_density, 2)
    assert (estimate.status, estimate.route) == ("ok", "host")
    assert "compiled, it gave" in estimate.route_reason
    assert_agrees(estimate, 2 + math.log(math.pi), resolves=0.05)


@pytest.mark.hasty
def test_a_function_of_jax_arrays_whose_data_change():
    data = [0.0]

    def log_density(x):
        return data[0] - x.at[0].add(1)[0] ** 2

    for data[0] in (0.0, 3.0):
        estimate = normalizing_constant(0, log_density, 1)
        assert (estimate.status, estimate.route) == ("ok", "compiled")
        assert_agrees(estimate, data[0] + math.log(math.pi) / 2, resolves=0.05)


def test_a_callback_in_float32_still_works():
    def bowl(x):
        return -np.sum(np.square(x), -1)

    def log_density(x):
        shape = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.pure_callback(bowl, shape, x, vmap_method="expand_dims")

    estimate = normalizing_constant(0, log_density, 1)
    assert estimate.status == "ok"
    assert_agrees(estimate, math.log(math.pi) / 2, resolves=0.05)


def test_overflow_far_from_the_mass_is_no_fault():
    estimate = normalizing_constant(0, lambda x: x[0] - math.exp(x[0]) - x[1] ** 2, 2)
    assert estimate.status == "ok"
    assert_agrees(estimate, math.log(math.pi) / 2, resolves=0.05)


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("log_density", "error", "message"),
    [
        (lambda x: RNG.normal() - x @ x, ValueError, "randomness of its own"),
        (lambda x: -(x[2] ** 2), IndexError, "at the input"),
        (lambda x: -jnp.square(x)[2], IndexError, "at the input"),
        (lambda x: x @ x < 1, ValueError, "True or False"),
        (lambda x: math.log(x[0] + 1) - x @ x, ValueError, r"math domain.*at the input \[-"),
        (lambda x: {}["a"] if x[0] > 30 else -x @ x, KeyError, "at the input"),
    ],
)
def test_faults_are_named(log_density, error, message):
    with pytest.raises(error, match=message):
        normalizing_constant(0, log_density, 2)


def test_an_infinite_density_is_named():
    estimate = normalizing_constant(0, lambda x: np.inf if 1 < x[0] < 2 else -x @ x, 2)
    assert estimate.status == "nan"
    assert "inf at the input [1." in estimate.warnings[0]
