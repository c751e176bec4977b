"""Choose a ladder by a pilot run, one compiled stage at a time."""

import dataclasses
import itertools
import math
from typing import Any

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.arguments import checked
from ..core.cost import Cost
from ..core.ladder import Ladder
from ..core.path import AbstractPath, Point
from ..core.tracing import host_driver
from ..estimators.adaptive import Rung, Scout
from ..kernels.base import AbstractKernel
from .budget import Budget
from .devices import call

LOG_FLOOR = math.log(1e-100)  # The one-call functions give up below this probability.
_RUN_VARIANCE = 0.5  # Of one run of LIS on a pilot's ladder, so that 16 have an honest error.


@dataclasses.dataclass(frozen=True)
class Pilot:
    """What a pilot found. Its samples must not be used again in an estimate."""

    ladder: Ladder  # `steps` is about the time that a chain takes to forget its start.
    reached: bool  # If not, the ladder's last stage is a jump that no particle made.
    points: Point  # The last population, equally weighted.
    log_constant: float  # A rough estimate, for the last stage that it reached.
    nans: int

    def replace(self, **fields: Any) -> Ladder:
        """The ladder with some settings changed."""
        return self.ladder.replace(**fields)


def _start(scout: Scout, size: int, key: Array) -> Rung:
    return scout.start(key, size)


def _advance(scout: Scout, key: Array, item: tuple[Rung, Array]) -> Rung:
    rung, count = item
    rung = eqx.tree_at(lambda r: r.population.cost, rung, Cost.of(0))
    return scout.advance(jr.fold_in(key, count), rung)


def _lengths(steps: np.ndarray, survival: float) -> np.ndarray:
    """Of single chains that measure each stage, given the steps in which they forget their start.

    A stage adds `(1 / survival - 1) / independent states` to the variance of a run's log.
    """
    independent = len(steps) * max(1 / survival - 1, 1) / math.log1p(_RUN_VARIANCE)
    return np.ceil(independent * np.append(steps[1], steps[1:]))


@host_driver()
@checked
def tune_ladder(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    budget: Budget | None = None,
    *,
    num_particles: int = 256,
    survival: float = 0.3,
    max_steps: int = 64,
    max_stages: int = 255,
    log_floor: float = -math.inf,
) -> Pilot:
    """Choose stages that each keep the share `survival`, with their step sizes and mixing times.

    Every estimator takes the result as it is. Particle methods take the ladder's `steps` at each
    stage, and those with one chain at a stage its much longer `lengths`.

    `kernel` has the largest step size to try. The pilot gives up on a plateau, after `max_stages`,
    when the normalizing constant falls under `exp(log_floor)`, or when `budget` runs out.
    """
    start_key, key = jr.split(key)
    scout = Scout(path, kernel, survival, max_steps)
    rung = call(eqx.Partial(_start, scout, num_particles), start_key)
    rows = [(float(rung.eta), 1, 1.0, 0.0)]
    nans = 0
    for count in itertools.count():
        nans += int(rung.population.cost.nans)
        if budget is not None:
            budget.charge(rung.population.cost)
            budget.show(f"pilot, stage {len(rows)}")
        log_constant = float(rung.population.log_constant)
        if rung.eta > rows[-1][0]:
            rows.append((float(rung.eta), int(rung.steps), float(rung.step_scale), log_constant))
        hopeless = nans or len(rows) >= max_stages or log_constant < log_floor
        if scout.finished(rung) or hopeless or (budget is not None and budget.exhausted):
            break
        rung = call(eqx.Partial(_advance, scout, key), (rung, np.uint32(count)))
    reached = bool(rung.eta >= path.end)
    if not reached:
        rows.append((path.end, *rows[-1][1:3], log_constant - math.log(num_particles)))
    etas, steps, scales, logs = (np.array(column) for column in zip(*rows, strict=True))
    ladder = Ladder(etas, steps, scales, np.diff(logs, prepend=0.0), _lengths(steps, survival))
    return Pilot(ladder, reached, rung.population.particles, log_constant, nans)
