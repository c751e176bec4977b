"""Error rates by the methods that use failure patterns, and the choice between methods."""

import collections
import dataclasses
import functools
import math

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ...auto.draws import draws
from ...auto.estimation import Coverage, cover
from ...auto.planning import EXPLOITING, Effort, Plan, improve, learn, revise
from ...core.estimate import Estimate
from ...core.logspace import log_ratio
from ...core.status import Objection
from ...estimators.direct import KEPT_HITS
from ...kernels.crank_nicolson import mixed_steps
from ...proposals.components import Components
from ...runner.budget import Budget
from ...runner.gather import is_settled
from ..codes.patterns import Pattern
from ..problem import Problem
from ..results.error_rate import Findings
from ..search.candidates import Candidates, Catalogue
from ..search.finder import PatternSearch
from .codeword_mixture import by_one_bit, is_transitive
from .direct import by_counting, counted

# Work in updates of an edge. Counting is chosen where ±10 % would take about this much, which is
# what the search, its tuning and their compilation cost.
_COUNTING_WORK = 5e10
_PROBE_WORK = 3e9
_CONVINCING = 6  # Failures. One or two may be luck, and counting would then take very long.
_FEWEST_FRAMES = 100_000  # With a lower limit there is no room to search and tune.
_CARRIED = 2000


def effort_for(problem: Problem) -> Effort:
    batch = problem.frames_for(1e8, 256, 4096)
    samples = min(max(1.5e9 / problem.frame_cost, 8192), 2e5, 2e10 / problem.frame_cost)
    return Effort(
        capacity=min(max(2 ** round(math.log2(problem.frame_cost / 3)), 4096), 16384),
        batch=batch,
        batches=max(2 * round(samples / batch / 2), 2),
        steps=3,
        rounds=3,
        particles=problem.frames_for(2e7, 256, 1024),
        moves=8,
        prune=0.003,
        cap=1000,
    )


class FloorFinder:
    """Keeps the candidates, and the leading patterns of one noise level for the next."""

    def __init__(self, key: Key[Array, ""], given: list[list[int]], look: bool):
        self.key, self.given, self.look = key, given, look
        self._pool: Candidates | None = None
        self._carried: np.ndarray | None = None
        self._too_rare_to_count = 0.0  # The highest noise level at which that was so.

    def _search(self, problem: Problem, budget: Budget) -> PatternSearch:
        if self._pool is None:
            budget.show("searching the graph")
            self._pool = Candidates(self.key, problem, self.given, self.look)
        return PatternSearch(self._pool, problem, self._carried)

    def _begin(self, key: Key[Array, ""], problem: Problem, budget: Budget) -> tuple:
        search = self._search(problem, budget)
        parts = search.first_components(key, problem, budget)
        return search, parts, functools.partial(search.suggest, problem, budget)

    def automatically(self, key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
        """Count where that is cheap; otherwise cover the patterns and split for the remainder."""
        probe_key, count_key, search_key, learn_key, key = jr.split(key, 5)
        choice = budget.remembered("choice", lambda: self._choose(probe_key, problem, budget))
        if choice == "probe":  # It alone met the target, and only a tighter one takes it further.
            return by_counting(probe_key, problem, budget, "probe")
        if choice == "count":
            # The probe chose the method, so keeping its count would bias the estimate upwards.
            return by_counting(count_key, problem, budget)
        self._too_rare_to_count = max(self._too_rare_to_count, problem.noisiness)
        event, effort = problem.scored_event, effort_for(problem)

        def planned() -> tuple[Plan, Catalogue]:
            search, parts, suggest = self._begin(search_key, problem, budget)
            plan = learn(learn_key, event, mixed_steps(), parts, suggest, effort, budget)
            return plan, search.catalogue()

        plan, catalogue = budget.remembered("plan", planned)
        while True:
            fer, state = cover(key, event, mixed_steps(), plan, effort, budget, self.look)
            if not (self.look and state.upsets(plan, budget)):
                break
            revise_key = jr.fold_in(learn_key, effort.rounds + len(state.blamed))
            plan, catalogue = self._revised(revise_key, problem, plan, catalogue, state, budget)
        self._carried = catalogue.sets[plan.components.heaviest(_CARRIED).tags]
        fer = fer.objecting(
            Objection.UNRESOLVED, not (catalogue.complete or state.remainder.survivors)
        )
        _, probe = budget.journal.recall("probe", (0, None))
        if probe is not None and budget.exhausted and not fer.survivors:
            return Findings("direct", budget.settle(probe))  # At least a sound bound.
        found = _explained("mixture+splitting", fer, state, problem, catalogue, plan.components)
        share = math.exp(log_ratio(state.remainder.log_value, fer.log_value))
        found.explanation["remainder_share"] = share if state.remainder.replicas else None
        found.explanation["remainder_rel_error"] = state.remainder.rel_error
        if state.strays is None:
            return found
        examples = np.unique(state.strays, axis=0)[: round(share * KEPT_HITS)]
        failures = np.concatenate([state.failures[: KEPT_HITS - len(examples)], examples])
        return dataclasses.replace(found, failures=failures)

    def _revised(
        self,
        key: Key[Array, ""],
        problem: Problem,
        plan: Plan,
        catalogue: Catalogue,
        state: Coverage,
        budget: Budget,
    ) -> tuple[Plan, Catalogue]:
        """Search again from the remainder's failures. A new plan starts a new estimate."""
        assert state.strays is not None
        search = self._search(problem, budget)
        search.resume(catalogue)
        suggest = functools.partial(search.suggest, problem, budget)
        event, effort = problem.scored_event, effort_for(problem)
        new = revise(key, event, mixed_steps(), plan, state.strays, suggest, effort, budget)
        if budget.exhausted:
            return plan, catalogue
        blamed = (*state.blamed, state.log_heaviest)
        if new is not None:
            plan, catalogue = new, search.catalogue()
            state = Coverage.empty(len(plan.components), event.dim)
        budget.checkpoint(
            plan=(plan, catalogue), coverage=dataclasses.replace(state, blamed=blamed)
        )
        return plan, catalogue

    def _choose(self, key: Key[Array, ""], problem: Problem, budget: Budget) -> str:
        def work(count: Estimate) -> float:
            return count.work * problem.iteration_cost + 6 * count.calls * problem.code.n

        def needed(count: Estimate) -> float:
            """The failures that this much work must have met for counting to be cheap."""
            return work(count) / (_COUNTING_WORK * max(budget.rel_error, 0.1) ** 2)

        def enough(count: Estimate) -> bool:
            spent = work(count) >= _PROBE_WORK * min(problem.code.edges / 1000, 1)
            promising = needed(count) / 2 < count.survivors < _CONVINCING
            clear = not promising or needed(count) >= _CONVINCING
            return (spent and clear) or budget.spent > 0.2 or is_settled(count, budget.rel_error)

        if problem.noisiness <= self._too_rare_to_count:
            return "cover"
        few = (budget.max_calls or math.inf) < _FEWEST_FRAMES
        probe = counted(key, problem, budget, "probe", enough, 1.0 if few else 0.2)
        if few or budget.exhausted or is_settled(probe, budget.rel_error):
            return "probe"
        return "count" if probe.survivors >= max(needed(probe), _CONVINCING) else "cover"

    def tuned(
        self, key: Key[Array, ""], problem: Problem, budget: Budget
    ) -> tuple[Components, Catalogue]:
        search_key, key = jr.split(key)
        search, parts, suggest = self._begin(search_key, problem, budget)
        parts, _ = improve(key, problem.event, parts, suggest, effort_for(problem), budget)
        return parts, search.catalogue()

    def by_mixture(self, key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
        """The mixture alone, with no cap. It misses the failures that no pattern is near."""
        if is_transitive(problem) and not self.given:
            return by_one_bit(key, problem, budget)
        tune_key, key = jr.split(key)
        parts, catalogue = budget.remembered(
            "mixture", lambda: self.tuned(tune_key, problem, budget)
        )
        self._carried = catalogue.sets[parts.heaviest(_CARRIED).tags]
        effort = effort_for(problem)
        state = budget.journal.recall("coverage", Coverage.empty(len(parts), problem.code.n))
        mixture = parts.mixture(effort.capacity, EXPLOITING)
        stream = draws(key, problem.event, mixture, effort.batch, state.batches)
        while len(parts) and not is_settled(state.covered, budget.rel_error):
            if state.batches and budget.exhausted:
                break
            batch = next(stream)
            budget.charge(batch.outcomes.cost)
            state = state.with_draws(batch, math.inf)
            budget.checkpoint(coverage=state)
            budget.show(state.covered)
        # A MAP decoder errs only towards codewords, so a mixture that began with all is whole.
        whole = (
            problem.event.decoder.traits().errs_to_codewords and problem.code.k <= 12 and self.look
        )
        fer = budget.settle(state.covered).objecting(Objection.INCOMPLETE, not whole)
        return _explained("mixture", fer, state, problem, catalogue, parts)


def _explained(
    method: str,
    fer: Estimate,
    state: Coverage,
    problem: Problem,
    catalogue: Catalogue,
    parts: Components,
) -> Findings:
    log_parts = state.log_sums - math.log(max(state.covered.replicas, 1))
    shares = np.exp(log_ratio(log_parts, fer.log_value))
    patterns = catalogue.patterns(problem.code, parts.tags, shares)
    return Findings(
        method, fer, {"classes": class_shares(patterns)}, tuple(patterns), state.failures
    )


def class_shares(patterns: list[Pattern]) -> list[dict[str, float]]:
    """The (a, b) classes that have a share, largest first."""
    classes = collections.defaultdict(list)
    for pattern in patterns:
        classes[pattern.shape].append(pattern.share or 0.0)
    rows = [{"a": a, "b": b, "count": len(s), "share": sum(s)} for (a, b), s in classes.items()]
    return sorted((row for row in rows if row["share"] > 1e-4), key=lambda row: -row["share"])
