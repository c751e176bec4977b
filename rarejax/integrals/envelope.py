"""A density that is easy to draw from, fitted to samples so that its tails outlast theirs.

Each component is `centre + width * sinh(y)` with `y` from a multivariate Student's t. The sinh acts
on each coordinate, as in Johnson's family: it is nearly linear when wide, turns power tails into
exponential ones when narrow, and is a logarithm when centred at the edge of a support.
"""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..core import trees
from ..core.logspace import log_sum, namespace

FREEDOM = 10
_GUARD = 2.5
_BANDS = (0.015, 0.06, 0.25, 0.75, 0.95)
_CELLS = 6
_LINEAR = 30.0  # A width of this many spreads bends nothing that matters.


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
        return Envelope.of(centre, _LINEAR * spread, 0 * centre, np.eye(len(centre)) / _LINEAR)

    @staticmethod
    def join(parts: list["Envelope"], log_weights: np.ndarray) -> "Envelope":
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        weights = (log_weights - log_sum(log_weights)).astype(joined.centre.dtype)
        return eqx.tree_at(lambda envelope: envelope.log_weights, joined, weights)

    def widened(self) -> "Envelope":
        roots = (self.root * _GUARD, self.inverse_root / _GUARD)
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

    def position(self, z: Float[Array, " dim"], part: Array) -> Float[Array, " dim"]:
        y = self.mean + jnp.einsum("kij,j->ki", self.root, z, **_exactly(jnp))
        return self.centre[part] + self.width[part] * jnp.sinh(y[part])


def _exactly(xp: object) -> dict:
    """Accelerators round matrix products to a few bits unless told not to."""
    return {"precision": "highest"} if xp is jnp else {"optimize": True}


def spread_of(samples: np.ndarray) -> np.ndarray:
    """Each coordinate's standard deviation if it were normal, from quantiles that tails spare."""
    low, high = np.quantile(samples, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, samples.std(0))


def _warp(samples: np.ndarray, middle: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each coordinate, the centre and width from a grid that make it most nearly normal."""
    ranks = np.linspace(0, len(samples) - 1, 256).astype(int)
    u = np.sort((samples - middle) / spread, axis=0)[ranks]
    ones = np.ones_like(middle)
    shifts = [shift * ones for shift in (0, -1, 1, -2, 2, -4, 4)]
    grid = [(0 * ones, _LINEAR), *itertools.product(shifts, (0.3, 0.7, 1.5, 3))]
    grid += itertools.product((u[0], u[-1], -middle / spread), (1e-7, 1e-4, 0.01, 0.1))
    costs = []
    for shift, width in grid:
        slope = np.log(np.hypot(width, u - shift)).mean(0)
        costs.append(np.log(np.arcsinh((u - shift) / width).std(0)) + slope)
    costs[0] -= 0.005  # Bend only for a gain that is more than noise.
    best = np.argmin(costs, axis=0)
    shift = np.array([grid[choice][0][i] for i, choice in enumerate(best)])
    return middle + shift * spread, np.array([grid[choice][1] for choice in best]) * spread


def fit(samples: Float[np.ndarray, "samples dim"]) -> Envelope:
    """One component: bent or straight, and correlated or not, whichever the samples favour."""
    count, dim = samples.shape
    middle, spread = np.median(samples, axis=0), spread_of(samples)
    options = []
    for centre, width in ((middle, _LINEAR * spread), _warp(samples, middle, spread)):
        y = np.arcsinh((samples - centre) / width)
        covariance = np.atleast_2d(np.cov(y.T))
        variances = np.diag(np.diag(covariance))
        slope = np.log(np.hypot(width, samples - centre)).mean(0).sum()
        for matrix, parameters in ((variances, 0), (covariance, dim * (dim - 1) / 2)):
            root = np.linalg.cholesky(matrix + 1e-13 * variances)
            cost = np.log(np.diag(root)).sum() + slope + 1.5 * parameters / count
            options.append((cost, (centre, width, y.mean(0), root)))
    return Envelope.of(*min(options, key=lambda option: option[0])[1])


def refine(
    envelope: Envelope, samples: np.ndarray, log_target: np.ndarray, rng: np.random.Generator
) -> Envelope:
    """A richer mixture, for a target that one component a mode does not fit.

    Stochastic EM starts from bands of density, which suit heavy tails and funnels, and from cells
    in space, which suit curved ridges. The old envelope and a wider twin stay on as a guard.
    """
    dim = samples.shape[1]
    bands = np.searchsorted(np.quantile(log_target, _BANDS), log_target)
    u = np.arcsinh((samples - np.median(samples, 0)) / spread_of(samples))
    seeds = u[rng.choice(len(u), _CELLS, replace=False)]
    cells = np.argmin(np.sum((u[:, None] - seeds) ** 2, -1), 1) + len(_BANDS) + 1
    labels = np.where(rng.random(len(u)) < 0.5, bands, cells)
    richer = envelope
    for _ in range(5):
        groups = [samples[labels == label] for label in np.unique(labels)]
        groups = [
            g for g in groups if len(np.unique(g[:, 0])) >= 20 + 2 * dim and np.ptp(g, 0).all()
        ]
        if not groups:
            break
        richer = Envelope.join([fit(g) for g in groups], 0.7 * np.log([len(g) for g in groups]))
        log_parts = richer.standardize(samples)[1]  # type: ignore[arg-type]
        labels = np.argmax(log_parts + rng.gumbel(size=log_parts.shape), axis=1)
    log_weights = [richer.log_weights, envelope.log_weights - 2, envelope.log_weights - 2.5]
    parts = [richer, envelope, envelope.widened()]
    # Weightless copies keep the size fixed, so that the sampler compiles once.
    spare = max(len(_BANDS) + 1 + _CELLS - len(richer.log_weights), 0)
    parts.append(trees.index(envelope, np.zeros(spare, int)))
    return Envelope.join(parts, np.concatenate([*log_weights, np.full(spare, -np.inf)]))
