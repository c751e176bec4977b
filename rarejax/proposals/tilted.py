"""Mixtures of exponential tilts (Siegmund, 1976) of a rising function of each coordinate.

An event that turns on a sum of such functions is best sampled by tilting them. Unless they are
linear, a Gaussian shift fits the tilt badly, at a cost that is exponential in the number of terms.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy.special
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int, Key

from ..core.noise import normal
from .mixture import AbstractMixture, Mixture, on_device

# A function is taken as constant on a cell around each knot. The lowest cell has a probability of
# 4e-28, which float32 can still divide up.
KNOTS = np.linspace(-11, 5, 129)
RATES = np.append(0, np.geomspace(1e-8, 1e3, 352))  # Tilts by exp(-rate * value), 7 % apart.
_SHIFTS = np.arange(-200, 41) / 20  # The means of a coordinate for which a tilt is tabulated.
_DEFENSIVE = 0.01  # No tilt leaves less than this share outside the lowest or highest value.
_FARTHEST = 13.0  # Here the normal tail leaves the range of float32.


class Tilts(NamedTuple):
    """For each law and rate."""

    rates: np.ndarray
    shares: np.ndarray  # Of each cell.
    log_normalizers: np.ndarray
    means: np.ndarray  # Of the function.
    shifts: np.ndarray  # Means of the coordinate.

    @property
    def divergences(self) -> np.ndarray:
        return -self.rates * self.means - self.log_normalizers


class Cells(NamedTuple):
    """Coordinate `i` has the step function `values[laws[i]]`, with one step between two `KNOTS`."""

    edges: Float[np.ndarray, "laws knots-1"]
    values: Float[np.ndarray, "laws knots"]
    laws: Int[np.ndarray, " dim"]

    @property
    def bounds(self) -> Float[np.ndarray, "laws knots+1"]:
        return np.pad(self.edges, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))

    def tilted(self, rates: Float[np.ndarray, "laws rates"]) -> Tilts:
        bounds = self.bounds[:, None]
        masses = np.maximum(np.diff(scipy.special.ndtr(bounds)), 1e-300)
        centres = -np.diff(np.exp(-(bounds**2) / 2)) / np.sqrt(2 * np.pi) / masses
        logs = np.log(masses) - rates[..., None] * self.values[:, None]
        log_normalizers = scipy.special.logsumexp(logs, axis=2)
        shares = np.exp(logs - log_normalizers[..., None])
        means, shifts = (np.sum(shares * x, axis=2) for x in (self.values[:, None], centres))
        return Tilts(rates, shares, log_normalizers, means, shifts)

    def tilted_to(self, shifts: np.ndarray) -> Tilts:
        """The tilts that give a coordinate these means, or come as near as is safe."""
        rates = np.concatenate([-RATES[:0:-1], RATES])
        every, chosen = self.tilted(np.tile(rates, (len(self.values), 1))), []
        for values, shares, means in zip(self.values, every.shares, every.shifts, strict=True):
            lowest, highest = (shares[:, values == values[end]].sum(axis=1) for end in (0, -1))
            safe = (np.where(rates > 0, lowest, highest) <= 1 - _DEFENSIVE) | (rates == 0)
            chosen.append(np.interp(-shifts, np.maximum.accumulate(-means[safe]), rates[safe]))
        return self.tilted(np.where(shifts == 0, 0, chosen))


class TiltedMixture(AbstractMixture):
    """Like `mixture`, but a coordinate gets its mean by a tilt of its `cells`, and not by a shift.

    Within a cell the noise keeps its own law, so the weights are exact for any event.
    """

    mixture: Mixture
    linear: Mixture  # Its log ratio at the functions' values is this one's, less `log_scale`.
    log_scale: Float[Array, ""]
    tilts: Int[Array, "components width"]  # Rows of `cumulative`.
    cumulative: Float[Array, "tilts knots-1"]
    bounds: Float[Array, "laws knots+1"]
    values: Float[Array, "laws knots"]
    laws: Int[Array, " dim"]
    slopes: Float[Array, " tilts"]  # In the units of `values`.
    log_normalizers: Float[Array, " tilts"]

    def __init__(self, mixture: Mixture, cells: Cells):
        indices, shifts = np.asarray(mixture.indices), np.asarray(mixture.shifts)
        table = cells.tilted_to(_SHIFTS)
        nearest = np.rint(np.interp(shifts, _SHIFTS, np.arange(len(_SHIFTS)))).astype(int)
        tilts = np.append(cells.laws, 0)[indices] * len(_SHIFTS) + nearest
        # The linear mixture subtracts half its squared slopes, which are kept small for precision.
        unit = max(np.abs(table.rates.ravel()[tilts]).max(), 1e-30)
        slopes = -table.rates.ravel()[tilts] / unit
        log_weights = scipy.special.log_softmax(np.asarray(mixture.log_weights, float))
        log_weights += np.sum(slopes**2 / 2 - table.log_normalizers.ravel()[tilts], axis=1)
        log_scale = scipy.special.logsumexp(log_weights)
        self.mixture, self.log_scale = mixture, on_device(log_scale)
        self.linear = eqx.tree_at(
            lambda m: (m.shifts, m.log_weights),
            mixture,
            (on_device(slopes), on_device(log_weights - log_scale)),
        )
        cumulative = np.cumsum(table.shares, axis=2)[..., :-1]
        self.cumulative = on_device(cumulative.reshape(-1, len(KNOTS) - 1))
        self.tilts, self.laws = (
            on_device(tilts.astype(np.int32)),
            on_device(cells.laws.astype(np.int32)),
        )
        self.bounds = on_device(np.clip(cells.bounds, -_FARTHEST, _FARTHEST))
        self.values = on_device(cells.values * unit)
        self.slopes = on_device(-table.rates.ravel() / unit)
        self.log_normalizers = on_device(table.log_normalizers.ravel())

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.mixture.dim

    @property
    def plain(self) -> Mixture:
        return self.mixture

    def with_plain(self, plain: Mixture) -> "TiltedMixture":
        """Each shift takes its nearest tilt. Gradients pass straight through that rounding."""
        last = len(_SHIFTS) - 1
        places = jnp.clip((plain.shifts - _SHIFTS[0]) / (_SHIFTS[1] - _SHIFTS[0]), 0, last)
        nearest, first = jnp.rint(places).astype(jnp.int32), self.tilts - self.tilts % len(_SHIFTS)
        low, high = (first + jnp.clip(nearest + side, 0, last) for side in (-1, 1))
        tilts, change = first + nearest, (places - lax.stop_gradient(places)) / 2
        linear, log_scale = plain.tilted_by(
            *(x[tilts] + change * (x[high] - x[low]) for x in (self.slopes, self.log_normalizers))
        )
        return eqx.tree_at(
            lambda m: (m.mixture, m.linear, m.log_scale, m.tilts),
            self,
            (plain, linear, log_scale, tilts),
        )

    def sample_component(self, key: Key[Array, ""], i: Int[Array, ""]) -> Float[Array, " dim"]:
        noise_key, slot_key = jr.split(key)
        indices, tilts = self.mixture.indices[i], self.tilts[i]
        among, within = jr.uniform(slot_key, (2, len(indices)))
        cell = jnp.sum(self.cumulative[tilts] <= among[:, None], axis=1)
        laws = tilts // len(_SHIFTS)
        low, high = self.bounds[laws, cell], self.bounds[laws, cell + 1]
        side = jnp.where(low > 0, -1, 1)  # Mirrored, so that the tail keeps its digits.
        start, end = ndtr(side * low), ndtr(side * high)
        drawn = side * ndtri(end + within * (start - end))
        margin = jnp.finfo(high.dtype).eps * jnp.maximum(jnp.abs(high), 1)  # Keeps it in its cell.
        drawn = jnp.clip(drawn, low, jnp.maximum(high - margin, low))
        moved = jnp.where(self.linear.shifts[i] == 0, self.dim, indices)
        return normal(noise_key, self.dim).at[moved].set(drawn, mode="drop")

    def linear_form(self) -> tuple[Mixture, Float[Array, ""]]:
        return self.linear, self.log_scale

    def statistics(self, points: Float[Array, "batch dim"]) -> Float[Array, "batch dim"]:
        below = jnp.floor((points - KNOTS[0]) / (KNOTS[1] - KNOTS[0]))
        below = jnp.clip(below, 0, len(KNOTS) - 2).astype(jnp.int32)
        cell = below + (points >= self.bounds[self.laws, below + 1])
        return self.values[self.laws, cell]
