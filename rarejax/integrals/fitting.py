"""Fit an envelope to samples of the target, by maximum likelihood and stochastic EM."""

import itertools

import numpy as np
from jaxtyping import Float

from ..core import trees
from .envelope import LINEAR, Envelope

_BANDS = (0.015, 0.06, 0.25, 0.75, 0.95)  # Quantiles of the density; closest where tails hide.
_CELLS = 6  # Enough straight pieces to follow a ridge round a bend.
_EM_ROUNDS = 5  # A rough fit will do, since annealing makes up for it.
_PARAMETER_COST = 1.5  # Akaike's penalty of 1, raised because a chain's samples are correlated.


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
    grid = [(0 * ones, LINEAR), *itertools.product(shifts, (0.3, 0.7, 1.5, 3))]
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
    for centre, width in ((middle, LINEAR * spread), _warp(samples, middle, spread)):
        y = np.arcsinh((samples - centre) / width)
        covariance = np.atleast_2d(np.cov(y.T))
        variances = np.diag(np.diag(covariance))
        slope = np.log(np.hypot(width, samples - centre)).mean(0).sum()
        for matrix, parameters in ((variances, 0), (covariance, dim * (dim - 1) / 2)):
            root = np.linalg.cholesky(matrix + 1e-13 * variances)
            cost = np.log(np.diag(root)).sum() + slope + _PARAMETER_COST * parameters / count
            options.append((cost, (centre, width, y.mean(0), root)))
    return Envelope.of(*min(options, key=lambda option: option[0])[1])


def refine(
    envelope: Envelope, samples: np.ndarray, log_target: np.ndarray, rng: np.random.Generator
) -> Envelope:
    """A richer mixture, for a target that one component a mode does not fit.

    Stochastic EM (Celeux and Diebolt, 1985) starts from bands of density, which suit heavy tails
    and funnels, and from cells in space, which suit curved ridges. The old envelope and a wider
    twin stay on as defensive components (Hesterberg, 1995).
    """
    dim = samples.shape[1]
    bands = np.searchsorted(np.quantile(log_target, _BANDS), log_target)
    u = np.arcsinh((samples - np.median(samples, 0)) / spread_of(samples))
    seeds = u[rng.choice(len(u), _CELLS, replace=False)]
    cells = np.argmin(np.sum((u[:, None] - seeds) ** 2, -1), 1) + len(_BANDS) + 1
    labels = np.where(rng.random(len(u)) < 0.5, bands, cells)
    richer = envelope
    for _ in range(_EM_ROUNDS):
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
