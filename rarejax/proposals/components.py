"""A mixture while it is being learned on the host, and the cross-entropy step that improves it.

For Gaussians of fixed width that step has a closed form: each mean moves to the weighted mean of
its failures. Thousands of components share a few thousand failures, so every move is shrunk by
its own noise, and components of one group also move together.
"""

import dataclasses
import math

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from ..core.logspace import log_sum
from .bernoulli import BernoulliMixture
from .mixture import ROLES, AbstractMixture, Mixture, Ties, on_device
from .tilted import Cells, TiltedMixture

_TRUST = 100  # Draws from a component at which its own evidence counts as much as its group's.
_FEWEST_FAILURES = 24
_TINY_SHIFT = 0.05
_LOG_BENEFIT_OF_DOUBT = 6  # A far component may only be badly placed, so it gets a trial too.
_ROWS = ("indices", "shifts", "roles", "log_masses", "groups", "tags")


@dataclasses.dataclass(frozen=True)
class Components:
    indices: np.ndarray  # (count, width), padded with `dim`.
    shifts: np.ndarray
    roles: np.ndarray  # In a group, slots of one role move together. -1 is for none.
    log_masses: np.ndarray  # The probability that each one is thought to cover.
    groups: np.ndarray
    tags: np.ndarray  # The caller's own number for each one.
    dim: int
    across: float = 1.0
    threshold: float | None = None  # Set if the event sees only the side of it that each is on.
    orbits: np.ndarray | None = None  # Equal for images under a symmetry. See `with_orbits`.
    # Set by gradient steps. They suit these components only, so joining or refitting drops them.
    log_weights: np.ndarray | None = None
    along: np.ndarray | None = None
    unmoved: int = 0  # So many last coordinates are never shifted.

    @staticmethod
    def at(means: ArrayLike) -> "Components":
        """A unit Gaussian for each row of `means`, weighted as if that were a design point."""
        shifts = np.asarray(means, float)
        if shifts.ndim != 2:
            raise ValueError(f"`means` has shape {shifts.shape}. Give a row for each component.")
        (count, dim), none = shifts.shape, np.zeros(len(shifts), int)
        log_masses = scipy.special.log_ndtr(-np.linalg.norm(shifts, axis=1))
        log_masses = np.maximum(log_masses, log_masses.max(initial=-np.inf) - _LOG_BENEFIT_OF_DOUBT)
        indices, roles = np.tile(np.arange(dim), (count, 1)), np.full(shifts.shape, -1)
        return Components(indices, shifts, roles, log_masses, none, none, dim)

    def __len__(self) -> int:
        return len(self.tags)

    def _rows(self) -> dict[str, np.ndarray]:
        names = (*_ROWS, "orbits", "log_weights", "along")
        return {name: rows for name in names if (rows := getattr(self, name)) is not None}

    def with_orbits(self) -> "Components":
        """Unless they are known, components that start out exactly alike count as one orbit."""
        if self.orbits is not None:
            return self
        columns = np.column_stack([self.shifts, self.roles, self.log_masses, self.groups])
        factors = np.random.default_rng(0).random(columns.shape[1])
        return self.replace(orbits=np.sum(columns * factors, axis=1))

    def unfinished(self) -> "Components":
        """Without the weights and widths that gradient steps set."""
        return self.replace(log_weights=None, along=None)

    def replace(self, **fields: object) -> "Components":
        return dataclasses.replace(self, **fields)  # type: ignore[arg-type]

    def select(self, chosen: np.ndarray) -> "Components":
        return self.replace(**{name: rows[chosen] for name, rows in self._rows().items()})

    def joined(self, other: "Components") -> "Components":
        first, second = self.unfinished(), other.unfinished()
        if first.orbits is not None or second.orbits is not None:
            first, second = first.with_orbits(), second.with_orbits()
        more = second._rows()
        return first.replace(**{k: np.concatenate([v, more[k]]) for k, v in first._rows().items()})

    def heaviest(self, most: int, lose: float = 0.0) -> "Components":
        """At most `most`, heaviest first, less the lightest that together hold the share `lose`."""
        order = np.argsort(-self.log_masses, kind="stable")[:most]
        if len(order) == 0:
            return self
        shares = np.exp(self.log_masses[order] - log_sum(self.log_masses))
        return self.select(order[np.cumsum(shares[::-1])[::-1] >= lose])

    def by_width(self) -> "Components":
        """Sorted so that blocks of narrow components can skip their unused slots."""
        return self.select(np.argsort(np.sum(self.indices < self.dim, axis=1), kind="stable"))

    def mixture(self, capacity: int, exponent: float = 1.0) -> AbstractMixture:
        """Weights go as mass to the `exponent`, unless gradient steps have set them.

        With no components it is the noise's own law.
        """
        spare = [(0, capacity - len(self)), (0, 0)]
        log_weights = exponent * self.log_masses if self.log_weights is None else self.log_weights
        log_weights = np.pad(log_weights, spare[0], constant_values=-np.inf)
        log_weights[0] = log_weights[0] if len(self) else 0
        mixture = Mixture(
            self.dim,
            np.pad(self.indices, spare, constant_values=self.dim),
            np.pad(self.shifts, spare),
            log_weights - log_weights.max(),
            along=1.0 if self.along is None else np.pad(self.along, spare[0], constant_values=1),
            across=self.across,
            ties=self._ties(capacity),
        )
        return self._proposal(mixture)

    def _ties(self, capacity: int) -> Ties:
        groups, orbits = (
            np.unique(np.asarray(names), return_inverse=True)[1]
            for names in (self.groups, self.with_orbits().orbits)
        )
        masses = np.bincount(groups, np.exp(self.log_masses - self.log_masses.max(initial=-1e30)))
        classes, spare = np.argsort(np.argsort(-masses))[groups], (0, capacity - len(self))
        roles = np.pad(self.roles.astype(np.int8), (spare, (0, 0)), constant_values=-1)
        ranks, numbers = (np.pad(x.astype(np.int32), spare) for x in (classes, orbits))
        return Ties(on_device(ranks), on_device(numbers), on_device(roles))

    @property
    def is_gaussian(self) -> bool:
        """Whether the weights are a Gaussian mixture's, so that widths can be tuned too."""
        return self.threshold is None

    def _proposal(self, mixture: Mixture) -> AbstractMixture:
        if self.threshold is None:
            return mixture
        return BernoulliMixture(mixture, on_device(float(self.threshold)))


@dataclasses.dataclass(frozen=True)
class TiltedComponents(Components):
    """Each shift is the mean that an exponential tilt gives its coordinate, learned alike."""

    cells: tuple = ()  # The fields of `Cells`.

    @property
    def is_gaussian(self) -> bool:
        return False

    def _proposal(self, mixture: Mixture) -> AbstractMixture:
        return TiltedMixture(mixture, Cells(*self.cells))


@dataclasses.dataclass(frozen=True)
class Failures:
    """The draws from a mixture that failed."""

    points: np.ndarray
    labels: np.ndarray  # The component that each came from.
    log_weights: np.ndarray
    drawn: np.ndarray  # All draws from each component, failed or not.

    def select(self, chosen: np.ndarray) -> "Failures":
        """Those of a smaller event, among the same draws."""
        rows = self.points[chosen], self.labels[chosen], self.log_weights[chosen]
        return Failures(*rows, self.drawn)

    @property
    def log_terms(self) -> np.ndarray:
        """Each one's part of the probability, truncated so that no single draw decides it."""
        total, terms = max(self.drawn.sum(), 1), self.log_weights
        for _ in range(3):
            terms = np.minimum(terms, log_sum(terms) - 0.5 * math.log(min(total, 100)))
        return (terms if len(terms) > 30 else self.log_weights) - math.log(total)


def _clipped(log_weights: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Weights that sum to 1 for each owner, after levelling its square-root-many largest."""
    order = np.lexsort((-log_weights, owners))
    counts = np.bincount(owners)
    starts = np.cumsum(counts) - counts
    limits = log_weights[
        order[np.minimum(starts + np.sqrt(counts) - 1, len(order) - 1).astype(int)]
    ]
    weights = np.exp(np.minimum(log_weights - limits[owners], 0))
    return weights / np.bincount(owners, weights)[owners]


def _shrunk(move: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    return move * np.maximum(1 - variance / np.maximum(move**2, 1e-30), 0)


def move_roles(
    parts: Components, failures: Failures, groups: np.ndarray | None = None
) -> Components:
    """Move the slots of each role together, in each group or else in all at once."""
    labels, groups = failures.labels, np.zeros(len(parts), int) if groups is None else groups
    if len(labels) == 0:
        return parts
    weights = _clipped(failures.log_weights, groups[labels])[:, None]
    seen = np.take_along_axis(failures.points, np.minimum(parts.indices[labels], parts.dim - 1), 1)
    residuals, shifts, size = seen - parts.shifts[labels], parts.shifts, groups.max() + 1
    for role in range(ROLES):
        slots = weights * (parts.roles[labels] == role)
        total, moved, noise = (
            np.bincount(groups[labels], terms.sum(axis=1), size)
            for terms in (slots, slots * residuals, slots**2)
        )
        total = np.maximum(total, 1e-30)
        move = _shrunk(moved / total, 2 * noise / total**2)
        shifts = shifts + move[groups, None] * (parts.roles == role)
    return parts.replace(shifts=shifts)


def _move_each(parts: Components, failures: Failures) -> Components:
    indices, shifts, roles = parts.indices.copy(), parts.shifts.copy(), parts.roles.copy()
    weights, dim = _clipped(failures.log_weights, failures.labels), parts.dim
    order, counts = np.argsort(failures.labels), np.bincount(failures.labels)
    ends = np.cumsum(counts)
    for i in np.flatnonzero(counts >= _FEWEST_FAILURES):
        own = order[ends[i] - counts[i] : ends[i]]
        variance = np.sum(weights[own] ** 2)
        mean, old_roles = np.zeros(dim + 1), np.full(dim + 1, -1)
        mean[indices[i]], old_roles[indices[i]] = shifts[i], roles[i]
        move = weights[own].astype(np.float32) @ failures.points[own] - mean[:dim]
        move[dim - parts.unmoved :] = 0
        clear = move**2 > variance * max(2 * math.log(dim), 4)
        # James and Stein's shrinkage, apart for the coordinates in use and the others.
        for some in (~clear & (mean[:dim] != 0), ~clear & (mean[:dim] == 0)):
            noise = variance * (some.sum() + math.sqrt(2 * some.sum()))
            move[some] *= max(1 - noise / max(np.sum(move[some] ** 2), 1e-30), 0)
        mean[:dim] += move
        kept = np.argsort(-np.abs(mean[:dim]))[: indices.shape[1]]
        # In a sparse mixture a tiny shift saves less than its slot costs.
        used = np.abs(mean[kept]) > (_TINY_SHIFT if len(kept) < dim else 0)
        indices[i], shifts[i] = np.where(used, kept, dim), mean[kept] * used
        roles[i] = np.where(used, old_roles[kept], -1)
    return parts.replace(indices=indices, shifts=shifts, roles=roles)


def _across(parts: Components, failures: Failures) -> float:
    # In a few dimensions narrowing gains little and hides curved edges.
    if parts.dim < 16 or not parts.is_gaussian:
        return 1.0
    weights = _clipped(failures.log_weights, np.zeros_like(failures.labels))
    shifts, slots = parts.shifts[failures.labels], parts.indices[failures.labels]
    seen = np.take_along_axis(failures.points, np.minimum(slots, parts.dim - 1), 1)
    along = np.sum(seen * shifts, axis=1) ** 2 / np.maximum(np.sum(shifts**2, axis=1), 1e-30)
    squares = np.einsum("ij,ij->i", failures.points, failures.points) - along
    excess = weights @ squares / (parts.dim - 1) - parts.across**2
    move = _shrunk(excess, 4 * np.sum(weights**2) / parts.dim)
    return float(np.sqrt(np.clip(parts.across**2 + move, 0.7, 2.0)))


def _masses(parts: Components, failures: Failures, groups: np.ndarray) -> np.ndarray:
    terms = failures.log_terms
    log_total = log_sum(terms)
    seen = np.bincount(failures.labels, np.exp(terms - log_total), len(parts))
    prior = np.maximum(np.exp(parts.log_masses - log_sum(parts.log_masses)), 1e-100)
    drawn, group_seen, group_prior = (np.bincount(groups, x) for x in (failures.drawn, seen, prior))
    trust = drawn / (drawn + _TRUST)
    prior *= (trust * group_seen / group_prior + 1 - trust)[groups]
    trust = failures.drawn / (failures.drawn + _TRUST)
    return np.log(trust * seen + (1 - trust) * prior) + log_total


def refit(parts: Components, failures: Failures) -> Components:
    """One cross-entropy step. With no failures at all, the components move outwards."""
    parts = parts.with_orbits().unfinished()
    if len(failures.labels) == 0:
        return parts.replace(shifts=1.15 * parts.shifts)
    groups = np.unique(parts.groups, return_inverse=True)[1]
    if np.any(parts.roles >= 0):
        parts = move_roles(move_roles(parts, failures), failures, groups)
    parts = _move_each(parts, failures)
    return parts.replace(
        across=_across(parts, failures), log_masses=_masses(parts, failures, groups)
    )
