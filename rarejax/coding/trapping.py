"""Small sets of bits with few unsatisfied checks, found on the Tanner graph alone."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ..proposals.mixture import padded_rows
from .code import Code
from .patterns import incidence, odd_checks

_CHILDREN = 2_500_000  # Looked at for each size.
_KEPT = 8000  # Of each size.
_COPYING_WORK = 2e8
_MAX_COPIED_BITS = 12_000  # Copying holds an n by n table.


class Orbits:
    """Numbers that tell sets of bits apart, or only their orbits under a symmetry."""

    def __init__(self, image: np.ndarray):
        n = len(image)
        self.powers = [np.arange(n + 1, dtype=np.int32)]  # Bit `n`, the padding, stays put.
        while (power := np.append(image, n)[self.powers[-1]])[0] != 0:
            self.powers.append(power.astype(np.int32))
        self.labels = np.random.default_rng(0).integers(2**64, size=n + 1, dtype=np.uint64)
        self.labels[n] = 0

    def of_sets(self, sets: np.ndarray) -> np.ndarray:
        return self.labels[sets].sum(axis=1)

    def of_orbits(self, sets: np.ndarray) -> np.ndarray:
        return np.min([self.labels[power][sets].sum(axis=1) for power in self.powers], axis=0)

    def roots(self, code: Code) -> np.ndarray:
        """One bit of each orbit that is not shortened, as sets."""
        first = np.unique(np.min(self.powers, axis=0)[:-1])
        return np.setdiff1d(first, code.shortened).astype(np.int32)[:, None]

    def expanded(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each distinct image of the sets: the power that makes it, and the set's row."""
        names = np.array([self.labels[power][sets].sum(axis=1) for power in self.powers])
        return np.unravel_index(np.unique(names, return_index=True)[1], names.shape)  # type: ignore[return-value]


def odd_neighbours(code: Code, sets: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """How many of each set's unsatisfied checks each bit is in, and how many such checks it has.

    The counts of the set's own bits are negated, less one, so that they are never zero.
    """
    odd, own = odd_checks(code, sets), incidence(sets, code.n)
    counts = odd @ code.matrix
    return counts - 2 * counts.multiply(own) - own, np.diff(odd.indptr)


def stable_sets(
    rng: np.random.Generator, code: Code, orbits: Orbits, largest: int
) -> Iterator[np.ndarray]:
    """Sets of each size from 1 up, one of each orbit, with the fewest unsatisfied checks.

    A beam search: each set grows by a bit of one of its unsatisfied checks, and the sets that then
    have fewest survive. From size 3 on, a set is given only if none of its bits has more
    unsatisfied checks than satisfied ones, since the decoder would mend that bit at once.
    """
    degrees = np.bincount(code.matrix.indices, minlength=code.n)
    barred, sets = np.isin(np.arange(code.n), code.shortened), orbits.roots(code)
    row_degree = code.edges / code.m
    for size in range(1, largest + 1):
        counts, unsatisfied = odd_neighbours(code, sets)
        rows, bits = np.repeat(np.arange(len(sets)), np.diff(counts.indptr)), counts.indices
        restless = (counts.data < 0) & (2 * (-1 - counts.data) > degrees[bits]) & (size > 2)
        stable = np.flatnonzero(np.bincount(rows[restless], minlength=len(sets)) == 0)[: 4 * _KEPT]
        distinct = np.sort(np.unique(orbits.of_orbits(sets[stable]), return_index=True)[1])
        yield sets[stable[distinct[:_KEPT]]]

        outside = (counts.data > 0) & ~barred[bits]
        if size == largest or not outside.any():
            return
        rows, bits = rows[outside], bits[outside]
        after = unsatisfied[rows] + degrees[bits] - 2 * counts.data[outside]
        ranks = after.astype(np.float32) + rng.random(len(rows), np.float32)
        children = _CHILDREN / min(len(orbits.powers), 2)
        beam = int(min(children / (row_degree * max(np.mean(unsatisfied), 5)), 20 * code.n + 8000))
        best = np.argpartition(ranks, min(3 * beam, len(ranks) - 1))[: 3 * beam]
        best = best[np.argsort(ranks[best])]
        names = orbits.of_sets(sets)[rows[best]] + orbits.labels[bits[best]]
        best = best[np.sort(np.unique(names, return_index=True)[1])[:beam]]
        sets = np.column_stack([sets[rows[best]], bits[best]])


def _growth_order(
    rng: np.random.Generator, linked: np.ndarray, fan: float, n: int
) -> tuple[list[int], float]:
    """The order of a template's bits that leaves fewest partial copies, and their number."""
    best: tuple[list[int], float] = ([], np.inf)
    for _ in range(300):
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


def copies_of(
    rng: np.random.Generator, code: Code, orbits: Orbits, template: np.ndarray
) -> np.ndarray:
    """Sets whose bits share checks just as those of `template` do.

    A structured code has many copies of each trapping set, and a beam loses most of a large one's.
    All are found unless that would take too long; then those through a random share of the bits.
    """
    none = np.zeros((0, len(template)), np.int32)
    if code.n > _MAX_COPIED_BITS:
        return none
    sharing = (code.matrix.T.astype(bool) @ code.matrix.astype(bool)).tocsr()
    linked, neighbours = (
        sharing.toarray(),
        padded_rows(np.split(sharing.indices, sharing.indptr[1:-1]), code.n),
    )
    linked = np.pad(linked, (0, 1))
    order, work = _growth_order(
        rng, linked[np.ix_(template, template)], sharing.nnz / code.n, code.n
    )
    if not order or work > _COPYING_WORK:
        return none
    template = template[order]
    degrees = np.append(np.bincount(code.matrix.indices, minlength=code.n), -1)
    roots = np.unique(np.min(orbits.powers, axis=0)[degrees == degrees[template[0]]])
    roots, found, spent = rng.permutation(roots), [none], 0
    for some in np.array_split(roots, min(int(len(roots) * work / 2e6) + 1, len(roots))):
        if spent > _COPYING_WORK:
            break
        sets = some[:, None].astype(np.int32)
        for i, bit in enumerate(template[1:], 1):
            wanted = linked[bit, template[:i]]
            anchor = np.flatnonzero(wanted)[-1]
            options = neighbours[sets[: 10**7 // neighbours.shape[1], anchor]]
            spent += options.size
            fits = degrees[options] == degrees[bit]
            for j in np.flatnonzero(wanted)[:-1]:
                fits &= linked[sets[: len(fits), j, None], options]
            rows, bits = np.nonzero(fits)[0], options[fits]
            sets = sets[rows]
            right = np.all(
                (linked[sets, bits[:, None]] == wanted) & (sets != bits[:, None]), axis=1
            )
            sets = np.column_stack([sets[right], bits[right]])
        found.append(sets[np.unique(orbits.of_sets(sets), return_index=True)[1]])
    sets = np.concatenate(found)
    return sets[np.diff(odd_checks(code, sets).indptr) == odd_checks(code, template[None]).nnz]
