"""Noise that is a short list of faults, out of many that are each unlikely."""

import copy
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key

from .noise import beside, unit, words
from .noise_levels import AbstractNoise

_OVERFLOW = 1e-12  # The chance that a list is too short for a draw at its highest level.
_SPARE = 16  # Places for the faults that a failure needs beyond those of a typical draw.
_LEAST_DEVIATIONS = 7.0  # Of the count, that a list must have room for. `_room` leaves more.
_SATURATED = 4.0  # Copies of a typical fault, at which it is as good as certain or as a coin.
_MOST_FAULTS = 2**14  # In a raised list, unless the true noise has more.


class Faults(NamedTuple):
    slots: Int[Array, "count room"]  # The faults that occurred, in no order. -1 is an empty slot.
    coins: Bool[Array, "count coins"]


def _alias_table(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walker's (1977) table, built as by Vose (1991): each cell's own share, and its alias."""
    shares = (rates * (len(rates) / rates.sum())).tolist()
    aliases = list(range(len(shares)))
    small = [cell for cell, share in enumerate(shares) if share < 1]
    large = [cell for cell, share in enumerate(shares) if share >= 1]
    while small and large:
        cell, donor = small.pop(), large[-1]
        aliases[cell] = donor
        shares[donor] -= 1 - shares[cell]
        if shares[donor] < 1:
            small.append(large.pop())
    return np.array(shares), np.array(aliases)


def flip_rates(chances: np.ndarray) -> np.ndarray:
    """The Poisson rates at which an odd number of copies has these chances, which are under ½."""
    return -0.5 * np.log1p(-2 * chances)


def _room(mean: float) -> int:
    """Slots for a Poisson number of faults. There are few sizes, so that few programs compile."""
    counts = np.arange(int(mean + 8 * math.sqrt(mean) + 32))
    needed = int(np.argmax(scipy.special.pdtrc(counts, mean) < _OVERFLOW)) + _SPARE
    block = max(2 ** (needed.bit_length() - 2), 32)
    return -(-needed // block) * block


class FaultNoise(AbstractNoise):
    """Independent faults, of which fault `i` occurs with `probabilities[i]`.

    A test is given an integer array with a row for each draw. A row lists the faults that occurred,
    in no order, with -1 in its empty places. A fault may be listed more than once.

    The list is a Poisson process whose rates are multiplied by the level. A move drops each fault
    with a chance ε and adds ε of the rate afresh. A step down thins the list, and a step up adds to
    it. None needs a Metropolis ratio, and the cost depends on the faults that occur, not on how
    many could.

    Args:
        cancel: Two copies of a fault undo each other, as bit flips do. Its rate is then
            -½ ln(1 - 2p). A fault with p = ½ is a coin that no level changes, and one above ½ is
            a certain flip with a fault of 1 - p. If false, as for erasures, the rate is -ln(1 - p).

    >>> noise = FaultNoise([0.001, 0.5, 1.0])
    >>> round(float(noise.total_rate), 6), noise.coins.tolist(), noise.certain.tolist()
    (0.001001, [1], [2])
    """

    total_rate: Float[Array, ""]
    shares: Float[Array, " faults"]
    aliases: Int[Array, " faults"]
    coins: Int[Array, " coins"]
    certain: Int[Array, " certain"]
    room: int = eqx.field(static=True)
    crossing: ClassVar[float] = 0.0
    stride: ClassVar[float] = 2.0

    def __init__(self, probabilities: ArrayLike | list[float], cancel: bool = True):
        chances = np.asarray(probabilities, float)
        if chances.ndim != 1 or chances.size == 0:
            raise ValueError(f"`probabilities` has shape {chances.shape}. Give one for each fault.")
        if len(bad := np.flatnonzero(~((chances >= 0) & (chances <= 1)))):
            raise ValueError(f"Fault {bad[0]} has the probability {chances[bad[0]]}, not 0 to 1.")
        coins, certain = cancel & (chances == 0.5), chances > 0.5 if cancel else chances == 1
        chances = np.where(coins, 0, np.where(certain, 1 - chances, chances))
        rates = flip_rates(chances) if cancel else -np.log1p(-chances)
        shares, aliases = _alias_table(rates if rates.any() else np.ones(len(rates)))
        self.total_rate, self.shares = jnp.asarray(rates.sum(), float), jnp.asarray(shares, float)
        self.aliases, self.coins, self.certain = (
            jnp.asarray(numbers, jnp.int32)
            for numbers in (aliases, np.flatnonzero(coins), np.flatnonzero(certain))
        )
        self.room = _room(float(rates.sum()))

    @property
    def highest(self) -> float:
        most = min(_SATURATED * len(self.shares), _MOST_FAULTS)
        return max(most / float(self.total_rate), 1.0) if self.total_rate else 1.0

    def up_to(self, level: Any) -> Self:
        if any(isinstance(x, jax.core.Tracer) for x in (level, self.total_rate)):
            return self
        larger = copy.copy(self)
        object.__setattr__(larger, "room", _room(float(self.total_rate) * float(level)))
        return larger

    def holds(self, level: Float[Array, ""]) -> Bool[Array, ""]:
        mean = self.total_rate * level
        return mean + _LEAST_DEVIATIONS * jnp.sqrt(mean) + _SPARE <= self.room

    def quiet(self, count: int) -> Faults:
        slots = jnp.full((count, self.room), -1, jnp.int32)
        return Faults(slots, jnp.zeros((count, len(self.coins)), bool))

    def step(
        self,
        key: Key[Array, ""],
        states: Faults,
        start: Float[Array, ""],
        end: Float[Array, ""],
        sizes: Float[Array, " count"],
    ) -> tuple[Faults, Bool[Array, " count"]]:
        size = sizes[0]  # One for all, so that they share a table of Poisson probabilities.
        present, coins = states.slots >= 0, states.coins.shape[1]
        which, chance = words(key, present.shape)
        dropping = unit(words(beside(key, 0, 1), (len(sizes), self.room + coins))[0])
        stays = present & (dropping[:, : self.room] < (1 - size) * jnp.minimum(end / start, 1))
        added = self.total_rate * (end - (1 - size) * jnp.minimum(start, end))
        arrivals = self._poisson(beside(key, 0, 2), added, len(sizes))
        filled = ~stays & (jnp.cumsum(~stays, axis=1, dtype=jnp.int32) <= arrivals[:, None])
        cells = (which % jnp.uint32(len(self.shares))).astype(jnp.int32)
        fresh = jnp.where(unit(chance) < self.shares[cells], cells, self.aliases[cells])
        slots = jnp.where(stays, states.slots, jnp.where(filled, fresh, -1))
        tossed = dropping[:, self.room :] < size / 2
        changed = jnp.any(slots != states.slots, axis=1) | jnp.any(tossed, axis=1)
        return Faults(slots, states.coins ^ tossed), changed

    def _poisson(self, key: Array, mean: Float[Array, ""], count: int) -> Int[Array, " count"]:
        """By inversion of the upper tail, which keeps its digits when it is small."""
        counts = np.arange(self.room, -1, -1)
        logs = counts * jnp.log(jnp.maximum(mean, 1e-37)) - mean - scipy.special.gammaln(counts + 1)
        tails = jnp.cumsum(jnp.exp(logs))
        coarse, fine = map(unit, words(key, (count, 1)))
        return jnp.sum(tails[:-1] > (coarse + fine * 2.0**-32) * tails[-1], axis=1, dtype=jnp.int32)

    def seen(self, states: Faults, level: Float[Array, ""]) -> Int[Array, "count places"]:
        certain = jnp.broadcast_to(self.certain, (len(states.slots), len(self.certain)))
        return jnp.concatenate([states.slots, jnp.where(states.coins, self.coins, -1), certain], 1)
