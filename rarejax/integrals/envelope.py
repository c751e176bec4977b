"""The envelope: an importance density whose tails outlast the target's.

Each component is a multivariate Student's t taken through three maps. An affine coupling (Dinh,
Sohl-Dickstein and Bengio, 2017) lets a few coordinates set the scale of the rest, as in a funnel. A
linear map correlates them. Last comes `centre + width * sinh(y)` on each coordinate, as in
Johnson's S_U family (1949): it is nearly linear when wide, turns power tails into exponential ones
when narrow, and is a logarithm when centred at the edge of a support.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..core import trees
from ..core.logspace import log_sum, namespace

Points = Float[np.ndarray, "points dim"]

LINEAR = 30.0  # A width of this many spreads bends nothing that matters.
MAX_SCALES = 3  # Coordinates that may set the others' scale: a model's variance components.
_WIDENING = 2.5  # A defensive twin reaches this much further than the component that it guards.
_MAX_LOG_STRETCH = 25.0  # Keeps the coupling finite far from its component.


class Envelope(eqx.Module):
    """A mixture. Every field has a leading axis of components, and may be NumPy or JAX."""

    log_weights: Float[Array, " parts"]
    centre: Float[Array, "parts dim"]
    width: Float[Array, "parts dim"]
    mean: Float[Array, "parts dim"]
    root: Float[Array, "parts dim dim"]  # A square root of the t's scale matrix.
    inverse_root: Float[Array, "parts dim dim"]
    # Log scales are linear in the first few variates. Those that act have none of their own.
    coupling: Float[Array, "parts scales dim"]
    log_volume: Float[Array, " parts"]  # The constant part of the maps' log Jacobian.

    @staticmethod
    def of(
        centre: np.ndarray,
        width: np.ndarray,
        mean: np.ndarray,
        root: np.ndarray,
        coupling: np.ndarray | None = None,
    ) -> "Envelope":
        """One component."""
        dim, lengths = len(centre), np.linalg.norm(root, axis=1)
        balanced = root / lengths[:, None]
        log_volume = np.linalg.slogdet(balanced)[1] + np.log(lengths * width).sum()
        coupling = np.zeros((min(MAX_SCALES, dim), dim)) if coupling is None else coupling
        inverse = np.linalg.inv(balanced) / lengths
        fields = (np.zeros(()), centre, width, mean, root, inverse, coupling, log_volume)
        return Envelope(*(field[None].astype(jnp.result_type(float)) for field in fields))  # type: ignore[arg-type]

    @staticmethod
    def around(centre: np.ndarray, spread: np.ndarray) -> "Envelope":
        return Envelope.of(centre, LINEAR * spread, 0 * centre, np.eye(len(centre)) / LINEAR)

    @staticmethod
    def join(parts: list["Envelope"], log_weights: np.ndarray) -> "Envelope":
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        weights = (log_weights - log_sum(log_weights)).astype(joined.centre.dtype)
        return eqx.tree_at(lambda envelope: envelope.log_weights, joined, weights)

    def padded(self) -> "Envelope":
        """With weightless copies up to a power of two, so that few shapes are compiled."""
        parts = len(self.log_weights)
        spare = (1 << (parts - 1).bit_length()) - parts
        log_weights = np.concatenate([self.log_weights, np.full(spare, -np.inf)])
        return Envelope.join([self, trees.index(self, np.zeros(spare, int))], log_weights)

    def widened(self) -> "Envelope":
        return Envelope(
            self.log_weights,
            self.centre,
            self.width,
            self.mean,
            self.root * _WIDENING,
            self.inverse_root / _WIDENING,
            self.coupling * _WIDENING,
            self.log_volume + self.centre.shape[1] * math.log(_WIDENING),
        )

    @property
    def freedom(self) -> int:
        """Of the t: power tails, yet a log radius with at most 3 times a normal's variance."""
        return max(10, self.centre.shape[1] // 2)

    def standardize(self, x: Any) -> tuple[Any, Any]:
        """A position as each component's standard t variate, and its weighted log densities."""
        xp, dim = namespace(x), x.shape[-1]
        u = (x[..., None, :] - self.centre) / self.width
        cosh = xp.hypot(1, u)
        w = _product(self.inverse_root, xp.sign(u) * xp.log(xp.abs(u) + cosh) - self.mean)
        log_stretch = self._log_stretch(w)
        z = w * xp.exp(-log_stretch)
        constant = math.lgamma((self.freedom + dim) / 2) - math.lgamma(self.freedom / 2)
        constant -= dim / 2 * math.log(self.freedom * math.pi)
        log_t = constant - (self.freedom + dim) / 2 * xp.log1p(xp.sum(z**2, -1) / self.freedom)
        log_jacobian = self.log_volume + xp.sum(log_stretch + xp.log(cosh), -1)
        return z, self.log_weights + log_t - log_jacobian

    def log_density(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return log_sum(self.standardize(x)[1], -1)

    def position(self, z: Any, part: Any) -> tuple[Any, Any]:
        """The inverse of `standardize` for one component, and its log Jacobian less a constant."""
        xp = namespace(z)
        log_stretch = self._log_stretch(z[..., None, :])
        y = self.mean + _product(self.root, z[..., None, :] * xp.exp(log_stretch))
        y, log_stretch = (
            xp.take_along_axis(array, part[..., None, None], -2)[..., 0, :]
            for array in (y, log_stretch)
        )
        x = self.centre[part] + self.width[part] * xp.sinh(y)
        return x, xp.sum(log_stretch + xp.logaddexp(y, -y), -1)

    @property
    def num_normals(self) -> int:
        """What one draw takes: the normal vector, the t's scale, and the choice of component."""
        return self.centre.shape[1] + self.freedom + 1

    def from_normals(self, noise: Any) -> Any:
        """Exact draws, from `num_normals` standard normals each."""
        xp, dim = namespace(noise), self.centre.shape[1]
        pick = (jax.scipy if xp is jnp else scipy).special.ndtr(noise[..., -1:])
        edges = xp.cumsum(xp.exp(self.log_weights))
        z = noise[..., :dim] * xp.mean(noise[..., dim:-1] ** 2, -1, keepdims=True) ** -0.5
        with np.errstate(over="ignore"):
            return self.position(z, xp.sum(edges[:-1] < pick * edges[-1], -1))[0]

    def _log_stretch(self, z: Any) -> Any:
        terms = (z[..., i, None] * self.coupling[:, i] for i in range(self.coupling.shape[1]))
        return namespace(z).clip(sum(terms), -_MAX_LOG_STRETCH, _MAX_LOG_STRETCH)


def _product(matrices: Any, vectors: Any) -> Any:
    """Each component's matrix times its vector."""
    if namespace(vectors) is np:
        return (vectors.swapaxes(0, 1) @ matrices.swapaxes(1, 2)).swapaxes(0, 1)
    # Accelerators round matrix products to a few bits unless told not to.
    return jnp.einsum("kij,...kj->...ki", matrices, vectors, precision="highest")
