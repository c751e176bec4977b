"""Uniform, importance and rejection sampling of any density (MacKay, 2003, chapter 29)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key, PyTree

from ..core import trees
from ..core.arguments import checked
from ..core.cost import Cost
from ..core.estimate import Estimate
from ..core.keys import host_generator
from ..core.logspace import effective_size, log_ratio, log_sum, namespace
from ..core.noise import replica_keys
from ..core.status import Objection
from ..core.tracing import not_differentiable
from .tail import WeightTail

LogDensity = Callable[[PyTree], Float[Array, ""]]
Sampler = Callable[[Key[Array, ""]], PyTree]


class Samples(eqx.Module):
    """Weighted draws that stand for an unnormalized density.

    `estimate` is its normalizing constant. That is unbiased, and its status speaks for the weights,
    so heed it before trusting an expectation too.
    """

    positions: PyTree  # Each leaf has a leading axis of samples.
    log_weights: Float[Array, " samples"]
    estimate: Estimate

    @property
    def effective_size(self) -> Float[Array, ""]:
        """Kish's effective sample size."""
        return effective_size(self.log_weights)

    @property
    def weights(self) -> Float[Array, " samples"]:
        """The weights, scaled to sum to 1."""
        return namespace(self.log_weights).exp(
            log_ratio(self.log_weights, log_sum(self.log_weights))
        )

    def resample(self, key: Any, count: int) -> PyTree:
        """`count` equally weighted positions, drawn with replacement. On the host."""
        weights = np.asarray(self.weights, np.float64)
        chosen = host_generator(key).choice(len(weights), count, p=weights / weights.sum())
        return trees.index(self.positions, chosen)

    @property
    def pareto_k(self) -> float:
        """The shape of the weights' tail; from 0.5 up their variance is infinite. On the host."""
        assert isinstance(self.estimate.details, WeightTail)
        return self.estimate.details.pareto_k(self.estimate)

    def expectation(
        self, statistic: Callable[[PyTree], PyTree], *, self_normalized: bool = True
    ) -> tuple[PyTree, ...]:
        """The mean of a statistic, which may give any pytree, and its standard error.

        Dividing by the sum of the weights needs no normalizing constant, and has a bias that falls
        as one over the samples. The plain form is the unbiased integral against the density as
        given. With no weight above zero, the self-normalized mean is NaN.
        """
        values, structure = jax.tree.flatten(jax.vmap(statistic)(self.positions))
        pairs = [self._mean(jnp.asarray(leaf, float), self_normalized) for leaf in values]
        return tuple(jax.tree.unflatten(structure, leaves) for leaves in zip(*pairs, strict=True))

    def _mean(self, values: Array, self_normalized: bool) -> tuple[Array, Array]:
        log_weights = self.log_weights.reshape(-1, *[1] * (values.ndim - 1))
        weights = jnp.exp(log_ratio(log_weights, self.estimate.log_value))
        terms = weights * jnp.where(weights > 0, values, 0)
        if self_normalized:
            mean = terms.sum(0) / weights.sum()
            return mean, jnp.sqrt(jnp.sum((terms - weights * mean) ** 2, 0)) / weights.sum()
        scale = jnp.exp(self.estimate.log_value)
        return scale * terms.mean(0), scale * terms.std(0, ddof=1) / len(terms) ** 0.5


def _draw(
    key: Array, log_density: LogDensity, sample: Sampler, log_proposal: LogDensity, count: int
) -> tuple[PyTree, Array]:
    if count < 2:
        raise ValueError(f"`num_samples` is {count}. An error bar needs at least 2.")
    positions = jax.vmap(sample)(replica_keys(key, count))
    logs = [jnp.asarray(jax.vmap(f)(positions), float) for f in (log_density, log_proposal)]
    for name, values in zip(("log_density", "log_proposal"), logs, strict=True):
        if values.size != count:
            raise ValueError(
                f"`{name}` returned shape {values.shape[1:]} for one position. "
                "It must return one number: sum over the coordinates."
            )
    return positions, log_ratio(logs[0].reshape(count), logs[1].reshape(count))


def _collect(positions: PyTree, log_weights: Array) -> Samples:
    estimate = Estimate.from_replicas(
        log_weights, Cost.of(len(log_weights)), details=WeightTail.of(log_weights)
    )
    return Samples(positions, jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf), estimate)


@checked
@not_differentiable
@eqx.filter_jit
def importance_samples(
    key: Key[Array, ""],
    log_density: LogDensity,
    sample: Sampler,
    log_proposal: LogDensity,
    *,
    num_samples: int,
) -> Samples:
    """Draw by `sample(key)`, and weigh each draw by the density over the proposal's.

    `log_proposal` must be normalized for the constant to be, though not for a self-normalized mean.
    The proposal's tails must be at least as heavy as the target's, or the status is "heavy_tail".
    """
    return _collect(*_draw(key, log_density, sample, log_proposal, num_samples))


@checked
@not_differentiable
@eqx.filter_jit
def uniform_samples(
    key: Key[Array, ""],
    log_density: LogDensity,
    low: ArrayLike,
    high: ArrayLike,
    *,
    num_samples: int,
) -> Samples:
    """Importance sampling of the box between two corners. A box turned inside out gives "nan".

    >>> samples = uniform_samples(0, lambda x: -(x**2) / 2, -5.0, 5.0, num_samples=10_000)
    >>> print(f"{jnp.exp(samples.log_weights).mean():.1f}")  # The square root of 2π.
    2.5
    """
    corner, far = jnp.broadcast_arrays(jnp.asarray(low, float), jnp.asarray(high, float))
    log_volume = jnp.sum(jnp.log(far - corner))

    def sample(key: Array) -> Array:
        return jr.uniform(key, corner.shape, minval=corner, maxval=far)

    return importance_samples(
        key, log_density, sample, lambda _: -log_volume, num_samples=num_samples
    )


@checked
@not_differentiable
@eqx.filter_jit
def rejection_samples(
    key: Key[Array, ""],
    log_density: LogDensity,
    sample: Sampler,
    log_proposal: LogDensity,
    log_bound: ArrayLike,
    *,
    num_samples: int,
) -> Samples:
    """Make `num_samples` proposals. Those whose weight is above zero are exact, independent draws.

    `log_bound` must be at least `log_density - log_proposal` everywhere. If a draw shows that it is
    not, the status is "invalid_path", and that draw keeps its larger weight, so that the constant
    and the expectations are still right.
    """
    draw_key, choice_key = jr.split(key)
    positions, log_weights = _draw(draw_key, log_density, sample, log_proposal, num_samples)
    heights = jnp.log(jax.vmap(jr.uniform)(replica_keys(choice_key, num_samples)))
    excess = log_weights - log_bound
    kept = jnp.where(excess <= heights, -jnp.inf, jnp.maximum(log_weights, log_bound))
    samples = _collect(positions, kept)
    exceeded = jnp.max(excess) > 1e-4 * (1 + jnp.abs(log_bound))
    estimate = samples.estimate.objecting(Objection.INVALID_PATH, exceeded)
    ceiling = jnp.where(exceeded, jnp.inf, log_bound)
    return Samples(positions, samples.log_weights, estimate.replace(log_ceiling=ceiling))
