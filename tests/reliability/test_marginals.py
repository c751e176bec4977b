"""Inputs as functions of standard normals, against tails that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from rarejax.core.marginals import Marginals, as_marginal, as_marginals, from_normal

SIGMAS = np.array([0.3, 1.234, 5.51, 8.01, 9.7, 14.2])


@pytest.mark.parametrize(
    ("law", "side", "log_tail"),
    [
        (stats.pearson3(2.0), 1, lambda x: -(x + 1)),
        (stats.rice(0.0), 1, lambda x: -(x**2) / 2),
        (stats.f(2, 8), 1, lambda x: -4 * np.log1p(x / 4)),
        (stats.betaprime(1, 3), 1, lambda x: -3 * np.log1p(x)),
        (stats.moyal(), 1, lambda x: np.log(special.erf(np.exp(-x / 2) / 2**0.5))),
        (stats.skewnorm(1), -1, lambda x: 2 * special.log_ndtr(x)),
        (stats.skewnorm(-1), 1, lambda x: 2 * special.log_ndtr(-x)),
        (stats.gumbel_r(3), -1, lambda x: -np.exp(3 - x)),
        (stats.uniform(), -1, np.log),
        (stats.Normal(mu=1e7, sigma=0.5), 1, lambda x: special.log_ndtr(2 * (1e7 - x))),
    ],
)
def test_far_quantiles_have_the_right_tail(law, side, log_tail):
    values = as_marginal(law)(side * SIGMAS)
    np.testing.assert_allclose(log_tail(values), special.log_ndtr(-SIGMAS), atol=5e-3)


def test_no_value_falls_in_a_gap():
    law = stats.rv_histogram(([1.0, 0, 1], [0.0, 1, 50, 51]), density=False)
    values = as_marginal(law)(np.linspace(-0.2, 0.2, 1000))
    assert np.all((values <= 1) | (values >= 50))


def test_discrete_inputs_step_at_the_right_tail():
    geometric = as_marginal(stats.geom(0.5))  # P(X > k) = 2^-k.
    edge = -special.ndtri(2.0**-100)
    assert geometric(np.array([-9, edge - 1e-6, edge + 1e-6])).tolist() == [1, 100, 101]
    listed = stats.rv_discrete(values=([0.5, 2.25], [0.9, 0.1]))
    assert as_marginal(listed(loc=1))(np.array([1.28, 1.29])).tolist() == [1.5, 3.25]
    wide = stats.randint(0, 10**6)
    assert as_marginal(wide)(np.array([2.0])) == wide.ppf(special.ndtr(2))


def test_compiled_code_gets_the_hosts_values():
    marginals = as_marginals([stats.lognorm(0.5), stats.t(4), stats.poisson(3), 2.5])
    noise = np.outer([-8.01, -0.3, 1.234, 5.5], np.ones(4))
    compiled = jax.jit(jax.vmap(Marginals(marginals).__call__))(jnp.asarray(noise))
    np.testing.assert_allclose(compiled, from_normal(marginals, noise), rtol=1e-5)
