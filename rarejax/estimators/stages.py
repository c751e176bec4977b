"""Diagnostics for each stage of a ladder."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.estimate import AbstractDetails, Estimate
from ..core.ladder import Ladder
from ..core.logspace import log_ratio, log_sum
from ..core.status import NONE, Objection

_SHARES = ("acceptance", "overlap", "outside", "lost")
_LEAST_ACCEPTANCE = 1e-3
_TOLERATED_LOSS = 0.02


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

    @staticmethod
    def of(
        ladder: Ladder, log_constants: Float[Array, "replicas room"], **shares: Array
    ) -> "Stages":
        log_total, alive = log_sum(log_constants, 0), log_constants > -jnp.inf
        weights = jnp.exp(log_ratio(log_constants, log_total))
        means = {
            name: jnp.sum(jnp.where(alive, weights * shares.get(name, 0), 0), 0) for name in _SHARES
        }
        strayed = jnp.sum(alive & (shares.get("lost", 0) > 0), 0)
        return Stages(ladder.etas, ladder.size, jnp.sum(alive, 0), strayed, log_total, **means)

    def merge(self, other: Self) -> Self | None:  # type: ignore[override]
        if not np.array_equal(self.etas, other.etas):
            return None
        log_total = np.logaddexp(self.log_total, other.log_total)
        own = np.exp(log_ratio(self.log_total, log_total))
        means = {n: own * getattr(self, n) + (1 - own) * getattr(other, n) for n in _SHARES}
        counts = self.alive + other.alive, self.strayed + other.strayed
        return type(self)(self.etas, self.size, *counts, log_total, **means)

    def objections(self, estimate: Estimate) -> Objection:
        """Linked importance sampling falls short by the chance that a backward run finds no link.

        That chance is not seen, but `lost` is, and is larger when chains mix. Chains too short to
        mix show it another way: most of their exits from the previous stage never come back.
        """
        reached = np.asarray(self.alive) > 0
        lost, outside = np.asarray(self.lost), np.asarray(self.outside)
        found = NONE
        if np.any(reached & (np.asarray(self.acceptance) < _LEAST_ACCEPTANCE)):
            found |= Objection.STUCK
        tolerated = max(_TOLERATED_LOSS, min(float(estimate.rel_error), 0.5))
        unreturned = (np.asarray(self.strayed) >= 5) & (lost > outside / 4)
        if lost.sum() > tolerated or unreturned.any():
            found |= Objection.POOR_OVERLAP
        return found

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
