"""Diagnostics for each stage of a ladder."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.estimate import AbstractDetails, Estimate
from ..core.ladder import Ladder
from ..core.logspace import log_ratio, log_sum
from ..core.status import NONE, Objection
from .tail import WeightTail
from .weights import ParticleWeights

_SHARES = ("acceptance", "overlap", "outside", "lost")
_LEAST_ACCEPTANCE = 1e-3
_TOLERATED_LOSS = 0.02
_LOW_SHARE = 0.05  # An overlap or an acceptance under this wastes most of a stage's work.
_LARGE_VARIANCE = 2.0  # Of one run. Beyond it, longer runs gain more than more of them.


class Stages(AbstractDetails):
    """Averages over replicas, each weighted by its estimate of that stage's constant."""

    etas: Any
    size: Any
    alive: Any  # Replicas that reached the stage.
    strayed: Any  # Replicas whose chain left the previous stage's support and stayed out.
    log_total: Any  # Log of the sum of the replicas' estimates.
    acceptance: Any
    overlap: Any
    outside: Any
    lost: Any
    # The rest are `None` where a host loop chooses the settings and judges the weights itself.
    steps: Any = None
    step_scales: Any = None
    weights: ParticleWeights | WeightTail | None = None

    @staticmethod
    def of(
        ladder: Ladder, log_constants: Float[Array, "replicas room"], **shares: Array
    ) -> "Stages":
        log_total, alive = log_sum(log_constants, 0), log_constants > -jnp.inf
        weights = jnp.exp(log_ratio(log_constants, log_total))
        means: dict[str, Any] = {
            name: jnp.sum(jnp.where(alive, weights * shares.get(name, 0), 0), 0) for name in _SHARES
        }
        strayed = jnp.sum(alive & (shares.get("lost", 0) > 0), 0)
        return Stages(ladder.etas, ladder.size, jnp.sum(alive, 0), strayed, log_total, **means)

    def run_with(self, ladder: Ladder, weights: ParticleWeights | WeightTail) -> Self:
        """With the ladder's settings, and the weights that the status is to judge."""
        return dataclasses.replace(
            self, steps=ladder.steps, step_scales=ladder.step_scales, weights=weights
        )

    def merge(self, other: Self) -> Self | None:  # type: ignore[override]
        if not np.array_equal(self.etas, other.etas):
            return None
        log_total = np.logaddexp(self.log_total, other.log_total)
        own = np.exp(log_ratio(self.log_total, log_total))
        means = {n: own * getattr(self, n) + (1 - own) * getattr(other, n) for n in _SHARES}
        counts = {"alive": self.alive + other.alive, "strayed": self.strayed + other.strayed}
        alike = self.weights is not None and type(self.weights) is type(other.weights)
        weights = self.weights.merge(other.weights) if alike else None  # type: ignore[union-attr,arg-type]
        return dataclasses.replace(self, **counts, log_total=log_total, **means, weights=weights)

    def objections(self, estimate: Estimate) -> Objection:
        """Linked importance sampling falls short by the chance that a backward run finds no link.

        That chance is not seen, but `lost` is, and is larger when chains mix. Chains too short to
        mix show it another way: most of their exits from the previous stage never come back.
        """
        reached = np.asarray(self.alive) > 0
        lost, outside = np.asarray(self.lost), np.asarray(self.outside)
        found = NONE if self.weights is None else self.weights.objections(estimate)
        if np.any(reached & (np.asarray(self.acceptance) < _LEAST_ACCEPTANCE)):
            found |= Objection.STUCK
        tolerated = max(_TOLERATED_LOSS, min(float(estimate.rel_error), 0.5))
        unreturned = (np.asarray(self.strayed) >= 5) & (lost > outside / 4)
        if lost.sum() > tolerated or unreturned.any():
            found |= Objection.POOR_OVERLAP
        return found

    def explanation(self, objection: Objection, estimate: Estimate) -> str | None:
        if objection is Objection.POOR_OVERLAP and self.weights is not None:
            return (
                "Chains leave the previous stage's support and do not return, so the estimate may "
                f"be too low. Use longer chains, most of all at eta = {self._at(-self.lost):.4g}."
            )
        return super().explanation(objection, estimate)

    def _at(self, values: Any) -> float:
        """The stage with the least of these."""
        return float(self.etas[np.argmin(np.asarray(values)[: int(self.size)])])

    def advice(self, estimate: Estimate) -> str | None:
        if self.weights is None:
            return None
        size, weights = int(self.size), self.weights
        reached = np.asarray(self.alive)[:size] > 0
        acceptance = np.where(reached, self.acceptance[:size], 1)
        overlap = np.where(reached, self.overlap[:size], 1)[:-1]
        if acceptance.min() < _LOW_SHARE:
            return (
                f"The kernel accepts {acceptance.min():.1%} of its moves at eta = "
                f"{self._at(acceptance):.4g}. Use smaller steps, as `tune_ladder` would."
            )
        populations = isinstance(weights, ParticleWeights) and weights.has_company(estimate)
        if (
            isinstance(weights, ParticleWeights) and not populations
        ):  # One particle overlaps itself.
            effective = np.array([row["effective"] for row in weights.rows(estimate)])
            overlap = effective / np.maximum(np.append(estimate.replicas, effective[:-1]), 1e-30)
        if overlap.min() < _LOW_SHARE:
            return (
                f"The stage at eta = {self._at(overlap):.4g} overlaps the next by only "
                f"{overlap.min():.1%}. Use more levels there, as `tune_ladder` would."
            )
        if isinstance(weights, WeightTail):
            noisy = not estimate.survivors or estimate.moments[0] > _LARGE_VARIANCE
            longer = f"Use longer chains, such as {4 * int(np.max(self.steps[1:]))} steps a level."
            return f"Each run is too short to measure its stages. {longer}" if noisy else None
        if not populations:
            noisy = not estimate.survivors or estimate.moments[0] > _LARGE_VARIANCE
            return (
                "Use more levels, or `sequential_monte_carlo`, which resamples." if noisy else None
            )
        if weights.is_noisier_than_its_weights(estimate):
            return "The particles remain alike after they are resampled. Use longer chains."
        return weights.advice(estimate)

    def rows(self, estimate: Estimate) -> list[dict[str, Any]]:
        """`table`, with the settings of each stage and the particles' weights on arriving there."""
        rows = self.table()
        for j, row in enumerate(rows if self.steps is not None else []):
            row |= {"steps": int(self.steps[j]), "step_scale": float(self.step_scales[j])}
        if isinstance(self.weights, ParticleWeights):
            first = {"effective": float(self.weights.last.replicas), "resamplings": 0.0}
            for row, more in zip(rows, [first, *self.weights.rows(estimate)], strict=True):
                row |= {name: more[name] for name in first}
                del row["not_nested"], row["lost"]  # Particles never leave the previous stage.
        return rows

    def table(self) -> list[dict[str, Any]]:
        """One row for each stage.

        `ratio` is its normalizing constant over the previous stage's, `overlap` the share of its
        states inside the next stage, and `not_nested` the share outside the previous one.
        """
        totals = np.asarray(self.log_total, np.float64)[: int(self.size)]
        ratios = np.exp(log_ratio(totals, np.concatenate([totals[:1], totals[:-1]])))
        return [
            {
                "eta": float(self.etas[j]),
                "ratio": float(ratios[j]),
                "acceptance": float(self.acceptance[j]),
                "overlap": float(self.overlap[j]) if j + 1 < len(ratios) else 1.0,
                "not_nested": float(self.outside[j]),
                "lost": float(self.lost[j]),
                "alive": int(self.alive[j]),
            }
            for j in range(len(ratios))
        ]
