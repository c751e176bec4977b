"""Run a schedule on a batch of frames until each has finished."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from ...core.batching import as_one_kernel
from .graph import get, put, take
from .schedules import AbstractSchedule
from .sweeps import AbstractSweep, Frames, decided_words, union

_ROUND = 8  # Iterations. More would be wasted at the end of a batch, fewer wait for the host.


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
    limit: Int[Array, ""],
    length: int,
) -> Finished:
    """The state after each of `length` iterations. A frame that has stopped keeps its state."""
    graph, frames = schedule.graph, len(channel)
    channel = _reordered(channel.T, graph.order)

    def step(carry: tuple[Finished, Array], _: None) -> tuple[tuple[Finished, Array], Finished]:
        old, replies = carry
        posterior, replies = schedule.iterate(
            channel, old.posterior, replies, old.iterations, tie_seeds
        )
        stopped = (old.valid & early_stop) | (old.iterations >= limit)
        posterior = jnp.where(stopped, old.posterior, posterior)
        valid = graph.satisfied(schedule.decisions(posterior, tie_seeds).astype(jnp.int32))
        new = Finished(posterior, old.iterations + ~stopped, valid)
        return (new, replies), new._replace(posterior=_reordered(posterior, graph.position).T)

    first = Finished(channel, jnp.zeros(frames, jnp.int32), jnp.zeros(frames, bool))
    return lax.scan(step, (first, schedule.no_replies(channel)), length=length)[1]


class _Lanes(NamedTuple):
    channel: Shaped[Array, "n lanes"]
    posterior: Shaped[Array, "n lanes"]
    replies: Shaped[Array, "edges lanes"]
    frame: Int[Array, " lanes"]  # Past the last frame in a lane that is idle.
    iterations: Int[Array, " lanes"]
    waiting: Int[Array, ""]  # The next frame to load.
    out: Finished


def _first_lanes(schedule: AbstractSchedule, channel: Array, lanes: int) -> _Lanes:
    frames, index = len(channel), jnp.arange(lanes, dtype=jnp.int32)
    first = _reordered(channel[:lanes].T, schedule.graph.order)
    out = Finished(jnp.zeros_like(channel), jnp.zeros(frames, jnp.int32), jnp.zeros(frames, bool))
    return _Lanes(first, first, schedule.no_replies(first), index, 0 * index, jnp.int32(lanes), out)


def refill_frames(
    schedule: AbstractSchedule,
    channel: Shaped[Array, "frames n"],
    tie_seeds: UInt32[Array, " frames"],
    early_stop: Bool[Array, ""],
    limit: Int[Array, ""],
    lanes: int,
) -> tuple[Finished, Int[Array, ""]]:
    """For an accelerator: wide lanes, refilled with no branch. Also gives the iterations of each.

    The host is asked whether to go on only once in a round of iterations.
    """
    graph, frames = schedule.graph, len(channel)

    def step(old: _Lanes, _: None) -> tuple[_Lanes, None]:
        seeds = take(tie_seeds, jnp.minimum(old.frame, frames - 1))
        posterior, replies = schedule.iterate(
            old.channel, old.posterior, old.replies, old.iterations, seeds
        )
        iterations = old.iterations + 1
        valid = graph.satisfied(schedule.decisions(posterior, seeds).astype(jnp.int8))
        done = ((valid & early_stop) | (iterations >= limit)) & (old.frame < frames)
        target = jnp.where(done, old.frame, frames + jnp.arange(lanes))
        own = _reordered(posterior, graph.position).T, iterations, valid
        out = (
            rows.at[target].set(values, mode="drop", unique_indices=True)
            for rows, values in zip(old.out, own, strict=True)
        )
        taken = jnp.cumsum(done, dtype=jnp.int32)
        frame = jnp.where(done, old.waiting + taken - 1, old.frame)
        loaded = _reordered(take(channel, jnp.minimum(frame, frames - 1)).T, graph.order)
        posterior, iterations = jnp.where(done, loaded, posterior), jnp.where(done, 0, iterations)
        waiting = old.waiting + taken[-1]
        return _Lanes(loaded, posterior, replies, frame, iterations, waiting, Finished(*out)), None

    last, made = lax.while_loop(
        lambda state: state[0].waiting < frames + lanes,
        lambda state: (lax.scan(step, state[0], length=_ROUND)[0], state[1] + _ROUND),
        (_first_lanes(schedule, channel, lanes), jnp.int32(0)),
    )
    return last.out, made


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

    start = _first_lanes(schedule, channel, lanes)
    return lax.while_loop(lambda state: state.waiting < frames + lanes, step, start).out


class _Turn(NamedTuple):
    frames: Frames
    work: Any
    number: Int[Array, " lanes"]  # Of each lane's frame; past the last in a lane that is idle.
    done: Bool[Array, " lanes"]
    valid: Bool[Array, " lanes"]


def sweep_frames(
    sweep: AbstractSweep,
    schedule: AbstractSchedule,
    channel: Shaped[Array, "frames n"],
    tie_seeds: UInt32[Array, " frames"],
    early_stop: Bool[Array, ""],
    limit: Int[Array, ""],
) -> Finished:
    """Frame after frame in one kernel, so that a batch costs a CPU only its useful iterations."""
    return as_one_kernel(_sweep_frames, sweep, schedule, channel, tie_seeds, early_stop, limit)


def _sweep_frames(
    sweep: AbstractSweep,
    schedule: AbstractSchedule,
    channel: Array,
    tie_seeds: Array,
    early_stop: Array,
    limit: Array,
) -> Finished:
    (count, n), lanes = channel.shape, np.arange(sweep.lanes, dtype=np.int32)

    stride = jnp.where(early_stop, 1, limit).astype(jnp.int32)  # Iterations between two looks.

    def iterate(_: Array, state: tuple[Frames, Any]) -> tuple[Frames, Any]:
        frames = state[0]
        posterior, work = sweep.iterate(schedule, *state)
        return frames._replace(posterior=posterior, iteration=frames.iteration + 1), work

    def advance(old: _Turn) -> _Turn:
        frames, work = lax.fori_loop(0, stride, iterate, (old.frames, old.work))
        busy, spent = old.number < count, frames.iteration >= limit
        decided = decided_words(schedule, frames)
        # A lane that decides on no 1 holds a codeword, and needs no syndrome.
        odd = sweep.unsatisfied(decided, union(decided) & union(busy.astype(jnp.int32) << lanes))
        valid = (odd >> lanes) & 1 == 0
        return _Turn(frames, work, old.number, ((valid & early_stop) | spent) & busy, valid)

    def turn(state: tuple[_Turn, Array, Finished], number: Array) -> tuple[tuple, None]:
        """Load a frame into the free lane, iterate until some lane is done, and unload that."""
        old, free, out = state
        is_free, source = lanes == free, jnp.minimum(number, count - 1)

        def loaded(columns: Array) -> Array:
            return lax.dynamic_update_slice(
                columns, get(channel, source)[:, None], (jnp.int32(0), free)
            )

        frames = Frames(
            loaded(old.frames.channel),
            loaded(old.frames.posterior),
            jnp.where(is_free, 0, old.frames.iteration),
            jnp.where(is_free, get(tie_seeds, source), old.frames.tie_seed),
        )
        start = _Turn(
            frames, old.work, jnp.where(is_free, number, old.number), old.done & ~is_free, old.valid
        )
        new = lax.while_loop(lambda state: ~state.done.any(), advance, start)
        lane = jnp.max(new.done * lanes)
        own = (
            get(new.frames.posterior, lane, 1)[:n],
            get(new.frames.iteration, lane),
            get(new.valid, lane),
        )
        out = Finished(
            *(put(rows, row, get(new.number, lane)) for rows, row in zip(out, own, strict=True))
        )
        return (new, lane, out), None

    # All lanes start as if done with frame 0, whose true result comes later.
    values, zeros = jnp.zeros((sweep.rows, len(lanes)), channel.dtype), jnp.zeros_like(lanes)
    frames = Frames(values, values, zeros, zeros.astype(jnp.uint32))
    empty = _Turn(frames, sweep.blank(schedule, channel.dtype), zeros, zeros == 0, zeros == 0)
    out = Finished(jnp.zeros_like(channel), jnp.zeros(count, jnp.int32), jnp.zeros(count, bool))
    numbers = jnp.arange(count + len(lanes) - 1, dtype=jnp.int32)
    return lax.scan(turn, (empty, jnp.int32(0), out), numbers)[0][2]
