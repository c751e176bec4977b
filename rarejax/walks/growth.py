"""Self-avoiding walks grown step by step (Rosenbluth and Rosenbluth, 1955)."""

import itertools
import operator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key

# A site is one int32, whose digits in this base are its coordinates. Sites of a walk that is
# shorter than the base cannot share a code.
BASES = {2: 2**16, 3: 1625}
STRIDE = 8  # Steps between chances to resample, which costs more than a step does.
_PAGE = 64  # Sites searched at a time, so that the unwritten part of a walk is skipped.
# The guide's three running means, and its pull on each. Any values leave the estimate unbiased;
# these cut its variance about fourfold on the square lattice, and half of them twofold in a cube.
_MEMORIES = np.array([0.6, 0.9, 0.98])
_PULLS = np.array([0.5, 0.17, 0.04])


class Walk(eqx.Module):
    """A walk so far. Its tip can meet only sites of the other parity, so they are kept apart."""

    sites: tuple[Int[Array, " room"], Int[Array, " room"]]  # Unwritten ones are the origin.
    tip: Int[Array, ""]
    last_move: Int[Array, ""]
    headings: tuple[Float[Array, " memories"], ...]  # From running means of the sites to the tip.


class Growth(eqx.Module):
    """Adds `STRIDE` steps to a walk, each to a free neighbour if `look_ahead`, else blindly.

    With `guided`, the auxiliary distributions favour walks whose tip heads away from their recent
    sites, which have more continuations. The favour fades to nothing at the last step.
    """

    steps: Int[Array, ""]
    dim: int = eqx.field(static=True)
    room: int = eqx.field(static=True)
    look_ahead: bool = eqx.field(static=True)
    guided: bool = eqx.field(static=True)

    def __init__(self, steps: int, dim: int, *, look_ahead: bool, guided: bool):
        self.steps = jnp.asarray(steps, jnp.int32)
        self.room = -(-(steps + STRIDE) // (2 * _PAGE)) * _PAGE
        self.dim, self.look_ahead, self.guided = dim, look_ahead, guided

    @property
    def moves(self) -> Int[np.ndarray, "moves dim"]:
        """Move `i` undoes move `i + dim`."""
        return np.concatenate([np.eye(self.dim, dtype=int), -np.eye(self.dim, dtype=int)])

    @property
    def codes(self) -> Int[np.ndarray, " moves"]:
        return (self.moves @ BASES[self.dim] ** np.arange(self.dim)).astype(np.int32)

    def start(self) -> Walk:
        sites, origin = jnp.zeros(self.room, jnp.int32), jnp.zeros((), jnp.int32)
        headings = (jnp.zeros(len(_MEMORIES)),) * self.dim
        return Walk((sites, sites), origin, origin - 1, headings)

    def positions(self, walk: Walk, steps: int) -> Int[Array, "steps+1 dim"]:
        codes = jnp.stack(walk.sites, axis=1).ravel()[: steps + 1]
        taken = jnp.argmax(jnp.diff(codes, prepend=0)[:, None] == self.codes, axis=1)
        return jnp.cumsum(jnp.asarray(self.moves)[taken].at[0].set(0), axis=0)

    def _taken(self, sites: Array, tip: Array, length: Array) -> Int[Array, ""]:
        """One bit for each move that leads to a visited site."""

        def search(page: Array, seen: Array) -> Array:
            gaps = lax.dynamic_slice_in_dim(sites, page * _PAGE, _PAGE) - tip
            return seen | sum(
                (gaps == code) * jnp.int32(1 << i) for i, code in enumerate(self.codes)
            )

        seen = lax.fori_loop(0, length // (2 * _PAGE) + 1, search, jnp.zeros(_PAGE, jnp.int32))
        return jnp.bitwise_or.reduce(seen)

    def _pulls(self, length: Array) -> Float[Array, " memories"]:
        return _PULLS / (self.dim - 1) * (1 - _MEMORIES ** jnp.maximum(self.steps - length, 0))

    def _log_guide(self, walk: Walk, length: Array) -> Float[Array, ""]:
        return (self.guided & (length > 0)) * jnp.sum(self._pulls(length) * _norm(walk.headings))

    def _step(self, walk: Walk, length: Array, parity: int, chance: Array) -> tuple[Walk, Array]:
        """Add site `length + 1`, whose parity is given. Past the end, do nothing that counts."""
        taken = self._taken(walk.sites[parity], walk.tip, length)
        odds = [jnp.ones(())] * (2 * self.dim)
        if self.guided:  # To first order, a move changes the guide by its gradient.
            pulls = self._pulls(length + 1) * _MEMORIES / _norm(walk.headings)
            ahead = [jnp.exp(sum(pulls * heading)) for heading in walk.headings]
            odds = ahead + [1 / value for value in ahead]
        onward = (walk.last_move != (i + self.dim) % (2 * self.dim) for i in range(2 * self.dim))
        allowed = (taken >> i & 1 == 0 for i in range(2 * self.dim)) if self.look_ahead else onward
        edges = list(itertools.accumulate(map(operator.mul, odds, allowed)))
        move: Any = sum((edge < (1 - chance) * edges[-1]).astype(jnp.int32) for edge in edges[:-1])
        gain = jnp.log(edges[-1] / lax.select_n(move, *odds))
        gain = jnp.where(taken >> move & 1 == 0, gain, -jnp.inf)
        headings = tuple(
            _MEMORIES * (heading + (move == axis) - (move == axis + self.dim))
            for axis, heading in enumerate(walk.headings)
        )
        tip = walk.tip + jnp.asarray(self.codes)[move]
        sites = list(walk.sites)
        sites[parity] = lax.dynamic_update_index_in_dim(sites[parity], tip, (length + 1) // 2, 0)
        walk = Walk((sites[0], sites[1]), tip, move, headings)
        return walk, jnp.where(length < self.steps, gain, 0)

    def __call__(
        self, key: Key[Array, ""], walk: Walk, stride: Int[Array, ""]
    ) -> tuple[Walk, Float[Array, ""]]:
        def two_steps(
            carry: tuple[Walk, Array], chances: Array
        ) -> tuple[tuple[Walk, Array], Array]:
            walk, length = carry
            walk, first = self._step(walk, length, 1, chances[0])
            walk, second = self._step(walk, length + 1, 0, chances[1])
            return (walk, length + 2), first + second

        chances = jr.uniform(key, (STRIDE // 2, 2))
        before = self._log_guide(walk, stride * STRIDE)
        (walk, length), gains = lax.scan(two_steps, (walk, stride * STRIDE), chances)
        return walk, jnp.sum(gains) + self._log_guide(walk, length) - before


def _norm(headings: tuple[Array, ...]) -> Float[Array, " memories"]:
    return jnp.sqrt(sum(heading**2 for heading in headings) + 0.25)
