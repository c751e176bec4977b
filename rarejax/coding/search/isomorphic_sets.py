"""All the copies of a set of bits in a Tanner graph.

A structured code has many copies of each trapping set, and a beam loses most of a large one's.
"""

import itertools

import numpy as np

from ...proposals.mixture import padded_rows
from ..codes.code import Code
from ..codes.gf2 import row_lists
from ..codes.orbits import Orbits
from ..codes.patterns import incidence, odd_checks

MOST_COPIES = 16_384  # No mixture holds more.
_WORK = 8e8  # Bits looked at.
_AT_ONCE = 2e6
_WORK_OF_A_TRY = 1e5  # Choosing one more order takes as long as looking at this many bits.
_MAX_BITS = 12_000  # The search holds an n by n table.
_MAX_SYMMETRIES = 20_000


def _growth_order(
    rng: np.random.Generator, linked: np.ndarray, fan: float, n: int
) -> tuple[list[int], float]:
    """The order of a template's bits that leaves fewest partial copies, and their number."""
    best: tuple[list[int], float] = ([], np.inf)
    for tries in range(300):
        if best[1] < tries * _WORK_OF_A_TRY:
            break
        order, copies, work = [int(rng.integers(len(linked)))], 1.0, 0.0
        while len(order) < len(linked):
            ties = linked[order].sum(axis=0).astype(float)
            ties[order] = 0
            if not ties.any():
                return best
            onward = 0.4 * linked[order[-1]] + rng.random(len(ties)) / 2  # Paths close cycles.
            order.append(int(np.argmax((ties + onward) * (ties > 0))))
            work += copies * fan
            copies *= fan * (fan / n) ** (ties[order[-1]] - 1)
        best = min(best, (order, work), key=lambda option: option[1])
    return best


def _symmetries(linked: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The permutations of a template that keep its links; only the identity if they are many."""
    size, maps = len(linked), np.zeros((1, 0), int)
    for i in range(size):
        fits = np.all(linked[maps] == linked[i, :i, None], axis=1) & (degrees == degrees[i])
        np.put_along_axis(fits, maps, False, axis=1)
        rows, images = np.nonzero(fits)
        if len(rows) > _MAX_SYMMETRIES:
            return np.arange(size)[None]
        maps = np.column_stack([maps[rows], images])
    return maps


def _precedence(symmetries: np.ndarray) -> np.ndarray:
    """Where place i may be made to hold a lower bit than place j, so that a copy is met once."""
    before = np.zeros((symmetries.shape[1],) * 2, bool)
    for i in range(len(before)):
        before[i, symmetries[:, i]] = True
        symmetries = symmetries[symmetries[:, i] == i]
    return before


class _Matcher:
    """Extends partial copies of a template, whose bits are in the order of growth."""

    def __init__(self, code: Code, orbits: Orbits, shared: np.ndarray, template: np.ndarray):
        self.shared, self.wanted = shared, shared[np.ix_(template, template)]
        self.neighbours = padded_rows([np.flatnonzero(row) for row in shared[:-1]], code.n)
        self.degrees = np.append(np.bincount(code.matrix.indices, minlength=code.n), -1)
        self.own_degrees, self.least = self.degrees[template], orbits.least
        # Links tell the whole structure only if each check makes at most one of them.
        plain = (incidence(template[None], code.n) @ code.matrix.T).max() <= 2
        same = np.arange(len(template))[None]
        self.before = _precedence(_symmetries(self.wanted > 0, self.own_degrees) if plain else same)
        self.spent = self.found = 0

    def completed(self, sets: np.ndarray) -> np.ndarray:
        size = len(self.wanted)
        if sets.shape[1] == size:
            self.found += len(sets)
            return sets
        found, step = [np.zeros((0, size), np.int32)], int(_AT_ONCE / self.neighbours.shape[1])
        for start in range(0, len(sets), step):
            if self.spent < _WORK and self.found < 4 * MOST_COPIES:
                found.append(self.completed(self._extended(sets[start : start + step])))
        return np.concatenate(found)

    def _extended(self, sets: np.ndarray) -> np.ndarray:
        i = sets.shape[1]
        wanted = self.wanted[i, :i]
        *ties, anchor = np.flatnonzero(wanted)
        options = self.neighbours[sets[:, anchor]]
        self.spent += options.size
        fits = self.shared[sets[:, ties[0], None], options] > 0 if ties else options >= 0
        rows, bits = np.nonzero(fits)[0], options[fits]
        for j in sorted(range(i), key=lambda j: not wanted[j]):
            earlier = sets[rows, j]
            right = ((self.shared[earlier, bits] > 0) == (wanted[j] > 0)) & (earlier != bits)
            if self.before[j, i]:  # The first bit stands for its orbit.
                right &= earlier < bits if j else earlier <= self.least[bits]
            rows, bits = rows[right], bits[right]
        right = self.degrees[bits] == self.own_degrees[i]
        for j, k in itertools.combinations(np.flatnonzero(wanted).tolist(), 2):
            same = self.shared[sets[rows, j], bits] == self.shared[sets[rows, k], bits]
            right &= same == (wanted[j] == wanted[k])
        return np.column_stack([sets[rows[right]], bits[right]])


def _shared_checks(code: Code) -> np.ndarray:
    """For two bits, one more than the number of a check that holds both, or 0."""
    shared = np.zeros((code.n + 1, code.n + 1), np.min_scalar_type(code.m))
    for number, bits in enumerate(row_lists(code.matrix), 1):
        shared[np.ix_(bits, bits)] = number
    np.fill_diagonal(shared, 0)
    return shared


def copies_of(
    rng: np.random.Generator, code: Code, orbits: Orbits, template: np.ndarray
) -> np.ndarray:
    """Sets whose bits share checks just as those of `template` do, at least one of each orbit.

    If they are too many or too hard to find, it gives those that begin at some of the bits.
    """
    none = np.zeros((0, len(template)), np.int32)
    if code.n > _MAX_BITS:
        return none
    shared = _shared_checks(code)
    fan = np.count_nonzero(shared) / code.n
    order, work = _growth_order(rng, shared[np.ix_(template, template)] > 0, fan, code.n)
    if not order or work > _WORK:
        return none
    matcher, roots = _Matcher(code, orbits, shared, template[order]), orbits.roots(code)
    roots = rng.permutation(roots[matcher.degrees[roots[:, 0]] == matcher.own_degrees[0]])
    sets = np.concatenate([none, matcher.completed(roots)])
    sets = sets[np.unique(orbits.of_sets(sets), return_index=True)[1]]
    return sets[np.diff(odd_checks(code, sets).indptr) == odd_checks(code, template[None]).nnz]
