"""Trapping sets and codewords that run along chains of degree-2 bits, or end in degree-1 bits.

In a repeat-accumulate or raptor-like code such bits are most of a set, and a beam that adds one bit
at a time drowns in the ways to place them. Here the beam adds only the other bits, its *pillars*.
Each odd check of the pillars is then left unsatisfied, closed by its degree-1 bit, or joined to
another along the chain between them, whichever is cheapest.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ...proposals.mixture import padded_rows
from ..codes.code import Code
from ..codes.orbits import Orbits, Sets
from .settings import GRAPH

_FAR = 2**20  # Between two chains, and beyond any cost.


def has_long_chains(code: Code) -> bool:
    degrees = np.bincount(code.matrix.indices, minlength=code.n)
    chained = np.sum((degrees == 1) | (degrees == 2)) >= GRAPH.least_chained * code.m
    return bool(chained and degrees.max() > 2)


class Chains:
    """The checks laid out on a line, so that those which share a degree-2 bit are neighbours."""

    def __init__(self, code: Code):
        self.code, columns = code, code.matrix.T.tocsr()
        degrees = np.diff(columns.indptr)
        degrees[code.shortened] = 0
        self.sent = np.append(~np.isin(np.arange(code.n), code.punctured), False) * 1.0
        links = {
            int(bit): columns.indices[columns.indptr[bit] :][:2].tolist()
            for bit in np.flatnonzero(degrees == 2)
        }
        self.checks, self.links = _paths(code.m, links, code.n)
        self.spot = np.argsort(self.checks)
        steps = np.where(self.links < code.n, self.sent[self.links], _FAR)
        self.lengths = np.concatenate([[0], np.cumsum(steps), [np.inf]])  # Bits from the start.
        self.pendants = np.full(code.m + 1, code.n, np.int32)
        lone = np.flatnonzero(degrees == 1)
        self.pendants[self.spot[columns.indices[columns.indptr[lone]]]] = lone
        self.pendants[:-1] = np.where(self.sent[self.pendants[:-1]] > 0, self.pendants[:-1], code.n)
        self.is_pillar = np.append(degrees > 1, False)
        self.is_pillar[self.links] = False
        lists = np.split(self.spot[columns.indices], columns.indptr[1:-1])
        self.spots = padded_rows([*lists, []], code.m)  # Of each bit's checks.
        rows = code.matrix[self.checks].multiply(self.is_pillar[:-1]).tocsr()
        rows.eliminate_zeros()
        self.pillars = rows

    def odd_spots(self, sets: Sets) -> Int[np.ndarray, "sets spots"]:
        """The spots of the checks that each set meets an odd number of times, padded with m."""
        spots, m = np.sort(self.spots[sets].reshape(len(sets), -1), axis=1), self.code.m
        spots = np.asfortranarray(spots[:, : np.sum(spots < m, axis=1).max(initial=1)])
        for i in range(1, spots.shape[1]):
            even = spots[:, i] == spots[:, i - 1]
            spots[even, i - 1 : i + 1] = m
        spots = np.sort(np.ascontiguousarray(spots), axis=1)
        return spots[:, : np.sum(spots < m, axis=1).max(initial=1)]

    def closing(
        self, spots: np.ndarray, penalty: float
    ) -> tuple[Float[np.ndarray, " sets"], np.ndarray]:
        """The least cost in bits of each row of odd checks, and which join the one before.

        An unsatisfied check costs `penalty`. On a line, only neighbours are worth joining.
        """
        real = self.code.m > spots.T
        alone = np.where(self.pendants[spots.T] < self.code.n, 1.0, penalty) * real
        at = self.lengths[np.minimum(spots.T, self.code.m - 1)]
        joined = np.zeros(real.shape, bool)
        before, cost = np.zeros(len(spots)), alone[0]
        for i in range(1, len(real)):
            by_chain = np.where(real[i], before + at[i] - at[i - 1], np.inf)
            joined[i] = by_chain <= cost + alone[i]
            before, cost = cost, np.minimum(by_chain, cost + alone[i])
        for i in range(len(real) - 1, 0, -1):
            joined[i - 1] &= ~joined[i]
        return cost, joined.T

    def completed(self, sets: Sets, penalty: float, width: int) -> Sets:
        """The pillars with their chains and degree-1 bits. Sets over `width` are left out."""
        spots, n = self.odd_spots(sets), self.code.n
        joined = self.closing(spots, penalty)[1]
        paired = joined | np.roll(joined, -1, axis=1)
        rows, ends = np.nonzero(joined)
        first, counts = spots[rows, ends - 1], spots[rows, ends] - spots[rows, ends - 1]
        along = np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts)
        own = np.hstack([sets, np.where(paired, n, self.pendants[spots])])
        owners = np.concatenate([np.nonzero(own < n)[0], np.repeat(rows, counts)])
        bits = np.concatenate([own[own < n], self.links[along]])[np.argsort(owners, kind="stable")]
        sizes = np.bincount(owners, minlength=len(sets))
        whole = np.full((int(np.sum(sizes <= width)), width), n, np.int32)
        fits = sizes <= width
        whole[np.arange(width) < sizes[fits, None]] = bits[np.repeat(fits, sizes)]
        return whole

    def children(self, sets: Sets, penalty: float) -> Iterator[Sets]:
        """Each set with one more pillar, at or a few links from one of its unsatisfied checks."""
        spots, m = self.odd_spots(sets), self.code.m
        joined = self.closing(spots, penalty)[1]
        loose = (spots < m) & ~(joined | np.roll(joined, -1, axis=1))
        loose &= self.pendants[spots] == self.code.n
        # A codeword has no such check, and grows at none. Others must mend one, so two will do.
        loose &= np.cumsum(loose, axis=1) <= GRAPH.growing_checks
        rows, starts = np.nonzero(loose)[0], spots[loose]
        for step in range(-GRAPH.longest_link, GRAPH.longest_link + 1):
            ends = np.clip(starts + step, 0, m - 1)
            linked = np.abs(self.lengths[ends] - self.lengths[starts]) < _FAR
            linked &= ends == starts + step
            which, bits = self.pillars[ends[linked]].nonzero()
            parents = sets[rows[linked][which]]
            yield np.column_stack([parents, bits])[np.all(parents != bits[:, None], axis=1)]


def _paths(m: int, links: dict[int, list[int]], none: int) -> tuple[np.ndarray, np.ndarray]:
    """The checks in an order that follows links, and the bit between each and the next."""
    around: list[list[tuple[int, int]]] = [[] for _ in range(m)]
    for bit, (first, second) in links.items():
        around[first].append((second, bit))
        around[second].append((first, bit))
    seen, checks, between = np.zeros(m, bool), [], []
    for start in sorted(range(m), key=lambda check: len(around[check])):  # Ends of chains first.
        step = None if seen[start] else (start, none)
        while step is not None:
            seen[step[0]] = True
            checks.append(step[0])
            between.append(step[1])
            step = next((option for option in around[step[0]] if not seen[option[0]]), None)
    return np.array(checks), np.array(between[1:], np.int32)


def chained_sets(
    rng: np.random.Generator, chains: Chains, orbits: Orbits, width: int
) -> Iterator[Sets]:
    """The cheapest sets with 1, 2, ... pillars, one of each orbit, by beam search."""
    code, penalty = chains.code, GRAPH.chain_penalty
    sets = orbits.roots(code)
    sets = sets[chains.is_pillar[sets[:, 0]]]
    fan = GRAPH.growing_checks * max(chains.pillars.nnz / code.m, 1) * (1 + 2 * GRAPH.longest_link)
    beam = int(min(GRAPH.chained_children / fan, GRAPH.beam_per_bit * code.n / orbits.order))

    def cheapest(sets: Sets, count: int) -> Sets:
        costs = chains.closing(chains.odd_spots(sets), penalty)[0] + chains.sent[sets].sum(axis=1)
        best = np.argsort(costs + rng.random(len(sets)) / 2)[: 4 * count]
        first = np.unique(orbits.of_orbits(sets[best]), return_index=True)[1]
        return sets[best[np.sort(first)[:count]]]

    for _ in range(GRAPH.most_pillars):
        if len(sets) == 0:
            return
        sets = cheapest(sets, max(beam, GRAPH.chained_kept))
        for closing in (penalty, 2 * penalty):  # Longer chains lead towards codewords.
            yield chains.completed(sets[: GRAPH.chained_kept], closing, width)
        families = [
            cheapest(some, beam) for some in chains.children(sets[:beam], penalty) if len(some)
        ]
        sets = np.concatenate(families) if families else sets[:0]
