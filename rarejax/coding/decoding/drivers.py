"""Run a schedule on a batch of frames until each has finished."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from .graph import get, put, take
from .schedules import AbstractSchedule
from .sweeps import AbstractSweep, Frames, Words, as_word, union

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


class _Turn(NamedTuple):
    frames: Frames
    work: Any
    done: Words  # The lanes that wait to be unloaded.
    odd: Words  # Those that hold no codeword.


def sweep_frames(
    sweep: AbstractSweep,
    schedule: AbstractSchedule,
    channel: Shaped[Array, "frames n"],
    tie_seeds: UInt32[Array, " frames"],
    early_stop: Bool[Array, ""],
    limit: Int[Array, ""],
) -> Finished:
    """For a CPU: a few lanes that stay in its cache. Each takes the next frame when it is done."""
    count, n = channel.shape
    order, position = schedule.graph.order, schedule.graph.position
    if not sweep.renumbers:
        order = position = None
    stride = jnp.where(early_stop, 1, limit).astype(jnp.int32)  # Iterations between two looks.

    def advance(busy: Words, old: _Turn) -> _Turn:
        frames, work = sweep.advanced(schedule, old.frames, old.work, stride)
        decided = sweep.decided(schedule, frames)
        # A lane that decides on no 1 holds a codeword, and needs no syndrome.
        odd = sweep.unsatisfied(decided, union(decided) & busy)
        done = jnp.where(early_stop, ~odd, 0) | as_word(frames.iteration >= limit)
        return _Turn(frames, work, done & busy, odd)

    def turn(state: tuple[_Turn, Array, Words, Finished], number: Array) -> tuple[tuple, None]:
        """Load a frame into a free lane, iterate until some lane is done, and unload that."""
        old, numbers, busy, out = state
        free, source = _last_lane(old.done), jnp.minimum(number, count - 1)
        column = _reordered(get(channel, source), order)[:, None]

        def loaded(columns: Array) -> Array:
            start = jnp.int32(0), free
            return lax.dynamic_update_slice(columns, column, start, allow_negative_indices=False)

        frames = Frames(
            loaded(old.frames.channel),
            loaded(old.frames.posterior),
            put(old.frames.iteration, jnp.int32(0), free),
            put(old.frames.tie_seed, get(tie_seeds, source), free),
        )
        numbers, own = put(numbers, number, free), 1 << free
        busy = jnp.where(number < count, busy | own, busy & ~own)
        start = old._replace(frames=frames, done=old.done & ~own)
        new = lax.while_loop(lambda state: state.done == 0, functools.partial(advance, busy), start)
        lane = _last_lane(new.done)
        results = (
            _reordered(get(new.frames.posterior, lane, 1)[:n], position),
            get(new.frames.iteration, lane),
            (new.odd >> lane) & 1 == 0,
        )
        out = Finished(
            *(put(rows, row, get(numbers, lane)) for rows, row in zip(out, results, strict=True))
        )
        return (new, numbers, busy, out), None

    # All lanes start as if done with frame 0, whose true result comes later.
    values = jnp.zeros((sweep.rows, sweep.lanes), channel.dtype)
    zeros, every = jnp.zeros(sweep.lanes, jnp.int32), jnp.uint32(2**sweep.lanes - 1).view(jnp.int32)
    frames = Frames(values, values, zeros, zeros.astype(jnp.uint32))
    empty = _Turn(frames, sweep.blank(schedule, channel.dtype), every, every)
    out = Finished(jnp.zeros_like(channel), jnp.zeros(count, jnp.int32), jnp.zeros(count, bool))
    turns = jnp.arange(count + sweep.lanes - 1, dtype=jnp.int32)
    return lax.scan(turn, (empty, zeros, jnp.int32(0), out), turns)[0][3]


def _last_lane(word: Words) -> Int[Array, ""]:
    return 31 - lax.clz(word)
