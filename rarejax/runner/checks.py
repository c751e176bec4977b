"""Test a path and a kernel before a long run, after Gandy and Scott (2020).

If x follows a target and a reversible kernel takes it to y, then (x, y) is as likely as (y, x). So
any statistic is as likely to have risen as to have fallen, which a test of signs checks exactly. A
kernel that is not reversible becomes so when its reversal follows it.
"""

import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy
from jaxtyping import Array, Key

from ..core.arguments import checked
from ..core.keys import host_generator
from ..core.path import AbstractPath, Point
from ..core.path_faults import FAULTS, differ, faults_at
from ..core.tracing import host_driver
from ..kernels.base import AbstractKernel
from ..kernels.metropolis import RandomWalk
from ..kernels.repeat import Repeat
from .devices import call
from .pilot import tune_ladder

_FALSE_ALARM = 1e-4
_STAGES = 4  # Draws from the start seldom reach further than this.
_COORDINATES = 32  # Of a position, that are followed one by one.
_KEPT = 256  # Positions from each stage, at which the path itself is tested.
_BOUND_QUANTILE = 0.95  # Of the weights. Heavier draws are thinned more than their weight asks.
_FEWEST_DRAWS = 300  # With fewer, the largest weight seen is no bound for rejection sampling.


class _Moves(NamedTuple):
    """Draws from the path's start, before and after a kernel moved them at some stage."""

    before: Point
    after: Point  # Evaluated afresh.
    log_starts: Any  # `log_factor` at the start, before and after.
    stale: Any  # Whether the point that the kernel returned had another density.
    acceptance: Any


def _moves(path: AbstractPath, kernels: tuple, count: int, inputs: tuple) -> _Moves:
    key, eta, scale = inputs
    target, start = path.at(eta), path.at(path.start)

    def one(key: Array) -> _Moves:
        point = before = target(path.sample(jr.fold_in(key, 0)))
        for i, kernel in enumerate(kernels):
            point, info = kernel.rescaled(scale).step(jr.fold_in(key, i + 1), point, target)
        after = target(point.position)
        stale = differ(point.log_factor, after.log_factor) | differ(point.log_base, after.log_base)
        log_starts = jnp.stack([start(each.position).log_factor for each in (before, after)])
        return _Moves(before, after, log_starts, stale, info.acceptance)

    return jax.vmap(one)(jr.split(key, count))


def _coordinates(points: Point) -> np.ndarray:
    leaves = jax.tree.leaves(points.position)
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in leaves]).astype(float)


def _statistics(points: Point) -> np.ndarray:
    x = _coordinates(points)
    some = x[:, :: -(-x.shape[1] // _COORDINATES)]
    products = np.sum(x[:, 1:] * x[:, :-1], 1)
    return np.column_stack([points.log_density, x.sum(1), np.sum(x**2, 1), products, some])


def _p_value(moves: _Moves, kept: np.ndarray) -> float:
    """Of the changes in the statistics' ranks and in their distances from the middle rank.

    It is by Hoeffding's inequality for random signs, with Bonferroni's correction.
    """
    if not kept.any():
        return 1.0
    with np.errstate(all="ignore"):
        both = np.nan_to_num(np.vstack([_statistics(x)[kept] for x in (moves.before, moves.after)]))
    # Rounding can depend on the way by which a value was computed, and must not break ties.
    ranks = scipy.stats.rankdata(np.round(np.arcsinh(both), 4), axis=0) - (len(both) + 1) / 2
    before, after = np.split(np.hstack([ranks, np.abs(ranks)]), 2)
    changes = after - before
    squares = changes.sum(0) ** 2 / np.maximum(np.sum(changes**2, 0), 1e-30)
    return min(2 * len(squares) * math.exp(-squares.max() / 2), 1.0)


def _thinned(key: Array, moves: _Moves, reversible: bool, nested: bool) -> np.ndarray:
    """Which pairs to keep, so that they are as if they had begun at the stage and not the start.

    This is rejection sampling. With a reversible kernel, a pair in which either weight exceeds the
    bound is thinned by the larger one. That keeps the symmetry for any bound and any supports.
    """
    with np.errstate(invalid="ignore"):
        before, after = (
            np.array([moves.before.log_factor, moves.after.log_factor]) - moves.log_starts.T
        )
    alive = np.isfinite(before)
    if not alive.any():
        return alive
    bound = np.quantile(before[alive], _BOUND_QUANTILE if reversible else 1.0)
    larger = np.maximum(np.maximum(before, np.nan_to_num(after, nan=np.inf)), bound)
    with np.errstate(invalid="ignore"):
        chances = before - (larger if reversible else bound)
    kept = alive & (-host_generator(key).exponential(size=len(alive)) < chances)
    return kept & (reversible or (nested and kept.sum() >= _FEWEST_DRAWS))


def _there_and_back(kernel: AbstractKernel, steps: int) -> tuple[tuple[AbstractKernel, ...], bool]:
    """Kernels to apply in turn, and whether together they should be reversible."""
    if kernel.reversible:
        return (Repeat(kernel, steps),), True
    try:
        return tuple(Repeat(one, -(-steps // 2)) for one in (kernel, kernel.reversal())), True
    except NotImplementedError:
        return (Repeat(kernel, steps),), False


def _blame(key: Array, path: AbstractPath, moves: _Moves, steps: int) -> str:
    """Whether the sampler or the kernel is wrong at the start, by a kernel that is known right."""
    sampler = "path's `sample` does not follow its density at the start"
    x = _coordinates(moves.before)
    real = all(map(eqx.is_inexact_array, jax.tree.leaves(moves.before.position)))
    if not real or len(np.unique(x[:, 0])) < 0.9 * len(x):
        return f"Either the kernel does not leave its target invariant, or the {sampler}."
    walk = Repeat(RandomWalk(scipy.stats.iqr(x, axis=0) / math.sqrt(x.shape[1])), 2 * steps)
    inputs = key, np.asarray(path.start, moves.log_starts.dtype), np.float32(1)
    walked = call(eqx.Partial(_moves, path, (walk,), len(x)), inputs)
    if _p_value(walked, np.ones(len(x), bool)) < _FALSE_ALARM:
        return f"The {sampler}. Look for a missing Jacobian or a wrong scale."
    return _not_invariant(path.start)


def _not_invariant(eta: float) -> str:
    return (
        f"The kernel does not leave its target invariant at eta = {eta:.4g}, or its reversal is "
        "not what it says. Look for a missing proposal ratio or Jacobian, or a wrong variance."
    )


@host_driver()
@checked
def check(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    *,
    num_draws: int = 8192,
    num_steps: int = 16,
) -> list[dict[str, Any]]:
    """Raise a `ValueError` that names a mistake in a path or a kernel, if a test finds one.

    The path must have one base at all stages, draw from its start, and be as `nested` and
    `gaussian` as it says. The kernel must leave each stage invariant. A right pair fails less than
    once in 10,000 times. The kernel is tested only where draws from the start reach, so a mistake
    that shows at late stages alone can pass.

    Args:
        num_draws: From the start, for each of the first four stages that a pilot chooses.
        num_steps: Of the kernel, from each draw.

    Returns:
        A row for each of those stages, with the `draws` that were of use there, the kernel's
        `acceptance`, and the test's `p_value`.
    """
    if num_draws < _FEWEST_DRAWS or num_steps < 1:
        raise ValueError(
            f"`num_draws` is {num_draws} and `num_steps` {num_steps}. "
            f"The test needs at least {_FEWEST_DRAWS} draws and one step."
        )
    pilot_key, blame_key, key = jr.split(key, 3)
    pilot = tune_ladder(pilot_key, path, kernel, max_steps=num_steps, survival=0.5, max_stages=64)
    ladder = jax.device_get(pilot.ladder)
    (kernels, reversible), rows, seen = (
        _there_and_back(kernel, num_steps),
        [],
        [pilot.points.position],
    )
    mistake = "The path's density is NaN at some positions." if pilot.nans else None
    for j in range(0 if mistake else min(int(ladder.size), _STAGES)):
        move_key, thin_key = jr.split(jr.fold_in(key, j))
        eta, scale = ladder.etas[j], ladder.step_scales[max(j, 1)]
        moves = call(eqx.Partial(_moves, path, kernels, num_draws), (move_key, eta, scale))
        alive = moves.before.log_density > -np.inf
        kept = _thinned(thin_key, moves, reversible, path.nested) if j else alive
        p_value = _p_value(moves, kept)
        accepted = float(np.mean(moves.acceptance[alive])) if alive.any() else math.nan
        rows.append(
            {
                "eta": float(eta),
                "draws": int(kept.sum()),
                "acceptance": accepted,
                "p_value": p_value,
            }
        )
        chosen = np.resize(np.argsort(~alive, kind="stable")[: max(alive.sum(), 1)], _KEPT)
        seen.append(jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen], moves.after.position))
        if np.any(alive & moves.stale):
            mistake = "The kernel returns a point that `target` did not evaluate at its position."
        elif p_value < _FALSE_ALARM / _STAGES or np.any(
            alive & (moves.after.log_density == -np.inf)
        ):
            mistake = _not_invariant(eta) if j else _blame(blame_key, path, moves, num_steps)
        if mistake:
            break
    positions = jax.tree.map(lambda *leaves: np.concatenate(leaves), *seen)
    found = call(eqx.Partial(faults_at, path, positions), ladder.etas[: int(ladder.size)])
    if mistakes := list(itertools.compress(FAULTS, found)) or ([mistake] if mistake else []):
        raise ValueError(" ".join(mistakes))
    return rows
