"""The steps of waste-free splitting (Dau and Chopin, 2022), for a batch of chains.

Ordinary splitting moves each particle several times and looks only at where it ends. Here every
state of a chain counts towards the next level, as in subset simulation (Au and Beck, 2001), and any
of them may be the one that goes on. With levels that were fixed beforehand it is unbiased.

A step is cut in two around the evaluation of the event, which so need not be compiled into it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, Int, Key, UInt32

from ..core import trees
from ..core.cost import Cost
from ..core.event import Outcome
from ..core.noise import normal, replica_keys
from ..core.path import AbstractTarget, Point
from ..kernels.base import AbstractKernel


class Stage(NamedTuple):
    """What the chains are to do for a few steps."""

    stream: UInt32[Array, " 2"]  # Tells these steps' random numbers from all others'.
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


class Counts(NamedTuple):
    """Sums over the states of each chain at one stage."""

    passed: Int[Array, " chains"]  # States at the next level or above.
    losses: Float[Array, "chains losses"]  # Of those states.
    accepted: Int[Array, " chains"]
    calls: Int[Array, " chains"]
    work: Int[Array, " chains"]
    nans: Int[Array, " chains"]

    @property
    def cost(self) -> Cost:
        return Cost(self.calls, self.work, self.nans)


class Chains(NamedTuple):
    current: States
    kept: States  # One of the states that passed, each as likely: reservoir sampling.
    counts: Counts
    steps: UInt32[Array, ""]


class _StandardNormal(AbstractTarget):
    gaussian = True

    def __call__(self, position: Array) -> Point:
        return Point.of(position, -0.5 * jnp.sum(position**2), 0.0)


def _step_key(key: Key[Array, ""], stage: Stage, chains: Chains, purpose: int) -> Key[Array, ""]:
    number = (stage.stream[1] << 16) + 2 * chains.steps + purpose
    return jr.fold_in(jr.fold_in(key, stage.stream[0]), number)


def no_chains(size: int, dim: int, losses: int) -> Chains:
    """Chains that have yet to draw their first state."""
    states = States(
        jnp.zeros((size, dim)), jnp.full(size, -jnp.inf, float), jnp.zeros((size, losses))
    )
    none = jnp.zeros(size, jnp.int32)
    return Chains(states, states, Counts(none, states.losses, *[none] * 4), jnp.uint32(0))


def proposals(
    kernel: AbstractKernel, key: Key[Array, ""], positions: Float[Array, "chains dim"]
) -> Float[Array, "chains dim"]:
    """A step of a kernel that is reversible for N(0, I), which only a level can then refuse."""
    target = _StandardNormal()

    def one(key: Array, position: Array) -> Array:
        return kernel.step(key, target(position), target)[0].position

    return jax.vmap(one)(replica_keys(key, len(positions)), positions)


def propose(
    kernel: AbstractKernel, key: Key[Array, ""], stage: Stage, chains: Chains
) -> Float[Array, "chains dim"]:
    """The proposals of this stage's next step."""
    moving = kernel.rescaled(stage.step_scale)
    return proposals(moving, _step_key(key, stage, chains, 0), chains.current.position)


def draw(key: Key[Array, ""], stage: Stage, chains: Chains) -> Float[Array, "chains dim"]:
    """Independent proposals, for the first stage."""
    return normal(_step_key(key, stage, chains, 0), chains.current.position.shape)


def accept(
    key: Key[Array, ""],
    stage: Stage,
    chains: Chains,
    proposals: Float[Array, "chains dim"],
    outcomes: Outcome,
    excluded: Bool[Array, " chains"],
) -> Chains:
    """Move to the proposals that keep the level, and count the states that pass the next."""
    score = jnp.where(excluded, jnp.minimum(stage.excluded_score, outcomes.score), outcomes.score)
    accepted, counts = score >= stage.level, chains.counts
    choose = jax.vmap(trees.select)
    current = choose(
        accepted, States(proposals, score, jnp.exp(outcomes.log_losses)), chains.current
    )
    passes = current.score >= stage.next_level
    passed = counts.passed + passes
    chance = jr.uniform(_step_key(key, stage, chains, 1), passed.shape)
    cost = counts.cost + outcomes.cost
    losses = counts.losses + jnp.where(passes[:, None], current.losses, 0)
    return Chains(
        current,
        choose(passes & (chance * passed < 1), current, chains.kept),
        Counts(passed, losses, counts.accepted + accepted, cost.calls, cost.work, cost.nans),
        chains.steps + 1,
    )


def restart(chains: Chains, parents: Int[Array, " chains"]) -> Chains:
    """Begin again from the kept states of these parents. A parent of -1 leaves a chain in place."""
    chosen = trees.index(chains.kept, jnp.maximum(parents, 0))
    current = jax.vmap(trees.select)(parents >= 0, chosen, chains.current)
    return Chains(current, current, jax.tree.map(jnp.zeros_like, chains.counts), jnp.uint32(0))
