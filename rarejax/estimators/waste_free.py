"""The steps of waste-free splitting (Dau and Chopin, 2022), for a batch of chains.

Ordinary splitting moves each particle several times and looks only at where it ends. Here every
state of a chain counts towards the next level, as in subset simulation (Au and Beck, 2001), and any
of them may be the one that goes on. With levels that were fixed beforehand it is unbiased.

A step is cut in two around the evaluation of the event, which so need not be compiled into it.
The chains of a batch move alike. Only `resample` sees that they form populations, side by side. It
runs on the host, so populations of any size share the same compiled programs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key, UInt32

from ..core import trees
from ..core.cost import Cost
from ..core.event import Outcome
from ..core.keys import as_key
from ..core.noise import beside, keys_beside
from ..core.path import AbstractTarget, Point
from ..kernels.base import AbstractKernel
from .chains import Chains, moved, offered


class Stage(NamedTuple):
    """What the chains are to do for a few steps."""

    key: UInt32[Array, " 2"]  # Raw, so that the host can make it.
    level: Float[Array, ""]  # The chains stay at this score or above.
    next_level: Float[Array, ""]
    step_scale: Float[Array, ""]
    # The score of an excluded state. -inf bars it, and `level` only stops it from passing.
    excluded_score: Float[Array, ""]


class States(NamedTuple):
    position: Float[Array, "chains dim"]
    score: Float[Array, " chains"]
    losses: Float[Array, "chains losses"]


class Report(NamedTuple):
    """What each chain saw in a stage."""

    passed: Int[np.ndarray, " chains"]  # Its states that reached the next level,
    losses: Float[np.ndarray, "chains losses"]  # and the sum of their losses.
    accepted: Int[np.ndarray, " chains"]
    score: Float[np.ndarray, " chains"]  # Of its last state.
    cost: Cost


class Walk(NamedTuple):
    """A batch of chains within one stage, with sums over the states of each."""

    chains: Chains
    losses: Float[Array, "chains losses"]  # Of the states that passed the next level.
    cost: Cost
    steps: UInt32[Array, ""]

    def starting_at(self, states: States | None) -> "Walk":
        return self._replace(chains=self.chains._replace(current=states, kept=states))

    def report(self) -> Report:
        own = self.chains
        return Report._make([own.passed, self.losses, own.accepted, own.current.score, self.cost])


class _StandardNormal(AbstractTarget):
    gaussian = True

    def __call__(self, position: Array) -> Point:
        return Point.of(position, -0.5 * jnp.sum(position**2), 0.0)


def _step_key(stage: Stage, walk: Walk, purpose: int) -> Key[Array, ""]:
    return beside(as_key(stage.key), 0, 2 * walk.steps + purpose)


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

    return jax.vmap(one)(keys_beside(_step_key(stage, walk, 0), len(positions)), positions)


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


def resample(
    rng: np.random.Generator, passed: Int[np.ndarray, "populations chains"]
) -> Int[np.ndarray, " populations*chains"]:
    """The parent of each chain, drawn within its population in proportion to `passed`.

    This is systematic resampling (Kitagawa, 1996) in whole numbers, so no rounding can choose a
    chain that did not pass. A population in which none passed stays where it is.
    """
    size = passed.shape[1]
    passed = np.where(passed.any(axis=1, keepdims=True), passed, 1).astype(np.int64)
    totals = passed.sum(axis=1, keepdims=True)
    teeth = (np.arange(size) * totals + rng.integers(totals)) // size
    teeth += np.cumsum(totals, axis=0) - totals
    return np.searchsorted(np.cumsum(passed), teeth.ravel(), "right").astype(np.int32)


def children(walk: Walk, parents: Int[Array, " chains"]) -> States:
    """The states in which the next stage begins."""
    return trees.index(walk.chains.kept, parents)
