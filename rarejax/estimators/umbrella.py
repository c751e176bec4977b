"""Umbrella sampling (Torrie and Valleau, 1977): one chain over a path, with learned weights."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, Key, PyTree

from ..core import trees
from ..core.arguments import checked
from ..core.cost import Cost
from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..core.logspace import log_mean, log_ratio, log_sum
from ..core.noise import replica_keys
from ..core.path import AbstractPath, AbstractTarget, Point
from ..core.status import Objection
from ..core.tracing import not_differentiable
from ..kernels.base import AbstractKernel, StepInfo
from .layer_estimate import average, jackknife
from .layers import climb, replica_count, stage_count

_LEARNING_ROUNDS = 4
_MIN_PASSAGES = 4  # From one end of the ladder to the other, by an average replica.


class _Walker(eqx.Module):
    point: Point
    stage: Array
    heading: Array  # 1 or -1.


# One step under log weights: the walker, each stage's share in it, and its losses at the end.
_Moved = tuple[_Walker, Float[Array, " stages"], Float[Array, " losses"], StepInfo]


@checked
@not_differentiable
def simulated_tempering(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    *,
    num_replicas: int = 16,
    num_stages: int | None = None,
) -> Estimate:
    """Simulated tempering (Marinari and Parisi, 1992): compare a chain's time at the two ends.

    A chain keeps its heading along the ladder until a move is refused, which avoids a random walk.
    Each measures `sum(ladder.steps)` steps, after half as many in which all learn the weights that
    make every stage equally likely. Any path will do. The status objects if the chains seldom cross
    the ladder. Under `jit`, give the ladder's length as `num_stages`.
    """
    stages = stage_count(ladder, num_stages)
    return _estimate(key, path, kernel, ladder, stages, replica_count(num_replicas), False)


@checked
@not_differentiable
def multicanonical(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    *,
    num_replicas: int = 16,
    num_stages: int | None = None,
) -> Estimate:
    """Multicanonical sampling (Berg and Neuhaus, 1992) of the weighted sum of all the stages.

    On `ScoreLevels` that density is a step function of the score, learned so that its histogram is
    nearly flat. Each step visits every stage, so use a path on which changing stage is free. The
    kernel's target has no `eta`, and takes the step scale of a random stage. All else is as in
    `simulated_tempering`.
    """
    stages = stage_count(ladder, num_stages)
    return _estimate(key, path, kernel, ladder, stages, replica_count(num_replicas), True)


def _temper(
    key: Array,
    walker: _Walker,
    log_weights: Array,
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
) -> _Moved:
    move_key, choice_key = jr.split(key)
    here, stages = walker.stage, len(log_weights)
    kernel = kernel.rescaled(ladder.step_scales[here])
    point, info = kernel.step(move_key, walker.point, path.at(ladder.etas[here]))
    there = jnp.clip(here + walker.heading, 0, stages - 1)
    moved = path.move(point, ladder.etas[there])
    gain = log_ratio(moved.log_factor, point.log_factor) + log_weights[there] - log_weights[here]
    accepted = (jnp.log(jr.uniform(choice_key)) < gain) & (there != here)
    walker = trees.select(
        accepted, _Walker(moved, there, walker.heading), _Walker(point, here, -walker.heading)
    )
    info = StepInfo(info.acceptance, info.cost + moved.cost)
    return walker, jax.nn.one_hot(here, stages), path.log_losses(point), info


class _Umbrella(AbstractTarget):
    """The weighted sum of the stages. A memo holds each one's log factor, and the last's losses."""

    path: AbstractPath
    etas: Array
    log_weights: Array

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return self.path.gaussian

    def __call__(self, position: PyTree) -> Point:
        last = self.path.evaluate(position, self.etas[-1])
        others = jax.vmap(self.path.move, (None, 0))(last, self.etas[:-1])
        memo = jnp.append(others.log_factor, last.log_factor), self.path.log_losses(last)
        cost = last.cost + others.cost.total()
        return self.weighed(Point(position, last.log_base, last.log_factor, cost, memo))

    def weighed(self, point: Point) -> Point:
        log_factor = log_sum(point.memo[0] + self.log_weights)
        return Point(point.position, point.log_base, log_factor, point.cost, point.memo)


def _wander(
    key: Array,
    walker: _Walker,
    log_weights: Array,
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
) -> _Moved:
    move_key, scale_key = jr.split(key)
    stages = len(log_weights)
    target = _Umbrella(path, ladder.etas[:stages], log_weights)
    scale = ladder.step_scales[(jr.uniform(scale_key) * stages).astype(int)]
    point, info = kernel.rescaled(scale).step(move_key, target.weighed(walker.point), target)
    shares = jnp.exp(log_ratio(point.memo[0] + log_weights, point.log_factor))
    return _Walker(point, walker.stage, walker.heading), shares, point.memo[1], info


def _walk(
    key: Array, walker: _Walker, move: Callable[[Array, _Walker], _Moved], steps: Array
) -> tuple[_Walker, dict[str, Array], Cost]:
    def step(t: Array, carry: tuple) -> tuple:
        walker, sums, side, cost = carry
        walker, shares, log_losses, info = move(jr.fold_in(key, t), walker)
        ends = shares[jnp.array([0, -1])] >= 0.9 * jnp.max(shares)
        new_side = jnp.where(ends[0] & (side >= 0), -1, jnp.where(ends[1], 1, side))
        seen = {
            "shares": shares,
            "losses": jnp.where(shares[-1] > 0, shares[-1] * jnp.exp(log_losses), 0),
            "acceptance": shares * info.acceptance,
            "passages": (new_side * side < 0).astype(shares.dtype),
        }
        return walker, jax.tree.map(jnp.add, sums, seen), new_side, cost + info.cost

    _, shares, losses, _ = jax.eval_shape(move, key, walker)
    shapes = {"shares": shares, "losses": losses, "acceptance": shares, "passages": 0.0}
    start = (walker, jax.tree.map(jnp.zeros_like, shapes), jnp.zeros((), jnp.int32), Cost.of(0))
    walker, sums, _, cost = lax.fori_loop(0, steps, step, start)
    return walker, sums, cost


@eqx.filter_jit
def _estimate(
    key: Array,
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    stages: int,
    count: int,
    summed: bool,
) -> Estimate:
    steps = jnp.maximum(jnp.sum(ladder.for_chains().steps[:stages]), 8)
    keys = jax.vmap(lambda key: jr.split(key, _LEARNING_ROUNDS + 2), out_axes=1)(
        replica_keys(key, count)
    )
    points, rough, cost = jax.vmap(
        lambda key: climb(key, path, kernel, ladder, stages, steps // (8 * stages) + 1)
    )(keys[0])
    reached = jnp.sum(points.log_factor > -jnp.inf, axis=1)
    guesses = log_mean(rough, axis=0)
    log_weights = -jnp.cumsum(jnp.pad(jnp.where(jnp.isfinite(guesses), guesses, 0), (1, 0)))
    # Spread evenly along the ladder, the walkers begin near the umbrella's own law.
    index = jnp.arange(count)
    places = jnp.maximum((2 * index + 1) * reached // (2 * count), 0)
    points, cost = trees.index(points, (index, places)), cost.total()
    if summed:
        points = jax.vmap(_Umbrella(path, ladder.etas[:stages], log_weights))(points.position)
        cost += points.cost.total()

    def phase(carry: tuple, plan: tuple) -> tuple[tuple, dict[str, Array]]:
        (walkers, log_weights, cost), (keys, length, rate) = carry, plan

        def move(key: Array, walker: _Walker) -> _Moved:
            return (_wander if summed else _temper)(key, walker, log_weights, path, kernel, ladder)

        walkers, sums, spent = jax.vmap(lambda k, w: _walk(k, w, move, length))(keys, walkers)
        shares = sums["shares"].mean(0) * stages / length.astype(log_weights.dtype)
        learned = log_weights - rate * jnp.log(shares + 0.1)
        return (walkers, learned, cost + spent.total()), sums

    rounds = jnp.arange(_LEARNING_ROUNDS + 1)
    learning = rounds < _LEARNING_ROUNDS
    lengths = jnp.where(learning, steps // (2 * _LEARNING_ROUNDS), steps)
    start = (_Walker(points, places, 1 - 2 * (index % 2)), log_weights, cost)
    plan = (keys[1:], lengths, learning / jnp.sqrt(rounds + 1.0))
    (_, log_weights, cost), sums = lax.scan(phase, start, plan)
    sums, everyone = trees.index(sums, -1), jnp.ones(count, bool)
    centre = average(sums, everyone)

    def estimate(top: Array) -> Estimate:
        pair = (top, sums["shares"][:, 0])
        value, error, bias = jackknife(lambda pair: jnp.log(pair[0] / pair[1]), pair, everyone)
        value += log_weights[0] - log_weights[-1] - bias
        return Estimate.from_error(jnp.where(value < jnp.inf, value, -jnp.inf), error, count)

    losses = tuple(estimate(column) for column in sums["losses"].T)
    stuck = jnp.any((centre["acceptance"] == 0) & (centre["shares"] > 0))
    return (
        estimate(sums["shares"][:, -1])
        .replace(calls=cost.calls, work=cost.work, losses=losses)
        .objecting(Objection.NAN, cost.nans > 0)
        .objecting(Objection.INVALID_PATH, (ladder.size > stages) | ~ladder.spans(path))
        .objecting(Objection.STUCK, stuck)
        .objecting(Objection.POOR_MIXING, centre["passages"] < _MIN_PASSAGES)
    )
