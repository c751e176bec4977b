"""The envelope: an importance density whose tails outlast the target's.

Each component is `centre + width * sinh(y)` with `y` from a multivariate Student's t. The sinh acts
on each coordinate, as in Johnson's S_U family (1949): it is nearly linear when wide, turns power
tails into exponential ones when narrow, and is a logarithm when centred at the edge of a support.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array, Float

from ..core.logspace import log_sum, namespace

Points = Float[np.ndarray, "points dim"]

FREEDOM = 10  # Of the t: power tails, at a small loss on a normal target.
_WIDENING = 2.5  # A defensive twin reaches this much further than the component that it guards.
LINEAR = 30.0  # A width of this many spreads bends nothing that matters.


class Envelope(eqx.Module):
    """A mixture. Every field has a leading axis of components, and may be NumPy or JAX."""

    log_weights: Float[Array, " parts"]
    centre: Float[Array, "parts dim"]
    width: Float[Array, "parts dim"]
    mean: Float[Array, "parts dim"]
    root: Float[Array, "parts dim dim"]  # The lower Cholesky factor of the t's scale matrix.
    inverse_root: Float[Array, "parts dim dim"]

    @staticmethod
    def of(centre: np.ndarray, width: np.ndarray, mean: np.ndarray, root: np.ndarray) -> "Envelope":
        inverse = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        fields = (np.zeros(()), centre, width, mean, root, inverse)
        return Envelope(*(field[None].astype(jnp.result_type(float)) for field in fields))  # type: ignore[arg-type]

    @staticmethod
    def around(centre: np.ndarray, spread: np.ndarray) -> "Envelope":
        return Envelope.of(centre, LINEAR * spread, 0 * centre, np.eye(len(centre)) / LINEAR)

    @staticmethod
    def join(parts: list["Envelope"], log_weights: np.ndarray) -> "Envelope":
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        weights = (log_weights - log_sum(log_weights)).astype(joined.centre.dtype)
        return eqx.tree_at(lambda envelope: envelope.log_weights, joined, weights)

    def widened(self) -> "Envelope":
        roots = (self.root * _WIDENING, self.inverse_root / _WIDENING)
        return eqx.tree_at(lambda envelope: (envelope.root, envelope.inverse_root), self, roots)

    def standardize(self, x: Array) -> tuple[Float[Array, "... parts dim"], Array]:
        """A position as each component's standard t variate, and its weighted log densities."""
        xp, dim = namespace(x), x.shape[-1]
        y = xp.arcsinh((x[..., None, :] - self.centre) / self.width)
        z = xp.einsum("kij,...kj->...ki", self.inverse_root, y - self.mean, **_exactly(xp))
        log_cosh = xp.abs(y) + xp.log1p(xp.exp(-2 * xp.abs(y))) - math.log(2)
        log_scale = xp.log(self.width * xp.diagonal(self.root, axis1=1, axis2=2))
        constant = math.lgamma((FREEDOM + dim) / 2) - math.lgamma(FREEDOM / 2)
        constant -= dim / 2 * math.log(FREEDOM * math.pi)
        log_t = constant - (FREEDOM + dim) / 2 * xp.log1p(xp.sum(z**2, -1) / FREEDOM)
        return z, self.log_weights + log_t - xp.sum(log_scale + log_cosh, -1)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return log_sum(self.standardize(x)[1], -1)  # type: ignore[arg-type]

    def position(self, z: Any, part: Any) -> Any:
        """The inverse of `standardize`, for one component's variate."""
        xp = namespace(z)
        y = self.mean + xp.einsum("kij,...j->...ki", self.root, z, **_exactly(xp))
        y = xp.take_along_axis(y, part[..., None, None], -2)[..., 0, :]
        return self.centre[part] + self.width[part] * xp.sinh(y)

    @property
    def num_normals(self) -> int:
        """What one draw takes: the normal vector, the t's scale, and the choice of component."""
        return self.centre.shape[1] + FREEDOM + 1

    def from_normals(self, noise: Any) -> Any:
        """Exact draws, from `num_normals` standard normals each."""
        xp, dim = namespace(noise), self.centre.shape[1]
        pick = (jax.scipy if xp is jnp else scipy).special.ndtr(noise[..., -1:])
        edges = xp.cumsum(xp.exp(self.log_weights))
        scale = xp.mean(noise[..., dim:-1] ** 2, -1, keepdims=True) ** -0.5
        return self.position(scale * noise[..., :dim], xp.sum(edges[:-1] < pick * edges[-1], -1))


def _exactly(xp: object) -> dict:
    """Accelerators round matrix products to a few bits unless told not to."""
    return {"precision": "highest"} if xp is jnp else {"optimize": True}
