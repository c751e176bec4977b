"""The search for failures of so few faults that the descent would miss them.

Raising the noise by a factor L makes a failure of k faults L^k times as likely. So a weak spot that
fails with few faults can be the whole rate, and yet be a millionth of it where the descent begins.
"""

import collections
import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..runner.budget import Budget
from ..runner.fault_sets import Rows, Test, cancelled, shrunk, stacked
from .error_model import ErrorModel
from .problem import Problem

_MOST_PAIRS = 50_000  # Up to which every pair is tried. Every single fault always is.
_MOST_NEIGHBOURS = 60_000  # Tried in all: under a tenth of the shots of a short descent.
_NEIGHBOURS_AT_ONCE = 2_000
_LOGICALS = 64
_MOST_SOURCES = 256  # Of shortest paths, each of which takes milliseconds on 100,000 faults.
_VISIBLE = 0.1  # Of the rate at the first level. Every population then begins with some such sets.

Set = tuple[int, ...]


class Light(NamedTuple):
    """Sets of faults that fail alone."""

    hidden: Rows  # Those of the sizes that are rare at the first level.
    unfinished: list[int]  # The sizes among them of which there may be many more.
    lightest: Rows  # The lightest of all, or no row.


def _sets(rows: Rows) -> list[Set]:
    return [tuple(fault for fault in row if fault >= 0) for row in cancelled(rows).tolist()]


def as_rows(sets: list[Set]) -> Rows:
    return stacked([np.array([each], np.int32) for each in sets])


def likeliest_logicals(model: ErrorModel) -> list[Set]:
    """Likely cycles of graphlike faults that flip an observable, likeliest first.

    They are shortest paths between a node's two copies in a graph that also tracks the observable.
    From the boundary, there is one through every detector.
    """
    checks, nodes = model.effects[:, : model.detectors], model.detectors + 1
    sizes = np.diff(checks.indptr)
    edges = np.flatnonzero((sizes == 1) | (sizes == 2))
    edges = edges[np.argsort(-model.chances[edges], kind="stable")]
    left = checks.indices[checks.indptr[edges]].astype(np.int64)
    right = np.where(sizes[edges] == 2, checks.indices[checks.indptr[edges + 1] - 1], nodes - 1)
    costs, found = -np.log(model.chances[edges]), {}
    flips = model.effects[edges][:, model.detectors :].tocsc()
    for observable in np.flatnonzero(np.diff(flips.indptr))[:_MOST_SOURCES]:
        odd = flips[:, [observable]].toarray().ravel().astype(np.int64)
        starts = np.stack([left, left + nodes, right, right + nodes], axis=1)
        ends = (starts[:, [2, 3, 0, 1]] + odd[:, None] * nodes) % (2 * nodes)
        keys, first = np.unique((starts * 2 * nodes + ends).ravel(), return_index=True)
        graph = scipy.sparse.csr_array(
            (costs[first // 4], np.divmod(keys, 2 * nodes)), (2 * nodes,) * 2
        )
        inner = np.unique(left[(odd == 1) & (right < nodes - 1)])
        spacing = -(-len(inner) * model.observables // _MOST_SOURCES) or 1
        for source in [nodes - 1, *inner[::spacing]]:
            far, previous = scipy.sparse.csgraph.dijkstra(graph, True, source, True)
            through = far[:nodes] + far[nodes:]
            for node in np.argsort(through, kind="stable")[
                : 4 * _LOGICALS if source == nodes - 1 else 1
            ]:
                if through[node] == math.inf:
                    break
                steps = []
                for place in (int(node), int(node) + nodes):
                    while place != source:
                        steps.append(int(previous[place]) * 2 * nodes + place)
                        place = int(previous[place])
                (cycle,) = _sets(edges[first[np.searchsorted(keys, steps)] // 4][None])
                found[cycle] = through[node]
    return sorted(found, key=found.__getitem__)


class _Growth:
    """Finds more failing sets of a size by swapping one fault for a neighbour, likeliest first."""

    def __init__(self, model: ErrorModel, fails: Test, level: float, failing_alone: np.ndarray):
        self._checks = model.effects[:, : model.detectors]
        self._faults_at, self._fails, self._alone = self._checks.T.tocsr(), fails, failing_alone
        self._raised, self._left = np.minimum(model.chances * level, 0.5), _MOST_NEIGHBOURS

    def mass(self, sets: set[Set]) -> float:
        """At the first level, about."""
        return float(self._raised[np.array(list(sets))].prod(axis=1).sum()) if sets else 0.0

    def _neighbours(self, faults: Set) -> list[Set]:
        near = np.unique(self._faults_at[self._checks[list(faults)].indices].indices)
        near = np.setdiff1d(near[~self._alone[near]], faults)
        rest = np.array(list(itertools.combinations(faults, len(faults) - 1)))
        rows = np.column_stack([np.repeat(rest, len(near), axis=0), np.tile(near, len(rest))])
        return list(map(tuple, (-np.sort(-rows, axis=1)).tolist()))

    def closes(self, sets: set[Set], enough: float) -> bool:
        """Add to the sets, until they have `enough` mass. True if no neighbour is left to try."""
        queue = sorted((-self.mass({each}), each) for each in sets)
        tried = set(sets)
        while queue and self._left > 0 and self.mass(sets) < enough:
            trials: list[Set] = []
            while queue and len(trials) < _NEIGHBOURS_AT_ONCE and self._left > 0:
                near = self._neighbours(heapq.heappop(queue)[1])
                trials += (new := [each for each in near if each not in tried])
                tried.update(new)
                self._left -= max(len(new), _LOGICALS)  # Looking has a cost too.
            for each in itertools.compress(
                trials, self._fails(np.array(trials, np.int32)) if trials else ()
            ):
                sets.add(each)
                heapq.heappush(queue, (-self._raised[list(each)].prod(), each))
        return not queue


def exhaustive(problem: Problem, budget: Budget) -> list[Rows]:
    """For each size from 0, all the sets that fail, as far as all can be tried."""
    budget.show("trying each fault alone")
    faults = np.arange(len(problem.model.chances), dtype=np.int32)
    none, alone = np.full((1, 1), -1, np.int32), problem.all_fail(faults[:, None], budget)
    found = [none[problem.all_fail(none, budget)], faults[alone, None]]
    if 0 < math.comb(len(others := faults[~alone]), 2) <= _MOST_PAIRS:
        pairs = others[np.column_stack(np.triu_indices(len(others), 1))]
        found.append(pairs[problem.all_fail(pairs, budget)])
    return found


def search(problem: Problem, tried: list[Rows], level: float, rate: float, budget: Budget) -> Light:
    """Goes on from `exhaustive`. `level` is the descent's first, and `rate` the rate there."""

    def fails(rows: Rows) -> np.ndarray:
        return problem.all_fail(rows, budget)

    budget.show("looking for failures of few faults")
    model, found = problem.model, collections.defaultdict[int, set[Set]](set)
    found.update({size: set(_sets(rows)) for size, rows in enumerate(tried)})
    alone = np.isin(np.arange(len(model.chances)), tried[1])
    logicals = [*likeliest_logicals(model), tuple(problem.shortest_logical)]
    chosen = [each for each in {*logicals[:_LOGICALS], logicals[-1]} if each]
    seeds: list[Set] = []
    if chosen:
        rows = np.tile(as_rows(sorted(chosen)), (2, 1))
        seeds = _sets(shrunk(np.random.default_rng(0), rows[fails(rows)], fails))
    for each in seeds:
        found[len(each)].add(each)

    growth, room = _Growth(model, fails, level, alone), _VISIBLE * rate if rate else math.inf
    sizes = sorted(size for size in found if size and found[size])
    hidden, unfinished = list[Set](), []
    for size in sizes:
        crowded = len(logicals) > _LOGICALS and 2 * sum(len(x) == size for x in seeds) > len(seeds)
        closed = size < len(tried) or (growth.closes(found[size], room) and not crowded)
        if (room := room - growth.mass(found[size])) <= 0:
            break
        hidden += sorted(found[size])
        unfinished += [size] * (not closed)
    lightest = [max(found[size], key=lambda x: (growth.mass({x}), x)) for size in sizes[:1]]
    return Light(as_rows(hidden), unfinished, as_rows(lightest))
