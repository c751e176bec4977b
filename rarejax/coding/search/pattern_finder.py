"""The trapping-set search, as a finder for `auto`."""

import copy
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Bool, Float, Key

from ...auto.finder import AbstractFinder
from ...auto.settings import Settings
from ...core.keys import as_key
from ...proposals.components import Components
from ...runner.budget import Budget
from ...runner.evaluator import Evaluator
from ..codes.code import Code
from ..codes.patterns import Pattern, checked_sets, odd_checks
from ..failure import DecodingFailure
from ..problem import Problem
from .candidates import Candidates, Catalogue
from .distance import Prober, small_sets, trial_cost
from .measurement import PatternSearch
from .settings import GRAPH

# Work is in updates of an edge, of which a core makes about 1e9 a second.
_COUNTING_WORK = 2e10  # About what the other steps cost together, compilation included,
_COUNTING_TRIALS = 1e5  # and for a long code, the same in frames that fail.
_PROBE_SHARE = 0.02  # Of that. It meets two failures where counting just pays, and then goes on.
_CAREFUL_WORK = 2e11  # A few minutes, for populations beyond those that the error asks for.
_RAISED_WORK = 1e10  # Some ten seconds, to look for a class of sets that the search has missed,
_RAISED_TRIALS = 2e4  # and for a long code, the same in frames that fail.
_RAISED_FOR_A_BIT = 16  # Failures to meet there. Only a short code, with few kinds, gets so far.
_UNSEARCHED_POPULATIONS = 32  # With no search, only splitting can meet what the patterns lack.
_TUNING_WORK = (2e8, 1e10)  # The usual and the most for one step.
_TUNING_DRAWS = (4096, 24_576)  # Fewer leave a class's shifts to noise; more change little.
_TUNING_FLOATS = 2**26  # A step's draws are held on the host.
_CAPACITY = (4096, 32_768)  # Between these, weighing a draw costs about as much as decoding it.
# The draws that the least cap asks for at ±10 % cost about as much as the least splitting. A cap
# leaves less to splitting the higher it is, so it is raised as far as this work on draws allows.
_LEAST_CAP, _CAP_WORK = 1500, 5e7
_CARRIED = 2000  # Patterns from one noise level to the next.
_EMPTY = Catalogue(np.zeros((0, 1), np.int32), np.zeros(0))


class PatternFinder(AbstractFinder):
    """Finds the trapping sets (Richardson, 2003) and light codewords on which a decoder fails.

    Candidates come from the Tanner graph and from the bits that the decoder leaves wrong. For each,
    the decoder itself finds how far the noise must go before half the frames fail.

    Args:
        key: Fixes the search of the graph.
        event: The decoder and channel. Without it, use `at`.
        patterns: Sets of bits to try, besides those that the search finds.
        search: If false, only the given patterns are tried.
    """

    def __init__(
        self,
        key: Key[Array, ""] | int,
        code: Code,
        event: DecodingFailure | None = None,
        *,
        patterns: Sequence[Pattern | Sequence[int]] = (),
        search: bool = True,
    ):
        self._key, self._code, self._event = as_key(key), code, event
        self._given, self._look = checked_sets(code, patterns), search
        self._pool: Candidates | None = None
        self._carried: np.ndarray | None = None
        self._catalogue = _EMPTY  # Of the present run. `find` begins a new one.

    @property
    def _problem(self) -> Problem:
        if self._event is None:
            raise ValueError("This finder has no event. Pass a `DecodingFailure`, or use `at`.")
        if self._event.symbols is not None:
            raise ValueError("Patterns are found on independent bits, not on real symbols.")
        return Problem(self._code, self._event)

    def at(self, event: DecodingFailure, like: Components | None = None) -> "PatternFinder":
        """A finder for another noise level, which starts from this one's candidates.

        Args:
            like: Components that this finder gave, whose sets the new one tries first.
        """
        other = copy.copy(self)
        if like is not None:
            other.carry(like)
        other._event, other._catalogue = event, _EMPTY
        return other

    def carry(self, components: Components) -> None:
        """As `like` in `at`, for this finder and all that are made from it."""
        self._carried = self.memory().sets[components.heaviest(_CARRIED).tags]

    def _search(self, key: Array, evaluator: Evaluator, budget: Budget) -> PatternSearch:
        problem = self._problem
        if evaluator.event is not problem.event:  # Only that event shows the wrong bits.
            evaluator = Evaluator(problem.event, problem.shared_batch)
        if self._pool is None:
            budget.show("searching the graph")
            self._pool = Candidates(self._key, problem, self._given, self._look)
        prober = Prober(key, problem, evaluator, budget, self._pool.width)
        return PatternSearch(self._pool, prober, self._catalogue)

    def find(self, key: Key[Array, ""], evaluator: Evaluator, budget: Budget) -> Components:
        self._catalogue = _EMPTY
        found = (search := self._search(key, evaluator, budget)).first_components(self._carried)
        self._catalogue = search.catalogue()
        return found

    def find_near(
        self,
        key: Key[Array, ""],
        evaluator: Evaluator,
        budget: Budget,
        failures: Float[np.ndarray, "failures n"],
        known: Components,
    ) -> Components:
        if not self._look:
            return known.select(np.arange(0))
        found = (search := self._search(key, evaluator, budget)).suggest(failures, known)
        self._catalogue = search.catalogue()
        return found

    def ranks(self, evidence: Bool[np.ndarray, "failures n"]) -> Float[np.ndarray, " failures"]:
        """Unsatisfied checks, of which a trapping set has few, over the root of the wrong bits.

        The number of wrong bits would not do: many chaotic frames happen to end on just one.
        """
        a, ranks = evidence.sum(axis=1), np.full(len(evidence), np.inf)
        small = (a > 0) & (a <= GRAPH.long_width)
        sets = small_sets(evidence[small], GRAPH.long_width)
        ranks[small] = (np.diff(odd_checks(self._code, sets).indptr) + 1) / np.sqrt(a[small])
        return ranks

    def blank(self) -> Components:
        idle = PatternFinder(self._key, self._code, self._event, patterns=self._given, search=False)
        return idle._search(self._key, Evaluator(self._problem.event, 1), Budget(1)).no_components()

    @property
    def complete(self) -> bool:
        return self._catalogue.complete

    def memory(self) -> Catalogue:
        return self._catalogue

    def restore(self, memory: Catalogue) -> None:
        self._catalogue = memory

    def patterns(
        self, components: Components, shares: Float[np.ndarray, " components"]
    ) -> list[Pattern]:
        """All the sets that made the decoder fail, largest share first."""
        return self.memory().patterns(self._problem.code, components.tags, shares)

    def settings(self) -> Settings:
        problem = self._problem
        iteration, frame = problem.iteration_cost, problem.frame_cost
        draws = min(max(_TUNING_WORK[0] / frame, _TUNING_DRAWS[0]), _TUNING_DRAWS[1])
        counting = max(_COUNTING_WORK, _COUNTING_TRIALS * trial_cost(problem))
        capacity = min(max(2 ** round(math.log2(frame / 6)), _CAPACITY[0]), _CAPACITY[1])
        if not problem.event.decoder.traits().errs_to_codewords:  # A tiny code has few sets.
            capacity = min(capacity, 4 ** problem.code.n.bit_length())
        populations = Settings.fewest_populations if self._look else _UNSEARCHED_POPULATIONS
        return Settings(
            batch=problem.shared_batch,
            # A small code's decoder compiles for longer than its probe runs.
            probe_work=_PROBE_SHARE * counting * min(problem.code.edges / 1000, 1) / iteration,
            counting_work=counting / iteration,
            call_overhead=problem.noise_cost / iteration,
            finest_choice=0.1,
            fewest_calls=100_000,
            capacity=capacity,
            tuning_draws=int(min(draws, _TUNING_WORK[1] / frame, _TUNING_FLOATS / problem.code.n)),
            careful_work=_CAREFUL_WORK / iteration,
            raised_failures=_RAISED_FOR_A_BIT * problem.code.n * self._look,
            raised_work=max(_RAISED_WORK, _RAISED_TRIALS * trial_cost(problem)) / iteration,
            fewest_populations=populations,
            prune=0.003,
            rounds=3,
            least_cap=min(max(_CAP_WORK / frame, _LEAST_CAP), Settings.most_cap),
        )
