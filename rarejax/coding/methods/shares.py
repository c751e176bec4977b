"""Which patterns are to blame for a rate."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
from jaxtyping import Array, Bool, Float, Key

from ...auto.tally import Tally
from ...core.estimate import Estimate
from ...core.event import Outcome
from ...core.logspace import log_ratio, log_sum
from ...proposals.components import Components
from ...runner.budget import Budget
from ...runner.devices import Resident
from ...runner.draws import draws
from ...runner.evaluator import Evaluator
from ...runner.gather import is_settled, run_until
from ..codes.orbits import Orbits
from ..codes.patterns import Pattern
from ..problem import Problem
from ..search.pattern_finder import PatternFinder

_LEAST_SHARE = 1e-4  # A smaller class would only lengthen the list.
_MOST_VARIANCE = (
    100  # Of one draw. A mixture that fits worse gets only as many draws as this would.
)

# The batches so far, their estimate, and each kind's sums of weights and of squares by pattern.
_Sums = tuple[int, Estimate, np.ndarray]


def explained(
    fer: Estimate, tally: Tally, finder: PatternFinder, components: Components
) -> tuple[tuple[Pattern, ...], dict[str, Any]]:
    """Each pattern with the share of `fer` that its components drew, and the fields for JSON."""
    log_parts = tally.log_sums - math.log(max(tally.covered.replicas, 1))
    patterns = finder.patterns(components, np.exp(log_ratio(log_parts, fer.log_value)))
    fields = {"classes": class_shares(patterns), "mixture_variance": tally.mixture_variance}
    return tuple(patterns), fields


@dataclasses.dataclass(frozen=True)
class MeasuredPattern(Pattern):
    """A pattern whose share has a standard error."""

    share_error: float | None = None
    # The sum of the squares of its draws' shares. The error of any group follows from these.
    squares: float | None = dataclasses.field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {name: x for name, x in super().to_dict().items() if name != "squares"}


class Shares:
    """The shares of groups of these patterns, with standard errors if theirs were measured."""

    def __init__(self, patterns: Sequence[Pattern]):
        self._shares = np.array([pattern.share or 0.0 for pattern in patterns])
        self._squares = np.array([getattr(pattern, "squares", 0) or 0.0 for pattern in patterns])

    def of(self, members: Float[np.ndarray, " patterns"]) -> dict[str, Any]:
        """`members` is how much of each pattern belongs to the group, from 0 to 1."""
        share, total = float(members @ self._shares), self._squares.sum()
        if not total:
            return {"share": share}
        error = _share_error((members - share) ** 2 @ self._squares, total)
        return {"share": share, "share_error": error}


def _share_error(variance: float, total_squares: float) -> float:
    """By the delta method. It allows for one more draw, so that a share of 0 or 1 has an error."""
    return math.sqrt(variance + total_squares**2)


def class_shares(patterns: Sequence[Pattern]) -> list[dict[str, Any]]:
    """The (a, b) classes that have a share, largest first."""
    classes, shares = collections.defaultdict(list), Shares(patterns)
    for i, pattern in enumerate(patterns):
        classes[pattern.shape].append(i)
    rows = [
        {"a": a, "b": b, "count": len(own)} | shares.of(np.bincount(own, minlength=len(patterns)))
        for (a, b), own in classes.items()
    ]
    return sorted(
        (row for row in rows if row["share"] > _LEAST_SHARE), key=lambda row: -row["share"]
    )


class _Examined(Outcome):
    wrong: Any


class _Examiner(Evaluator):
    """Its outcomes carry the bits that were left wrong."""

    def __call__(self, noise: Resident, level: Resident | None = None) -> Resident:
        def joined(pair: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
            return _Examined(**vars(pair[0]), wrong=pair[1]), pair[1]

        return self.team.pick(joined, super().__call__(noise, level))


class _Blame:
    """Says to which pattern a failing draw is laid.

    That is the one on which the decoder ended. But a decoder that swings can end anywhere. So if
    those bits are no known pattern, or leave more checks unsatisfied than the pattern of the
    component that drew the noise, it is the component's.
    """

    def __init__(self, n: int, finder: PatternFinder, components: Components):
        self.patterns = finder.patterns(components, np.zeros(len(components)))
        self._labels = Orbits(np.arange(n)).labels
        names = (self._labels[list(pattern.bits)].sum() for pattern in self.patterns)
        self._places = {int(name): place for place, name in enumerate(names)}
        own = self._labels[finder.memory().sets[components.tags]].sum(axis=1)
        self._of_components = [self._places[name] for name in own.tolist()]

    def __call__(self, component: int, wrong: Bool[np.ndarray, " n"]) -> int:
        drawn = self._of_components[component]
        ended = self._places.get(int(self._labels[np.flatnonzero(wrong)].sum()), drawn)
        return min(ended, drawn, key=lambda place: self.patterns[place].unsatisfied)


def measured_patterns(
    key: Key[Array, ""],
    problem: Problem,
    finder: PatternFinder,
    components: Components,
    kinds: Callable[[Outcome], Bool[Array | np.ndarray, "kinds frames"]],
    rel_error: float,
    budget: Budget,
) -> list[list[MeasuredPattern]]:
    """For each kind of failure, the patterns with their shares of it, largest first.

    Fresh draws go on until all the kinds together have this error. With no draw there is no list.
    """
    settings, log_scale = finder.settings(), float(log_sum(components.log_masses))
    mixture = components.mixture(max(settings.capacity, len(components)), settings.exploiting)
    examiner, blame = (
        _Examiner(problem.event, settings.batch),
        _Blame(problem.code.n, finder, components),
    )
    most = _MOST_VARIANCE / rel_error**2 if rel_error else math.inf

    def done(sums: _Sums) -> bool:
        return bool(budget.exhausted) or sums[1].replicas >= most or is_settled(sums[1], rel_error)

    def steps(sums: _Sums) -> Iterator[_Sums]:
        batches, total, powers = sums
        for batch in draws(key, examiner, mixture, batches, None, lambda: False):
            budget.charge((outcomes := cast(_Examined, batch.outcomes)).cost)
            logs = np.where(chosen := kinds(outcomes), batch.log_weights.astype(float), -np.inf)
            which, rows = np.nonzero(chosen)
            places = np.array(
                [blame(batch.labels[row], outcomes.wrong[row]) for row in rows], np.intp
            )
            powers = np.broadcast_to(powers, (len(chosen), *powers.shape[1:])).copy()
            np.add.at(powers, (which, places), np.exp(logs[chosen] - log_scale)[:, None] ** [1, 2])
            total = Estimate.pool([total, Estimate.from_replicas(logs.max(axis=0))])
            yield (batches := batches + 1), total, powers

    first: _Sums = 0, Estimate.nothing(), np.zeros((1, len(blame.patterns), 2))
    batches, _, powers = run_until(done, first, steps, lambda x: x[1], budget, "shares", False)
    return [_with_shares(blame.patterns, *kind.T) for kind in powers] if batches else []


def _with_shares(
    patterns: list[Pattern], sums: np.ndarray, squares: np.ndarray
) -> list[MeasuredPattern]:
    total = sums.sum() or 1.0
    shares, squares = sums / total, squares / total**2
    all_squares = float(squares.sum())
    variances = squares * (1 - shares) ** 2 + (all_squares - squares) * shares**2
    found = [
        MeasuredPattern(x.bits, x.unsatisfied, x.distance, share, _share_error(v, all_squares), own)
        for x, share, v, own in zip(
            patterns, shares.tolist(), variances.tolist(), squares.tolist(), strict=True
        )
    ]
    return sorted(found, key=lambda pattern: -(pattern.share or 0))
