"""Candidate sets measured by the decoder (Cole et al., 2006), as components of a mixture."""

import math

import numpy as np
import scipy.special

from ...core.logspace import log_sum
from ...proposals.components import Components, TiltedComponents
from ...runner.encoding import storable
from .absorbing_sets import odd_neighbours
from .candidates import Candidates, Catalogue
from .distance import COARSE, FINE, Prober, small_sets, trial_cost
from .instantons import instantons
from .isomorphic_sets import MOST_COPIES, copies_of
from .settings import TRIALS

_LATE_BATCHES = 4  # Of sets to try that turn up after the first search, and of their images.

storable(
    "TiltedComponents",
    ("indices", "shifts", "roles", "log_masses", "groups", "tags", "dim", "across", "threshold",
     "cells"),
)(TiltedComponents)  # fmt: skip


class PatternSearch:
    """Measures candidates at one noise level, and finds more among the bits left wrong."""

    def __init__(self, pool: Candidates, prober: Prober, known: Catalogue):
        self.pool, self.prober, self.problem = pool, prober, prober.problem
        self.code, self.orbits, self.width = pool.code, pool.orbits, pool.width
        self.chances = self.problem.event.channel.tails(self.code.n)
        self.sets = known.sets if len(known.sets) else pool.sets[:0]  # A tag is a row of this.
        self.distances, self.complete = known.distances, known.complete

    def first_components(self, carried: np.ndarray | None) -> Components:
        """Measure a few candidates of each class, then the rest of the classes that matter."""
        budget, given = self.prober.budget, self.pool.given
        cost = trial_cost(self.problem)
        trials = np.clip(TRIALS.usual_work / cost, TRIALS.fewest_trials, TRIALS.most_trials)
        trials = min(trials, max(TRIALS.most_work / cost, TRIALS.long_trials))
        trials = min(trials, TRIALS.share_of_limit * budget.calls_left)
        sets = self.pool.distinct(
            np.concatenate([given, given if carried is None else carried, self.pool.sets])
        )
        budget.show(f"trying {len(sets)} patterns")
        a, b, classes = self.pool.classes(sets)
        order = np.lexsort((np.random.default_rng(0).random(len(sets)), classes))
        place = np.empty(len(sets), int)
        place[order] = np.arange(len(sets)) - np.searchsorted(classes[order], classes[order])
        promise = a + TRIALS.unsatisfied_penalty * b
        promise[: len(given)] = -1
        sampled = np.flatnonzero((place < TRIALS.sampled) | (promise < 0))
        most = max(int(trials * TRIALS.sampling_share / len(COARSE)), len(given))
        sampled = sampled[np.argsort(promise[sampled], kind="stable")[:most]]
        distances = np.full(len(sets), math.inf)
        distances[sampled] = self._measured(sets[sampled])
        log_masses = self.chances.log_chances(distances[sampled], self._sent(sets[sampled]))
        if np.any(log_masses > -math.inf):
            size = classes.max() + 1
            sums = np.bincount(classes[sampled], np.exp(log_masses - log_masses.max()), size)
            mean = sums / np.maximum(np.bincount(classes[sampled], minlength=size), 1)
            log_total = log_masses.max() + math.log(mean @ np.bincount(classes))
            rest = np.setdiff1d(np.flatnonzero(mean[classes] > TRIALS.least_class), sampled)
            rest = rest[np.argsort(-mean[classes[rest]], kind="stable")]
            rest = rest[: int(trials * TRIALS.screening_share)]
            typical = np.log(mean[classes[rest]]) + log_masses.max()
            distances[rest] = self._screened(sets[rest], log_total, typical)
        parts = self._components(sets, self.pool.directions(sets), distances)
        parts = parts.joined(self._harvest(parts, int(trials * TRIALS.harvest_share)))
        parts = parts.joined(self._images(parts, int(trials * TRIALS.image_share)))
        parts = parts.joined(self._copies(parts, int(trials * TRIALS.copy_share)))
        return self._with_instantons(parts, int(trials * TRIALS.instanton_share))

    def _with_instantons(self, parts: Components, starts: int) -> Components:
        if self.chances.threshold is None or not self.pool.look:
            return parts
        seeds = self.pool.distinct(np.concatenate([self.sets, self.pool.stopping]))
        sets, self.complete = instantons(
            self.prober, self.pool, seeds, self.chances.threshold, starts
        )
        if len(sets) == 0:
            return parts
        sizes = self.pool.sizes(sets)
        logs = sizes * scipy.special.log_ndtr(self.chances.threshold)
        kept = logs > logs.max() + math.log(TRIALS.negligible)
        distances = self.chances.distances(logs[kept] - 0.3, self._sent(sets[kept]))
        sure = self._components(sets[kept], self.pool.directions(sets[kept]), distances, False)
        # The others' masses are guesses, and one bit too few would let them crowd these out.
        excess = max(_log_total(parts) - _log_total(sure) - math.log(10), 0)
        return parts.replace(log_masses=parts.log_masses - excess).joined(sure)

    def _images(self, parts: Components, most: int) -> Components:
        """Try the leading sets' images under a symmetry of the graph that the decoder lacks."""
        graph = self.pool.graph_orbits
        leading = parts.heaviest(0 if graph is self.orbits else most, TRIALS.leading_loss).tags
        first = np.sort(np.unique(graph.of_orbits(self.sets[leading]), return_index=True)[1])
        leading = leading[first[: most // graph.order]]
        powers, rows = graph.expanded(self.sets[leading])
        sets = graph.moved(self.sets[leading[rows]], powers)
        new = ~np.isin(self.orbits.of_orbits(sets), self.orbits.of_orbits(self.sets[parts.tags]))
        return self._like(sets[new], self.distances[leading[rows[new]]])

    def _like(self, sets: np.ndarray, start: np.ndarray) -> Components:
        """Sets that resemble ones that fail at these distances, so none is discarded."""
        directions = self.pool.directions(sets)
        distances = self.prober.distances(sets, directions, start, FINE[2:])
        return self._components(sets, directions, np.minimum(distances, TRIALS.overshoot * start))

    def _copies(self, parts: Components, most: int) -> Components:
        """Complete the leading classes whose sets are too large for the beam."""
        sets, distances = self.sets[parts.tags], self.distances[parts.tags]
        new, starts = [self.sets[:0]], [np.zeros(0)]
        names, rng = self.orbits.of_orbits(sets), np.random.default_rng(0)
        a, _, classes = self.pool.classes(sets)
        # The square root keeps one lucky measurement from speaking for its class.
        merits = np.exp((parts.log_masses - parts.log_masses.max(initial=-1e30)) / 2)
        merits *= (a >= TRIALS.smallest_copied) / np.sqrt(np.bincount(classes)[classes])
        room = MOST_COPIES // self.orbits.order
        least = TRIALS.least_merit * np.bincount(classes, merits).max(initial=0)
        for _ in range(TRIALS.copied_classes * self.pool.look):
            totals = np.bincount(classes, merits)
            if totals.max(initial=0) <= least or self.prober.budget.exhausted:
                break
            chosen = np.argmax(merits * (classes == np.argmax(totals)))
            template = sets[chosen, : a[chosen]]
            copies = self.pool.widened(copies_of(rng, self.code, self.orbits, template))
            alike = np.isin(names, [names[chosen], *self.orbits.of_orbits(copies)])
            known = np.concatenate([names, *map(self.orbits.of_orbits, new)])
            new.append(self.pool.distinct(copies, known)[:room])
            starts.append(np.full(len(new[-1]), distances[alike].mean()))
            # The class's other shapes may be as numerous, and were harder to come upon.
            gain = 1 + len(new[-1]) if len(new[-1]) > 4 * alike.sum() else 1
            merits[classes == classes[chosen]] *= gain * (len(copies) <= room)
            merits[alike] = 0
        sets, start = np.concatenate(new), np.concatenate(starts)
        if len(sets) <= most:
            return self._like(sets, start)
        return self._components(sets, self.pool.directions(sets), start)  # Tuning will sort them.

    def suggest(self, failures: np.ndarray, parts: Components) -> Components:
        """Components for failures that the mixture covers poorly.

        A trapped frame shows its pattern in the bits left wrong. One that swings between two sets
        may end on the innocent one, so the harmed bits of its last iterations are tried too. A slow
        frame shows nothing, but where the noise is weak its few large values stand out, and serve
        as a first direction.
        """
        failing = self.prober.fails_on(failures)
        if failing.any() and self.problem.event.censors and self.chances.threshold is None:
            noise = failures[failing][: self.prober.evaluator.batch]
            harmed = self.prober.ever_wrong(noise, TRIALS.swing)
            harmed &= noise[:, : self.code.n] < -TRIALS.harmful
            self.prober.left_wrong.append(small_sets(harmed, self.width))
        found = self._harvest(parts, _LATE_BATCHES * self.prober.evaluator.batch)
        found = found.joined(self._images(found, _LATE_BATCHES * self.prober.evaluator.batch))
        if self.chances.threshold is not None:  # There a harmed bit's noise does not stand out.
            return found
        failures = failures[:, : self.code.n]
        marked = failures < scipy.special.ndtri(min(2 / self.code.n, 0.1))
        energies = np.sum(failures**2 * marked, axis=1)
        marked[energies < TRIALS.outlier_energy * marked.sum(axis=1)] = False
        usable = np.flatnonzero(failing & marked.any(axis=1) & (marked.sum(axis=1) <= self.width))
        sets = small_sets(marked[usable], self.width)
        first = np.unique(self.orbits.of_orbits(sets), return_index=True)[1][: TRIALS.directions]
        sets, noise = sets[first], np.pad(failures[usable[first]], ((0, 0), (0, 1)))
        shifts = np.take_along_axis(noise, sets, axis=1)
        lengths = np.linalg.norm(shifts, axis=1)
        distances = self.prober.distances(sets, shifts / lengths[:, None], lengths, COARSE[2:])
        distances[distances > self._reach(_log_total(parts), sets) + 1] = math.inf
        return found.joined(self._components(sets, shifts / lengths[:, None], distances, False))

    def _sent(self, sets: np.ndarray) -> np.ndarray:
        return np.where(self.pool.directions(sets) != 0, sets, self.code.n)

    def _reach(self, log_total: float, sets: np.ndarray) -> np.ndarray:
        """For each set, the distance beyond which it adds nothing."""
        log_least = min(log_total + math.log(TRIALS.negligible), -1)
        return self.chances.distances(log_least, self._sent(sets))

    def _harvest(self, parts: Components, most: int) -> Components:
        """Try the new sets that the decoder left wrong, those seen most often first."""
        seen = np.concatenate([self.sets[:0], *self.prober.left_wrong])
        names, first, counts = np.unique(self.orbits.of_orbits(seen), True, False, True)
        new = ~np.isin(names, self.orbits.of_orbits(self.sets[parts.tags])) & self.pool.look
        sets = seen[first[new]]
        a, b, _ = self.pool.classes(sets)
        ranks = a + TRIALS.unsatisfied_penalty * b - TRIALS.recurrence_bonus * np.log(counts[new])
        sets = sets[np.argsort(ranks)[:most]]
        distances = self._screened(sets, _log_total(parts)) if len(parts) else self._measured(sets)
        return self._components(sets, self.pool.directions(sets), distances)

    def _measured(self, sets: np.ndarray) -> np.ndarray:
        start = TRIALS.overshoot * max(self.chances.harm, 0.5) * np.sqrt(self.pool.sizes(sets))
        return self.prober.distances(
            sets, self.pool.directions(sets), np.maximum(start, 0.5), COARSE
        )

    def _screened(
        self, sets: np.ndarray, log_total: float, guesses: np.ndarray | None = None
    ) -> np.ndarray:
        """One trial at its reach discards most candidates, and cheaply, since they decode.

        `guesses` are the logs of the masses that the sets are expected to have.
        """
        directions, distances = self.pool.directions(sets), np.full(len(sets), math.inf)
        reach = self._reach(log_total, sets)
        near, start = self.prober.fails(sets, directions, reach), reach / TRIALS.overshoot
        if guesses is not None:
            start = np.minimum(self.chances.distances(guesses, self._sent(sets)), 0.95 * reach)
        found = self.prober.distances(sets[near], directions[near], start[near], FINE)
        # That one failure is good evidence, unless it only drew more harmed bits than the median.
        beyond = reach[near] if self.chances.threshold is None else math.inf
        distances[near] = np.where(found > reach[near], beyond, found)
        return distances

    def _components(
        self, sets: np.ndarray, directions: np.ndarray, distances: np.ndarray, graded: bool = True
    ) -> Components:
        """One for each image of each set that fails.

        Spare slots go to the other bits of the unsatisfied checks: noise there weakens the only
        messages that could mend the set. Tuning finds by how much to move them.
        """
        n, dim, failing = (
            self.code.n,
            self.problem.event.dim,
            np.flatnonzero(np.isfinite(distances)),
        )
        log_masses = self.chances.log_chances(distances[failing], self._sent(sets[failing]))
        likeliest = np.sort(np.argsort(-log_masses)[: TRIALS.most_images // self.orbits.order + 1])
        failing, log_masses = failing[likeliest], log_masses[likeliest]
        sets, distances = sets[failing], distances[failing]
        shifts, indices = directions[failing] * distances[:, None], sets.copy()
        roles = np.where((sets < n) & graded, 0, -1)
        counts, b = odd_neighbours(self.code, sets)
        a = np.sum(sets < n, axis=1)
        for i in range(len(sets) * graded):
            row = slice(counts.indptr[i], counts.indptr[i + 1])
            bits, values = counts.indices[row], counts.data[row]
            roles[i, np.isin(sets[i], bits[values < -1])] = 1
            if (end := a[i] + np.sum(values > 0)) <= self.width:
                indices[i, a[i] : end], roles[i, a[i] : end] = bits[values > 0], 2
        powers, rows = self.orbits.expanded(sets)
        groups = (a * 2**20 + b) * graded
        if self.orbits.order >= TRIALS.own_group:
            groups = -1 - len(self.sets) - np.arange(len(sets))
        tags = len(self.sets) + np.arange(len(rows))
        self.sets = np.concatenate([self.sets, self.orbits.moved(sets[rows], powers)])
        self.distances = np.concatenate([self.distances, distances[rows]])
        indices = self.orbits.moved(indices[rows], powers)
        parts = Components(
            np.where(indices < n, indices, dim).astype(indices.dtype),
            self.chances.shifts(shifts, self._sent(sets))[rows],
            roles[rows],
            log_masses[rows],
            groups[rows],
            tags,
            dim,
            threshold=self.chances.threshold,
            unmoved=dim - n,
        )
        if (cells := self.chances.cells) is None:
            return parts
        cells = cells._replace(laws=np.pad(cells.laws, (0, parts.unmoved)))
        return TiltedComponents(**vars(parts), cells=tuple(cells))

    def no_components(self) -> Components:
        return self._components(self.sets[:0], np.zeros((0, self.width)), np.zeros(0))

    def catalogue(self) -> Catalogue:
        return Catalogue(self.sets, self.distances, self.complete and self.pool.complete)


def _log_total(parts: Components) -> float:
    return float(log_sum(parts.log_masses)) if len(parts) else -math.inf
