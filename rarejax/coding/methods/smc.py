"""`--method smc`: populations descend the noise levels, and ask only whether a frame fails.

The receiver is held at the target: the noise is raised, but the LLRs keep the target's scale.
Otherwise a quantizer would see other inputs at each level, and the failure sets would be far from
nested. So the levels on the way are not points of the curve, unless the scale changes no decision.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Key

from ...core.estimate import Estimate
from ...core.keys import host_generator
from ...core.noise import beside, unit, words
from ...core.noise_levels import NormalNoise
from ...core.status import Objection
from ...estimators.covered import add_parts
from ...estimators.descent import Verdicts
from ...estimators.direct import KEPT_HITS
from ...runner import hosts, memory
from ...runner.budget import Budget
from ...runner.descent import Tester
from ...runner.descent_pilot import LOOK, PARTICLES
from ...runner.devices import on_cpu, on_own_device
from ...runner.encoding import decode, encode
from ...runner.evaluator import real
from ...runner.smc import CURED_BY_WORK, NEGLIGIBLE, Model, smc
from ..channels.operating_point import OperatingPoint
from ..decoding.base import hard_decisions, seed_from
from ..failure import DecodingFailure
from ..host_failure import host_test
from ..problem import Problem
from ..results.error_rate import Findings
from .importance import gaussian_sigma
from .ladders import stage_rows
from .light_words import HalfSpaces, hidden_words, listed_part, may_hide_words
from .word_steps import WORD_MOVES, with_word_of

_CACHED_NUMBERS = 2**17  # In a batch on a CPU, whose few copies then stay near its cache.
_MOST_LANES = 2048  # Two such batches hold the fewest populations that a run needs.
_FEWEST_LANES = 256  # With fewer, the host's turn between two steps takes too large a share.
_NUDGE = 0.1  # A move of this size takes many failures just out of the set, but not far.
# Of the failures. Rounding alone changes a few chaotic frames, and this is well under any error.
_TOLERATED_DIFFERENCE = 0.002


class ChannelNoise(NormalNoise):
    """A channel's normal variates, raised, and seen as the LLRs of the target's receiver.

    Scaling the variates can harm at most half the bits. A code can bear more erasures than that,
    so a channel that only erases has its variates shifted by the log of the level instead.
    """

    event: DecodingFailure
    shifts: bool = eqx.field(static=True)
    for_host: bool = eqx.field(static=True)  # Give the coins that settle ties, not their seed.
    listed: HalfSpaces | None = None  # Noise in these is seen as none, and so does not fail.

    def step(
        self, key: Key[Array, ""], states: Array, start: Array, end: Array, sizes: Array
    ) -> tuple[Float[Array, "count dim"], Bool[Array, " count"]]:
        new, changed = super().step(key, states, start, end, sizes)
        if self.event.encoder is None:
            return new, changed
        chances = unit(words(beside(key, 0, 1), sizes.shape)[0])
        kept = (chances >= WORD_MOVES) & (sizes < 1)
        return with_word_of(states, new, self.event.noise_dim, kept), changed

    def seen(self, states: Float[Array, "count dim"], level: Float[Array, ""]) -> tuple:
        """LLRs, what settles ties, and the words if they are random. No level changes those."""
        event = self.event
        noise, sent = states[:, : event.noise_dim], jax.vmap(event.word)(states)
        raised = noise - jnp.log(level) if self.shifts else level * noise
        if self.listed is not None:
            raised = jnp.where(self.listed.hold(raised)[:, None], 0, raised)
        llr, ties = jax.vmap(event.received)(raised, sent), jax.vmap(seed_from)(states)
        if self.for_host:
            llr = llr.astype(jnp.float32)
            ties = jax.vmap(hard_decisions, (None, 0))(jnp.zeros(llr.shape[1]), ties)
        return (llr, ties) if event.encoder is None else (llr, ties, sent)


def _decoded(event: DecodingFailure, seen: tuple[Array, ...]) -> Verdicts:
    outcomes = jax.vmap(event.outcome)(*seen)
    return Verdicts(outcomes.failed, jnp.exp(outcomes.log_losses), outcomes.cost.work)


def smc_model(problem: Problem) -> Model:
    event, on_host = problem.event, host_test(problem)
    noise = ChannelNoise(event.dim, event, event.channel.erases(problem.code.n), bool(on_host))
    test: Any = on_host or eqx.Partial(_decoded, event)
    if not on_cpu():
        return Model(noise, test, problem.shared_batch, problem.batch)
    least = min(PARTICLES, problem.shared_batch)
    cached = max(2 ** int(math.log2(_CACHED_NUMBERS / event.dim)), least)
    lanes = min(max(problem.frames_for(1e7, 1, _MOST_LANES), _FEWEST_LANES), cached)
    return Model(noise, test, lanes, 4 * problem.batch, jobs=2 if on_host else 1)


def _verdicts(model: Model, lanes: int, states: np.ndarray, level: float) -> Verdicts:
    """On any number of states, on the host. All processes get the same."""
    tester, seen = Tester(model.noise, model.test, lanes), on_own_device(model.noise.seen)
    batches = real(np.resize(states, (-(-len(states) // lanes), lanes, states.shape[1])))
    answers = [tester(seen(some, real(level)), np.ones(lanes, bool)) for some in batches]
    fields = [np.concatenate(parts)[: len(states)] for parts in zip(*answers, strict=True)]
    return Verdicts(*decode(hosts.from_first(lambda: encode(fields))))


def _charged(budget: Budget, verdicts: Verdicts) -> Verdicts:
    budget.charge(Estimate.nothing(calls=len(verdicts.failed), work=verdicts.work.sum()))
    return verdicts


def _with_listed(rest: Estimate, listed: Estimate, rel_error: float) -> Estimate:
    """The sum has the objections to the rest. If that was not reached, it is a lower bound.

    A negligible rest may be rough, and then widens the error by a multiple of itself.
    """
    if not listed.survivors:
        return rest
    found, doubts = rest.objections, []
    share = math.exp(rest.log_value - np.logaddexp(rest.log_value, listed.log_value))
    if Objection.NO_EVENTS in found:
        found = found & ~Objection.NO_EVENTS | Objection.UNRESOLVED
    elif found & CURED_BY_WORK and NEGLIGIBLE * share <= rel_error:
        found, doubts = found & ~CURED_BY_WORK, [rest.log_value + math.log(NEGLIGIBLE / 2)]
    total = add_parts([rest, listed], doubts)
    return total.replace(calls=rest.calls, work=rest.work, flags=int(found))


def _descended(
    key: Key[Array, ""],
    problem: Problem,
    budget: Budget,
    wanted: Sequence[float],
    inspect: Callable[[float, Any], None],
) -> list[Findings]:
    """At each wanted level: `smc`, and importance sampling for any words that it could miss."""
    event, model, words = problem.event, smc_model(problem), []
    judge = functools.partial(_verdicts, model, min(memory.halved(model.lanes), LOOK))
    trial_key, listed_key = jr.split(jr.fold_in(key, 2))
    if may_hide_words(problem) and not budget.refuses(LOOK):
        words = budget.remembered(
            "listed_words",
            lambda: hidden_words(trial_key, problem, lambda *args: _charged(budget, judge(*args))),
        )
    parts = [Estimate.nothing()] * len(wanted)
    if words:
        budget.show("light codewords")
        spaces = HalfSpaces.of(words, problem.code.n, gaussian_sigma(problem, "smc"))
        parts = [
            listed_part(jr.fold_in(listed_key, i), spaces, level, event.dim, judge, budget)
            for i, level in enumerate(wanted)
        ]
        noise = dataclasses.replace(model.noise, listed=spaces)  # type: ignore[call-arg]
        model = dataclasses.replace(model, noise=noise, beside=parts)
    rests, ladder = smc(key, model, budget, wanted, inspect)
    findings = []
    for rest, listed in zip(rests, parts, strict=True):
        fer = _with_listed(rest, listed, budget.rel_error)
        staged = rest.replace(details=getattr(rest.details, "stages", None))
        facts: dict[str, Any] = stage_rows(staged, ladder)
        if listed.survivors:
            share = math.exp(listed.log_value - fer.log_value)
            facts |= {"listed_words": len(words), "listed_share": share}
        findings.append(Findings("smc", fer, facts))
    return findings


def _few(states: np.ndarray) -> np.ndarray:
    """From all over the pilot's populations, since neighbours are kin."""
    return states[:: max(len(states) // KEPT_HITS, 1)][:KEPT_HITS]


def by_smc(key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
    failures = [np.zeros((0, problem.event.dim), np.float32)]

    def keep(level: float, states: np.ndarray) -> None:
        failures.extend([_few(states)] * (level == 1))

    (found,) = _descended(key, problem, budget, [1.0], keep)
    return dataclasses.replace(found, failures=failures[-1])


def relative_levels(points: Sequence[OperatingPoint]) -> np.ndarray | None:
    """The levels to which the quietest point's noise is raised to give each point's, if any do."""
    kind = points[0].fields["channel"]
    if kind not in ("awgn", "bsc", "bec") or "modulation" in points[0].fields or len(points) < 2:
        return None
    if kind == "awgn":
        levels = np.array([point.fields["sigma"] for point in points])
    else:
        thresholds = scipy.special.ndtri([point.value for point in points])
        levels = -1 / thresholds if kind == "bsc" else np.exp(thresholds)
    return levels / levels.min()


class _ScaleMatters(Exception):
    """The target's receiver decides otherwise than a noisier point's own."""


def by_one_descent(
    key: Key[Array, ""], problems: Sequence[Problem], levels: np.ndarray, budget: Budget
) -> list[Findings] | None:
    """Every point of a sweep from the descent to the quietest, or None if that would be wrong.

    It is right if the scale of the LLRs changes no decision, as with hard inputs or plain min-sum.
    The pilot tries that at each point, on its failures and on frames just beside them.
    """
    wanted, firsts, places = np.unique(-levels, return_index=True, return_inverse=True)
    wanted, held = -wanted, smc_model(problems[firsts[-1]])
    rng, failures = host_generator(jr.fold_in(key, 1)), {}

    def verdicts(model: Model, states: np.ndarray, level: float) -> Any:
        return _charged(budget, _verdicts(model, held.lanes, states, level)).losses[:, 0]

    def compare(level: float, states: np.ndarray) -> None:
        index = int(np.argmax(wanted <= level))
        failures[index] = _few(states)
        if index + 1 == len(wanted) or budget.refuses(4 * (len(states) + held.lanes)):
            return
        nudged = math.sqrt(1 - _NUDGE**2) * states + _NUDGE * rng.standard_normal(states.shape)
        both, own = np.concatenate([states, nudged]), smc_model(problems[firsts[index]])
        errors = verdicts(held, both, level), verdicts(own, both, level / wanted[index])
        differ = np.sum(errors[0] != errors[1]) > _TOLERATED_DIFFERENCE * np.sum(errors[0] > 0)
        if differ:
            raise _ScaleMatters

    if budget.journal.recall("scale_matters"):
        return None
    try:
        found = _descended(key, problems[firsts[-1]], budget, wanted.tolist(), compare)
    except _ScaleMatters:
        budget.checkpoint(scale_matters=True)
        return None
    count = len(problems)
    cost = {"calls": budget.calls // count, "work": budget.work // count}
    return [
        Findings(
            "smc",
            found[index].fer.replace(**cost),
            {
                **found[index].explanation,
                "shared_descent": count,
                **({} if index + 1 == len(wanted) else {"stages": []}),
            },
            failures=failures.get(index) if found[index].fer.survivors else None,
        )
        for index in places
    ]
