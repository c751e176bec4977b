"""The one compiled sampler: chains that anneal between an envelope and the target, either way."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from ..core import trees
from ..core.cost import Cost
from ..core.logspace import log_ratio, log_sum
from ..core.noise import normal
from ..estimators.sequential import Population, evolve
from ..runner.budget import Budget
from ..runner.devices import call
from .envelope import FREEDOM, Envelope

_JUMP_SHARE = 0.25


class _Chain(eqx.Module):
    position: Array
    z: Array
    log_parts: Array
    log_target: Array
    accepted: Array

    @property
    def log_excess(self) -> Array:
        return log_ratio(self.log_target, log_sum(self.log_parts))


class Runs(eqx.Module):
    """Where the chains ended, with their annealed importance weights."""

    positions: np.ndarray
    log_target: np.ndarray
    log_weights: np.ndarray
    acceptance: float  # Of the local moves.


def _run(log_density: Callable[[Array], Array], inputs: tuple) -> tuple:
    seed, envelope, starts, (first, last), steps, step_size, (low, high) = inputs
    dim = starts.shape[1]

    def evaluate(position: Array, accepted: Array) -> tuple[_Chain, Cost]:
        z, log_parts = envelope.standardize(position)
        value = jnp.asarray(log_density(position), float).reshape(())
        usable = (value < jnp.inf) & jnp.all(jnp.isfinite(z))
        nan = jnp.isnan(value) & jnp.all((low <= position) & (position <= high))
        value = jnp.where(usable, value, -jnp.inf)
        return _Chain(position, z, log_parts, value, accepted), Cost.of(1, nans=nan)

    def eta(t: Array) -> Array:
        """Slow at both ends, where one density's tails meet the other's bulk."""
        return first + (last - first) * jnp.sin(jnp.pi / 2 * jnp.maximum(t, 0) / steps) ** 2

    def advance(key: Array, chain: _Chain, t: Array) -> tuple[_Chain, Array, Cost]:
        """Step 0 places the chain. Later ones propose a move that is reversible for the envelope.

        A t is a normal of random scale: draw the component and the scale given the position, and
        take a Crank–Nicolson step in that normal. A jump draws all three afresh.
        """
        noise, scale_noise, own_noise, rest = jnp.split(
            normal(key, 2 * dim + FREEDOM + 4), [dim, 2 * dim, 2 * dim + FREEDOM]
        )
        kind, pick, jitter, chance = ndtr(rest)
        jump = (kind < _JUMP_SHARE) | (t == 0)
        odds = jnp.cumsum(jax.nn.softmax(jnp.where(jump, envelope.log_weights, chain.log_parts)))
        part = jnp.sum(odds[:-1] < pick)
        old = jnp.where(jump, 0, chain.z[part])
        squares = jnp.sum(own_noise**2) + jnp.where(jump, 0, jnp.sum(scale_noise**2))
        scale = jnp.sqrt((FREEDOM + jnp.sum(old**2)) / squares)
        size = jnp.where(jump, 1, jnp.minimum(step_size * 4 ** (1 - 3 * jitter**1.5), 1))
        position = envelope.position(jnp.sqrt(1 - size**2) * old + size * scale * noise, part)
        position = jnp.where((t == 0) & (first > 0), chain.position, position)
        moved = ~jump & jnp.any(position != chain.position)
        proposal, cost = evaluate(position, chain.accepted + moved)
        gain = eta(t) * (proposal.log_excess - chain.log_excess)
        chain = trees.select((t == 0) | (jnp.log(chance) < gain), proposal, chain)
        increment = (eta(t + 1) - eta(t)) * chain.log_excess
        return chain, jnp.where(chain.log_target > -jnp.inf, increment, -jnp.inf), cost

    count, parts = len(starts), len(envelope.log_weights)
    blank = jnp.zeros(count)
    chains = _Chain(starts, jnp.zeros((count, parts, dim)), jnp.zeros((count, parts)), blank, blank)
    key = jr.wrap_key_data(seed, impl="threefry2x32")
    end = evolve(key, Population.of(chains), advance, steps, resample_below=None)
    chains = end.particles
    constant = (end.log_constant, end.rounding)
    return chains.position, chains.log_target, end.log_weights, constant, chains.accepted, end.cost


class Annealer:
    """Runs `count` chains at a time on one density, and charges them to a budget."""

    def __init__(
        self,
        log_density: Callable[[Array], Array],
        dim: int,
        rng: np.random.Generator,
        budget: Budget,
    ):
        self.function, self.rng, self.budget = eqx.Partial(_run, log_density), rng, budget
        self.dim, self.count = dim, 1024 if dim <= 32 else 2048
        self.nans = 0
        self._watched = np.outer([-np.inf, np.inf], np.ones(dim))

    def watch(self, samples: Float[np.ndarray, "samples dim"]) -> None:
        """From now on count only NaNs in twice the box that holds these samples of the target.

        Further out, where the envelope's tails go, a NaN is taken for overflow and as zero density.
        """
        margin = np.ptp(samples, axis=0) / 2
        self.nans, self._watched = 0, np.stack([samples.min(0) - margin, samples.max(0) + margin])

    def __call__(
        self,
        envelope: Envelope,
        etas: tuple[float, float],
        steps: int,
        step_size: float,
        starts: Float[np.ndarray, "count dim"] | None = None,
    ) -> Runs:
        """Go from `etas[0]` to `etas[1]`, where 0 is the envelope and 1 the target.

        Each chain makes `steps` calls, so one step is plain importance sampling. Chains that begin
        at 0 are drawn from the envelope, and others begin at `starts`.
        """
        real = jnp.result_type(float)
        starts = np.zeros((self.count, self.dim)) if starts is None else starts
        seed = self.rng.integers(2**32, size=2, dtype=np.uint32)
        settings = np.array(etas, real), np.int32(steps), np.array(step_size, real)
        positions, log_target, log_weights, constant, accepted, cost = call(
            self.function,
            (seed, envelope, starts.astype(real), *settings, self._watched.astype(real)),
        )
        self.nans += int(cost.nans)
        # A NaN would end the budget, but only those met after `watch` should.
        self.budget.charge(Cost(cost.calls, cost.work, 0 * cost.nans))
        return Runs(
            positions.astype(np.float64),
            log_target.astype(np.float64),
            log_weights.astype(np.float64) + sum(map(float, constant)),
            float(accepted.mean()) / max((steps - 1) * (1 - _JUMP_SHARE), 1),
        )
