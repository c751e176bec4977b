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
_DEFAULT_EFFORT = 3e10
_SWEEP_EFFORT = 20  # Of one site in a Gibbs sweep.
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
            return int(_DEFAULT_EFFORT / (_SWEEP_EFFORT * grid.size + 200))
        width, look_ahead = layout(grid, self.width, self.look_ahead)
        return int(
            _DEFAULT_EFFORT * grid.shape[0] / width / particle_effort(grid, width, look_ahead)
        )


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


def particle_effort(grid: Grid, width: int, look_ahead: int) -> float:
    counts = grid.row_weights[1] + 1 if grid.limited else 1
    return (grid.shape[1] * (entries(grid, width + look_ahead) * counts + 16) + 64) * (
        grid.shape[0] / width
    )


def enough_particles(
    run: Callable[[int], Estimate], effort: float, budget: Budget
) -> tuple[int, Estimate]:
    """The fewest particles for which the replicas of the pilot `run(particles)` roughly agree."""
    particles = 8
    while True:
        budget.show(f"pilot, {particles} particles")
        pilot = run(particles)
        budget.charge(pilot)
        room = min(_MAX_REPLICA_EFFORT / effort, _MAX_PARTICLES) / particles
        agree = pilot.survivors and pilot.moments[0] < 0.5
        if agree or room < 2 or budget.exhausted:
            return particles, pilot
        particles *= int(min(room, 8))


def tune(
    key: Key[Array, ""], method: Method, grid: Grid, source: Grid, budget: Budget, *, lean: bool
) -> Tuned:
    """`lean` asks for the least work that gives a fair estimate, rather than for a full chunk."""
    if method.name == "strips":
        return _strips(key, method, grid, budget, lean)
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


def _strips(key: Array, method: Method, grid: Grid, budget: Budget, lean: bool) -> Tuned:
    width, look_ahead = layout(grid, method.width, method.look_ahead)
    effort = particle_effort(grid, width, look_ahead)

    def replicas(particles: int) -> int:
        return int(np.clip(_CHUNK_EFFORT / effort / particles, 2, 64))

    def estimator(particles: int, replicas: int, log_offset: float) -> Any:
        return eqx.Partial(
            strip_importance,
            num_particles=particles,
            num_replicas=replicas,
            width=width,
            look_ahead=look_ahead,
            log_offset=jnp.asarray(log_offset, float),
        )

    def run(particles: int) -> Estimate:
        count = replicas(particles)
        stream = chunks(jr.fold_in(key, particles), WithKey(estimator(particles, count, 0.0), grid))
        return Estimate.pool(list(itertools.islice(stream, -(-16 // count))))

    particles, pilot = enough_particles(run, effort, budget)
    log_offset = float(np.float32(pilot.log_value)) if pilot.survivors else 0.0
    return Tuned(estimator(particles, 4 if lean else replicas(particles), log_offset), log_offset)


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
