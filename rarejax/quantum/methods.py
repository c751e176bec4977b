"""How the probabilities of a kept shot and of a kept, wrong one are estimated."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import AbstractDetails, Estimate
from ..core.faults import FaultNoise
from ..core.keys import host_generator
from ..core.logspace import log_sum
from ..core.status import STOPPED_EARLY, Objection
from ..estimators.covered import add_parts
from ..runner.budget import Budget
from ..runner.descent import HostTest, Stopped
from ..runner.descent_pilot import LOOK, countable
from ..runner.encoding import storable
from ..runner.fault_sets import KnownSets, Rows, averaged, draw, log_at_least, shrunk, stacked
from ..runner.gather import is_settled
from ..runner.smc import Model, descend
from . import light_failures
from .g_method import Completions
from .problem import Problem
from .shots import DISCARDED, WRONG

# The rates at which counting hands over to the chains. A count at the first level is the slowest
# decoding of all, and one more level costs about as much as counting at 7 %.
_COUNTABLE = 0.03, 0.08
# Decoding is slow beside a step of the chains, and a run has at least 32 populations. With this
# many chains in each, the shortest run has an error of about 10 % at a rate of 1e-9.
_PARTICLES = 32
_LANES = 256  # Shots at once. Half as many keep more workers busy, where shots have
_MANY_FAULTS = 16  # this many faults at the first level.
# Counting needs fewer shots than a descent if this many fail among so many. Most shots of a descent
# are also slower to decode.
_WORTH_COUNTING, _COUNTING_LOOK = 10, 2**16
_LONGEST_LOOK = 64  # Times the usual draws, where most are discarded before they are decoded.
_MOST_DISCARDING = 12.0  # Faults a shot on post-selected detectors. With more, none is kept.
_PART = 0.2  # The error of a cheap part, as a share of the target. It adds 2 % to the whole.
_AIM_WITH_NO_TARGET = 0.02
_LONGEST_COUNT = 2**22  # Shots of which none is kept, or draws of which none fails.
_BATCH = 2048
_WALKS = 2**15  # In a batch. Each step of theirs is one pass over the table.
_LEAST_WALKS = 2**18  # So that a rare kind of walk has had a chance to show itself.
_KEPT = 16  # Failures of each population, to say why it fails.
_CORES = 256  # Of them that are shrunk, which takes about two decodings for each fault.
_CORES_AT_A_LIMIT = 8
_SAMPLE = 4096  # Failures whose faults are counted.
_MISSED_SHARE = 0.02  # Of the rate. Sets with that much should have been among the chains' cores.


@storable("Reasons", ("texts",))
class Reasons(AbstractDetails):
    """The warnings of an estimate's parts, which its flags alone would lose."""

    texts: tuple[str, ...] = eqx.field(static=True)

    def merge(self, other: Self) -> Self:
        return self

    def explanation(self, objection: Objection, estimate: Estimate) -> str | None:
        pairs = (text.split(": ", 1) for text in self.texts)
        return next((reason for label, reason in pairs if label == objection.label), None)


@storable("Failures", ("rows",))
class Failures(AbstractDetails):
    """The first failures of a count."""

    rows: Any

    def merge(self, other: Self) -> Self:
        return type(self)(stacked([self.rows, other.rows])[:_CORES])  # type: ignore[call-arg]


class Sample(NamedTuple):
    """Failures that all have the same weight."""

    rows: Rows
    cores: Rows  # Parts of some of them that fail, and have no fault to spare.


@dataclasses.dataclass(frozen=True)
class Findings:
    method: str
    wrong: Estimate  # The probability that a shot is kept and wrong.
    kept: Estimate | None = None  # None if no shot is discarded.
    sample: Sample = dataclasses.field(default_factory=lambda: Sample(stacked([]), stacked([])))
    lightest: Rows = dataclasses.field(default_factory=lambda: stacked([]))  # From the search.
    listed_share: float | None = None  # Of the rate, in which a set from the search occurs.


def objecting(estimate: Estimate, parts: Sequence[Estimate], *texts: str) -> Estimate:
    """With the objections of these parts, and one for each text, which begins with its status."""
    texts = (*texts, *(warning for part in parts for warning in part.warnings))
    flags = sum({Objection[text.split(":")[0].upper()] for text in texts}, Objection(0))
    return estimate.replace(flags=int(estimate.flags | flags), details=Reasons(texts))


def _aim(budget: Budget) -> float:
    return _PART * (budget.rel_error or _AIM_WITH_NO_TARGET)


@contextlib.contextmanager
def _leaving_room(budget: Budget, kept: Estimate | None) -> Iterator[None]:
    """Lower the target, so that the rate meets it with the error of the share that is kept."""
    target = budget.rel_error
    if kept is not None:
        budget.rel_error = math.sqrt(target**2 - min(kept.rel_error, _PART * target) ** 2)
    try:
        yield
    finally:
        budget.rel_error = target


def _resampled(rng: np.random.Generator, rows: Rows, log_weights: np.ndarray, count: int) -> Rows:
    if not np.any(log_weights > -math.inf):
        return rows[:0]
    ends = np.cumsum(np.exp(log_weights - log_weights.max()))
    return rows[np.searchsorted(ends, (np.arange(count) + rng.random()) * ends[-1] / count)]


def _counted(hits: np.ndarray) -> Estimate:
    logs, shots = np.where(hits, 0, -math.inf), len(hits)
    return Estimate.from_replicas(logs, binary=True, log_ceiling=0.0, calls=shots, work=shots)


def _count_kept(key: Key[Array, ""], problem: Problem, budget: Budget) -> Estimate:
    def batch(rng: np.random.Generator) -> Estimate:
        return _counted(problem.outcomes(draw(rng, problem.model.chances, _BATCH)) != DISCARDED)

    def until(total: Estimate) -> bool:
        hopeless = total.replicas >= _LONGEST_COUNT and not total.survivors
        return hopeless or (total.replicas >= 8 * _BATCH and is_settled(total, _aim(budget)))

    return averaged(key, "kept", batch, budget, until)


def _first_level(key: Key[Array, ""], problem: Problem, budget: Budget) -> list:
    """The level at which the descent begins, its rate, and whether any shot was discarded."""
    rng, chances, discards = (
        host_generator(key),
        problem.model.chances,
        [problem.postselected.any()],
    )

    def rate(level: float) -> float:
        budget.show(f"pilot, counting at {level:.3g} times the noise")
        counts = np.zeros(3, int)
        while counts[:DISCARDED].sum() < LOOK and counts.sum() < _LONGEST_LOOK * LOOK:
            outcomes = problem.outcomes(draw(rng, chances, LOOK // 4, level), budget)
            counts += np.bincount(outcomes, minlength=3)
            if counts[WRONG] > 4 * _COUNTABLE[1] * counts.sum():  # Too many, and slow to decode.
                break
            if counts[DISCARDED] and not discards[0] and counts.sum() >= LOOK:  # All were decoded.
                break
        discards.append(counts[DISCARDED] > 0)
        return float(counts[WRONG] / counts.sum())

    highest = FaultNoise(chances).highest
    if problem.postselected.sum() > _MOST_DISCARDING:
        touches = problem.model.effects[:, np.flatnonzero(problem.postselected)]
        if mean := chances[np.diff(touches.indptr) > 0].sum():
            highest = min(highest, max(_MOST_DISCARDING / mean, 1))
    return [*countable(rate, 1.0, highest, FaultNoise.stride, _COUNTABLE), bool(any(discards))]


def _listed_part(
    key: Key[Array, ""], problem: Problem, known: KnownSets, budget: Budget
) -> Estimate:
    def batch(rng: np.random.Generator) -> Estimate:
        logs = known.sample(rng, problem.all_fail, _BATCH)[1]
        return Estimate.from_replicas(logs, binary=False, calls=_BATCH, work=_BATCH)

    def until(total: Estimate) -> bool:  # A set that seldom fails among others has little weight.
        return is_settled(total, _aim(budget)) or total.replicas > 16 / _aim(budget) ** 2

    return averaged(key, "listed", batch, budget, until)


def _is_random(rng: np.random.Generator, problem: Problem, rows: Rows, budget: Budget) -> bool:
    """Whether the decoder changes its mind on these failures, or on others of their size."""
    others = rng.integers(len(problem.model.chances), size=(LOOK, 2), dtype=np.int32)
    rows = stacked([np.resize(rows, (LOOK, rows.shape[1])), others, others[:, :1]])
    return bool(np.any(problem.outcomes(rows, budget) != problem.outcomes(rows, budget)))


def _worth_counting(
    key: Key[Array, ""], problem: Problem, tried: list[Rows], budget: Budget
) -> dict:
    """A plan to count, if failures are common enough among shots that could fail.

    A shot with fewer faults than any failure need not be drawn. That is known only where every such
    set was tried, by a decoder that is not random.
    """
    budget.show("pilot, counting")
    rng, chances = host_generator(key), problem.model.chances
    fewest = next((size for size, sets in enumerate(tried) if len(sets)), len(tried))
    for least in dict.fromkeys([0 if np.any(chances == 0.5) else fewest, 0]):
        failures, discards = [stacked([])], problem.postselected.any()
        while (
            len(failures) <= _COUNTING_LOOK // _BATCH and len(stacked(failures)) < _WORTH_COUNTING
        ):
            outcomes = problem.outcomes(rows := draw(rng, chances, _BATCH, least=least), budget)
            failures.append(rows[outcomes == WRONG])
            discards |= np.any(outcomes == DISCARDED)
        if len(stacked(failures)) < _WORTH_COUNTING:
            break
        if not least or not _is_random(rng, problem, stacked(failures), budget):
            return {"least": least, "discards": bool(discards)}
    return {}


def _explained(
    rng: np.random.Generator,
    problem: Problem,
    rows: Rows,
    logs: np.ndarray,
    share: float,
    budget: Budget,
) -> Sample:
    """Failures and cores, in numbers that stand for this share of the rate."""
    some = math.ceil(share * (_CORES_AT_A_LIMIT if budget.exhausted else _CORES))
    cores = shrunk(rng, _resampled(rng, rows, logs, some), problem.all_fail)
    return Sample(_resampled(rng, rows, logs, round(share * _SAMPLE)), cores)


def by_counting(key: Key[Array, ""], problem: Problem, least: int, budget: Budget) -> Findings:
    """Among the shots with at least this many faults."""
    chances = problem.model.chances

    def batch(rng: np.random.Generator) -> Estimate:
        failed = problem.all_fail(rows := draw(rng, chances, _BATCH, least=least))
        return _counted(failed).replace(details=Failures(rows[failed]))

    count = averaged(key, "count", batch, budget, lambda x: is_settled(x, budget.rel_error))
    rows = getattr(count.details, "rows", stacked([])).astype(np.int32)
    sample = _explained(
        host_generator(jr.fold_in(key, 1)), problem, rows, np.zeros(len(rows)), 1, budget
    )
    wrong = count.replace(details=None).scaled(log_at_least(chances, least))
    return Findings("direct", wrong, sample=sample)


def by_decoding(key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
    """A pilot chooses between counting and the descent."""
    keys = jr.split(key, 4)

    def choose() -> dict[str, Any]:
        with contextlib.suppress(Stopped):
            tried = light_failures.exhaustive(problem, budget)
            if counting := _worth_counting(keys[0], problem, tried, budget):
                return {**counting, "lightest": stacked(tried)[:1]}
            level, rate, discards = _first_level(keys[1], problem, budget)
            light = light_failures.search(problem, tried, level, rate, budget)
            return {"level": level, "rate": rate, "discards": discards, **light._asdict()}
        return {}

    if not (plan := budget.remembered("plan", choose)):
        return Findings("smc", Estimate.nothing(log_ceiling=0.0).objecting(budget.exhausted))
    kept = _count_kept(keys[2], problem, budget) if plan["discards"] else None
    if kept is not None and not kept.survivors:
        return Findings("smc", Estimate.nothing(log_ceiling=0.0), kept)
    with _leaving_room(budget, kept):
        if "least" in plan:
            found = by_counting(keys[3], problem, plan["least"], budget)
        else:
            found = by_descent(keys[3], problem, plan, budget)
    return dataclasses.replace(found, kept=kept, lightest=plan["lightest"])


def by_descent(
    key: Key[Array, ""], problem: Problem, plan: dict[str, Any], budget: Budget
) -> Findings:
    """`smc`, and importance sampling for the failures that hold a set which it would miss."""
    keys, chances = jr.split(key, 3), problem.model.chances
    rng, level, rate = host_generator(keys[0]), plan["level"], plan["rate"]
    # Faults that never occur fill the table to one of a few sizes, so that few programs compile.
    size = 4 ** math.ceil(math.log(max(len(chances), 256), 4))
    noise = FaultNoise(np.pad(chances, (0, size - len(chances))))
    known = KnownSets(plan["hidden"], chances) if len(plan["hidden"]) else None
    listed = None if known is None else _listed_part(keys[1], problem, known, budget)

    rest, rows, logs = Estimate.nothing(log_ceiling=0.0), stacked([]), np.zeros(0)
    if rate:
        lanes = _LANES if level * chances.sum() < _MANY_FAULTS else _LANES // 2
        test = HostTest(known.excluded_from(problem.fails) if known else problem.fails)
        model = Model(noise, test, lanes, particles=_PARTICLES, first=(level, rate), kept=_KEPT)
        (rest,), _, failures, logs = descend(keys[2], model, budget)
        if rest.survivors:
            slots, tossed = failures
            rows = np.hstack([slots, np.where(tossed, np.asarray(noise.coins), -1)])
    elif plan["discards"]:
        rest = objecting(
            rest,
            [],
            "no_events: No shot was both kept and wrong at any level, since more noise leaves "
            "too few. Post-select on fewer detectors, or on all, which needs no raised noise.",
        )

    if known is None or listed is None or not listed.survivors:
        sample = _explained(rng, problem, rows, logs, 1, budget)
        return Findings("smc", rest, sample=sample)
    total = add_parts([rest, listed])
    share = min(math.exp(log_share := listed.log_value - total.log_value), 1)
    chains = _explained(rng, problem, rows, logs, 1 - share, budget)
    forced = known.sample(rng, problem.all_fail, _BATCH)
    both = zip(chains, _explained(rng, problem, *forced, round(share, 2), budget), strict=True)
    texts = _missed(known, plan["unfinished"], chains.cores, log_share)
    total = objecting(total, [rest] if rate or plan["discards"] else [], *texts)
    return Findings("smc", total, sample=Sample(*map(stacked, both)), listed_share=share)


def _missed(known: KnownSets, unfinished: list[int], cores: Rows, log_share: float) -> list[str]:
    """Objects to a family of sets that matters, is not all listed, and the chains never reached.

    Most moves of a list of faults leave its core alone, so their acceptance cannot show this.
    """
    reached = np.sum(cores >= 0, axis=1).min(initial=np.iinfo(int).max)
    sizes = np.sum(known.sets >= 0, axis=1)
    for size in unfinished:
        share = math.exp(
            log_share + log_sum(known.log_masses[sizes == size]) - log_sum(known.log_masses)
        )
        if size < reached and share > _MISSED_SHARE:
            return [
                f"poor_mixing: The chains never reached failures of {size} faults. The "
                f"{np.sum(sizes == size):,} that a search found are {share:.0%} of the estimate, "
                "and there are more, so it is too low. The lightest failure shows the weak spot."
            ]
    return []


def _with_exact(estimate: Estimate, log_exact: float) -> Estimate:
    """The estimate plus a known amount. With no walk completed, that amount has no error."""
    if log_exact == -math.inf:
        return estimate
    log_value = np.logaddexp(estimate.log_value, log_exact)
    error = math.exp(estimate.log_value - log_value) * min(estimate.rel_error, 1)
    count = max(int(estimate.degrees_of_freedom), 16) + 1
    return Estimate.from_error(
        log_value, error, count, log_ceiling=0.0, log_floor=log_exact
    ).on_host()


def by_completion(key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
    """The g-method, for a problem in which every detector is post-selected."""
    budget.show("listing pairs of faults")
    table, keys = Completions(problem.model), jr.split(key, 3)

    def probability(key: Key[Array, ""], wrong: bool, count: int, target: float) -> Estimate:
        log_exact = float(log_sum(np.append(table.smallest(wrong)[1], -math.inf)))

        def batch(rng: np.random.Generator) -> Estimate:
            logs = np.full(count, -math.inf)
            for walks, _, weights in table.walk(rng, count, wrong):
                np.logaddexp.at(logs, walks, weights)
            return Estimate.from_replicas(logs, calls=count, work=count)

        def until(total: Estimate) -> bool:
            if not total.survivors and log_exact == -math.inf:
                return total.replicas >= 4 * _LONGEST_COUNT
            enough = total.replicas >= _LEAST_WALKS * count // _WALKS
            return enough and is_settled(_with_exact(total, log_exact), target)

        walked = averaged(key, "wrong" if wrong else "kept", batch, budget, until)
        total = _with_exact(walked, log_exact).replace(flags=walked.flags & ~STOPPED_EARLY)
        return total.objecting(budget.exhausted, bool(budget.rel_error) and not until(walked))

    kept = probability(keys[0], False, _BATCH, _aim(budget))
    # A walk is so cheap that the error is halved. Skewed weights then count for less.
    wrong = probability(keys[1], True, _WALKS, budget.rel_error / 2)
    logicals = light_failures.as_rows(light_failures.likeliest_logicals(problem.model))
    if wrong.survivors and table.log_sum_of(logicals) > wrong.log_interval(0.9999)[1]:
        wrong = objecting(
            wrong,
            [],
            "incomplete: The logical errors that a search found are likelier than this estimate. "
            "They are too long for the walks to complete, so it is only a lower bound.",
        )

    rng, found = host_generator(keys[2]), [table.smallest(True)]
    batches = 1 if budget.exhausted else min(max(budget.calls // _WALKS // 4, 1), 32)
    for _ in range(batches):
        found += [(s, w - math.log(_WALKS * batches)) for _, s, w in table.walk(rng, _WALKS, True)]
    parts: Any = list(zip(*found, strict=True))
    sets = stacked(parts[0])
    rows = _resampled(rng, sets, np.concatenate(parts[1]), _SAMPLE)
    lightest = sets[np.argsort(np.sum(sets >= 0, axis=1), kind="stable")[:1]]
    return Findings("g-method", wrong, kept, Sample(rows, rows), lightest)


def estimate(key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
    """Failures that are common among all shots are counted, whatever is post-selected."""
    if not (problem.postselected.any() and problem.postselected.all()):
        return by_decoding(key, problem, budget)
    rows = draw(host_generator(jr.fold_in(key, 1)), problem.model.chances, LOOK)
    common = sum(problem.fails(rows)) >= 8
    return (by_decoding if common else by_completion)(key, problem, budget)


def for_each_kept_shot(found: Findings) -> Estimate:
    """The ratio of two independent estimates."""
    wrong, kept = found.wrong, found.kept
    if kept is None:
        return wrong
    if not kept.survivors:
        text = "no_events: No shot was kept. Post-select on fewer detectors, or lower the noise."
        return objecting(Estimate.nothing(log_ceiling=0.0, flags=kept.flags), [], text)
    if not wrong.survivors:
        return objecting(Estimate.nothing(log_ceiling=0.0), [wrong])
    ratio = Estimate.from_error(
        np.float64(min(wrong.log_value - kept.log_value, 0)),
        math.hypot(min(wrong.rel_error, 1), min(kept.rel_error, 1)),
        max(int(wrong.degrees_of_freedom), 3) + 1,
        log_ceiling=0.0,
    )
    return objecting(ratio.on_host(), [wrong, kept])
