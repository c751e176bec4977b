"""Sets of bits that may trap a decoder, as rows of bit numbers padded with n."""

import dataclasses

import numpy as np
from jaxtyping import Array, Key

from ...core.keys import host_generator
from ...proposals.mixture import padded_rows
from ...runner.encoding import storable
from ..codes.code import Code
from ..codes.codewords import low_weight_codewords
from ..codes.orbits import Orbits
from ..codes.patterns import Pattern, odd_checks
from ..codes.symmetry import cyclic_symmetry, near_symmetry
from ..problem import Problem
from .absorbing_sets import absorbing_sets
from .chains import Chains, chained_sets, has_long_chains
from .settings import GRAPH
from .stopping_sets import stopping_sets


def _keeps(problem: Problem, image: np.ndarray) -> bool:
    """Whether failure is known to be as likely after an automorphism of the graph."""
    event = problem.event
    counted = event.of_counted(np.arange(len(image)))
    alike = np.isin(image[counted], counted).all() and event.channel.commutes_with(image)
    alike = alike and event.message_errors is None  # A polar code counts errors on its message.
    return bool(alike) and event.decoder.commutes_with(problem.code, image)


class Candidates:
    """The user's sets, light codewords and sets with few unsatisfied checks. No decoder is run.

    Only one of each orbit of the code's cyclic symmetry is kept, where the decoder has it too or
    the code is long. A wrong symmetry costs variance, but adds no bias.
    """

    def __init__(self, key: Key[Array, ""], problem: Problem, given: list[list[int]], look: bool):
        code, decoder = problem.code, problem.event.decoder
        self.code, self.look = code, look
        self.complete = True  # False if stopping sets that matter were still turning up.
        same, long = np.arange(code.n), code.n > GRAPH.long_code
        images = [cyclic_symmetry(code) if look else same]
        images += [near_symmetry(code)] if look and long else []
        self.graph_orbits = max(map(Orbits, images), key=lambda orbits: orbits.order)
        self.orbits = self.graph_orbits if long or _keeps(problem, images[0]) else Orbits(same)
        exact, words = decoder.traits().errs_to_codewords, []
        if look and (not long or code.factors):
            words = low_weight_codewords(
                key, code, rounds=GRAPH.codeword_rounds[exact], limit=GRAPH.codewords[exact]
            )
        lone = np.mean(np.bincount(code.matrix.indices) == 1)
        width = GRAPH.long_width if long or lone > GRAPH.least_lone else GRAPH.width
        self.width = min(max([width, *map(len, given), *map(len, words[:1])]), code.n)
        self.given = self.distinct(padded_rows(given, code.n, self.width))
        self.stopping = self.given[:0]
        pools = [padded_rows([w for w in words if len(w) <= self.width], code.n, self.width)]
        if look and not exact:
            rng = host_generator(key)
            largest = min(GRAPH.largest_grown, code.n // 3 + 1)
            pools += map(self.widened, absorbing_sets(rng, code, self.orbits, largest))
            if has_long_chains(code):
                pools += chained_sets(rng, Chains(code), self.orbits, self.width)
            if problem.event.channel.erases(code.n):
                self.stopping = self._stopping_sets(rng)
        self.sets = self.distinct(np.concatenate(pools))

    def _stopping_sets(self, rng: np.random.Generator) -> np.ndarray:
        """Searches again until that adds few sets of the least size."""
        n, found, largest = self.code.n, self.given[:0], min(self.width, GRAPH.largest_stopping)
        for _ in range(GRAPH.stopping_searches):
            sets = stopping_sets(rng, self.code, self.orbits, largest)
            known = self.orbits.of_orbits(found)
            new = self.distinct(np.concatenate([found[:0], *map(self.widened, sets)]), known)
            found = np.concatenate([found, new])
            least = np.sum(found < n, axis=1).min(initial=n)
            added, total = (np.sum(np.sum(some < n, axis=1) == least) for some in (new, found))
            self.complete = bool(added < GRAPH.stopping_gain * total)
            if self.complete or not sets:
                break
        return found

    def widened(self, sets: np.ndarray) -> np.ndarray:
        return np.pad(sets, ((0, 0), (0, self.width - sets.shape[1])), constant_values=self.code.n)

    def distinct(self, sets: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """The first set of each orbit, leaving out the orbits with these names."""
        names, first = np.unique(self.orbits.of_orbits(sets), return_index=True)
        return sets[np.sort(first if known is None else first[~np.isin(names, known)])]

    def classes(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """a, b, and a number for each combination of them with the sum of the bits' degrees."""
        a, b = np.sum(sets < self.code.n, axis=1), np.diff(odd_checks(self.code, sets).indptr)
        edges = np.bincount(self.code.matrix.indices, minlength=self.code.n + 1)[sets].sum(axis=1)
        return a, b, np.unique((a * 2**20 + b) * 2**20 + edges, return_inverse=True)[1]

    def sizes(self, sets: np.ndarray) -> np.ndarray:
        """How many bits of each set are sent."""
        return np.count_nonzero(self.directions(sets), axis=1)

    def directions(self, sets: np.ndarray) -> np.ndarray:
        """Unit vectors of noise that harm those bits of each set that are sent."""
        sent = np.arange(self.code.n + 1) < self.code.n
        sent[self.code.punctured] = sent[self.code.shortened] = False
        return -1.0 * sent[sets] / np.sqrt(np.maximum(sent[sets].sum(axis=1, keepdims=True), 1))


@storable("Catalogue", ("sets", "distances", "complete"))
@dataclasses.dataclass(frozen=True)
class Catalogue:
    """The sets that made the decoder fail, and how far the noise had to go along each."""

    sets: np.ndarray
    distances: np.ndarray
    complete: bool = True  # False if the search is known to have left out sets that matter.

    def patterns(self, code: Code, tags: np.ndarray, shares: np.ndarray) -> list[Pattern]:
        """All of them, largest share first, given the shares of the rows numbered `tags`."""
        names, first, which = np.unique(Orbits(np.arange(code.n)).of_sets(self.sets), True, True)
        sets, totals = self.sets[first], np.bincount(which[tags], shares, len(names))
        columns = np.diff(odd_checks(code, sets).indptr), self.distances[first], totals
        sizes = np.sum(sets < code.n, axis=1)
        rows = zip(*(column.tolist() for column in (np.sort(sets), sizes, *columns)), strict=True)
        found = [Pattern(tuple(bits[:size]), *facts) for bits, size, *facts in rows]
        return sorted(found, key=lambda pattern: (-(pattern.share or 0), pattern.distance))
