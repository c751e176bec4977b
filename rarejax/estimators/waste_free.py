"""The steps of waste-free splitting (Dau and Chopin, 2022), for a batch of chains.

Ordinary splitting moves each particle several times and looks only at where it ends. Here every
state of a chain counts towards the next level, as in subset simulation (Au and Beck, 2001), and any
of them may be the one that goes on. With levels that were fixed beforehand it is unbiased.

A step is cut in two around the evaluation of the event, which so need not be compiled into it.
The chains of a batch move alike. Only `advance` sees that they form populations, side by side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Bool, Float, Key, UInt32

from ..core.cost import Cost
from ..core.event import Outcome
from ..core.keys import as_key
from ..core.noise import normal, replica_keys
from ..core.path import AbstractTarget, Point
from ..kernels.base import AbstractKernel
from .chains import Chains, moved, next_generation, offered


class Stage(NamedTuple):
    """What the chains are to do for a few steps."""

    key: UInt32[Array, " 2"]  # Raw, so that the host can make it.
    level: Float[Array, ""]  # The chains stay at this score or above.
    next_level: Float[Array, ""]
    step_scale: Float[Array, ""]
    excluded_score: Float[
        Array, ""
    ]  # -inf bars an excluded state, and `level` only stops it passing.


class States(NamedTuple):
    position: Float[Array, "chains dim"]
    score: Float[Array, " chains"]
    losses: Float[Array, "chains losses"]


class Walk(NamedTuple):
    """A batch of chains within one stage, with sums over the states of each."""

    chains: Chains
    losses: Float[Array, "chains losses"]  # Of the states that passed the next level.
    cost: Cost
    steps: UInt32[Array, ""]

    def starting_at(self, states: States | None) -> "Walk":
        return self._replace(chains=self.chains._replace(current=states, kept=states))


class Generation(NamedTuple):
    """What the populations of a batch carry from one stage to the next."""

    states: States
    log_constants: Float[Array, " populations"]  # Each one's estimate of its level's probability.


class Report(NamedTuple):
    """What the populations of a batch saw at one stage."""

    log_constants: Float[Array, " populations"]  # At the next level.
    log_ratios: Float[Array, " populations"]  # The share of states that passed it.
    log_losses: Float[Array, "populations losses"]  # Their integrals over the next level's set.
    accepted: Float[Array, " populations"]  # Moves of a chain, on average.
    cost: Cost  # Of each chain.


class _StandardNormal(AbstractTarget):
    gaussian = True

    def __call__(self, position: Array) -> Point:
        return Point.of(position, -0.5 * jnp.sum(position**2), 0.0)


def _step_key(stage: Stage, walk: Walk, purpose: int) -> Key[Array, ""]:
    return jr.fold_in(as_key(stage.key), 2 * walk.steps + purpose)


def no_walk(size: int, dim: int, losses: int) -> Walk:
    """Chains that have yet to draw their first state."""
    sums, none = jnp.zeros((size, losses)), jnp.zeros(size, jnp.int32)
    states = States(jnp.zeros((size, dim)), jnp.full(size, -jnp.inf, float), sums)
    return Walk(Chains.at(states), sums, Cost(none, none, none), jnp.uint32(0))


def propose(kernel: AbstractKernel, stage: Stage, walk: Walk) -> Float[Array, "chains dim"]:
    """A step of a kernel that is reversible for N(0, I), which only a level can then refuse."""
    kernel, target = kernel.rescaled(stage.step_scale), _StandardNormal()
    positions = walk.chains.current.position

    def one(key: Array, position: Array) -> Array:
        return kernel.step(key, target(position), target)[0].position

    return jax.vmap(one)(replica_keys(_step_key(stage, walk, 0), len(positions)), positions)


def draw(stage: Stage, walk: Walk) -> Float[Array, "chains dim"]:
    """Independent proposals, for the first stage."""
    return normal(_step_key(stage, walk, 0), walk.chains.current.position.shape)


def accept(
    stage: Stage,
    walk: Walk,
    proposals: Float[Array, "chains dim"],
    outcomes: Outcome,
    excluded: Bool[Array, " chains"],
) -> Walk:
    """Move to the proposals that keep the level, and count the states that pass the next."""
    score = jnp.where(excluded, jnp.minimum(stage.excluded_score, outcomes.score), outcomes.score)
    states = States(proposals, score, jnp.exp(outcomes.log_losses))
    chains = moved(walk.chains, states, score >= stage.level)
    passes = chains.current.score >= stage.next_level
    return Walk(
        offered(_step_key(stage, walk, 1), chains, chains.current, passes),
        walk.losses + jnp.where(passes[:, None], chains.current.losses, 0),
        walk.cost + outcomes.cost,
        walk.steps + 1,
    )


def advance(
    keys: UInt32[Array, "populations 2"], walk: Walk, log_constants: Float[Array, " populations"]
) -> tuple[Generation, Report]:
    """End a stage: resample each population in proportion to its chains' states that passed.

    A population is a run of neighbouring chains. One that has died stays dead, and where it is.
    """
    count = len(log_constants)

    def one(key: Array, chains: Chains, losses: Array, log_constant: Array) -> tuple:
        shares = jnp.where(log_constant > -jnp.inf, chains.passed / walk.steps, 0)
        children, log_ratio = next_generation(as_key(key), chains, jnp.log(shares))
        log_losses = log_constant + jnp.log(losses.mean(axis=0) / walk.steps)
        accepted = chains.accepted.mean(dtype=float)
        return children.current, log_constant + log_ratio, log_ratio, log_losses, accepted

    def apart(leaf: Array) -> Array:
        return leaf.reshape(count, len(leaf) // count, *leaf.shape[1:])

    chains, losses = jax.tree.map(apart, (walk.chains, walk.losses))
    states, *seen = jax.vmap(one)(keys, chains, losses, log_constants)
    report = Report._make([*seen, walk.cost])
    states = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), states)
    return Generation(states, report.log_constants), report
