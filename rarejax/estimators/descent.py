"""One population's way down Neal's path of noise levels. It asks only whether a noise fails.

Let F be the failure set at one level, and F′ that at the next lower one.

1. Chains move inside F. From every few states a chain tries a random step down.
2. A try that lands in F′ survives. Each chain keeps one of its survivors.
3. That survivor takes fresh steps back up until one lands in F. Their number is an unbiased
   estimate of 1 / P(a step up lands in F), which corrects for the part of F′ that is hard to reach.
4. A chain's weight is that number times the share of its tries that survived. The mean weight is
   P(F′) / P(F), whether or not the sets are nested.
5. The survivors are resampled by weight, and become the chains in F′.

The path is that of Neal's (2005) linked importance sampling, run as a sequential Monte Carlo
sampler (Del Moral et al., 2006). The first stage has no F: it counts failures among fresh draws.

`step` is one pure function, and leaves the failure test to its caller. `noise_descent` calls it
from a `lax.scan`, and `runner/descent.py` from the host.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key, PyTree

from ..core import trees
from ..core.ladder import Ladder
from ..core.logspace import effective_size, log_mean, namespace
from ..core.noise import beside, unit, words
from ..core.noise_levels import AbstractNoise
from .chains import Chains, moved, next_generation, offered

MOVES = 3  # Between two tries. At an acceptance of a third, a chain has then mostly moved.
_SPREAD = 2.0  # Each step's size is scaled by up to this factor, since regions bear different ones.
# Idle chains help those whose steps up have not landed. Each of these gets at most this many steps
# in the first round, the second and so on, so that few are wasted and a long wait is soon over.
_STEPS_UP = (1, 2, 6, 24, 120)
_MOST_ROUNDS = 16  # Of steps up. This cap biases a weight low, so its effect is recorded.
_MOVE, _DOWN, _UP = range(3)


class Verdicts(NamedTuple):
    """What a failure test says of a batch. It may also return `failed` alone."""

    failed: Bool[Array, " count"]
    losses: Float[Array, "count losses"]  # Other things to average, such as the bit error rate.
    work: Int[Array, " count"]  # In the test's own unit, such as decoder iterations.

    @staticmethod
    def of(answer: Any, count: int) -> "Verdicts":
        failed = answer.failed if isinstance(answer, Verdicts) else answer
        if getattr(failed, "dtype", None) != np.dtype(bool) or failed.shape != (count,):
            found = getattr(failed, "dtype", type(failed).__name__), getattr(failed, "shape", ())
            raise ValueError(
                f"Given {count} noises, the failure test must return as many booleans. "
                f"It returned {found[0]} of shape {found[1]}."
            )
        if isinstance(answer, Verdicts):
            return answer
        xp = namespace(failed)
        return Verdicts(failed, xp.zeros((count, 0), xp.float32), xp.ones(count, xp.int32))


class Stage(NamedTuple):
    """What a population does between two levels."""

    level: Float[Array, ""]
    next_level: Float[Array, ""]
    size: Float[Array, ""]  # Of a move.
    tries: Int[Array, ""]
    first: Bool[Array, ""]  # Each try is a fresh draw at `next_level`.

    @staticmethod
    def of(ladder: Ladder, j: Any, length: Any = 1) -> "Stage":
        """From stage `j` of a ladder to the next, with `length` times its tries. η is 1 / level."""
        level, next_level = (1 / ladder.etas[i] for i in (j + (j == 0), j + 1))
        return Stage(level, next_level, ladder.step_scales[j], ladder.steps[j] * length, j == 0)

    @property
    def period(self) -> Int[Array, ""]:
        return jnp.where(self.first, 1, MOVES + 1)

    def kind(self, clock: Int[Array, ""]) -> Int[Array, ""]:
        """What the step with this number does."""
        trying = (clock + 1) % self.period == 0
        return jnp.where(clock >= self.tries * self.period, _UP, jnp.where(trying, _DOWN, _MOVE))


class Descent(NamedTuple):
    """A population within one stage. A chain's state is a noise and its losses."""

    chains: Chains
    proposals: PyTree
    offered: Bool[Array, " chains"]  # Which proposals count,
    tested: Bool[Array, " chains"]  # and which of those need a test. The others changed nothing.
    steps_up: Int[Array, " chains"]
    landed: Bool[Array, " chains"]
    calls: Int[Array, ""]
    work: Int[Array, ""]
    alive: Bool[Array, ""]

    @staticmethod
    def of(chains: Chains, alive: Any) -> "Descent":
        none, zero = jnp.zeros(len(chains.passed), bool), jnp.int32(0)
        steps_up = jnp.zeros_like(chains.passed)
        return Descent(chains, chains.current[0], none, none, steps_up, none, zero, zero, alive)

    @property
    def waiting(self) -> Bool[Array, " chains"]:
        """The chains with a survivor whose steps up have not landed."""
        return (self.chains.passed > 0) & ~self.landed


class Record(NamedTuple):
    """What a population saw in one stage."""

    log_ratio: Float[Array, ""]  # Of the next level's probability to this one's.
    log_losses: Float[Array, " losses"]  # The same, with each survivor weighted by its losses.
    acceptance: Float[Array, ""]
    survival: Float[Array, ""]
    not_nested: Float[Array, ""]  # The share of the weight that second and later steps up added.
    capped: Float[Array, ""]  # The share of the weight whose steps up never landed.
    effective: Float[Array, ""]  # Kish's effective number of weights.
    calls: Int[Array, ""]
    work: Int[Array, ""]


def begin(noise: AbstractNoise, particles: int, losses: int) -> Descent:
    """A population before its first stage."""
    states = noise.quiet(particles), jnp.zeros((particles, losses), jnp.float32)
    return Descent.of(Chains.at(states), jnp.asarray(True))


def _sharing(stage: Stage, clock: Array, waiting: Array) -> tuple[Array, Array]:
    """How many steps up each waiting chain gets at this clock, and its rank among them."""
    turn = jnp.clip(clock - stage.tries * stage.period, 0, len(_STEPS_UP) - 1)
    ranks = jnp.cumsum(waiting, dtype=jnp.int32) - 1
    each = jnp.minimum(len(waiting) // jnp.maximum(ranks[-1] + 1, 1), jnp.array(_STEPS_UP)[turn])
    return each.astype(jnp.int32), ranks


def _take_in(key: Array, stage: Stage, clock: Array, state: Descent, verdicts: Verdicts) -> Descent:
    """Act on the verdicts on the proposals that were made at this clock."""
    kind, chains, size = stage.kind(clock), state.chains, len(state.tested)
    inside = state.offered & (verdicts.failed | ~state.tested)
    losses = jnp.where(state.tested[:, None], verdicts.losses, chains.current[1])
    candidates = state.proposals, losses.astype(jnp.float32)
    chains = moved(chains, candidates, inside & (kind == _MOVE))
    chains = offered(key, chains, candidates, inside & (kind == _DOWN))

    waiting = state.waiting & (kind == _UP)
    each, ranks = _sharing(stage, clock, waiting)
    lanes = jnp.arange(size, dtype=jnp.int32)
    next_inside = lax.cummin(jnp.where(inside, lanes, size), reverse=True)
    misses = next_inside[ranks * each] - ranks * each
    return state._replace(
        chains=chains,
        steps_up=state.steps_up + waiting * jnp.minimum(misses + 1, each),
        landed=state.landed | (waiting & (misses < each)),
        calls=state.calls + jnp.sum(state.tested, dtype=jnp.int32),
        work=state.work + jnp.sum(state.tested * verdicts.work, dtype=jnp.int32),
    )


def _propose(
    key: Array, noise: AbstractNoise, stage: Stage, clock: Array, state: Descent
) -> Descent:
    kind, size = stage.kind(clock), len(state.tested)
    lanes = jnp.arange(size, dtype=jnp.int32)

    def from_survivors() -> tuple[PyTree, Array]:
        each, ranks = _sharing(stage, clock, state.waiting)
        owners = lanes.at[jnp.where(state.waiting, ranks, size)].set(lanes, mode="drop")
        busy = (lanes // each <= ranks[-1]) & ~stage.first
        return trees.index(state.chains.kept[0], owners[lanes // each]), busy

    def from_chains() -> tuple[PyTree, Array]:
        return state.chains.current[0], jnp.broadcast_to(state.alive, size)

    sources, busy = lax.cond(kind == _UP, from_survivors, from_chains)
    sizes = jnp.minimum(stage.size * _SPREAD ** (2 * unit(words(key, (size,))[0]) - 1), 1)
    sizes = jnp.where(stage.first, 1, sizes * jnp.where(kind == _MOVE, 1, noise.crossing))
    start = jnp.where(kind == _UP, stage.next_level, stage.level)
    proposals, changed = noise.step(beside(key, 1), sources, start, _end(stage, clock), sizes)
    busy &= clock < stage.tries * stage.period + _MOST_ROUNDS
    return state._replace(proposals=proposals, offered=busy, tested=busy & (changed | stage.first))


def _end(stage: Stage, clock: Array) -> Float[Array, ""]:
    return jnp.where(stage.kind(clock) == _DOWN, stage.next_level, stage.level)


def step(
    key: Key[Array, ""],
    noise: AbstractNoise,
    stage: Stage,
    clock: Int[Array, ""],
    state: Descent,
    verdicts: Verdicts,
) -> tuple[Descent, Any]:
    """Take in the verdicts on the last proposals, and make the next ones, for the failure test.

    `key` is the population's for this stage, and `clock` counts the stage's steps from 0. The first
    step ignores its verdicts. The stage is over when no proposal is `offered`. A proposal that is
    not `tested` is shown as no noise at all, which a decoder is soon done with.
    """
    state = _take_in(beside(key, 3 * clock + 1), stage, clock - 1, state, verdicts)
    state = _propose(beside(key, 3 * clock + 2), noise, stage, clock, state)
    shown = jax.vmap(trees.select)(state.tested, state.proposals, noise.quiet(len(state.tested)))
    return state, noise.seen(shown, _end(stage, clock))


def finish(key: Key[Array, ""], stage: Stage, state: Descent) -> tuple[Descent, Record]:
    """Weigh the survivors of a stage that is over, and resample them."""
    chains = state.chains
    survived = chains.passed / stage.tries
    weights = survived * jnp.maximum(state.steps_up, 1)
    children, log_ratio = next_generation(key, chains, jnp.log(weights))
    total = jnp.where(log_ratio > -jnp.inf, jnp.sum(weights), jnp.inf)
    record = Record(
        log_ratio,
        log_mean(jnp.log(weights[:, None] * chains.kept[1]), axis=0),
        jnp.where(stage.first, 1, jnp.mean(chains.accepted) / (stage.tries * MOVES)),
        jnp.mean(survived),
        jnp.sum(survived * jnp.maximum(state.steps_up - 1, 0)) / total,
        jnp.sum(weights * (state.waiting & ~stage.first)) / total,
        effective_size(jnp.log(weights)),
        state.calls,
        state.work,
    )
    return Descent.of(children, log_ratio > -jnp.inf), record


def step_batch(
    noise: AbstractNoise,
    keys: Key[Array, " populations"],
    stage: Stage,
    clock: Int[Array, ""],
    states: Descent,
    verdicts: Verdicts,
) -> tuple[Descent, Any]:
    """`step` for several populations. Their verdicts, and what the test sees, are one batch."""
    shape = states.tested.shape
    verdicts = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), verdicts)
    states, seen = jax.vmap(step, (0, None, None, None, 0, 0))(
        keys, noise, stage, clock, states, verdicts
    )
    return states, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), seen)


def begin_batch(noise: AbstractNoise, populations: int, particles: int, losses: int) -> Descent:
    return jax.vmap(lambda _: begin(noise, particles, losses))(jnp.arange(populations))


finish_batch = jax.vmap(finish, (0, None, 0))
