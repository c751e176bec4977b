"""The estimate from populations that descended the noise levels, and when to distrust it."""

import math
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.estimate import AbstractDetails, Estimate
from ..core.ladder import Ladder
from ..core.logspace import log_ratio, log_sum, namespace
from ..core.status import CURED_BY_SAMPLES, NONE, Objection
from .descent import Record
from .stages import Stages

LONGER = 3  # Half the populations have chains this many times as long, to compare the two.
# Kish's effective number. With fewer, the spread between skewed populations is itself too unsure.
MIN_EFFECTIVE_POPULATIONS = 16
_LEAST_ACCEPTANCE = 0.02  # Under it, most chains of a stage never leave their parent.
SMALLEST_SIZE = 2e-3  # Moves this small renew almost none of the noise in a whole descent.
_LEAST_EFFECTIVE_WEIGHTS = 3.0  # A stage that rests on fewer has lost the population's variety.
_MOSTLY = 0.5  # The share of the estimate at which such populations are the rule, not bad luck.
_CAPPED_ERRORS = 0.25  # Capped weights are too low, and may hold this share of a standard error.
_DISAGREEMENT = 3.0  # Standard errors between long chains and short: by chance, 1 run in 200.
_FEWEST_TO_COMPARE = 4  # Populations of each length.

# A population's row holds the logs of its estimate, of the parts of it that are capped, stuck and
# carried by a few weights, and of its losses. So the row of several is the log of their mean.
_VALUE, _CAPPED, _STUCK, _HEAVY, _LOSSES = range(5)
Rows = Float[Array | np.ndarray, "populations columns"]


def rows_by_stage(
    records: Record, ladder: Ladder
) -> Float[Array | np.ndarray, "populations room columns"]:
    """Each population's row after each stage, from records with those two axes."""
    xp = namespace(records.log_ratio)
    log_ratios = records.log_ratio.astype(float)
    log_values = xp.cumsum(log_ratios, axis=1)
    log_before = xp.concatenate([xp.zeros_like(log_values[:, :1]), log_values[:, :-1]], axis=1)
    moving = xp.arange(log_values.shape[1]) > 0
    tiny = xp.asarray(ladder.step_scales) <= SMALLEST_SIZE
    stuck = moving & (tiny | (records.acceptance < _LEAST_ACCEPTANCE))
    heavy = moving & (records.effective < _LEAST_EFFECTIVE_WEIGHTS)
    shares = [xp.ones_like(log_values), *(xp.cumsum(x, 1) for x in (records.capped, stuck, heavy))]
    with np.errstate(divide="ignore"):
        parts = log_values[..., None] + xp.log(xp.minimum(xp.stack(shares, axis=-1), 1))
    return xp.concatenate([parts, log_before[..., None] + records.log_losses], axis=-1)


def stages_of(records: Record, ladder: Ladder) -> Stages:
    """The table of stages, with each population weighted by its estimate there."""
    xp = namespace(records.log_ratio)

    def on_arrival(values: Any) -> Any:
        return xp.concatenate([xp.zeros_like(values[:, :1]), values[:, :-1]], axis=1)

    log_constants = on_arrival(xp.cumsum(records.log_ratio.astype(float), axis=1))
    log_total, alive = log_sum(log_constants, 0), xp.sum(log_constants > -np.inf, 0)
    weights = xp.exp(log_ratio(log_constants, log_total))
    shares = (
        records.acceptance,
        records.survival,
        on_arrival(records.not_nested),
        on_arrival(records.capped),
    )
    means = (xp.sum(weights * share, 0) for share in shares)
    return Stages(xp.asarray(ladder.etas), ladder.size, alive, 0 * alive, log_total, *means)


class Descents(AbstractDetails):
    """Sums over the populations. The first three fields have an entry for each length of chain."""

    counts: Any
    log_sums: Any
    log_squares: Any
    log_parts: Any  # Of the estimates: capped, stuck, and carried by a few weights.
    stages: Stages | None
    gave_up: str = eqx.field(static=True, default="")  # Why the pilot did not reach this level.

    @staticmethod
    def of_none() -> "Descents":
        none = np.full(2, -np.inf)
        return Descents(np.zeros(2, int), none, none, np.full(3, -np.inf), None)

    def merge(self, other: Self) -> Self:
        names = ("log_sums", "log_squares", "log_parts")
        sums = (np.logaddexp(getattr(self, name), getattr(other, name)) for name in names)
        both = self.stages is not None and other.stages is not None
        stages = self.stages.merge(other.stages) if both else None  # type: ignore[union-attr,arg-type]
        gave_up = self.gave_up and other.gave_up
        return type(self)(self.counts + other.counts, *sums, stages, gave_up)  # type: ignore[call-arg]

    def table(self) -> list[dict[str, Any]]:
        """One row for each stage. η is 1 / level, and `lost` is the share of capped weight."""
        return [] if self.stages is None else self.stages.table()

    def _disagreement(self) -> float:
        """How far long chains are from short ones, in standard errors of the log of their ratio."""
        counts, log_sums, log_squares = (
            np.asarray(x, float) for x in (self.counts, self.log_sums, self.log_squares)
        )
        if counts.min() < _FEWEST_TO_COMPARE or log_sums.min() == -np.inf:
            return 0.0
        variances = (counts * np.exp(log_squares - 2 * log_sums) - 1) / (counts - 1)
        gap = np.diff(log_sums - np.log(counts))[0]
        return abs(gap) / math.sqrt(max(variances.sum(), 0) + 1e-10)

    def _findings(self, estimate: Estimate) -> dict[Objection, str]:
        if not estimate.survivors:
            return {}
        log_total = float(log_sum(np.asarray(self.log_sums, float)))
        capped, stuck, heavy = np.exp(np.asarray(self.log_parts, float) - log_total)
        found = {}
        if stuck > _MOSTLY:
            found[Objection.STUCK] = (
                "The chains do not mix: at some level they accept almost no move, or only tiny "
                "ones. The failure set is too ragged for this method, so check it by another."
            )
        if heavy > _MOSTLY:
            found[Objection.HEAVY_TAIL] = (
                "A few weights carry the estimate: at some level fewer than three chains of a "
                "population count. Use more particles or closer levels."
            )
        if capped > _CAPPED_ERRORS * min(float(estimate.rel_error), 1):
            found[Objection.HEAVY_TAIL] = (
                f"{capped:.1%} of the estimate has weights that were cut off, so it is too low. "
                "The failure set moves with the noise level by more than its own thickness."
            )
        if (gap := self._disagreement()) > _DISAGREEMENT:
            found[Objection.POOR_MIXING] = (
                f"Longer chains disagree with shorter ones, by {gap:.1f} standard errors, so the "
                "estimate may be too low. Allow more work, which lengthens them."
            )
        if (effective := float(estimate.effective_replicas)) < MIN_EFFECTIVE_POPULATIONS:
            found[Objection.FEW_EVENTS] = (
                f"A few populations carry the estimate ({effective:.1f} effective ones of "
                f"{int(estimate.replicas)}), so it may be far too low. Allow more work."
            )
        return found

    def objections(self, estimate: Estimate) -> Objection:
        return Objection(sum(self._findings(estimate), NONE))

    def explanation(self, objection: Objection, estimate: Estimate) -> str | None:
        if self.gave_up and objection in CURED_BY_SAMPLES:
            return self.gave_up
        return self._findings(estimate).get(objection)


def summarize(
    rows: Rows, long: Bool[Array | np.ndarray, " populations"], stages: Stages | None, **fields: Any
) -> Estimate:
    """The mean of independent populations. `long` marks those with the longer chains."""
    xp = namespace(rows)
    lengths = xp.stack([~long, long])
    logs = xp.where(lengths, rows[:, _VALUE], -np.inf)
    details = Descents(
        xp.sum(lengths, axis=1),
        log_sum(logs, 1),
        log_sum(2 * logs, 1),
        log_sum(rows[:, _CAPPED:_LOSSES], 0),
        stages,
    )
    return Estimate.from_replicas(
        rows[:, _VALUE], log_losses=rows[:, _LOSSES:], details=details, log_ceiling=0.0, **fields
    )
