"""The driver of `normalizing_constant` and `evidence`: find modes, plan, anneal, and judge."""

import dataclasses
import logging
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..core.callbacks import original_errors
from ..core.estimate import Estimate
from ..core.keys import host_generator
from ..core.logspace import log_mean
from ..core.status import NONE, Objection
from ..estimators.samples import Samples
from ..estimators.tail import WeightTail
from ..runner.budget import Budget, call_limit
from ..runner.gather import gather, is_settled
from .bidirectional import Plan, choose_length, first_plan, guarded
from .chains import MAX_STAGES, Chains, Runs
from .envelope import Points
from .integrand import Integrand, Mismatch, OutOfReach
from .modes import ModeSearch
from .necks import neck_components
from .result import Integral
from .target import Fault, OutOfBudget, Target

TRACEABLE = "`annealed_importance` and `sequential_monte_carlo` in `rarejax.estimators`"
_DEFAULT_CALLS = 100_000_000
_RESERVE = 0.15  # Of a limit on calls, kept from tuning so that there is an estimate at the end.
_RUNS_PER_SQUARE = 1000  # Effective runs before the error bar is believed: it then sees the tail.
_HOPELESS = 100_000  # Runs, all dead, after which no more are made.
# Of the tuning's calls. Stages beyond those that the trial asked for are added up to this cost:
# they bring in the last 0.1 % of the mass, which the trial cannot see and an error bar would miss.
_INSURANCE, _INSURED_STAGES = 0.25, 8
_KEPT_DRAWS = 2**16  # Enough for any histogram, and a bound on memory.
_OUT_OF_REACH = 1e-4  # The share of the mass that may lie where floats no longer resolve it.
_ROUNDING_SHARE = 0.3  # Of the error bar. A larger rounding error would spoil its coverage.


def integrate(
    key: Any,
    integrand: Integrand,
    hints: Points,
    rel_error: float,
    max_calls: int | None,
    max_seconds: float | None,
    progress: bool | None,
) -> Integral:
    rng, limit = host_generator(key), call_limit(_DEFAULT_CALLS, rel_error, max_calls, max_seconds)
    with Budget(rel_error, limit, max_seconds, progress) as budget, original_errors():
        try:
            result = _by_the_best_route(integrand, hints, rng, budget)
        except OutOfBudget:
            result = _as_integral(Estimate.nothing(flags=int(_why_stopped(budget))))
    route = {"route": integrand.user.route, "route_reason": integrand.user.reason}
    return dataclasses.replace(result, calls=budget.calls, work=budget.work, **route)  # type: ignore[arg-type]


def _why_stopped(budget: Budget) -> Objection:
    return budget.exhausted or Objection.MAX_CALLS


def _as_integral(estimate: Estimate, **fields: Any) -> Integral:
    own = {field.name: getattr(estimate, field.name) for field in dataclasses.fields(estimate)}
    return Integral(**own, **fields)


def _by_the_best_route(
    integrand: Integrand, hints: Points, rng: np.random.Generator, budget: Budget
) -> Integral:
    for route in integrand.targets(rng, budget):
        try:
            with route as target:
                return _integrate(integrand, target, hints)
        except Mismatch:
            continue
        except OutOfReach:
            return _by_the_best_route(integrand, hints, rng, budget)
        except Fault as fault:
            position = fault.position
        if message := integrand.fault_at(position, budget):
            logging.getLogger("rarejax").warning("rarejax: %s", message)
            return _as_integral(Estimate.nothing(flags=int(Objection.NAN)), remarks=(message,))
    raise AssertionError("The host's route is the last, and nothing is compared with it.")


def _integrate(integrand: Integrand, target: Target, hints: Points) -> Integral:
    budget, chains = target.budget, Chains(target)
    search, plan, doubts = ModeSearch(chains), None, NONE
    target.reserve = int(min(_RESERVE * budget.calls_left, 100 * _RUNS_PER_SQUARE))
    try:
        search.run(hints)
        if modes := search.modes():
            plan, samples = first_plan(modes), np.concatenate([mode.samples for mode in modes])
            integrand.require_reach(samples)
            target.watch(samples)
            integrand.confirm(target, samples)
            budget.show("choosing the annealing length")
            necks = neck_components(chains, max(modes, key=lambda mode: mode.log_mass))
            plan = choose_length(chains, modes, guarded(plan, necks))
    except OutOfBudget:
        doubts = _why_stopped(budget)
        plan = plan or (first_plan(search.modes()) if search.modes() else None)
    doubts |= search.doubts
    if plan is None:
        return _as_integral(Estimate.nothing(flags=int(doubts)))
    target.reserve = 0
    plan = _lengthened(plan, budget)
    total, kept = _anneal(chains, plan)
    affordable = budget.calls_left > 8 * plan.stages * total.replicas and not budget.exhausted
    if total.status == "heavy_tail" and affordable and not doubts and 4 * plan.stages <= MAX_STAGES:
        # The weights are heavier than the trial showed. One more try, lest luck end the doubt.
        total, kept = _anneal(chains, dataclasses.replace(plan, stages=4 * plan.stages))
    result = _with_draws(total.objecting(doubts | plan.doubts), kept, integrand)
    return dataclasses.replace(result, remarks=(*search.remarks, *result.remarks))


def _lengthened(plan: Plan, budget: Budget) -> Plan:
    for_precision = (plan.mean_square - 1) / budget.rel_error**2 if budget.rel_error else np.inf
    runs = max(_RUNS_PER_SQUARE * plan.mean_square, for_precision)
    stages = min(_INSURANCE * budget.calls, budget.calls_left / 4) / runs
    return dataclasses.replace(
        plan, stages=int(np.clip(stages, plan.stages, max(plan.stages, _INSURED_STAGES)))
    )


def _anneal(chains: Chains, plan: Plan) -> tuple[Estimate, list[Runs]]:
    """Fresh forward runs until the error is small enough, and the first of those runs."""
    budget, kept = chains.target.budget, []

    def stream() -> Iterator[Estimate]:
        made = 0
        while (room := (budget.calls_left - 1) / (chains.count * plan.stages)) >= 1:
            # Chunks grow with the run, so that pooling stays cheap and little is overshot.
            count = chains.count * int(min(1 + made // (8 * chains.count), 16, room))
            try:
                runs = chains.forward(plan.envelope, plan.stages, plan.step_size, count)
            except OutOfBudget:
                return
            if made < _KEPT_DRAWS:
                kept.append(runs)
            made += count
            # The chains have charged the budget, so these carry no cost.
            yield Estimate.from_replicas(runs.log_weights, details=WeightTail.of(runs.log_weights))

    def enough(total: Estimate) -> bool:
        if total.survivors < _RUNS_PER_SQUARE * plan.mean_square:
            return total.survivors == 0 and total.replicas > _HOPELESS
        return is_settled(total, budget.rel_error)

    total = gather(stream(), budget, enough)
    finished = enough(total) or (budget.rel_error == 0 and total.survivors >= _RUNS_PER_SQUARE)
    return total.objecting(NONE if finished else _why_stopped(budget)), kept


def _with_draws(total: Estimate, kept: list[Runs], integrand: Integrand) -> Integral:
    """The result, objecting if floating point cannot resolve the density where its mass is."""
    if not any(np.any(runs.log_weights > -np.inf) for runs in kept):
        return _as_integral(total)
    columns = zip(*((r.positions, r.log_target, r.log_weights) for r in kept), strict=True)
    u, log_target, log_weights = map(np.concatenate, columns)
    alive, coordinates = log_weights > -np.inf, integrand.coordinates
    u, log_target, log_weights = u[alive], log_target[alive], log_weights[alive]
    log_weights = log_weights - log_mean(log_weights)
    summary = Estimate.from_replicas(log_weights, details=WeightTail.of(log_weights))
    posterior = Samples(coordinates.on_host(u), log_weights, summary)  # type: ignore[arg-type]

    weights, epsilon, remarks = posterior.weights, float(jnp.finfo(float).eps), []
    size = abs(float(weights @ log_target))
    if size * max(epsilon, integrand.epsilon) > _ROUNDING_SHARE * total.rel_error:
        remarks.append(
            f"The log density is about {size:.0e} in size, so rounding outweighs the error bar. "
            "Leave out its constant, or compute it in float64."
        )
    middle = weights @ u
    grain = epsilon * (np.abs(middle) + coordinates.normal_axes + coordinates.log_axes)
    coarse = grain > _OUT_OF_REACH * 10 * np.sqrt(weights @ (u - middle) ** 2)
    if np.any(lost := coarse | (weights @ coordinates.beyond_reach(u) > _OUT_OF_REACH)):
        remarks.append(
            f"Along coordinate {np.argmax(lost)}, mass lies in too narrow a range, too near a "
            "bound or too far in a tail for floating point. Rescale it, or change its prior."
        )
    total = total.objecting(Objection.UNRESOLVED, bool(remarks))
    return _as_integral(total, posterior=posterior, remarks=tuple(remarks))
