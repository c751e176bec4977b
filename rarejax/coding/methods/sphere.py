"""`--method sphere`: the continuous mixture of Srinivasan and Wang (2010)."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Key

from ...core.cost import Cost
from ...core.event import AbstractEvent
from ...core.noise import replica_keys
from ...estimators.importance import weighted_draws
from ...proposals.sphere import Sphere
from ...proposals.tuning import tune
from ...runner.budget import Budget
from ...runner.devices import call
from ...runner.encoding import storable
from ...runner.gather import WithKey, chunks
from ..channels.gaussian import AWGN
from ..codes.codewords import low_weight_codewords
from ..decoding.base import AbstractDecoder
from ..problem import Problem
from ..results.error_rate import Findings
from .importance import by_importance, gaussian_sigma

storable("Sphere", ("axis", "offset", "radius", "dim"))(Sphere)


def halfway_sphere(n: int, weight: int, sigma: float) -> Sphere:
    """The sphere through the points halfway to all words of `n` bits with this weight."""
    radius = math.sqrt(max(weight * (1 - weight / n), 0.01))
    return Sphere(-np.ones(n), weight / math.sqrt(n) / sigma, radius / sigma)


@eqx.filter_jit
def _decisions(
    key: Array, decoder: AbstractDecoder, sphere: Sphere, sigma: Array, size: int
) -> Array:
    decoded = jax.vmap(lambda key: decoder(AWGN(sigma)(sphere.sample(key))))(
        replica_keys(key, size)
    )
    return decoded.bits & decoded.valid[:, None]


def sphere_search(
    key: Key[Array, ""], decoder: AbstractDecoder, weight: int, sigma: float, trials: int
) -> list[np.ndarray]:
    """The paper's search: the codewords on which a decoder ends, from noise about the sphere.

    It needs far more work than `low_weight_codewords`, and is here for comparison.
    """
    size = min(trials, 2**21 // decoder.n + 1)
    stream = chunks(
        key,
        WithKey(
            _decisions, decoder, halfway_sphere(decoder.n, weight, sigma), jnp.asarray(sigma), size
        ),
    )
    found: set[tuple[int, ...]] = set()
    for _ in range(-(-trials // size)):
        words = next(stream)
        found |= {tuple(np.flatnonzero(word)) for word in words[words.any(axis=1)]}
    return [np.array(word) for word in sorted(found, key=lambda word: (len(word), word))]


def _cross_entropy_steps(
    key: Key[Array, ""], event: AbstractEvent, sphere: Sphere, steps: int, batch_size: int
) -> tuple[Sphere, Cost]:
    """Each gives the sphere the failures' mean along its axis, and their mean square across."""

    def step(sphere: Sphere, key: Array) -> tuple[Sphere, Cost]:
        points, outcomes, log_weights = weighted_draws(jr.split(key, batch_size), event, sphere)
        elite = outcomes.score >= jnp.minimum(jnp.quantile(outcomes.score, 0.9, method="lower"), 0)
        shares, along = jax.nn.softmax(log_weights, where=elite), jnp.sum(points * sphere.axis, 1)
        across = jnp.sum(points**2, axis=1) - along**2 - (sphere.dim - 1)
        new = jnp.sum(shares * along), jnp.sqrt(jnp.maximum(jnp.sum(shares * across), 0))
        return eqx.tree_at(lambda s: (s.offset, s.radius), sphere, new), outcomes.cost.total()

    sphere, costs = lax.scan(step, sphere, jr.split(key, steps))
    return sphere, costs.total()


def by_sphere(
    key: Key[Array, ""], problem: Problem, budget: Budget, gradient: bool = True
) -> Findings:
    """The continuous mixture, begun at the least weight found, and tuned one way or the other."""
    search_key, tune_key, key = jr.split(key, 3)
    code, event, sigma = problem.code, problem.event, gaussian_sigma(problem, "sphere")

    def tuned() -> Sphere:
        budget.show("tuning the sphere")
        words = low_weight_codewords(search_key, code, rounds=8, limit=1)
        sphere = halfway_sphere(code.n, len(words[0]) if words else math.isqrt(code.n), sigma)
        if event.dim > code.n:  # The word's variates lie across the axis.
            axis = np.pad(-np.ones(code.n), (0, event.dim - code.n))
            sphere = Sphere(axis, sphere.offset, sphere.radius)
        size = problem.frames_for(2e7, 32, 1024)
        steps = int(min(100, 1e10 / (size * problem.frame_cost), budget.calls_left / (4 * size)))
        if steps < 10:
            return sphere
        if gradient:
            options = {"steps": steps, "batch_size": size, "keep": 0}
            sphere, history = call(WithKey(tune, event, sphere, **options), tune_key)
            cost = history.cost
        else:
            # The same frames, in batches that are large enough to stand alone.
            job = WithKey(_cross_entropy_steps, event, sphere, steps // 8, 8 * size)
            sphere, cost = call(job, tune_key)
        budget.charge(cost)
        return sphere

    sphere = budget.remembered("sphere_shape", tuned)
    return by_importance("sphere", key, event, sphere, problem, budget)
