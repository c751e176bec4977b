"""Markov chains inside a failure set, and the step that takes a population to the next set.

A chain proposes a move that is reversible for the law of the noise, and takes it if the proposal
lies inside the set. That keeps the law of the noise given the set. Testing a proposal is left to
the caller, so the test may be compiled or run on the host.

On the way a chain offers candidates for the next set. It counts those that pass and keeps one of
them, so every state has a say, as in waste-free sequential Monte Carlo (Dau and Chopin, 2022).
Every function here is pure, and is written for one population.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key, PyTree

from ..core import trees
from ..core.logspace import log_mean, namespace
from ..core.noise import unit, words
from .sequential import systematic

ACCEPTANCE = 0.35  # Near the best for subset simulation (Papaioannou et al., 2015).


class Chains(NamedTuple):
    """One population. Each leaf of a state has a leading axis of chains."""

    current: PyTree
    kept: PyTree  # One of the candidates that passed, each as likely: reservoir sampling.
    accepted: Int[Array, " chains"]
    passed: Int[Array, " chains"]

    @staticmethod
    def at(states: PyTree) -> "Chains":
        """Chains that begin at these states, and have counted nothing."""
        none = jnp.zeros(len(jax.tree.leaves(states)[0]), jnp.int32)
        return Chains(states, states, none, none)


def moved(chains: Chains, proposals: PyTree, inside: Bool[Array, " chains"]) -> Chains:
    """Take the proposals that lie inside the set."""
    current = jax.vmap(trees.select)(inside, proposals, chains.current)
    return chains._replace(current=current, accepted=chains.accepted + inside)


def offered(
    key: Key[Array, ""], chains: Chains, candidates: PyTree, passes: Bool[Array, " chains"]
) -> Chains:
    """Count the candidates that lie in the next set, and keep one of each chain's."""
    passed = chains.passed + passes
    # This is `chance < 1 / passed`. XLA does not repeat a division for each entry of a state.
    # Without one it copies the cipher into a loop of 64 faults, and never ends compiling that.
    chance = unit(words(key, passed.shape)[0])
    replaces = passes & (chance / (1 - chance) * (passed - 1) < 1)
    kept = jax.vmap(trees.select)(replaces, candidates, chains.kept)
    return chains._replace(kept=kept, passed=passed)


def next_generation(
    key: Key[Array, ""], chains: Chains, log_weights: Float[Array, " chains"]
) -> tuple[Chains, Float[Array, ""]]:
    """Chains in the next set, drawn from the kept states by weight, and the log of the mean weight.

    If each weight is an unbiased estimate of the ratio of the two sets' probabilities, so is the
    product of the means over all stages (Del Moral, 2004). A population whose weights are all zero
    has died. Its chains stay where they were.
    """
    log_ratio = log_mean(log_weights)
    children = trees.index(chains.kept, systematic(key, log_weights))
    return Chains.at(trees.select(log_ratio > -jnp.inf, children, chains.current)), log_ratio


def adapted(size: Any, acceptance: Any, gain: Any, aim: Any = ACCEPTANCE) -> Any:
    """A step size, at most 1, that brings the acceptance nearer its aim (Robbins and Monro, 1951).

    Adapting within an estimate biases it, so this is for pilots and searches.
    """
    xp = namespace(size)
    return xp.minimum(size * xp.exp(gain * (acceptance - aim)), 1.0)
