import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from rarejax import evidence
from rarejax.core import Ladder
from rarejax.estimators import annealed_importance
from rarejax.integrals.envelope import Envelope
from rarejax.integrals.path import EnvelopePath
from rarejax.integrals.student_crank_nicolson import StudentCrankNicolson
from tests.stats import assert_agrees


@pytest.mark.hasty
def test_conjugate_models_in_one_pytree():
    prior = {
        "coin": (stats.beta(2, 3), stats.bernoulli(0.25)),
        "means": stats.norm([0, 1], 2),
        "rate": stats.gamma(3),
        "shift": stats.Normal(mu=0, sigma=1),
        "known": 5.0,
    }

    def log_likelihood(p):
        bias, switch = p["coin"]
        counts = 30 * jnp.log(bias) + 10 * jnp.log1p(-bias) + 7 * jnp.log(p["rate"]) - p["rate"]
        return counts + switch - jnp.sum((p["means"] - p["known"]) ** 2) / 2 + 12 * p["shift"]

    exact = special.betaln(32, 13) - special.betaln(2, 3) + math.log(0.75 + 0.25 * math.e)
    exact += math.log(math.gamma(10) / math.gamma(3) / 2**10 / 5) - (25 + 16) / 10 + 72
    result = evidence(0, log_likelihood, prior, 0.01)
    assert (result.status, result.route) == ("ok", "compiled")
    assert_agrees(result, exact, resolves=0.05)
    means, errors = result.posterior.expectation(lambda p: jnp.append(p["means"], p["rate"]))
    assert np.all(np.abs(means - np.array([4, 4.2, 5])) < 4.2 * errors)  # False alarms: 1e-4.
    draws = result.posterior.resample(1, 500)
    assert draws["means"].shape == (500, 2)
    assert abs(draws["shift"].mean() - 12) < 0.25


def test_a_python_likelihood_far_in_the_priors_tail():
    result = evidence(0, lambda p: -50 * (float(p["a"]) - 20) ** 2, {"a": stats.norm()})
    assert (result.status, result.route) == ("ok", "host")
    assert_agrees(result, -200 / 1.01 - math.log(101) / 2, resolves=0.05)


def test_faults_name_the_parameter():
    result = evidence(0, lambda p: np.log(p["scale"]), {"scale": stats.norm(2)})
    assert result.status == "nan"
    assert "NaN at the input {'scale': -" in result.warnings[0]
    with pytest.raises(ValueError, match=r"prior\[b\]\[1\]"):
        evidence(0, lambda p: 0.0, {"a": stats.norm(), "b": stats.norm(0, [1, -1])})
    with pytest.raises(ValueError, match="Give distributions"):
        evidence(0, lambda p: 0.0, {})


def test_the_path_and_kernel_suit_a_shared_estimator():
    """A poor envelope that uses every map, so that a wrong Jacobian or move would show."""
    root, coupling = np.array([[1, 0], [0.5, 0.8]]), np.array([[0, 0.6], [0, 0]])
    parts = [
        Envelope.of(np.full(2, c), np.full(2, 1.5), np.zeros(2), root, coupling) for c in (0, 2)
    ]
    envelope = jax.tree.map(jnp.asarray, Envelope.join([parts[0], parts[1].widened()], np.zeros(2)))
    path = EnvelopePath(envelope, lambda x: -4 * jnp.sum((x - 1) ** 2), jnp.zeros((2, 2)))
    kernel, ladder = StudentCrankNicolson(jnp.array(0.4)), Ladder(np.linspace(0, 1, 12) ** 3, 2)
    estimate = annealed_importance(0, path, kernel, ladder, num_replicas=120_000)
    assert_agrees(estimate, math.log(math.pi / 4), resolves=0.05)
