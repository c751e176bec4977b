"""What the methods that sample one fixed proposal share."""

from jaxtyping import Array

from ...core.event import AbstractEvent
from ...core.status import Objection
from ...estimators.importance import importance
from ...proposals.base import AbstractProposal
from ...runner.budget import Budget
from ...runner.gather import WithKey, chunks, gather_resumably
from ..problem import Problem
from ..results.error_rate import Findings


def gaussian_sigma(problem: Problem, method: str) -> float:
    if (sigma := problem.event.channel.gaussian_sigma()) is None:
        raise ValueError(
            f"The method {method} is for the Gaussian channel, with the same noise on every bit "
            "and no fading or QAM. Use auto."
        )
    return sigma


def by_importance(
    method: str,
    key: Array,
    event: AbstractEvent,
    proposal: AbstractProposal,
    problem: Problem,
    budget: Budget,
) -> Findings:
    estimator = WithKey(importance, event, proposal, problem.frames_for(3e8, 32, 4096))
    fer = gather_resumably(method, lambda count, _: chunks(key, estimator, count), budget)
    variance = float(fer.moments[0]) if fer.survivors else None
    return Findings(method, fer.objecting(Objection.INCOMPLETE), {"mixture_variance": variance})
