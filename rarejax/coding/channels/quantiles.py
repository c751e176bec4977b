"""What can be read off a channel by evaluating its quantile function."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float

from ...proposals.tilted import KNOTS, Cells

KNOWN_LLR = 1000.0  # Of a bit that is known.
_FARTHEST = 38.0  # Beyond this noise, a probability is 0 even in float64.
_HALVINGS = 32  # From twice that down to the spacing of float32.
_MOST_LAWS = 16  # Bits with more laws than this are tilted in groups, to keep the tables small.
_ROUNDING = 1e-4  # The relative fall of an LLR that is put down to float32.

Law = Callable[[Array], Array]


@eqx.filter_jit
def _evaluated(channel: Law, noise: Float[Array, " points"], n: int) -> Float[Array, "points n"]:
    return jax.vmap(channel)(jnp.broadcast_to(noise[:, None], (len(noise), n)))


def llrs_at(channel: Law, noise: np.ndarray, n: int) -> np.ndarray:
    """Each bit's LLR at each of these values of its noise."""
    llrs = np.asarray(_evaluated(channel, jnp.asarray(noise, float), n), float)
    if llrs.shape != (len(noise), n):
        raise ValueError(f"The channel turned the noise of {n} bits into shape {llrs.shape[1:]}.")
    return llrs


def check_rising(channel: Law, n: int) -> None:
    llrs = llrs_at(channel, KNOTS, n)
    if len(bad := np.argwhere(~np.isfinite(llrs))):
        raise ValueError(
            f"The channel's LLR is {llrs[tuple(bad[0])]} at a noise of {KNOTS[bad[0, 0]]:g}. It "
            f"must be finite: use `log_ndtr` in the tails, and {KNOWN_LLR:g} for a known bit."
        )
    if len(bad := np.argwhere(np.diff(llrs, axis=0) < -_ROUNDING * (1 + np.abs(llrs[1:])))):
        raise ValueError(
            f"The LLR of bit {bad[0, 1]} falls as its noise rises from {KNOTS[bad[0, 0]]:g}. Write "
            "the channel as the LLR's quantile function, so that negative noise harms."
        )


@eqx.filter_jit
def _crossings(channel: Law, targets: Array, lows: Array, highs: Array) -> tuple[Array, ...]:
    """By bisection, the least noise whose LLR is above each target, and the LLRs on either side."""

    def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = jax.vmap(channel)(middle) > targets
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    start = tuple(jnp.broadcast_to(end[:, None], targets.shape) for end in (lows, highs))
    lows, highs = lax.fori_loop(0, _HALVINGS, halved, start)
    return highs, jax.vmap(channel)(lows), jax.vmap(channel)(highs)


@dataclasses.dataclass(frozen=True)
class Quantiles:
    """Each bit's LLR at the `KNOTS`, and the noise at which it is halfway from one to the next.

    Where the law has atoms, those are the places of its jumps.
    """

    llrs: Float[np.ndarray, "knots n"]
    edges: Float[np.ndarray, "knots-1 n"]
    wrong_below: Float[np.ndarray, " n"]  # Noise under this makes the LLR negative,
    right_above: Float[np.ndarray, " n"]  # and noise over this makes it positive.
    threshold: float | None  # Where all bits jump from one LLR to another, if there are just two.

    @staticmethod
    def of(channel: Law, n: int) -> "Quantiles":
        llrs = llrs_at(channel, KNOTS, n)
        targets = np.vstack([(llrs[1:] + llrs[:-1]) / 2, np.full(n, -1e-30), np.zeros(n)])
        lows, highs = np.append(KNOTS[:-1], [-_FARTHEST] * 2), np.append(KNOTS[1:], [_FARTHEST] * 2)
        found = _crossings(channel, *(jnp.asarray(x, float) for x in (targets, lows, highs)))
        places, before, after = (np.asarray(part, float) for part in found)
        flat = llrs[1:] == llrs[:-1]
        edges = np.where(flat, (KNOTS[1:] + KNOTS[:-1])[:, None] / 2, places[:-2])
        jumps, threshold = edges[~flat], None
        if len(jumps) == n and np.ptp(jumps) == 0 and np.ptp(llrs, axis=1).max() == 0:
            # A third value could lie in the far tails, or between two knots.
            far = llrs_at(channel, np.linspace(-_FARTHEST, _FARTHEST, len(KNOTS)), n)
            if all(np.isin(seen, llrs[[0, -1], 0]).all() for seen in (far, before, after)):
                threshold = float(jumps[0])
        return Quantiles(llrs, edges, places[-2], places[-1], threshold)

    @property
    def raw_ber(self) -> float:
        return float(np.mean(scipy.special.ndtr([self.wrong_below, self.right_above])))

    @property
    def toss_up(self) -> float:
        """The size of the noise that leaves a typical bit in doubt."""
        return -float(np.median(np.clip(self.right_above, KNOTS[0], 0)))

    @property
    def erases(self) -> bool:
        return bool(np.all(self.llrs[0] == 0))

    @property
    def has_atoms(self) -> bool:
        return bool(np.any(self.llrs[1:] == self.llrs[:-1]))

    @property
    def laws(self) -> np.ndarray:
        """A number for each bit, the same for the same law, and lower for a lower mean LLR."""
        density = np.exp(-(KNOTS[:, None] ** 2) / 2)
        means = np.sum(density * self.llrs, axis=0) - np.sum(density[1:] * self.edges, axis=0)
        return np.unique(means, return_inverse=True)[1]

    def cells(self) -> Cells:
        laws = self.laws
        groups = laws * min(laws.max() + 1, _MOST_LAWS) // (laws.max() + 1)
        first = np.unique(groups, return_index=True)[1]
        llrs = np.maximum.accumulate(self.llrs[:, first])
        return Cells(self.edges[:, first].T, llrs.T, groups.astype(np.int32))
