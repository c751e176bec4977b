"""Choose the annealing length by bidirectional Monte Carlo (Grosse, Ghahramani and Adams, 2015).

Forward runs cannot reveal the heavy weights that they miss. Runs made backwards from the target
meet each weight in proportion to its part in the integral, so their mean is its mean square.
"""

import dataclasses
import math

import numpy as np

from ..core import trees
from ..core.logspace import log_mean, log_sum
from ..core.status import NONE, Objection
from .chains import MAX_STAGES, Chains
from .envelope import Envelope, Points
from .exploration import Mode
from .fitting import refine

_LENGTHS = (1, 4, 16, 64, 256, MAX_STAGES)  # By fours: all trials cost little more than the last.
_REFINE_AT = 16  # From this length a finer envelope saves more than its compilation costs.
_REFINE_UP_TO = 32  # Dimensions. Above, its components would have too few samples each.
_GUARD_SHARE = 0.15  # Of the weight, for the components that guard places with little mass.
_RUNS = 1024  # In a trial, which then sees any part that holds 0.3 % of the mass.
_GOOD_SQUARE = 3.0  # A weight's relative mean square below which more stages are not worth it.
_UNSEEN = 1000.0  # Runs this much heavier than the mean are too rare for an error bar to know of.
_EVEN_SHARE = 0.3  # Of the weight, spread evenly over the modes, since their masses are rough.


@dataclasses.dataclass(frozen=True)
class Plan:
    """How the forward runs are made."""

    envelope: Envelope
    step_size: float
    stages: int = 1
    mean_square: float = 2.0  # Of a weight over the mean one.
    doubts: Objection = NONE


def first_plan(modes: list[Mode]) -> Plan:
    """Importance sampling from a mixture of the modes' envelopes."""
    masses = np.array([mode.log_mass for mode in modes])
    weights = (1 - _EVEN_SHARE) * np.exp(masses - log_sum(masses)) + _EVEN_SHARE / len(modes)
    envelope = Envelope.join([mode.envelope for mode in modes], np.log(weights))
    return Plan(envelope.padded(), min(mode.step_size for mode in modes))


def guarded(plan: Plan, guards: list[Envelope]) -> Plan:
    """With these components as well, for defensive importance sampling (Hesterberg, 1995)."""
    if not guards:
        return plan
    own = trees.index(plan.envelope, plan.envelope.log_weights > -np.inf)
    odds = np.full(len(guards), _GUARD_SHARE / (1 - _GUARD_SHARE) / len(guards))
    envelope = Envelope.join([own, *guards], np.append(own.log_weights, np.log(odds)))
    return dataclasses.replace(plan, envelope=envelope.padded())


def _refined(chains: Chains, plan: Plan, starts: Points) -> tuple[Plan, Points]:
    """A finer envelope from eight times the samples, and where their chains ended."""
    pool = []
    for _ in range(8):
        pool.append(chains.move(plan.envelope, 24, plan.step_size, starts))
        starts = pool[-1].positions
    samples = np.concatenate([runs.positions for runs in pool])
    log_target = np.concatenate([runs.log_target for runs in pool])
    envelope = refine(plan.envelope, samples, log_target, chains.target.rng)
    return dataclasses.replace(plan, envelope=envelope), starts


def choose_length(chains: Chains, modes: list[Mode], plan: Plan) -> Plan:
    """The plan with the fewest stages that keep the weights light, as far as calls allow."""
    rng, budget = chains.target.rng, chains.target.budget
    count = max(_RUNS, chains.count) if budget.calls_left > 100 * _RUNS else chains.count
    masses = np.array([mode.log_mass for mode in modes])
    odds = np.exp(masses - masses.max())
    owners = rng.choice(len(modes), count, p=odds / np.sum(odds))
    starts = np.stack([modes[owner].samples[i % chains.count] for i, owner in enumerate(owners)])
    for stages in _LENGTHS:
        if stages == _REFINE_AT and chains.target.dim <= _REFINE_UP_TO:
            plan, starts = _refined(chains, plan, starts)
        settings = plan.envelope, stages, plan.step_size
        # The envelope flatters the samples that it was fitted to, so move on from them.
        starts = chains.move(plan.envelope, 12 + stages // 2, plan.step_size, starts).positions
        forward = chains.forward(*settings, count).log_weights
        if np.all(forward == -np.inf):  # Annealing cannot help runs that begin outside the support.
            return dataclasses.replace(plan, doubts=Objection.HEAVY_TAIL)
        excess = -chains.backward(*settings, starts).log_weights
        excess -= log_mean(forward[forward > -np.inf])
        square = float(np.mean(np.exp(np.minimum(excess, math.log(_UNSEEN)))))
        unseen = np.mean(excess > math.log(_UNSEEN)) > max(budget.rel_error / 10, 1 / count)
        doubts = Objection.HEAVY_TAIL if unseen else NONE
        plan = Plan(plan.envelope, plan.step_size, stages, min(max(square, 2), 20), doubts)
        next_trial = 10 * stages * count + (200 * count if 4 * stages == _REFINE_AT else 0)
        spare = budget.calls_left - chains.target.reserve
        if square <= _GOOD_SQUARE or spare < next_trial + 30 * stages * count:
            break
    return plan
