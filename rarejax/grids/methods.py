"""Each way to estimate a grid's partition function, checked for the model and tuned by a pilot."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import AbstractDetails, Estimate
from ..core.ladder import Ladder
from ..core.status import NONE, Objection
from ..estimators.multilayer import multilayer_importance
from ..estimators.weights import ParticleWeights
from ..runner.budget import Budget
from ..runner.gather import WithKey, chunks
from ..runner.pilot import tune_ladder
from .gibbs import AbstractGibbs, TreeGibbs, exploring, safe_symbol
from .model import Grid
from .single_layer import harmonic_mean, source_mean, tree_harmonic_mean
from .softening import Softening
from .strips import layout, strip_importance
from .trellis import MAX_ENTRIES, entries

# Effort is counted in entries of strip tables, each of which takes a few nanoseconds on a CPU.
_CHUNK_EFFORT = 3e7
_MAX_REPLICA_EFFORT = 4e8
_DEFAULT_EFFORT = 2e10
_SWEEP_EFFORT = 50  # Of one site in a Gibbs sweep.
_MAX_PARTICLES = 2**16
_FIRST_PARTICLES = 32  # Enough for most models. Each further number costs a compilation.
_SMALL_VARIANCE = 0.5  # Of a replica. Below it, more replicas gain as much as more particles.
_PILOT_REPLICAS = 16
_PILOT_SHARE = 0.15  # Of a limit on seconds, for one trial.
_EFFORT_A_SECOND = 1e8  # A nominal pace, since the clock must not shape a plan.
_WORTH_A_TRIAL = 5e9  # A run of this effort takes several times as long as a compilation.
_CLEAR_GAIN = 0.6  # A trial measures a variance to about a third, so a smaller gain may be luck.
_OPTIONS = {
    "strips": ("width", "look_ahead"),
    "multilayer": ("kernel",),
    "tree": ("width",),
    "harmonic": ("kernel",),
    "source": ("kernel",),
    "transfer": (),
}


@dataclasses.dataclass(frozen=True)
class Method:
    """A method's name with the options that the user gave."""

    name: str
    width: int | None = None
    look_ahead: int | None = None
    kernel: AbstractGibbs | None = None

    def __post_init__(self) -> None:
        if self.name == "auto":
            object.__setattr__(self, "name", "strips")
        if self.name not in _OPTIONS:
            raise ValueError(f"`method` is {self.name!r}. Use 'auto' or one of {list(_OPTIONS)}.")
        for option in ("width", "look_ahead", "kernel"):
            if getattr(self, option) is not None and option not in _OPTIONS[self.name]:
                takers = [name for name, options in _OPTIONS.items() if option in options]
                raise ValueError(f"The method {self.name!r} has no `{option}`; {takers} have.")

    def default_calls(self, grid: Grid) -> int:
        """A cap on calls that is a minute or two of one core."""
        if self.name != "strips":
            return int(_DEFAULT_EFFORT / (_SWEEP_EFFORT * (grid.size + 32)))
        return int(_DEFAULT_EFFORT * grid.shape[0] / (self.width or 1) / self.particle_effort(grid))

    def particle_effort(self, grid: Grid) -> float:
        (rows, cols), (width, look_ahead) = grid.shape, layout(grid, self.width, self.look_ahead)
        counts = grid.row_weights[1] + 1 if grid.limited else 1
        return (cols * (entries(grid, width + look_ahead) * counts + 16) + 64) * rows / width


class StripDetails(AbstractDetails):
    """What the pilot chose, and the weights that came of it."""

    width: int = eqx.field(static=True)
    look_ahead: int = eqx.field(static=True)
    particles: int = eqx.field(static=True)
    weights: ParticleWeights | None  # `None` if sides with unequal numbers of strips were pooled.

    def merge(self, other: Self) -> Self:
        weights = self.weights and other.weights and self.weights.merge(other.weights)
        return dataclasses.replace(self, weights=weights)

    def objections(self, estimate: Estimate) -> Objection:
        return self.weights.objections(estimate) if self.weights else NONE

    def advice(self, estimate: Estimate) -> str | None:
        if relative_variance(estimate) < 2 * _SMALL_VARIANCE:
            return None
        return (
            f"The strips foresee too little with `look_ahead={self.look_ahead}`. Raise the limit "
            "on calls or seconds, which lets the pilot look further, or pass a larger one."
        )

    def rows(self, estimate: Estimate) -> list[dict[str, Any]]:
        chosen = {"width": self.width, "look_ahead": self.look_ahead, "particles": self.particles}
        return [row | chosen for row in (self.weights.rows(estimate) if self.weights else [{}])]


class Tuned(eqx.Module):
    """`estimator(key, grid)` estimates `(Z / exp(log_offset)) ** power`, of any like grid."""

    estimator: Callable[[Key[Array, ""], Grid], Estimate]
    log_offset: float = eqx.field(static=True, default=0.0)
    power: int = eqx.field(static=True, default=1)
    settings: tuple[int, int, int] | None = eqx.field(static=True, default=None)  # Of strips.

    def finish(self, estimate: Estimate) -> Estimate:
        """The estimate of Z. Runs on the host."""
        estimate = estimate.on_host()
        if self.power < 0 and estimate.survivors:
            estimate = Estimate.from_error(
                -estimate.log_value,
                estimate.rel_error,
                estimate.replicas,
                calls=estimate.calls,
                work=estimate.work,
                flags=int(estimate.objections),
            ).on_host()
        if self.settings is not None:
            estimate = estimate.replace(details=StripDetails(*self.settings, estimate.details))  # type: ignore[arg-type]
        return estimate.scaled(self.log_offset)


def oriented(grid: Grid) -> Grid:
    """The grid with a free boundary, or its transpose if that has the cheaper strips."""
    if not isinstance(grid, Grid):
        raise TypeError(f"Expected a Grid, such as hard_square(10, 10), but got {grid!r}.")
    grid = grid.folded()
    down, across = zip(grid.reach, grid.shape, strict=True)
    return grid.transposed() if across > down else grid


def _most_particles(effort: float, budget: Budget) -> float:
    """That a replica may have, if each costs this effort."""
    timely = (budget.max_seconds or math.inf) * _EFFORT_A_SECOND * _PILOT_SHARE / _PILOT_REPLICAS
    return max(min(min(_MAX_REPLICA_EFFORT, timely) / effort, _MAX_PARTICLES), 8)


def enough_particles(
    spread: Callable[[int], float], effort: float, budget: Budget, particles: int = 8
) -> int:
    """The fewest particles for which `spread`, the relative variance of a replica, is small.

    A number that cannot be raised any further is returned without a trial.
    """
    while (room := _most_particles(effort, budget) / particles) >= 2 and not budget.exhausted:
        budget.show(f"pilot, {particles} particles")
        if spread(particles) < _SMALL_VARIANCE or budget.exhausted:
            break
        particles *= int(min(room, 8))
    return particles


def relative_variance(estimate: Estimate) -> float:
    return estimate.rel_error**2 * estimate.replicas if estimate.survivors else math.inf


def strips(method: Method, particles: int, replicas: int, log_offset: float = 0.0) -> Tuned:
    estimator = eqx.Partial(
        strip_importance,
        num_particles=particles,
        num_replicas=replicas,
        width=method.width,
        look_ahead=method.look_ahead,
        log_offset=jnp.asarray(log_offset, float),
    )
    return Tuned(estimator, log_offset)


def size_by_pilot(
    key: Key[Array, ""], method: Method, grid: Grid, source: Grid, budget: Budget, *, lean: bool
) -> Tuned:
    """`lean` asks multilayer for the fewest replicas, as suits one output among many."""
    if method.name == "strips":
        return _strips(key, method, grid, budget)
    if method.name == "multilayer":
        return _multilayer(key, exploring(grid, method.kernel), grid, budget, lean)
    sizes: dict[str, Any] = {"num_chains": 16, "num_steps": 256}
    if method.name == "source":
        kernel = exploring(source, method.kernel)
        return Tuned(eqx.Partial(source_mean, source=source, kernel=kernel, **sizes))
    if method.name == "harmonic":
        logs = [grid.log_field, *(factor.log_table for factor in grid.factors)]
        if grid.limited or any(np.any(np.asarray(table) == -np.inf) for table in logs):
            raise ValueError(
                "The method 'harmonic' needs the number of valid arrays, so it takes only models "
                "that forbid nothing. Use 'strips' or 'tree'."
            )
        kernel = exploring(grid, method.kernel)
        return Tuned(eqx.Partial(harmonic_mean, kernel=kernel, **sizes), power=-1)
    tree = TreeGibbs(max(grid.reach[0], 1) if method.width is None else method.width)
    if grid.limited or tree.num_parts(grid) > 2:
        raise ValueError(
            "The method 'tree' needs two halves whose strips are independent: no weight limits, "
            f"and a `width` of at least {grid.reach[0]}. The method 'strips' takes any model."
        )
    safe = safe_symbol(grid)
    return Tuned(eqx.Partial(tree_harmonic_mean, kernel=tree, safe=safe, **sizes), power=-1)


class _Trial(NamedTuple):
    method: Method  # With its width and look-ahead.
    effort: float  # Of one particle.
    particles: int
    estimate: Estimate

    @property
    def log_variance(self) -> float:
        """Of the log of a replica. Few replicas understate a large one, which the weights show."""
        if not self.estimate.survivors:
            return float(_PILOT_REPLICAS)
        weights = self.estimate.details
        assert isinstance(weights, ParticleWeights)
        observed = math.log1p(relative_variance(self.estimate))
        return max(observed, weights.variance / self.estimate.replicas)

    def cost(self, budget: Budget) -> float:
        """The effort for a relative error of 1, with the best number of particles."""
        needed = self.particles * self.log_variance
        best = np.clip(needed / _SMALL_VARIANCE, 8, _most_particles(self.effort, budget))
        return float(self.effort * best * math.expm1(min(needed / best, 50)))


def _replicas(effort: float, particles: int) -> int:
    return int(np.clip(_CHUNK_EFFORT / effort / particles, 2, 64))


def _try(key: Array, method: Method, grid: Grid, budget: Budget, particles: int = 0) -> _Trial:
    effort = method.particle_effort(grid)
    particles = particles or int(min(_FIRST_PARTICLES, _most_particles(effort, budget)))
    count = _replicas(effort, particles)
    estimator = WithKey(strips(method, particles, count).estimator, grid)
    some = itertools.islice(
        chunks(jr.fold_in(key, particles), estimator), -(-_PILOT_REPLICAS // count)
    )
    estimate = Estimate.pool(some)
    budget.charge(estimate)
    return _Trial(method, effort, particles, estimate)


def _neighbours(asked: Method, tried: Method, grid: Grid, budget: Budget) -> list[Method]:
    """Layouts one row larger, in what the user left open, whose trial is affordable."""
    width, look_ahead = layout(grid, tried.width, tried.look_ahead)
    if grid.limited or entries(grid, width + look_ahead + 1) > MAX_ENTRIES:
        return []
    larger = [Method("strips", width, look_ahead + 1)] if asked.look_ahead is None else []
    larger += [Method("strips", width + 1, look_ahead)] if asked.width is None else []
    return [one for one in larger if _most_particles(one.particle_effort(grid), budget) > 8]


def _best_layout(key: Array, asked: Method, grid: Grid, budget: Budget) -> _Trial:
    """Add rows to a cheap layout while that pays, and while the run is long enough to repay it."""
    best = _try(key, Method("strips", *layout(grid, asked.width, asked.look_ahead)), grid, budget)
    while True:
        calls = budget.calls_left * best.effort * (best.method.width or 1) / grid.shape[0]
        allowed = min(calls, (budget.max_seconds or math.inf) * _EFFORT_A_SECOND)
        needed = best.cost(budget) / budget.rel_error**2 if budget.rel_error else math.inf
        if min(needed, allowed) < _WORTH_A_TRIAL:
            return best
        for method in _neighbours(asked, best.method, grid, budget):
            if budget.exhausted:
                return best
            budget.show(f"pilot, width {method.width}, look-ahead {method.look_ahead}")
            if (trial := _try(key, method, grid, budget)).cost(budget) < _CLEAR_GAIN * best.cost(
                budget
            ):
                best = trial
                break
        else:
            return best


def _strips(key: Array, asked: Method, grid: Grid, budget: Budget) -> Tuned:
    trials = [_best_layout(key, asked, grid, budget)]
    method, effort, first, _ = trials[0]

    def spread(particles: int) -> float:
        if particles > first:
            trials.append(_try(key, method, grid, budget, particles))
        return math.expm1(trials[-1].log_variance)

    particles, pilot = enough_particles(spread, effort, budget, first), trials[-1].estimate
    if budget.max_calls == asked.default_calls(grid):  # It stands for a time, and calls now differ.
        budget.max_calls = method.default_calls(grid) + budget.calls * (
            effort > asked.particle_effort(grid)
        )
    log_offset = float(np.float32(pilot.log_value)) if pilot.survivors else 0.0
    tuned = strips(method, particles, _replicas(effort, particles), log_offset)
    settings = (*layout(grid, method.width, method.look_ahead), particles)
    return dataclasses.replace(tuned, settings=settings)


def _layers(
    key: Array, grid: Grid, *, kernel: AbstractGibbs, ladder: Ladder, stages: int, replicas: int
) -> Estimate:
    path = Softening(grid)
    return multilayer_importance(
        key, path, kernel, ladder, num_replicas=replicas, num_stages=stages
    )


def _multilayer(key: Array, kernel: AbstractGibbs, grid: Grid, budget: Budget, lean: bool) -> Tuned:
    path = Softening(grid)
    pilot = tune_ladder(key, path, kernel, budget, num_particles=128, survival=0.6, max_stages=1023)
    stages, replicas = int(pilot.ladder.size), 4 if lean else 8
    forgetting = np.quantile(np.asarray(pilot.ladder.steps)[1:stages], 0.9)
    # The product's variance grows with the stages, and a chunk's must stay small beside 1.
    steps = math.ceil(max(forgetting, 4) * max(32, 4 * stages / replicas))
    ladder = pilot.ladder.replace(steps=steps)
    estimator = eqx.Partial(_layers, kernel=kernel, ladder=ladder, stages=stages, replicas=replicas)
    return Tuned(estimator, path.log_start)
