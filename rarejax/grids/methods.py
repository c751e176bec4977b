"""Each way to estimate a grid's partition function, checked for the model and tuned by a pilot."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..estimators.multilayer import multilayer_importance
from ..runner.budget import Budget
from ..runner.gather import WithKey, chunks
from ..runner.pilot import tune_ladder
from .gibbs import AbstractGibbs, TreeGibbs, exploring, safe_symbol
from .model import Grid
from .single_layer import harmonic_mean, source_mean, tree_harmonic_mean
from .softening import Softening
from .strips import layout, strip_importance
from .trellis import entries

# Effort is counted in entries of strip tables, each of which takes a few nanoseconds on a CPU.
_CHUNK_EFFORT = 3e7
_MAX_REPLICA_EFFORT = 4e8
_DEFAULT_EFFORT = 2e10
_SWEEP_EFFORT = 50  # Of one site in a Gibbs sweep.
_MAX_PARTICLES = 2**16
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


class Tuned(eqx.Module):
    """`estimator(key, grid)` estimates `(Z / exp(log_offset)) ** power`, of any like grid."""

    estimator: Callable[[Key[Array, ""], Grid], Estimate]
    log_offset: float = eqx.field(static=True, default=0.0)
    power: int = eqx.field(static=True, default=1)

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
        return estimate.scaled(self.log_offset)


def oriented(grid: Grid) -> Grid:
    """The grid or its transpose, whichever has the cheaper strips."""
    if not isinstance(grid, Grid):
        raise TypeError(f"Expected a Grid, such as hard_square(10, 10), but got {grid!r}.")
    down, across = zip(grid.reach, grid.shape, strict=True)
    return grid.transposed() if across > down else grid


def enough_particles(spread: Callable[[int], float], effort: float, budget: Budget) -> int:
    """The fewest particles for which `spread`, the relative variance of a replica, is small."""
    particles = 8
    while True:
        budget.show(f"pilot, {particles} particles")
        room = min(_MAX_REPLICA_EFFORT / effort, _MAX_PARTICLES) / particles
        if spread(particles) < 0.5 or room < 2 or budget.exhausted:
            return particles
        particles *= int(min(room, 8))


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


def _strips(key: Array, method: Method, grid: Grid, budget: Budget) -> Tuned:
    effort, pilots = method.particle_effort(grid), []

    def replicas(particles: int) -> int:
        return int(np.clip(_CHUNK_EFFORT / effort / particles, 2, 64))

    def spread(particles: int) -> float:
        count = replicas(particles)
        estimator = WithKey(strips(method, particles, count).estimator, grid)
        some = itertools.islice(chunks(jr.fold_in(key, particles), estimator), -(-16 // count))
        pilots.append(Estimate.pool(list(some)))
        budget.charge(pilots[-1])
        return relative_variance(pilots[-1])

    particles = enough_particles(spread, effort, budget)
    log_offset = float(np.float32(pilots[-1].log_value)) if pilots[-1].survivors else 0.0
    return strips(method, particles, replicas(particles), log_offset)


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
