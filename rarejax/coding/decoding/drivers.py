"""Run a schedule on a batch of frames until each has finished."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from .graph import get, put, take
from .schedules import AbstractSchedule


class Finished(NamedTuple):
    posterior: Shaped[Array, "frames n"]
    iterations: Int[Array, " frames"]
    valid: Bool[Array, " frames"]


def _reordered(rows: Array, order: Array | None) -> Array:
    return rows if order is None else take(rows, order)


def scan_frames(
    schedule: AbstractSchedule,
    channel: Shaped[Array, "frames n"],
    tie_seeds: UInt32[Array, " frames"],
    early_stop: Bool[Array, ""],
    limit: int,
) -> tuple[Finished, Finished]:
    """One lane for each frame, as suits an accelerator. Gives the last state and every state.

    A frame that has stopped keeps its state, and once all have, the iterations are skipped.
    """
    graph, frames = schedule.graph, len(channel)
    channel = _reordered(channel.T, graph.order)

    def iterate(state: Finished, replies: Array) -> tuple[Finished, Array]:
        posterior, replies = schedule.iterate(
            channel, state.posterior, replies, state.iterations, tie_seeds
        )
        posterior = jnp.where(state.valid & early_stop, state.posterior, posterior)
        valid = graph.satisfied(schedule.decisions(posterior, tie_seeds).astype(jnp.int32))
        return Finished(posterior, state.iterations + ~(state.valid & early_stop), valid), replies

    def step(carry: tuple[Finished, Array], _: None) -> tuple[tuple[Finished, Array], Finished]:
        carry = lax.cond(carry[0].valid.all() & early_stop, lambda *c: c, iterate, *carry)
        return carry, carry[0]._replace(posterior=_reordered(carry[0].posterior, graph.position).T)

    first = Finished(channel, jnp.zeros(frames, jnp.int32), jnp.zeros(frames, bool))
    (last, _), states = lax.scan(step, (first, schedule.no_replies(channel)), length=limit)
    return last._replace(posterior=_reordered(last.posterior, graph.position).T), states


class _Lanes(NamedTuple):
    channel: Shaped[Array, "n lanes"]
    posterior: Shaped[Array, "n lanes"]
    replies: Shaped[Array, "edges lanes"]
    frame: Int[Array, " lanes"]  # Past the last frame in a lane that is idle.
    iterations: Int[Array, " lanes"]
    waiting: Int[Array, ""]  # The next frame to load.
    out: Finished


def stream_frames(
    schedule: AbstractSchedule,
    channel: Shaped[Array, "frames n"],
    tie_seeds: UInt32[Array, " frames"],
    early_stop: Bool[Array, ""],
    limit: Int[Array, ""],
    lanes: int,
) -> Finished:
    """A few lanes that stay in a CPU's cache; each takes the next frame when it finishes one."""
    graph, frames = schedule.graph, len(channel)
    index = jnp.arange(lanes, dtype=jnp.int32)
    stride = jnp.where(early_stop, 1, limit).astype(jnp.int32)  # Iterations between two looks.

    def step(old: _Lanes) -> _Lanes:
        seeds = take(tie_seeds, jnp.minimum(old.frame, frames - 1))

        def iterate(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return schedule.iterate(old.channel, state[0], state[1], old.iterations + i, seeds)

        posterior, replies = lax.fori_loop(0, stride, iterate, (old.posterior, old.replies))
        iterations, busy = old.iterations + stride, old.frame < frames
        spent = iterations >= limit
        # The branch keeps XLA from deciding each bit again for each of its checks.
        valid = lax.cond(
            busy.any(),
            lambda bits: graph.satisfied(bits),
            lambda _: jnp.zeros(lanes, bool),
            schedule.decisions(posterior, seeds).astype(f"int{8 * posterior.dtype.itemsize}"),
        )
        done = ((valid & early_stop) | spent) & busy
        count = jnp.sum(done, dtype=jnp.int32)
        rank = jnp.sum(done & (index < index[:, None]), axis=1, dtype=jnp.int32)
        leaving = jnp.sum(index * (done & (rank == index[:, None])), axis=1, dtype=jnp.int32)

        def unload(i: Array, rows: Array) -> Array:
            lane = get(leaving, i)
            return put(
                rows, _reordered(get(posterior, lane, 1), graph.position), get(old.frame, lane)
            )

        def load(i: Array, columns: Array) -> Array:
            return put(
                columns, _reordered(get(channel, old.waiting + i), graph.order), get(leaving, i), 1
            )

        target = jnp.where(done, old.frame, frames)
        out = Finished(
            lax.fori_loop(0, count, unload, old.out.posterior),
            old.out.iterations.at[target].set(iterations, mode="drop"),
            old.out.valid.at[target].set(valid, mode="drop"),
        )
        loaded, new = lax.fori_loop(0, count, load, old.channel), done.astype(channel.dtype)
        return _Lanes(
            loaded,
            loaded * new + posterior * (1 - new),
            replies,
            jnp.where(done, old.waiting + rank, old.frame),
            jnp.where(done, 0, iterations),
            old.waiting + count,
            out,
        )

    first = _reordered(take(channel, jnp.minimum(index, frames - 1)).T, graph.order)
    out = Finished(jnp.zeros_like(channel), jnp.zeros(frames, jnp.int32), jnp.zeros(frames, bool))
    start = _Lanes(
        first, first, schedule.no_replies(first), index, 0 * index, jnp.int32(lanes), out
    )
    return lax.while_loop(lambda state: state.waiting < frames + lanes, step, start).out
