"""What happened to the particles' own weights, step by step, and what would have helped."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..core import trees
from ..core.estimate import AbstractDetails, Estimate
from ..core.logspace import effective_size, log_mean, log_ratio, log_sum
from ..core.status import NONE, Objection
from .tail import WeightTail, tolerated_variance

# Populations pass the test for few replicas when they happen to lack a large one. So they are held
# to the variance that suits a third as many weights.
_POPULATIONS_FOR_A_WEIGHT = 3
_COLLAPSE = 0.1  # Weights whose effective share falls by this factor have collapsed.
_CLEARLY = 4.0  # The factor between two rough variances at which one is taken to be the larger.
_LARGE_VARIANCE = 0.5  # Of a population. Beyond it, larger populations gain more than more of them.


def wants_resampling(effective: Array, size: int, below: ArrayLike | None) -> Bool[Array, "..."]:
    """Whether a living population's effective share of its `size` particles is under `below`."""
    return (effective > 0) & (effective < (0.0 if below is None else below) * size)


def _added_variance(effective: Array, size: int) -> Array:
    """To the log of a population's estimate, if its particles were independent."""
    return jnp.where(effective > 0, jnp.log1p(1 / jnp.maximum(effective, 1) - 1 / size), 0)


def _summary(log_weights: Float[Array, "populations particles"]) -> Estimate:
    return Estimate.from_replicas(log_weights.ravel(), details=WeightTail.of(log_weights.ravel()))


class WeightLog(NamedTuple):
    """The record that a compiled loop keeps of a batch of populations."""

    rows: Float[Array, "room 3"]  # As in `ParticleWeights`: two logs of sums, and the shares.
    resamplings: Int[Array, " room"]
    variance: Float[Array, ""]
    worst: Float[Array, "populations particles"]
    worst_share: Float[Array, ""]

    @staticmethod
    def empty(room: int, shape: tuple[int, ...]) -> "WeightLog":
        counts, zero = jnp.zeros(room, jnp.int32), jnp.zeros(())
        return WeightLog(jnp.zeros((room, 3)), counts, zero, jnp.zeros(shape), zero + 2)

    def after(
        self,
        row: Int[Array, ""],
        log_constants: Float[Array, " populations"],
        log_weights: Float[Array, "populations particles"],
        resample_below: ArrayLike | None,
    ) -> "WeightLog":
        """With one more step, whose weights have mean 1 and are about to be resampled or not."""
        size, effective = log_weights.shape[1], effective_size(log_weights, 1)
        resampled = wants_resampling(effective, size, resample_below)
        squares = log_sum(2 * log_constants - jnp.log(jnp.maximum(effective, 1)))
        sums = jnp.stack([log_sum(log_constants), squares, jnp.sum(effective) / size])
        share = jnp.where(resampled.any(), jnp.mean(effective) / size, 2)
        pooled = log_ratio(log_constants, log_mean(log_constants))[:, None] + log_weights
        return WeightLog(
            self.rows.at[row].set(sums),
            self.resamplings.at[row].add(jnp.sum(resampled, dtype=jnp.int32)),
            self.variance + jnp.sum(resampled * _added_variance(effective, size)),
            *trees.select(share < self.worst_share, (pooled, share), self[3:]),
        )

    def closed(
        self,
        steps: ArrayLike,
        log_values: Float[Array, " populations"],
        log_weights: Float[Array, "populations particles"],
        log_plain_squares: Float[Array, " populations"] | None = None,
    ) -> "ParticleWeights":
        """From the populations' estimates and their last weights."""
        size = log_weights.shape[1]
        both = jax.vmap(_summary)(jnp.stack([log_values[:, None] + log_weights, self.worst]))
        log_totals, log_squares, shares = self.rows.T
        return ParticleWeights(
            jnp.asarray(steps, jnp.int32),
            log_totals,
            log_squares,
            shares,
            self.resamplings,
            self.variance + jnp.sum(_added_variance(effective_size(log_weights, 1), size)),
            jnp.full((), jnp.inf) if log_plain_squares is None else log_sum(log_plain_squares),
            trees.index(both, 0),
            trees.index(both, 1),
        )


class ParticleWeights(AbstractDetails):
    """The weights inside independent populations, which their means alone would hide.

    The arrays have a row for each step, or for each stretch of steps in a long run. All are sums
    over the populations.
    """

    steps: Any
    log_totals: Any  # Of the populations' estimates so far.
    log_squares: Any  # Of the squares of the particles' parts of those.
    shares: Any  # The effective share of a population's particles.
    resamplings: Any
    variance: Any  # Of the log of a population's estimate, as its weights predict.
    log_plain_square: Any  # Estimates the mean square of a weight that is never resampled.
    last: Estimate  # The last weights of all the particles, as if each were a replica.
    worst: Estimate  # The same for the most uneven weights that were resampled.

    def merge(self, other: Self) -> Self | None:  # type: ignore[override]
        if self.steps != other.steps or len(self.shares) != len(other.shares):
            return None
        return type(self)(
            self.steps,
            np.logaddexp(self.log_totals, other.log_totals),
            np.logaddexp(self.log_squares, other.log_squares),
            self.shares + other.shares,
            self.resamplings + other.resamplings,
            self.variance + other.variance,
            np.logaddexp(self.log_plain_square, other.log_plain_square),
            Estimate.pool([self.last, other.last]),
            Estimate.pool([self.worst, other.worst]),
        )

    def objections(self, estimate: Estimate) -> Objection:
        found, count = NONE, int(estimate.replicas)
        for weights in (self.last, self.worst):
            found |= weights.details.objections(weights)  # type: ignore[union-attr]
        tolerated = tolerated_variance(max(count / _POPULATIONS_FOR_A_WEIGHT, 2))
        return found | Objection.FEW_EVENTS if self.variance > tolerated * count else found

    def rows(self, estimate: Estimate) -> list[dict[str, Any]]:
        """`effective` particles in all, their `share` in a population, and its `resamplings`."""
        steps, count = int(self.steps), int(estimate.replicas)
        totals, squares = (np.asarray(x, float) for x in (self.log_totals, self.log_squares))
        effective, used = np.exp(log_ratio(2 * totals, squares)), min(steps, len(totals))
        return [
            {
                "step": -(-(row + 1) * steps // used),
                "effective": float(effective[row]),
                "share": float(self.shares[row]) / count,
                "resamplings": float(self.resamplings[row]) / count,
            }
            for row in range(used)
        ]

    def collapse(self, estimate: Estimate) -> dict[str, Any] | None:
        """The row of a step that made the weights collapse by itself, if there is one."""
        rows = self.rows(estimate)
        if not 0 < len(rows) == self.steps:
            return None
        before = [1, *(max(row["share"], row["resamplings"], 1e-30) for row in rows[:-1])]
        falls = np.array([row["share"] for row in rows]) / before
        return rows[np.argmin(falls)] if falls.min() < _COLLAPSE else None

    def has_company(self, estimate: Estimate) -> bool:
        """Whether a population is more than one particle."""
        return bool(self.last.replicas > estimate.replicas)

    def is_noisier_than_its_weights(self, estimate: Estimate) -> bool:
        """Whether the populations vary far more than independent particles would make them."""
        return math.log1p(estimate.moments[0]) > _CLEARLY * self.variance / estimate.replicas

    def advice(self, estimate: Estimate) -> str | None:
        if not estimate.survivors:
            return "Every particle died. Use more particles, or steps that avoid dead ends."
        count, variance = int(estimate.replicas), float(estimate.moments[0])
        size, share = self.last.replicas / count, self.last.effective_replicas / self.last.replicas
        log_plain = self.log_plain_square - math.log(count) - 2 * self.last.log_value
        plain = math.expm1(min(log_plain, 500)) / size
        if np.any(self.resamplings) and _CLEARLY * plain < variance and log_plain < math.log(size):
            return (
                "Resampling adds most of the error, since later weights undo earlier ones. "
                "Resample less: pass `resample_below=None`."
            )
        if row := self.collapse(estimate):
            return (
                f"Step {row['step']} alone leaves {row['share']:.1%} of the particles effective. "
                "Bring its proposal closer to the target, or split it into smaller steps."
            )
        if not np.any(self.resamplings) and share < _COLLAPSE and self.steps > 1:
            return (
                f"The weights drift apart until {share:.2%} of the particles are effective. "
                "Resample populations of a few hundred particles: pass `resample_below=0.5`."
            )
        if size > 1 and max(variance, self.variance / count) > _LARGE_VARIANCE:
            return "Each population is too small for so many steps. Use more particles."
        return None
