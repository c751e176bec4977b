"""Successive cancellation (SC; Arıkan, 2009), and its list decoder (Tal and Vardy, 2015).

Updates are min-sum, and a path's metric is the sum of the |LLR|s that its decisions go against
(Balatsoukas-Stimming, Bastani Parizi and Burg, 2015). A *row* holds one bit's value for every path
of every frame in a batch, and all work is done a row at a time.
"""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt8, UInt32

from ...core.batching import as_batch, as_one_kernel
from ...runner.devices import on_cpu
from ..codes.code import Code
from ..codes.polar import PolarCode
from .base import AbstractDecoder, Decoded, DecoderTraits, hard_decisions, seed_from
from .exact import frame_llr
from .graph import get, put, take
from .polar_schedule import LIST_KINDS, Kind, Step, polar_schedule

LONGEST_LIST = 256  # Ranking the paths takes time in proportion to the square of their number.
_SIGN = np.uint32(2**31)
_UPDATES_PER_EDGE = 4  # Of one LLR of one path, in the time of an edge's update.
_BLOCK = 16  # Bits whose LLRs fill a cache line.
# A CPU decodes a batch in parts. A row this long hides the cost of its addresses, and a path needs
# this many frames to fill the vectors while it is ranked.
_ROW, _FRAMES_OF_A_PATH = 256, 32
_MOST_LLRS_ON_CPU, _MOST_LLRS = 2**23, 2**27  # At the root of one part, over all its paths.


class _Work(NamedTuple):
    """A row has the frames of path 0, then those of path 1, and so on."""

    llr: Float[Array, "2n row"]  # The node of each size s that is in hand has rows s to 2s.
    bits: UInt8[Array, "n row"]  # The words of finished nodes, each in its own place.
    metrics: Float[Array, " row"]
    # For each finished node that waits: the place in the row from which each path entered it.
    origins: Int[Array, "depth row"]


def _raw(values: Array) -> UInt32[Array, "..."]:
    return lax.bitcast_convert_type(values, jnp.uint32)


def _signed(values: Array, signs: UInt32[Array, "..."]) -> Array:
    return lax.bitcast_convert_type(_raw(values) ^ signs, jnp.float32)


def _repeat(count: Array | int, body: Callable[[Array, Any], Any], state: Any) -> Any:
    return lax.fori_loop(np.int32(0), jnp.asarray(count, jnp.int32), body, state)


def _continued(body: Callable[[Array, _Work], _Work], end: Array, state: tuple) -> tuple:
    """A loop from the counter in `state` up to `end`."""
    return lax.while_loop(lambda state: state[0] < end, lambda s: (s[0] + 1, body(*s)), state)


class _Walk(eqx.Module):
    """What each kind of step does in its pass number `i`, which for most kinds is a row."""

    seeds: UInt32[Array, " row"]
    paths: int = eqx.field(static=True)

    def _inherited(self, row: Array, origins: Int[Array, " row"]) -> Array:
        """Each path's value, from the path that it descends from."""
        return row if self.paths == 1 else take(row, origins)

    def _parent_llrs(self, step: Step, i: Array, work: _Work) -> tuple[Array, Array]:
        return get(work.llr, 2 * step.size + i), get(work.llr, 3 * step.size + i)

    def left(self, step: Step, i: Array, work: _Work) -> _Work:
        upper, lower = map(_raw, self._parent_llrs(step, i, work))
        child = _signed(jnp.minimum(upper & ~_SIGN, lower & ~_SIGN), (upper ^ lower) & _SIGN)
        return work._replace(llr=put(work.llr, child, step.size + i))

    def right(self, step: Step, i: Array, work: _Work) -> _Work:
        origins = get(work.origins, step.depth)
        upper, lower = (self._inherited(x, origins) for x in self._parent_llrs(step, i, work))
        child = lower + _signed(upper, get(work.bits, step.start + i).astype(jnp.uint32) << 31)
        return work._replace(llr=put(work.llr, child, step.size + i))

    def right_of_frozen(self, step: Step, i: Array, work: _Work) -> _Work:
        upper, lower = self._parent_llrs(step, i, work)
        return work._replace(llr=put(work.llr, upper + lower, step.size + i))

    def combine(self, step: Step, i: Array, work: _Work) -> _Work:
        left = self._inherited(get(work.bits, step.start + i), get(work.origins, step.depth + 1))
        right = get(work.bits, step.start + step.size + i)
        return work._replace(bits=put(work.bits, left ^ right, step.start + i))

    def combine_with_frozen(self, step: Step, i: Array, work: _Work) -> _Work:
        right = get(work.bits, step.start + step.size + i)
        return work._replace(bits=put(work.bits, right, step.start + i))

    def decide(self, step: Step, i: Array, work: _Work) -> _Work:
        decided = hard_decisions(get(work.llr, step.size + i), self.seeds, step.start + i)
        return work._replace(bits=put(work.bits, decided.astype(jnp.uint8), step.start + i))

    def penalize(self, step: Step, i: Array, work: _Work) -> _Work:
        llr = get(work.llr, step.size + i)
        return work._replace(metrics=work.metrics - jnp.where(llr < 0, llr, 0))

    def join_origins(self, step: Step, _: Array, work: _Work) -> _Work:
        both = self._inherited(get(work.origins, step.depth), get(work.origins, step.depth + 1))
        return work._replace(origins=put(work.origins, both, step.depth))

    def branch(self, step: Step, _: Array, work: _Work) -> _Work:
        """Let the paths differ from the hard decisions of a full node.

        Only a path's L - 1 least reliable bits can be changed in the best L words, so paths split
        on those alone (Hashemi, Condo and Gross, 2017).
        """
        places = jnp.arange(len(self.seeds), dtype=jnp.int32)
        splits, last_row = jnp.minimum(step.size, self.paths - 1), (step.size - 1).astype("uint32")

        def next_least(floor: UInt32[Array, " row"]) -> UInt32[Array, " row"]:
            """The least key from `floor` up. A key is an |LLR|, with its row in the lowest bits."""

            def one(i: Array, least: Array) -> Array:
                key = _raw(get(work.llr, step.size + i)) & ~(_SIGN | last_row) | i.astype("uint32")
                return jnp.minimum(least, key - floor)  # A key under the floor wraps to the top.

            return floor + _repeat(step.size, one, jnp.full(len(floor), ~np.uint32(0)))

        def split(t: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            floor, metrics, origins, parents, flips = state
            keys = next_least(floor)
            rows = self._inherited((keys & last_row).astype(jnp.int32), origins)
            costs = jnp.abs(take(work.llr.ravel(), (step.size + rows) * len(places) + origins))
            metrics, parent, flipped = self._best_half(metrics, costs)
            flip = jnp.where(flipped, self._inherited(rows, parent), -1)
            origins = self._inherited(origins, parent)
            return keys + 1, metrics, origins, put(parents, parent, t), put(flips, flip, t)

        blank = jnp.zeros((self.paths - 1, len(places)), jnp.int32)
        first = jnp.zeros(len(places), jnp.uint32), work.metrics, places, blank, blank
        _, metrics, origins, parents, flips = _repeat(splits, split, first)

        def inherit(i: Array, bits: Array) -> Array:
            return put(bits, self._inherited(get(bits, step.start + i), origins), step.start + i)

        def trace_back(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (bits, path), t = state, splits - 1 - t
            flip = self._inherited(get(flips, t), path)

            def one(i: Array, bits: Array) -> Array:
                return put(bits, get(bits, step.start + i) ^ (flip == i), step.start + i)

            return _repeat(step.size, one, bits), self._inherited(get(parents, t), path)

        bits, _ = _repeat(splits, trace_back, (_repeat(step.size, inherit, work.bits), places))
        return _Work(work.llr, bits, metrics, put(work.origins, origins, step.depth))

    def _best_half(self, metrics: Array, costs: Array) -> tuple[Array, Array, Array]:
        """Each path stays, or flips a bit at a cost. The best: metrics, parents, and which flipped.

        Equal metrics are ranked by place, with those that stay first. Places depend only on how
        paths differ from the hard decisions, not on their bits, so ties favour no codeword.
        """
        count, lanes = 2 * self.paths, len(metrics) // self.paths
        both = jnp.concatenate([metrics, metrics + costs]).reshape(count, lanes)
        keys = lax.bitcast_convert_type(both, jnp.int32)
        index = lax.broadcasted_iota(jnp.int32, keys.shape, 0)

        def rank(j: Array, ranks: Array) -> Array:
            return ranks + (get(keys, j) < keys + (j < index))

        ranks = _repeat(count, rank, jnp.zeros_like(keys))

        def choose(j: Array, chosen: Array) -> Array:
            return jnp.where(get(ranks, j) == index[: self.paths], j, chosen)

        chosen = _repeat(count, choose, jnp.zeros((self.paths, lanes), jnp.int32))
        chosen = (chosen * lanes + jnp.arange(lanes, dtype=jnp.int32)).ravel()
        flipped = chosen >= len(metrics)
        return take(both.ravel(), chosen), chosen - flipped * len(metrics), flipped


class SuccessiveCancellation(AbstractDecoder):
    """Decodes a polar code, keeping the `list_size` best paths. A list of 1 is plain SC.

    It returns the best path that passes the CRC. If none does, it returns the best of all, and
    `valid` is false. `bits` is the codeword, whose posteriors are ±1; `code.message` reads it.

    >>> code = PolarCode(8, 4)
    >>> llr = jnp.array([-2.0, -2, 2, 2, -2, 1, 2, 2])
    >>> code.message(SuccessiveCancellation(code, list_size=2)(llr).bits).tolist()
    [0, 1, 0, 0]
    """

    steps: Int[Array, "steps fields"]
    crc_terms: UInt32[Array, " n"] | None
    n: int = eqx.field(static=True)
    list_size: int = eqx.field(static=True)

    def __init__(self, code: Code, list_size: int = 1):
        if not isinstance(code, PolarCode):
            raise ValueError(
                "Successive cancellation needs a code named polar:N:K, and "
                f"{code.name or 'a matrix'} is not one. Use {code.default_decoder}."
            )
        if not (isinstance(list_size, numbers.Integral) and 1 <= int(list_size) <= LONGEST_LIST):
            raise ValueError(f"The list size is {list_size!r}. It must be 1 to {LONGEST_LIST}.")
        self.n, self.list_size = code.n, int(list_size)
        self.steps = jnp.asarray(np.array(polar_schedule(code.frozen, list_size > 1), np.int32))
        self.crc_terms = jnp.asarray(code.crc_terms) if code.crc_bits else None

    def traits(self) -> DecoderTraits:
        cost = self.list_size * self.n * self.n.bit_length() // _UPDATES_PER_EDGE
        return DecoderTraits(iteration_cost=cost, hard_outputs=True, symmetric=True)

    def _first_rows(self, llr: Float[Array, "lanes n"]) -> Float[Array, "2n row"]:
        """The root's LLRs, for each path. A block is cut out first, so that it stays in cache."""
        width = min(self.n, _BLOCK)

        def load_block(number: Array, rows: Array) -> Array:
            block = lax.dynamic_slice_in_dim(llr, number * width, width, axis=1)

            def load(i: Array, rows: Array) -> Array:
                row = jnp.tile(get(block, i, axis=1), self.list_size)
                return put(rows, row, self.n + number * width + i)

            return _repeat(width, load, rows)

        blank = jnp.zeros((2 * self.n, len(llr) * self.list_size), jnp.float32)
        return _repeat(self.n // width, load_block, blank)

    def _decode_lanes(self, llr: Float[Array, "lanes n"], seeds: Array) -> tuple[Array, ...]:
        """Every path's word, metric and remainder under the CRC."""
        walk, row = _Walk(seeds, self.list_size), len(seeds)
        kinds = [kind for kind in Kind if kind not in LIST_KINDS or self.list_size > 1]

        def take_step(number: Array, work: _Work) -> _Work:
            """Loops that make no pass stand in for branches, which `as_one_kernel` forbids.

            They share a counter, since XLA copies the arrays unless each waits for the last.
            """
            step, state = Step(*get(self.steps, number)), (jnp.int32(0), work)
            for kind in kinds:
                passes, act = (step.kind == kind) * step.passes, getattr(walk, kind.name.lower())
                state = _continued(functools.partial(act, step), passes, state)
            return state[1]

        first = _Work(
            self._first_rows(llr),
            jnp.zeros((self.n, row), jnp.uint8),
            jnp.where(jnp.arange(row) < row // self.list_size, 0, jnp.inf).astype(jnp.float32),
            jnp.zeros((self.n.bit_length() + 1, row), jnp.int32),
        )
        last = _repeat(len(self.steps), take_step, first)
        remainders = jnp.zeros(row, jnp.uint32)
        if (terms := self.crc_terms) is not None:
            remainders = _repeat(
                self.n, lambda i, total: total ^ get(last.bits, i) * get(terms, i), remainders
            )
        return last.bits, last.metrics, remainders

    def _decode_part(self, part: tuple[Array, Array]) -> tuple[Array, Array]:
        llr, seeds = part
        lanes, paths = len(seeds), self.list_size
        rows = llr, jnp.tile(seeds, paths)
        run = SuccessiveCancellation._decode_lanes
        bits, metrics, remainders = (
            as_one_kernel(run, self, *rows) if on_cpu() else run(self, *rows)
        )
        if paths == 1:
            return bits.T > 0, remainders == 0
        passes = remainders.reshape(paths, lanes) == 0
        best = jnp.argmin(_raw(metrics).reshape(paths, lanes) | ~passes * _SIGN, axis=0)
        return take(bits.T, best * lanes + jnp.arange(lanes)) > 0, passes.any(axis=0)

    def _decode_batch(self, llr: Float[Array, "frames n"], seeds: Array) -> tuple[Array, Array]:
        frames = len(llr)
        wanted = max(_ROW // self.list_size, _FRAMES_OF_A_PATH) if on_cpu() else frames
        room = (_MOST_LLRS_ON_CPU if on_cpu() else _MOST_LLRS) // (self.n * self.list_size)
        lanes = max(min(wanted, room, frames), 1)
        parts = -(-frames // lanes)

        def in_parts(x: Array) -> Array:
            padded = jnp.pad(x, [(0, parts * lanes - frames)] + [(0, 0)] * (x.ndim - 1))
            return padded.reshape(parts, lanes, *x.shape[1:])

        found = lax.map(self._decode_part, (in_parts(llr), in_parts(seeds)))
        return jax.tree.map(lambda x: x.reshape(parts * lanes, *x.shape[2:])[:frames], found)

    @eqx.filter_jit
    def __call__(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        llr = frame_llr(llr, self.n).astype(jnp.float32)
        seed = seed_from(llr) if tie_seed is None else jnp.asarray(tie_seed, jnp.uint32)
        bits, valid = as_batch(self._decode_batch, llr, seed)
        return Decoded(jnp.where(bits, -1, 1).astype(jnp.float32), bits, jnp.int32(1), valid)
