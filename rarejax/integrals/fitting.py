"""Fit an envelope to samples of the target, by maximum likelihood and stochastic EM."""

import itertools

import numpy as np
import scipy.linalg

from ..core import trees
from .envelope import LINEAR, MAX_SCALES, Envelope, Points

_BANDS = (0.015, 0.06, 0.25, 0.75, 0.95)  # Quantiles of the density; closest where tails hide.
_CELLS = 6  # Enough straight pieces to follow a ridge round a bend.
_EM_ROUNDS = 5  # A rough fit will do, since annealing makes up for it.
_PARAMETER_COST = 1.5  # Akaike's penalty of 1, raised because a chain's samples are correlated.
_SIGNIFICANT = 4.0  # Standard errors of a correlation, since there are dim² chances of a false one.
_WEAKEST = 0.1  # A smaller correlation with the log residual changes the scale by under 12 %.
_LESSER_SCALE = 0.2  # Of the best scale coordinate's score. Its own dependents score less.
_STRAIGHT = 1e4  # Spreads in a width. The least bend would take a component out of a thin neck.
_REWEIGHTINGS = 3  # Each one carries the fit further into a funnel's neck.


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
        costs.append(np.log(np.arcsinh((u - shift) / width).std(0) + 1e-300) + slope)
    costs[0] -= 0.005  # Bend only for a gain that is more than noise.
    best = np.argmin(costs, axis=0)
    shift = np.array([grid[choice][0][i] for i, choice in enumerate(best)])
    return middle + shift * spread, np.array([grid[choice][1] for choice in best]) * spread


def _scale_axes(y: Points) -> np.ndarray:
    """Coordinates that predict the size of the others' residuals, by Glejser's test (1969)."""
    u = (y - y.mean(0)) / y.std(0)
    residuals = u @ np.linalg.pinv(u.T @ u, hermitian=True)
    sizes, levels = np.log(np.abs(residuals) + 1e-300), np.tanh(u)
    sizes, levels = ((a - a.mean(0)) / (a.std(0) + 1e-300) for a in (sizes, levels))
    squares = (levels.T @ sizes / len(y)) ** 2 * (1 - np.eye(y.shape[1]))
    scores = np.maximum(squares - max(_SIGNIFICANT**2 / len(y), _WEAKEST**2), 0).sum(1)
    axes = np.argsort(-scores)[: min(MAX_SCALES, y.shape[1] - 1)]
    return axes[scores[axes] > _LESSER_SCALE * scores.max()]


def _heteroscedastic(y: Points, axes: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
    """Regress each coordinate on those before it, with a log scale that is linear in `axes`.

    This is Harvey's multiplicative model (1976), by reweighted least squares. It gives the log
    volume, and the mean, root and coupling of a component.
    """
    (count, dim), scales = y.shape, len(axes)
    order = np.concatenate([axes, np.setdiff1d(np.arange(dim), axes)])
    middle, spread = np.median(y, 0)[order], spread_of(y)[order]
    design = np.column_stack([np.ones(count), (y[:, order] - middle) / spread])
    whitener, coupling = np.zeros((dim, dim + 1)), np.zeros((min(MAX_SCALES, dim), dim))
    for i in range(dim):
        w = design @ whitener[:scales].T
        weights = np.ones(count)
        for remaining in range(0 if i < scales else _REWEIGHTINGS, -1, -1):
            weighted = design[:, : i + 2] * weights[:, None]
            gram = weighted.T @ weighted
            slopes = np.linalg.solve(gram[:-1, :-1] * (1 + 1e-14 * np.eye(i + 1)), gram[:-1, -1])
            residuals = design[:, i + 1] - design[:, : i + 1] @ slopes
            if remaining:
                sizes = np.log(np.abs(residuals) + 1e-300)
                coupling[:scales, i] = w.T @ (sizes - sizes.mean()) / count
                weights = np.exp(-np.clip(w @ coupling[:scales, i], -20, 20))
        deviation = np.sqrt(np.mean((residuals * weights) ** 2)) + 1e-13
        whitener[i, : i + 2] = np.append(-slopes, 1) / deviation
    root = spread[:, None] * scipy.linalg.solve_triangular(whitener[:, 1:], np.eye(dim), lower=True)
    back = np.argsort(order)
    mean = middle - root @ whitener[:, 0]
    return float(np.log(np.diag(root)).sum()), (mean[back], root[back], coupling)


def fit(samples: Points) -> Envelope:
    """One component: bent or straight, and independent, correlated or coupled, by likelihood."""
    count, dim = samples.shape
    middle, spread = np.median(samples, axis=0), spread_of(samples)
    options = []
    for centre, width in ((middle, LINEAR * spread), _warp(samples, middle, spread)):
        y = np.arcsinh((samples - centre) / width)
        slope = np.log(np.hypot(width, samples - centre)).mean(0).sum()
        mean, deviations = y.mean(0), y.std(0)
        # A QR factorization keeps the thin directions that a covariance matrix would round away.
        rows = np.concatenate([(y - mean) / count**0.5, 1e-12 * np.diag(deviations)])
        root, pairs = np.transpose(np.linalg.qr(rows, mode="r")), dim * (dim - 1) / 2
        shapes: list[tuple] = [
            (np.log(deviations).sum(), (mean, np.diag(deviations)), 0),
            (np.log(np.abs(np.diag(root))).sum(), (mean, root), pairs),
        ]
        if len(axes := _scale_axes(y)):
            shapes.append((*_heteroscedastic(y, axes), pairs + len(axes) * dim))
        for log_volume, shape, parameters in shapes:
            cost = log_volume + slope + _PARAMETER_COST * parameters / count
            options.append((cost, (centre, width, *shape)))
    return Envelope.of(*min(options, key=lambda option: option[0])[1])


def fit_funnel(samples: Points, axis: int) -> Envelope:
    """One straight component, in which this coordinate sets the scale of the others."""
    middle, width = np.median(samples, 0), _STRAIGHT * spread_of(samples)
    shape = _heteroscedastic(np.arcsinh((samples - middle) / width), np.array([axis]))[1]
    return Envelope.of(middle, width, *shape)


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
    spread = spread_of(samples)
    u = np.arcsinh((samples - np.median(samples, 0)) / spread)
    seeds = u[rng.choice(len(u), _CELLS, replace=False)]
    cells = np.argmin(np.sum((u[:, None] - seeds) ** 2, -1), 1) + len(_BANDS) + 1
    labels = np.where(rng.random(len(u)) < 0.5, bands, cells)
    richer = envelope
    for _ in range(_EM_ROUNDS):
        groups = [samples[labels == label] for label in np.unique(labels)]
        groups = [
            g
            for g in groups
            if len(np.unique(g[:, 0])) >= 20 + 2 * dim and np.all(g.std(0) > 1e-9 * spread)
        ]
        if not groups:
            break
        richer = Envelope.join([fit(g) for g in groups], 0.7 * np.log([len(g) for g in groups]))
        log_parts = richer.standardize(samples)[1]  # type: ignore[arg-type]
        labels = np.argmax(log_parts + rng.gumbel(size=log_parts.shape), axis=1)
    coarse = trees.index(envelope, envelope.log_weights > -np.inf)
    log_weights = [richer.log_weights, coarse.log_weights - 2, coarse.log_weights - 2.5]
    return Envelope.join([richer, coarse, coarse.widened()], np.concatenate(log_weights)).padded()
