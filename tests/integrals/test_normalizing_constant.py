import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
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
    "large constant": lambda x: 7e11 - jnp.sum(x**2),
    "constant beyond float64": lambda x: 1e15 - jnp.sum(x**2),
    "lattice": lambda x: 40 * jnp.sum(jnp.cos(x)),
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
    [("zero", "no_events"), ("one point", "stuck")],
)
def test_hopeless_densities_end_promptly(name, status):
    estimate = integrate(name, starts=[1, 1])
    assert status in [objection.label for objection in estimate.objections]
    assert estimate.calls < 1e6


@pytest.mark.parametrize("name", list(SHAPES)[-4:])
def test_improper_densities_are_refused(name):
    with pytest.raises(ValueError, match="finite integral"):
        integrate(name, max_calls=3_000_000)


@pytest.mark.parametrize("name", ["partly NaN", "all NaN"])
def test_a_nan_near_the_mass_is_named(name, caplog):
    estimate = integrate(name)
    assert (estimate.status, caplog.text.count("returned NaN at the input [")) == ("nan", 1)
    assert name == "all NaN" or float(estimate.warnings[0].split("[")[1].split(",")[0]) < -2


def test_a_large_constant_costs_no_digits():
    estimate = integrate("large constant", max_seconds=600)  # So calls have no limit.
    assert (estimate.status, estimate.route) == ("ok", "compiled")
    assert_agrees(estimate.scaled(-7e11), math.log(math.pi), resolves=0.05)
    assert np.ptp(estimate.log_interval()) < 0.05
    assert not jax.config.jax_enable_x64


def test_a_constant_beyond_float64_is_objected_to():
    estimate = integrate("constant beyond float64", max_calls=1_000_000)
    assert estimate.status != "ok"
    assert "rounding" in estimate.warnings[0]


def test_thirty_modes_cut_by_the_bounds():
    """Each half mode is 2.5 % of the whole, and each quarter 1.25 %."""
    estimate = integrate("lattice", 0.002, bounds=(0, [8 * math.pi, 10 * math.pi]))
    assert estimate.status == "ok"
    one = 2 * math.pi * scipy.special.i0(40)
    assert_agrees(estimate, math.log(20 * one**2), resolves=0.0125)


def test_more_modes_than_can_be_listed_are_objected_to(monkeypatch):
    monkeypatch.setattr(rarejax.integrals.modes, "_max_modes", lambda dim: 20)
    assert integrate("lattice", bounds=(0, [8 * math.pi, 10 * math.pi])).status == "unresolved"


def test_the_neck_of_a_hierarchical_model():
    """Four centred effects with a flat prior on their spread near 0. A twentieth is below 0.1."""
    data = np.array([1.0, -0.5, 2.5, 0.0])

    def log_density(x):
        mean, spread, effects = x[0], jnp.exp(x[1]), x[2:]
        prior = stats.norm.logpdf(mean, 0, 3) + x[1] - spread / 4
        return prior + jnp.sum(stats.norm.logpdf(effects, mean, spread) - (data - effects) ** 2 / 8)

    def marginal(spread):
        law = scipy.stats.multivariate_normal(cov=9 + (4 + spread**2) * np.eye(4))
        return law.pdf(data) * (8 * math.pi) ** 2 * math.exp(-spread / 4)

    exact, neck = (scipy.integrate.quad(marginal, 0, end)[0] for end in (100, 0.02))
    estimate = rarejax.normalizing_constant(0, log_density, 6, 0.003)
    assert estimate.status == "ok"
    assert_agrees(estimate, math.log(exact), resolves=0.015)
    share = estimate.posterior.weights @ (estimate.posterior.positions[:, 1] < math.log(0.02))
    assert share == pytest.approx(neck / exact, rel=0.3)


def test_a_correlated_chain_in_forty_dimensions():
    estimate = rarejax.normalizing_constant(
        0, lambda x: -(x[0] ** 2) - 30 * jnp.sum((jnp.diff(x) - 1) ** 2), 40, max_calls=1_500_000
    )
    assert estimate.status == "ok"
    assert_agrees(estimate, 20 * math.log(math.pi) - 19.5 * math.log(30), resolves=0.1)


def test_bad_arguments():
    for arguments, options, message in [
        ((jnp.sum, 0), {}, "`dim` is 0"),
        ((jnp.square, 3), {}, "one number"),
        ((jnp.sum, 3), {"starts": [1, 2]}, "`starts`"),
        ((jnp.sum, 1), {"starts": [3], "bounds": (0, 1)}, "within `bounds`"),
        ((jnp.sum, 3), {"bounds": [(0, 1)] * 3}, "`bounds` is"),
        ((jnp.sum, 2), {"bounds": [(0, 1), (0, 1)]}, "lower bounds first"),
    ]:
        with pytest.raises(ValueError, match=message):
            rarejax.normalizing_constant(0, *arguments, **options)
