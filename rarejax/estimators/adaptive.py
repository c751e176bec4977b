"""Adaptive multilevel splitting (Cérou and Guyader, 2007), used as a pilot for a fixed ladder."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from ..core import trees
from ..core.arguments import checked
from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..core.logspace import effective_size
from ..core.path import AbstractPath
from ..core.tracing import not_differentiable
from ..kernels.base import AbstractKernel
from .chains import adapted
from .particles import climb, first_population, mutate, sequential_monte_carlo
from .sequential import Population

_ACCEPTANCE = 0.3
_PATIENCE = 6  # Rounds of moves to spend on a plateau before giving up.


class Rung(eqx.Module):
    """A population at one stage, and the settings that were found for that stage."""

    population: Population
    eta: Float[Array, ""]
    step_scale: Float[Array, ""]
    steps: Int[Array, ""]
    stalls: Int[Array, ""]  # Rounds in a row that found no higher stage.


class Scout(eqx.Module):
    """Finds one stage after another.

    Args:
        kernel: With the largest step size to try.
        survival: The effective share of the particles that each new stage should keep.
        max_steps: The most steps to take at one stage.
    """

    path: AbstractPath
    kernel: AbstractKernel
    survival: Any = eqx.field(converter=jnp.asarray)
    max_steps: Any = eqx.field(converter=jnp.asarray)

    def start(self, key: Key[Array, ""], size: int) -> Rung:
        population, zero = first_population(key, self.path, size), jnp.int32(0)
        return Rung(population, jnp.asarray(self.path.start, float), jnp.ones(()), zero, zero)

    def finished(self, rung: Rung) -> Bool[Array, ""]:
        return (rung.eta >= self.path.end) | (rung.stalls > _PATIENCE)

    def advance(self, key: Key[Array, ""], rung: Rung) -> Rung:
        """Go up one stage, or on a plateau with nothing in sight above it, only move."""
        resample_key, move_key = jr.split(key)
        eta, population = self._next_stage(rung)
        stalls = jnp.where(eta > rung.eta, 0, rung.stalls + 1)
        population = population.resampled(resample_key, 2.0)
        return self._decorrelate(
            move_key, Rung(population, eta, rung.step_scale, rung.steps, stalls)
        )

    def _next_stage(self, rung: Rung) -> tuple[Array, Population]:
        """Bisect for the stage that keeps the wanted share, trying the path's end first.

        Ties can make that share jump. A step that would shed almost nothing is passed over for the
        one just beyond the jump, provided that some particle is there.
        """
        old, size = rung.population, len(rung.population.log_weights)

        def narrow(carry: tuple) -> tuple:
            _, trial, low, high, best, best_eta, best_miss, cost = carry
            new = climb(eqx.tree_at(lambda p: p.cost, old, cost), self.path, trial)
            share = effective_size(new.log_weights) / size
            enough = share >= self.survival
            miss = jnp.abs(jnp.log(jnp.log(jnp.minimum(share, 1)) / jnp.log(self.survival)))
            miss = jnp.where(enough & (trial == self.path.end), 0, miss)
            better = (miss <= best_miss) & jnp.isfinite(miss)
            best, best_eta = trees.select(better, (new, trial), (best, best_eta))
            best_miss = jnp.where(better, miss, best_miss)
            low, high = jnp.where(enough, trial, low), jnp.where(enough, high, trial)
            middle = self.path.midpoint(low, high)
            going = (best_miss > 0.1) & (low < middle) & (middle < high)
            return going, middle, low, high, best, best_eta, best_miss, new.cost

        end, worst = jnp.asarray(self.path.end, float), jnp.asarray(jnp.inf, float)
        carry = (jnp.asarray(True), end, rung.eta, end, old, rung.eta, worst, old.cost)
        *_, best, eta, _, cost = lax.while_loop(lambda carry: carry[0], narrow, carry)
        return eta, eqx.tree_at(lambda p: p.cost, best, cost)

    def _decorrelate(self, key: Key[Array, ""], rung: Rung) -> Rung:
        """Tune the step size while moving, until the distance travelled stops growing linearly.

        Unlike a correlation, that distance levels off even if the chains stay in separate modes.
        """
        origin = rung.population.particles.position

        def step(carry: tuple) -> tuple:
            _, population, scale, steps, earlier = carry
            kernel, step_key = self.kernel.rescaled(scale), jr.fold_in(key, steps)
            population, acceptance = mutate(step_key, population, self.path, rung.eta, kernel)
            steps += 1
            scale = adapted(scale, acceptance, 2 / steps**0.6, _ACCEPTANCE)
            gaps = jax.tree.map(
                lambda a, b: jnp.sum((a.astype(float) - b.astype(float)) ** 2),
                population.particles.position,
                origin,
            )
            distance = sum(jax.tree.leaves(gaps))
            levelled = distance < 1.5 * earlier[steps // 2 % len(earlier)]
            settled = (steps >= 6) & (steps % 2 == 0) & levelled
            earlier = earlier.at[steps].set(distance, mode="drop")
            return ~settled & (steps < self.max_steps), population, scale, steps, earlier

        carry = (jnp.asarray(True), rung.population, rung.step_scale, jnp.int32(0), jnp.zeros(256))
        _, population, scale, steps, _ = lax.while_loop(lambda carry: carry[0], step, carry)
        return Rung(population, rung.eta, scale, steps, rung.stalls)


@checked
@not_differentiable
@eqx.filter_jit
def adaptive_splitting(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    *,
    num_particles: int = 256,
    num_replicas: int = 16,
    survival: float | Array = 0.3,
    max_stages: int = 128,
) -> Estimate:
    """`sequential_monte_carlo` on a ladder that a pilot population chooses first.

    The pilot has its own key, so choosing the levels adds no bias. Its cost is counted. If it
    cannot reach the path's end, the last stage jumps there.
    """
    start_key, pilot_key, key = jr.split(key, 3)
    scout = Scout(path, kernel, survival, 64)

    def step(carry: tuple) -> tuple:
        rung, count, size, etas, steps, scales = carry
        rung = scout.advance(jr.fold_in(pilot_key, count), rung)
        size += rung.stalls == 0
        stage = jnp.arange(max_stages)
        etas = jnp.where(stage == size - 1, rung.eta, etas)
        steps = jnp.where(stage >= size - 1, rung.steps, steps)
        return (
            rung,
            count + 1,
            size,
            etas,
            steps,
            jnp.where(stage >= size - 1, rung.step_scale, scales),
        )

    etas = jnp.full(max_stages, path.end, float).at[0].set(path.start)
    one, steps = jnp.int32(1), jnp.zeros(max_stages, jnp.int32)
    rung, _, size, etas, steps, scales = lax.while_loop(
        lambda carry: ~scout.finished(carry[0]) & (carry[2] < max_stages - 1),
        step,
        (scout.start(start_key, num_particles), one, one, etas, steps, jnp.ones(max_stages)),
    )
    size += rung.eta < path.end
    ladder = eqx.tree_at(lambda ladder: ladder.size, Ladder(etas, steps, scales), size)
    estimate = sequential_monte_carlo(
        key, path, kernel, ladder, num_particles=num_particles, num_replicas=num_replicas
    )
    return estimate.charged(rung.population.cost)
