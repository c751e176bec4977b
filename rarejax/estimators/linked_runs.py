"""The runs of linked importance sampling, one state of every chain at a time.

At each stage a run's link sits at a uniformly random place in its chain. The states after it come
from the kernel and those before it from the kernel's reversal. Both arms are grown in one loop, and
the next link is drawn on the way by the Gumbel trick, so no chain is stored.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, Int, Key, PyTree

from ..core import trees
from ..core.cost import Cost
from ..core.keys import GENERATOR
from ..core.ladder import Ladder
from ..core.logspace import log_ratio
from ..core.path import AbstractPath, Point
from ..kernels.base import AbstractKernel
from .bridges import Bridge, log_bridge
from .linked_moves import Move


class StageRecord(eqx.Module):
    """What one run saw at one stage. Shares are over the states of its chain."""

    log_constant: Array  # Its estimate of this stage's normalizing constant over the first one's.
    acceptance: Array
    overlap: Array  # With the next stage: for indicators, the share that lies inside it.
    outside: Array  # The share that lies outside the previous stage's support.
    lost: Array  # 1 if an arm ended on half a chain's length of such states.


class _Chain(eqx.Module):
    point: Point
    turn: Int[Array, ""]  # The length of the forward arm.
    log_ahead: Float[Array, ""]  # Log of the sum of bridge / density, towards the next stage.
    log_behind: Float[Array, ""]
    log_losses: Float[Array, " losses"]
    candidate: Point  # The next link, already evaluated at the next stage.
    priority: Float[Array, ""]
    streak: Int[Array, ""]
    record: StageRecord


class Run(eqx.Module):
    link: Point
    chain: _Chain
    log_weight: Float[Array, ""]
    log_losses: Float[Array, " losses"]
    records: StageRecord  # With a leading axis of stages.
    cost: Cost


class Runs(eqx.Module):
    """A batch of runs that move in step."""

    key_data: Array
    runs: Run
    stage: Int[Array, ""]
    state: Int[Array, ""]


class LinkedSampler(eqx.Module):
    """Starts and advances runs. The host can so cut long runs into short compiled pieces."""

    path: AbstractPath
    kernel: AbstractKernel
    ladder: Ladder
    bridge: Bridge = eqx.field(static=True, default="geometric")

    def start(self, keys: Key[Array, " runs"], positions: PyTree = None) -> Runs:
        """Runs at the first stage. `positions` are exact draws, if it is not the path's start."""
        eta = self.ladder.etas[0]

        def begin(key: Array, position: PyTree) -> Run:
            if position is None:  # The first step draws the link; this only gives it a shape.
                link = trees.zeros(lambda: self.path.evaluate(self.path.sample(key), eta))
            else:
                link = self.path.evaluate(position, eta)
            chain, room = self._chain(key, link, jnp.int32(0)), len(self.ladder.etas)
            records = jax.tree.map(lambda zero: jnp.full(room, zero), chain.record)
            return Run(link, chain, jnp.zeros(()), chain.log_losses, records, link.cost)

        runs = jax.vmap(begin)(keys, positions)
        return Runs(jr.key_data(keys), runs, jnp.int32(0), jnp.int32(0))

    def advance(self, runs: Runs, states: int | Array = 2**31 - 1) -> Runs:
        """Add up to `states` states to every run. They are over when `stage == ladder.size`."""

        def step(carry: tuple[Runs, Array]) -> tuple[Runs, Array]:
            batch, count = carry
            keys, j, t = jr.wrap_key_data(batch.key_data, impl=GENERATOR), batch.stage, batch.state
            keys = jax.vmap(lambda key: jr.fold_in(jr.fold_in(key, j), t))(keys)
            moved = jax.vmap(lambda key, run: self._add_state(key, run, j, t))(keys, batch.runs)
            last = t == self.ladder.steps[j]
            moved = lax.cond(last, jax.vmap(lambda run: self._close(run, j)), lambda r: r, moved)
            return Runs(batch.key_data, moved, j + last, jnp.where(last, 0, t + 1)), count + 1

        return lax.while_loop(
            lambda carry: (carry[0].stage < self.ladder.size) & (carry[1] < states),
            step,
            (runs, jnp.int32(0)),
        )[0]

    def _chain(self, key: Array, link: Point, j: Array) -> _Chain:
        turn = jr.randint(key, (), 0, self.ladder.steps[j] + 1, jnp.int32)
        nothing, zero = jnp.full((), -jnp.inf, float), jnp.zeros(())
        losses = jnp.full_like(self.path.log_losses(link), -jnp.inf)
        record = StageRecord(nothing, zero, zero, zero, zero)
        return _Chain(link, turn, nothing, nothing, losses, link, nothing, jnp.int32(0), record)

    def _log_bridge(self, j: Array, log_here: Array, log_next: Array) -> Array:
        steps = self.ladder.steps
        log_sizes = jnp.log((steps[j] + 1) / (steps[j + 1] + 1))
        guess = self.ladder.log_ratios[j + 1]
        return log_bridge(self.bridge, log_here, log_next, guess, log_sizes)

    def _add_state(self, key: Array, run: Run, j: Array, t: Array) -> Run:
        ladder = self.ladder
        turn_key, move_key, choice_key = jr.split(key, 3)
        chain = lax.cond(t == 0, lambda: self._chain(turn_key, run.link, j), lambda: run.chain)
        turning = t == chain.turn + 1
        chain = eqx.tree_at(lambda c: c.point, chain, trees.select(turning, run.link, chain.point))
        move = Move(self.path, self.kernel.rescaled(ladder.step_scales[j]), ladder, j, t)
        point, info, behind, ahead = move(move_key, chain.point, t <= chain.turn)
        here = point.log_factor
        log_ahead = log_ratio(self._log_bridge(j, here, ahead.log_factor), here)
        log_behind = log_ratio(self._log_bridge(j - 1, behind, here), here)
        priority = log_ahead + jr.gumbel(choice_key)
        outside = behind == -jnp.inf
        streak = (jnp.where(turning, 0, chain.streak) + 1) * outside
        lost = ((t == chain.turn) | (t == ladder.steps[j])) & (2 * streak >= ladder.steps[j])
        gain = log_ratio(ahead.log_factor, here) - ladder.log_ratios[j + 1]
        seen = chain.record
        chain = _Chain(
            point,
            chain.turn,
            jnp.logaddexp(chain.log_ahead, log_ahead),
            jnp.logaddexp(chain.log_behind, log_behind),
            jnp.logaddexp(chain.log_losses, self.path.log_losses(point)),
            trees.select(priority > chain.priority, ahead, chain.candidate),
            jnp.maximum(priority, chain.priority),
            streak,
            StageRecord(
                seen.log_constant,
                seen.acceptance + info.acceptance,
                seen.overlap + jnp.exp(jnp.minimum(gain, 0)),
                seen.outside + outside,
                jnp.maximum(seen.lost, lost),
            ),
        )
        cost = run.cost + info.cost
        return Run(run.link, chain, run.log_weight, run.log_losses, run.records, cost)

    def _close(self, run: Run, j: Array) -> Run:
        chain, seen, steps = run.chain, run.chain.record, self.ladder.steps[j]
        states = (steps + 1).astype(float)
        behind = jnp.where(j > 0, chain.log_behind - jnp.log(states), 0)
        log_constant = log_ratio(run.log_weight, behind)
        ahead = jnp.where(j + 1 < self.ladder.size, chain.log_ahead - jnp.log(states), 0)
        alive = log_constant > -jnp.inf
        record = StageRecord(
            log_constant,
            jnp.where(steps > 0, seen.acceptance / steps, 1),
            seen.overlap / states,
            seen.outside / states,
            seen.lost * (j > 0) * (not self.path.nested),
        )
        return Run(
            chain.candidate,
            chain,
            jnp.where(alive, log_constant + ahead, -jnp.inf),
            jnp.where(alive, log_constant + chain.log_losses - jnp.log(states), -jnp.inf),
            jax.tree.map(lambda column, value: column.at[j].set(value), run.records, record),
            run.cost,
        )
