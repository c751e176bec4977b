"""A chain at every stage of a path, all advancing at once: the sampling core of four estimators.

Each replica first climbs the ladder once, to give every stage a start inside its support. Then
all stages advance together through a burn-in and two measured halves. Only running sums are kept,
so memory does not grow with the chains and their length is not compiled in.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from ..core import trees
from ..core.cost import Cost
from ..core.ladder import Ladder
from ..core.logspace import log_mean, log_ratio
from ..core.noise import replica_keys
from ..core.path import AbstractPath, Point
from ..kernels.base import AbstractKernel
from .bridges import Bridge, log_bridge

_LOG_CAP = 40.0  # Ratios are summed as plain numbers. One this far off its guess means no overlap.
_PATIENCE = 200

Means = dict[str, Array]
# From the points of one replica, the logs of p(next) / p(here) at all stages but the last and of
# p(previous) / p(here) at all but the first, each over its guess, and the guesses themselves.
Measure = Callable[[Point, Array, Array, Array], Means]


class Layers(eqx.Module):
    """What the chains saw."""

    means: Means  # Each has leading axes of the two halves and of replicas.
    log_guesses: Float[Array, " gaps"]  # Of each stage's constant over the previous one's.
    alive: Bool[Array, " replicas"]  # The replica found a start at every stage.
    steps: Int[Array, ""]
    cost: Cost


def stage_count(ladder: Ladder, num_stages: int | None) -> int:
    """The number of stages as a Python integer, so that no work goes into a ladder's padding."""
    if num_stages is None:
        if isinstance(ladder.size, jax.core.Tracer):
            raise ValueError(
                "The ladder is traced, but this method must know its length when it compiles. "
                "Pass `num_stages=int(ladder.size)`, computed outside `jit`."
            )
        return int(ladder.size)
    if not 2 <= num_stages <= len(ladder.etas):
        raise ValueError(f"`num_stages` is {num_stages}. Pass the number of etas in the ladder.")
    return num_stages


def replica_count(num_replicas: int) -> int:
    if num_replicas < 4:
        raise ValueError(
            f"`num_replicas` is {num_replicas}, but the error bar and the test of mixing compare "
            "replicas. Use at least 4, and better 16."
        )
    return num_replicas


def bridge_terms(kind: Bridge, forward: Array, backward: Array) -> tuple[Array, Array]:
    """The bridge density over each side's own, from log ratios that are centred on a guess."""
    zero = jnp.zeros_like(forward)
    return (
        jnp.exp(log_bridge(kind, zero, forward, zero)),
        jnp.exp(log_bridge(kind, backward, zero, zero)),
    )


def climb(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    count: int,
    steps: Int[Array, ""],
) -> tuple[Point, Float[Array, " gaps"], Cost]:
    """A point at each of `count` stages, with rough log ratios between the stages.

    Each chain starts from a state of the one before, drawn by its importance weight. A chain runs
    for `steps` steps, or longer if it has found no such state yet.
    """

    def stage(link: Point, j: Array) -> tuple[Point, tuple[Point, Array, Cost]]:
        target, scaled = path.at(ladder.etas[j]), kernel.rescaled(ladder.step_scales[j])
        following = ladder.etas[jnp.minimum(j + 1, count - 1)]

        def searching(carry: tuple) -> Array:
            t, point, _, log_total, _ = carry
            limit = jnp.where(log_total > -jnp.inf, steps, 8 * steps + _PATIENCE)
            return (t < limit) & (point.log_factor > -jnp.inf)

        def step(carry: tuple) -> tuple:
            t, point, link, log_total, cost = carry
            move_key, pick_key = jr.split(jr.fold_in(jr.fold_in(key, j + 1), t))
            point, info = scaled.step(move_key, point, target)
            moved = path.move(point, following)
            log_weight = log_ratio(moved.log_factor, point.log_factor)
            log_total = jnp.logaddexp(log_total, log_weight)
            picked = jnp.log(jr.uniform(pick_key)) < log_ratio(log_weight, log_total)
            link = trees.select(picked, moved, link)
            return t + 1, point, link, log_total, cost + info.cost + moved.cost

        nothing = jnp.full((), -jnp.inf, link.log_factor.dtype)
        dead = eqx.tree_at(lambda point: point.log_factor, link, nothing)
        start = (jnp.zeros((), jnp.int32), link, dead, nothing, Cost.of(0))
        t, point, link, log_total, cost = lax.while_loop(searching, step, start)
        return link, (point, log_total - jnp.log(jnp.maximum(t, 1)), cost)

    first = path.evaluate(path.sample(jr.fold_in(key, 0)), ladder.etas[0])
    scanned: tuple = lax.scan(stage, first, jnp.arange(count))
    _, (points, log_ratios, costs) = scanned
    return points, log_ratios[:-1], costs.total() + first.cost


def _join(*parts: Point) -> Point:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def _exchange(key: Array, t: Array, points: Point, up: Point, down: Point, gain: Array) -> Point:
    """Offer swaps to even and odd pairs in turn, which carries states along the ladder fastest."""
    gaps = len(gain)
    swapped = (jnp.log(jr.uniform(key, (gaps,))) < gain) & (jnp.arange(gaps) % 2 == t % 2)
    choose = jax.vmap(trees.select)
    below = _join(trees.index(points, slice(1)), up)
    above = _join(down, trees.index(points, slice(-1, None)))
    points = choose(jnp.pad(swapped, (1, 0)), below, points)
    return choose(jnp.pad(swapped, (0, 1)), above, points)


def run_layers(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    measure: Measure,
    *,
    num_stages: int,
    num_replicas: int,
    swaps: bool = False,
) -> Layers:
    """Average `measure`, and what the diagnostics need, along the chains.

    Every chain measures as many steps as the ladder's longest, since they advance together. The
    climb adds an eighth to that and the burn-in a quarter. Stage 0 is drawn exactly at each step.
    """
    etas, scales = ladder.etas[:num_stages], ladder.step_scales[:num_stages]
    half = jnp.maximum((jnp.max(ladder.for_chains().steps) + 1) // 2, 1)
    keys = replica_keys(key, replica_count(num_replicas))
    keys = jax.vmap(lambda key: jr.split(key, 4), out_axes=1)(keys)

    def transition(key: Array, point: Point, eta: Array, scale: Array) -> tuple:
        return kernel.rescaled(scale).step(key, point, path.at(eta))

    def advance(key: Array, points: Point, t: Array, guesses: Array) -> tuple[Point, Means, Cost]:
        keys = jr.split(jr.fold_in(key, t), num_stages + 1)
        fresh = path.evaluate(path.sample(keys[0]), etas[0])
        rest = trees.index(points, slice(1, None))
        rest, info = jax.vmap(transition)(keys[1:-1], rest, etas[1:], scales[1:])
        points = _join(trees.index(fresh, None), rest)
        up = jax.vmap(path.move)(trees.index(points, slice(-1)), etas[1:])
        down = jax.vmap(path.move)(rest, etas[:-1])
        forward = log_ratio(up.log_factor, points.log_factor[:-1]) - guesses
        backward = log_ratio(down.log_factor, rest.log_factor) + guesses
        gain = forward + backward
        forward, backward = jnp.minimum(forward, _LOG_CAP), jnp.minimum(backward, _LOG_CAP)
        rising, falling = bridge_terms("optimal", forward, backward)
        pull = jnp.pad(rising, (0, 1)) - jnp.pad(falling, (1, 0)) - _resting(num_stages)
        seen = {
            "rising": rising,
            "falling": falling,
            "pull": pull,  # A bounded stand-in for each chain's part in the estimate.
            "pull_squared": pull**2,
            "acceptance": info.acceptance,
            "losses": jnp.exp(path.log_losses(trees.index(points, -1))),
            **measure(points, forward, backward, guesses),
        }
        cost = fresh.cost + info.cost.total() + up.cost.total() + down.cost.total()
        if swaps:
            points = _exchange(keys[-1], t, points, up, down, gain)
        return points, seen, cost

    advance_all = jax.vmap(advance, (0, 0, None, None))

    def phase(carry: tuple, plan: tuple) -> tuple[tuple, Means]:
        (points, guesses, cost), (keys, length, learning) = carry, plan

        def step(t: Array, carry: tuple) -> tuple:
            points, sums, cost = carry
            points, seen, spent = advance_all(keys, points, t, guesses)
            return points, jax.tree.map(jnp.add, sums, seen), cost + spent.total()

        shapes = jax.eval_shape(advance_all, keys, points, length, guesses)[1]
        zeros = jax.tree.map(jnp.zeros_like, shapes)
        points, sums, cost = lax.fori_loop(0, length, step, (points, zeros, cost))
        means = jax.tree.map(lambda total: total / length.astype(total.dtype), sums)
        rising, falling = (
            jnp.sum(means[name], 0, where=alive[:, None]) for name in ("rising", "falling")
        )
        better = guesses + jnp.log(rising / falling)
        return (points, jnp.where(learning & jnp.isfinite(better), better, guesses), cost), means

    points, rough, cost = jax.vmap(
        lambda key: climb(key, path, kernel, ladder, num_stages, half // 4 + 1)
    )(keys[0])
    alive = points.log_factor[:, -1] > -jnp.inf
    guesses = log_mean(rough, axis=0)
    start = (points, jnp.where(jnp.isfinite(guesses), guesses, 0), cost.total())
    lengths = jnp.where(jnp.any(alive), jnp.stack([half // 2 + 1, half, half]), 1)
    (_, guesses, cost), means = lax.scan(phase, start, (keys[1:], lengths, jnp.arange(3) == 0))
    return Layers(trees.index(means, slice(1, None)), guesses, alive, 2 * half, cost)


def _resting(num_stages: int) -> Array:
    """The pull when neighbours coincide. Taking it off keeps a small variance from rounding."""
    return jnp.zeros(num_stages).at[0].set(0.5).at[-1].set(-0.5)
