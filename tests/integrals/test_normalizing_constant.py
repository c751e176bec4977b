import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import rarejax
from tests.stats import assert_agrees


def test_two_skewed_modes_in_twenty_dimensions():
    def skewed(x, centre, scale, skew):
        z = (x - centre) / scale
        return jnp.sum(math.log(2 / scale) + stats.norm.logpdf(z) + stats.norm.logcdf(skew * z))

    def log_density(x):
        return jnp.logaddexp(skewed(x, -3, 1.2, 5), math.log(4) + skewed(x, 6, 0.5, -2)) - 200

    estimate = rarejax.normalizing_constant(0, log_density, 20, 0.02)
    assert estimate.status == "ok"
    assert_agrees(estimate, math.log(5) - 200, resolves=0.1)


SHAPES = {
    "thin ridge far out": lambda x: -0.5 * ((x[0] - 900) ** 2 / 100 + (x[1] - x[0]) ** 2 * 100),
    "heavy tail and a wall": lambda x: jnp.where(
        x[1] > 7, 7 - x[1] - jnp.log1p(x[0] ** 2), -jnp.inf
    ),
    "spike on a slab": lambda x: jnp.logaddexp(-jnp.sum(x**2), math.log(1e6) - 1e6 * jnp.sum(x**2)),
    "small island": lambda x: jnp.where(jnp.hypot(x[0] - 70, x[1] + 30) < 0.1, 0.0, -jnp.inf),
    "partly NaN": lambda x: jnp.log(x[0] + 2) - jnp.sum(x**2),
    "all NaN": lambda x: jnp.nan + x[0],
    "zero": lambda x: -jnp.inf + 0 * x[0],
    "one point": lambda x: jnp.where(jnp.all(x == 1), 0.0, -jnp.inf),
    "flat in one direction": lambda x: -(x[0] ** 2),
    "flat along a diagonal": lambda x: -((x[0] - x[1]) ** 2),
    "wrong sign": lambda x: jnp.sum(x**2),
    "tail too heavy": lambda x: -(x[0] ** 2) - 0.4 * jnp.log1p(x[1] ** 2),
}


class Shape(eqx.Module):
    """All the shapes in one function, so that they share what is compiled."""

    index: jax.Array

    def __call__(self, x):
        return jax.lax.switch(self.index, list(SHAPES.values()), x)


def integrate(name, *args, **options):
    shape = Shape(jnp.asarray(list(SHAPES).index(name)))
    return rarejax.normalizing_constant(1, shape, 2, *args, **options)


@pytest.mark.parametrize(
    ("name", "exact", "starts"),
    [
        ("thin ridge far out", 2 * math.pi, None),
        ("heavy tail and a wall", math.pi, None),
        ("spike on a slab", 2 * math.pi, None),
        ("small island", 0.01 * math.pi, [70, -30]),
    ],
)
def test_awkward_shapes(name, exact, starts):
    estimate = integrate(name, 0.02, starts=starts)
    assert estimate.status == "ok"
    assert_agrees(estimate, math.log(exact), resolves=0.1)


@pytest.mark.parametrize(
    ("name", "status"),
    [("partly NaN", "nan"), ("all NaN", "nan"), ("zero", "no_events"), ("one point", "stuck")],
)
def test_hopeless_densities_end_promptly(name, status):
    estimate = integrate(name, starts=[1, 1])
    assert status in [objection.label for objection in estimate.objections]
    assert estimate.calls < 1e6


@pytest.mark.parametrize("name", list(SHAPES)[-4:])
def test_improper_densities_are_refused(name):
    with pytest.raises(ValueError, match="finite integral"):
        integrate(name, max_calls=3_000_000)


def test_a_limit_on_calls_is_reported():
    estimate = integrate("thin ridge far out", 1e-4, max_calls=1_000_000)
    assert estimate.status == "max_calls"
    assert 1_000_000 <= estimate.calls < 1_100_000


def test_bad_arguments():
    with pytest.raises(ValueError, match="`dim` is 0"):
        rarejax.normalizing_constant(0, jnp.sum, 0)
    with pytest.raises(ValueError, match="one number"):
        rarejax.normalizing_constant(0, jnp.square, 3)
    with pytest.raises(ValueError, match="`starts`"):
        rarejax.normalizing_constant(0, jnp.sum, 3, starts=[1, 2])
    with pytest.raises(TypeError, match="cannot trace"):
        rarejax.normalizing_constant(0, np.sin, 1)
