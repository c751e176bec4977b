"""`noise_descent`: the probability of any failure test, as one compiled function of a key."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Key

from ..core import trees
from ..core.estimate import Estimate
from ..core.keys import as_key
from ..core.ladder import Ladder
from ..core.noise import replica_keys
from ..core.noise_levels import AbstractNoise
from ..core.status import Objection
from ..core.tracing import not_differentiable
from .descent import Descent, Record, Stage, Verdicts, begin_batch, finish_batch, step_batch
from .descent_estimate import LONGER, rows_by_stage, stages_of, summarize

TRIES = 4  # Of a short chain at each level. Fewer leave the steps up and resampling to dominate.
FIRST_DRAWS = 64  # For each chain, which at a rate of 2e-2 then begins at a failure of its own.
FIRST_SIZE = 0.4  # Of a move, until a pilot knows better.


def as_ladder(levels: Ladder | Sequence[float]) -> Ladder:
    """A pilot's ladder as it is, or falling noise levels with chains of the default kind."""
    if isinstance(levels := getattr(levels, "ladder", levels), Ladder):
        return levels
    values = np.asarray(levels, float)
    falling = values.ndim == 1 and values.size and np.all(np.diff(values) < 0)
    if not (falling and math.isfinite(values[0]) and values[-1] > 0):
        raise ValueError(
            f"`levels` is {levels}. Give positive noise levels that fall to the one that you want, "
            "which is usually 1, or the result of `tune_levels`."
        )
    return Ladder(np.append(0, 1 / values), [FIRST_DRAWS] + [TRIES] * len(values), FIRST_SIZE)


@not_differentiable
def noise_descent(
    key: Key[Array, ""] | int,
    fails: Callable[[Any], Any],
    noise: AbstractNoise,
    levels: Ladder | Sequence[float],
    particles: int = 128,
    *,
    populations: int = 64,
) -> Estimate:
    """The probability of failure, by populations that descend from a level where it is common.

    It needs no score. `exp(log_value)` is unbiased if the levels were chosen with another key,
    whether or not more noise can cure a failure. The error comes from the independent populations.
    Half of them have longer chains, and `status` objects if the halves disagree. The method is
    described in `estimators/descent.py` and docs/smc.md.

    Args:
        fails: A JAX function of a batch of noises, which says for each whether it fails.
        noise: `NormalNoise` or `FaultNoise`.
        levels: From the pilot `runner.tune_levels`; or falling numbers, where 1 is the true noise.
            If they or the noise are traced, pass `noise.up_to(highest_level)`.
        particles: The chains of one population.
        populations: An even number.

    >>> from rarejax.core import NormalNoise
    >>> levels = [2.0, 1.7, 1.5, 1.35, 1.2, 1.1, 1.0]
    >>> estimate = noise_descent(0, lambda x: x[:, 0] > 4, NormalNoise(3), levels)
    >>> f"{estimate.value:.0e}", estimate.status
    ('3e-05', 'ok')
    """
    if not isinstance(noise, AbstractNoise):
        raise TypeError(f"`noise` got {type(noise).__name__}. Pass a NormalNoise or a FaultNoise.")
    if particles < 2 or populations < 2 or populations % 2:
        raise ValueError(
            f"Cannot run {populations} populations of {particles} particles. Both must be at least "
            "2, and the populations an even number."
        )
    with jax.ensure_compile_time_eval():
        ladder = as_ladder(levels)
        noise = noise.up_to(1 / ladder.etas[1])
    return _descend(as_key(key), fails, noise, ladder, particles, populations // 2)


@eqx.filter_jit
def _descend(
    key: Array,
    fails: Callable[[Any], Any],
    noise: AbstractNoise,
    ladder: Ladder,
    particles: int,
    half: int,
) -> Estimate:
    lanes = half * particles

    def test(seen: Any) -> Verdicts:
        return Verdicts.of(fails(seen), lanes)

    blank = trees.zeros(lambda: test(noise.seen(noise.quiet(lanes), jnp.ones(()))))

    def cross(keys: Array, stage: Stage, states: Descent) -> tuple[Descent, Record]:
        def advance(carry: tuple) -> tuple:
            clock, states, seen = carry
            verdicts = lax.cond(clock == 0, lambda: blank, lambda: test(seen))
            return clock + 1, *step_batch(noise, keys, stage, clock, states, verdicts)

        unseen = noise.seen(noise.quiet(lanes), stage.level)
        _, states, _ = lax.while_loop(
            lambda carry: (carry[0] == 0) | jnp.any(carry[1].offered),
            advance,
            (jnp.int32(0), states, unseen),
        )
        return finish_batch(keys, stage, states)

    def descend(item: tuple[Array, Array]) -> Record:
        keys, length = item

        def one_stage(states: Descent, j: Array) -> tuple[Descent, Record]:
            def crossed() -> tuple[Descent, Record]:
                own = jax.vmap(jr.fold_in, (0, None))(keys, j)
                return cross(own, Stage.of(ladder, j, length), states)

            return lax.cond(j < ladder.size - 1, crossed, lambda: (states, trees.zeros(crossed)[1]))

        states = begin_batch(noise, half, particles, blank.losses.shape[1])
        return lax.scan(one_stage, states, jnp.arange(len(ladder.etas)))[1]

    lengths = jnp.array([1, LONGER], jnp.int32)
    records = lax.map(descend, (replica_keys(key, 2 * half).reshape(2, half), lengths))
    records = jax.tree.map(lambda leaf: jnp.concatenate(jnp.swapaxes(leaf, 1, 2)), records)
    return summarize(
        rows_by_stage(records, ladder)[:, ladder.size - 2],
        jnp.repeat(lengths > 1, half),
        stages_of(records, ladder),
        calls=jnp.sum(records.calls),
        work=jnp.sum(records.work),
    ).objecting(Objection.INVALID_PATH, (ladder.etas[0] != 0) | ~noise.holds(1 / ladder.etas[1]))
