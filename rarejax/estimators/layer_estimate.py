"""From chains at every stage to an estimate, with the checks that short chains call for."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..core import trees
from ..core.estimate import AbstractDetails, Estimate
from ..core.ladder import Ladder
from ..core.path import AbstractPath
from ..core.status import NONE, Objection
from .layers import Layers, Means

_FALSE_ALARM = 1e-3
# Independent samples' worth of overlap between two neighbours, in a chunk. With fewer, the runs
# that pass are those that crossed often by luck, and their intervals cover too seldom.
_MIN_CROSSINGS = 50
_MAX_BETWEEN = 0.2  # Half a chain must be worth five independent samples.


class LayerDetails(AbstractDetails):
    """Diagnostics of chains at every stage. Each field is a sum over `chunks` runs."""

    chunks: Any
    log_ratios: Any  # Of each stage's constant over the previous one's.
    between: Any  # For each stage, the share of the variance that lies between half chains.
    drift: Any  # The log estimate from the second halves, less that from the first.
    drift_variance: Any
    bias: Any  # A known systematic error of the log estimate, which pooling does not shrink.
    etas: Any
    acceptance: Any

    @property
    def log_constants(self) -> Any:
        """The log of every stage's normalizing constant over the first one's."""
        return np.concatenate([[0.0], np.cumsum(np.float64(self.log_ratios) / self.chunks)])

    def objections(self, estimate: Estimate) -> Objection:
        if not estimate.survivors:
            return NONE
        freedom = max(int(estimate.replicas - self.chunks), 1)
        between = np.asarray(self.between) / self.chunks
        luck = scipy.special.chdtri(2 * freedom, 0.05 / len(between)) / (2 * freedom)
        reach = scipy.special.stdtrit(freedom, 1 - _FALSE_ALARM / 2)
        slow = np.max(between) > _MAX_BETWEEN * min(luck, 2.5)
        drifting = abs(self.drift) > reach * np.sqrt(self.drift_variance) + 1e-4 * self.chunks
        biased = abs(self.bias) / self.chunks > 1.01 * estimate.rel_error
        found = Objection.POOR_MIXING if slow or drifting else NONE
        return found | Objection.POOR_OVERLAP if biased else found

    def rows(self, estimate: Estimate) -> list[dict[str, Any]]:
        """`effective` is about the number of independent samples in one chain."""
        columns = {
            "eta": self.etas / self.chunks,
            "ratio": np.exp(np.diff(self.log_constants, prepend=0)),
            "acceptance": self.acceptance / self.chunks,
            "effective": 2 * self.chunks / np.maximum(self.between, 1e-9),
        }
        rows = np.column_stack(list(columns.values())).tolist()
        return [dict(zip(columns, row, strict=True)) for row in rows]


def average(means: Any, alive: Array) -> Any:
    def one(leaf: Array) -> Array:
        mask = alive.reshape(-1, *[1] * (leaf.ndim - 1))
        return jnp.sum(leaf, 0, where=mask) / jnp.maximum(jnp.sum(alive), 1).astype(leaf.dtype)

    return jax.tree.map(one, means)


def jackknife(statistic: Callable[[Any], Array], means: Any, alive: Array) -> tuple[Array, ...]:
    """A log statistic of the replicas' average, its standard error, and its exponential's bias."""
    others = jnp.maximum(jnp.sum(alive) - 1.0, 1)
    centre = average(means, alive)
    value = statistic(centre)
    without = jax.tree.map(lambda mean, own: mean + (mean - own) / others, centre, means)
    shifts = jnp.where(alive, jax.vmap(statistic)(without) - value, 0)
    shifts = jnp.nan_to_num(shifts, nan=-1.0, posinf=1.0, neginf=-1.0)  # One replica had it all.
    error = jnp.sqrt(others * jnp.var(shifts, where=alive))
    bias = others * jnp.mean(jnp.expm1(shifts), where=alive)
    return value, error, jnp.clip(bias, -error, error)


def optimal_log_ratios(means: Means) -> Float[Array, " gaps"]:
    return jnp.log(means["rising"] / means["falling"])


def summarize(
    layers: Layers,
    log_ratios: Callable[[Means], Float[Array, " gaps"]],
    path: AbstractPath,
    ladder: Ladder,
    *,
    check_bias: bool = False,
) -> Estimate:
    """The product of the ratios, which `log_ratios` gives over their guesses.

    Means are pooled over replicas before any ratio is taken, since a ratio of one short chain's
    means has a bias that more replicas would not shrink. The error is by the jackknife. With
    `check_bias`, it also holds the distance from the optimal bridge on the same samples.
    """
    alive, halves = layers.alive, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), layers.means)
    means = jax.tree.map(lambda leaf: leaf.mean(0), layers.means)
    centre, count = average(means, alive), jnp.sum(alive)

    def total(means: Means) -> Array:
        return jnp.sum(log_ratios(means))

    def change(halves: Means) -> Array:
        return total(trees.index(halves, 1)) - total(trees.index(halves, 0))

    bias = total(centre) - jnp.sum(optimal_log_ratios(centre)) if check_bias else jnp.zeros(())
    bias = jnp.nan_to_num(bias, posinf=0, neginf=0)

    def estimate(statistic: Callable[[Means], Array], **fields: Any) -> Estimate:
        value, error, excess = jackknife(statistic, means, alive)
        value = jnp.where(jnp.isfinite(value) & (count > 0), value - excess, -jnp.inf)
        value, error = value + jnp.sum(layers.log_guesses), jnp.hypot(error, bias)
        return Estimate.from_error(value, error, jnp.where(count > 0, count, len(alive)), **fields)

    def loss(i: int) -> Estimate:
        return estimate(lambda means: total(means) + jnp.log(means["losses"][i]))

    pulls = halves["pull"] - centre["pull"]
    between = average(jnp.mean(pulls**2, 1), alive)
    between /= jnp.maximum(centre["pull_squared"] - centre["pull"] ** 2, 1e-6)
    # The share of the variance that lies between half chains is one over their independent samples.
    independent = 2 / jnp.maximum(jnp.maximum(between[:-1], between[1:]), 2 / layers.steps)
    crossings = count * jnp.min(jnp.minimum(centre["rising"], centre["falling"]) * independent)
    drift, drift_error, _ = jackknife(change, halves, alive)
    details = LayerDetails(
        jnp.ones((), jnp.int32),
        log_ratios(centre) + layers.log_guesses,
        between,
        jnp.nan_to_num(drift, posinf=0, neginf=0),
        drift_error**2,
        bias,
        ladder.etas[: len(between)],
        centre["acceptance"],
    )
    result = estimate(
        total,
        calls=layers.cost.calls,
        work=layers.cost.work,
        losses=tuple(loss(i) for i in range(len(centre["losses"]))),
        details=details,
    )
    cut_short = ladder.size > len(layers.log_guesses) + 1
    thin = (crossings < _MIN_CROSSINGS) | (count < 0.75 * len(alive))
    return (
        result.objecting(Objection.NAN, layers.cost.nans > 0)
        .objecting(Objection.INVALID_PATH, cut_short | ~ladder.spans(path))
        .objecting(Objection.STUCK, (count > 0) & jnp.any(centre["acceptance"] == 0))
        .objecting(Objection.POOR_OVERLAP, thin)
    )
