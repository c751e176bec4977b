"""`sensitivity` against exact gradients. Each component has a false-alarm rate of 6e-5."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats as st
from jax.flatten_util import ravel_pytree

import rarejax


def assert_gradient(found, log_exact, params, resolves=0.2):
    """`log_exact` is differentiated here. The errors must be small enough to show a bias."""
    values = np.hstack(jax.tree.leaves(params)).astype(float)
    moves = 1e-6 * np.diag(np.where(values == 0, 1, values))
    exact = [(log_exact(*values + m) - log_exact(*values - m)) / (2 * m.sum()) for m in moves]
    gradient, error = (ravel_pytree(x)[0] for x in (found.log_gradient, found.log_gradient_error))
    assert np.all(np.abs(gradient - np.array(exact)) <= 4 * error + 1e-6), (gradient, exact, error)
    assert 4 * np.linalg.norm(error) < resolves * np.linalg.norm(exact)
    assert found.status == "ok"


def on_host(function, params, inputs=3, rel_error=0.04, **options):
    return rarejax.sensitivity(0, function, params, inputs, rel_error, batched=True, **options)


def test_a_series_system_whose_modes_have_other_units():
    def margin(x, p):
        return np.minimum(p[0] - x[:, 0], 1e-3 * (p[1] - p[2] * x[:, 1]))

    params = np.array([5.0, 10.2, 2.0])
    found = on_host(margin, params)
    assert_gradient(found, lambda a, b, c: math.log(st.norm.sf(a) + st.norm.sf(b / c)), params)


def test_a_bounded_region_that_lines_graze():
    def margin(x, p):
        return np.linalg.norm(x - [p["at"], 0, 0], axis=1) - p["radius"]

    params = {"at": 4.0, "radius": 0.4}
    found = on_host(margin, params)
    assert_gradient(found, lambda at, radius: st.ncx2.logcdf(radius**2, 3, at**2), params)


def test_a_likely_event_whose_boundary_passes_through_the_origin():
    assert_gradient(on_host(lambda x, p: p - x[:, 0], 0.0), st.norm.logsf, 0.0)


@pytest.mark.parametrize("shape", [np.cbrt, lambda m: m**3, lambda m: np.round(m, 3) + 5e-4])
def test_only_the_sign_of_the_margin_matters(shape):
    found = on_host(lambda x, p: shape(4e6 * p - x[:, 0]), 1e-6)
    assert_gradient(found, lambda p: st.norm.logsf(4e6 * p), 1e-6)


def test_parameters_of_the_inputs_and_of_the_limit_state():
    """The shape acts by its score, the lowest strength through its support, the factor directly."""

    def inputs(p):
        return {"load": st.weibull_min(p["shape"]), "strength": st.uniform(p["low"], 1), "_": 0.0}

    def log_exact(factor, low, shape):
        return math.log(st.uniform(low, 1).expect(lambda s: math.exp(-((factor * s) ** shape))))

    params = {"factor": 2.0, "low": 2.0, "shape": 2.0}
    found = on_host(lambda x, p: p["factor"] * x["strength"] - x["load"], params, inputs)
    assert_gradient(found, log_exact, params)


def test_a_discrete_input_and_a_correlation():
    found = on_host(lambda x, _: 14.5 - x[:, 0], 2.0, lambda p: [st.poisson(p), 0, 0])
    assert_gradient(found, lambda mean: st.poisson.logsf(14, mean), 2.0)
    found = on_host(lambda x, _: 8 - x[:, 0] - x[:, 1], 0.3, correlation=lambda p: {(0, 1): p})
    assert_gradient(found, lambda rho: st.norm.logsf(8 / math.sqrt(2 + 2 * rho)), 0.3)


def test_a_wrong_derivative_from_jax_is_not_believed():
    found = rarejax.sensitivity(0, lambda x, p: p * jax.lax.stop_gradient(p) - x[0], 2.0, 3, 0.04)
    assert found.estimate.route == "compiled"
    assert_gradient(found, lambda p: st.norm.logsf(p * p), 2.0)


def test_an_optax_loop_compiles_only_in_its_first_step():
    def margin(x, p):
        return p["capacity"] - jnp.dot(p["weights"], x)

    compiled, params = [], {"capacity": jnp.array(4.0, jnp.float32), "weights": jnp.ones(3) / 2}
    optimizer = optax.sgd(0.002)
    state = optimizer.init(params)

    def listen(name, *_, fun_name="", **__):
        compiled.extend(
            [(step, fun_name)] if name.endswith("jaxpr_to_mlir_module_duration") else []
        )

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for step in range(3):
            found, last = rarejax.sensitivity(step, margin, params, 3, 0.04), params
            updates, state = optimizer.update(found.log_gradient, state)
            params = optax.apply_updates(params, updates)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled
    assert [each for each in compiled if each[0] > 0] == []
    assert_gradient(found, lambda c, *w: st.norm.logsf(c / np.linalg.norm(w)), last)


def test_a_limit_on_calls_is_hard_and_reported():
    seen = []

    def margin(x, p):
        seen.append(len(x))
        return p - x[:, 0]

    found = on_host(margin, 4.0, max_calls=6000)
    assert found.estimate.calls == sum(seen) <= 6000
    assert found.status != "ok"
    assert abs(found.log_gradient + 4.226) < 4 * found.log_gradient_error < 3


def test_no_failure_gives_no_gradient():
    found = on_host(lambda x, p: p + x[:, 0] ** 2, 1.0)
    assert (found.status, found.log_gradient_error) == ("no_events", math.inf)
    assert math.isnan(found.log_gradient)


def test_a_probability_that_jumps_has_no_gradient():
    found = on_host(lambda x, p: np.floor(p) + (p > 3) - x[:, 0], 3.0)
    assert (found.status, found.log_gradient_error) == ("unresolved", math.inf)


@pytest.mark.parametrize("params", [{}, "thick", math.nan, np.arange(3)])
def test_bad_parameters_name_their_cause(params):
    with pytest.raises(ValueError, match="finite numbers or float arrays"):
        on_host(lambda x, p: x[:, 0], params)
