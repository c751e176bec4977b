"""The parts of a tuning loop: parameters, batches and a loss."""

import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import optax
from jaxtyping import Array, Float

from ..core import trees
from ..core.cost import Cost
from ..core.event import AbstractEvent
from ..core.keys import as_key
from ..core.logspace import log_mean
from .base import AbstractProposal, Defensive
from .buffer import Buffer
from .descent import Descent
from .families import AbstractFamily, Parameters, Untied
from .mixture import AbstractMixture, Mixture
from .tied import Tied

FEWEST_FAILURES = 8  # With fewer, stand-ins show the way better.
_ELITE = 0.1  # The share of a batch that stands in for failures, as in the cross-entropy method.
_FEW_COMPONENTS = 64  # Up to it, each one sees failures enough to need no ties.
_NO_OPTIMIZER = optax.identity()  # One for all problems, so that they share compiled code.


class Batch(NamedTuple):
    """Draws of a proposal with their outcomes. It serves the loss at any parameters."""

    draws: Buffer
    stand_ins: Buffer  # The same draws, as if those with the highest scores had failed.
    cost: Cost


class TuningProblem(eqx.Module):
    """What a loop of your own needs in order to tune `first` for `event`. `tune` is such a loop.

    The parameters are a pytree of floats, for `jax.grad` and optax. Any values of them give a
    proposal whose weights have a finite variance, so no step needs a correction. `objective` and
    `keep` are as in `tune`.
    """

    event: AbstractEvent
    first: AbstractProposal
    keep: float = eqx.field(static=True)
    descent: Descent

    def __init__(
        self,
        event: AbstractEvent,
        first: AbstractProposal,
        *,
        objective: Literal["second-moment", "cross-entropy"] = "second-moment",
        keep: float = 0.05,
    ):
        if not isinstance(event, AbstractEvent) or not isinstance(first, AbstractProposal):
            raise TypeError(
                f"Got {type(event).__name__} and {type(first).__name__}. Pass an event and a "
                "proposal, like `LimitState(function, dim)` and `Mixture.of_means(means)`."
            )
        if objective not in ("second-moment", "cross-entropy"):
            raise ValueError(
                f"`objective` is {objective!r}, not 'second-moment' or 'cross-entropy'."
            )
        if event.dim != first.dim:
            raise ValueError(f"The event has {event.dim} dimensions, but the proposal {first.dim}.")
        if not 0 <= keep < 1:
            raise ValueError(f"`keep` is {keep}, outside [0, 1).")
        self.event, self.first, self.keep = event, first, keep
        self.descent = Descent(
            _family(first),
            _NO_OPTIMIZER,
            math.log1p(-keep),
            cross_entropy=objective == "cross-entropy",
            has_all_draws=not event.is_indicator,
        )

    def start(self) -> Parameters:
        """The parameters of the first proposal."""
        return self.descent.family.start()

    def proposal(self, parameters: Parameters) -> AbstractProposal:
        """The proposal with these parameters, guarded by the share `keep` of the first one."""
        return self._guarded(self.descent.family.proposal(parameters))

    def _guarded(self, proposal: AbstractProposal) -> AbstractProposal:
        return Defensive(proposal, self.first, self.keep) if self.keep else proposal

    def draw(self, key: Any, parameters: Parameters, batch_size: int = 512) -> Batch:
        """Call the event on `batch_size` draws of `proposal(parameters)`."""
        if batch_size < 1:
            raise ValueError(f"`batch_size` is {batch_size}. It must be positive.")
        family, keep = self.descent.family, self.keep
        current = family.proposal(jax.lax.stop_gradient(parameters))
        points = jax.vmap(self._guarded(current).sample)(jr.split(as_key(key), batch_size))
        outcomes, (summaries, own) = jax.vmap(self.event)(points), family.summarize(current, points)
        guards = math.log(keep) + self.first.log_ratios(points) if keep else own - jnp.inf
        log_drawn = jnp.logaddexp(self.descent.log_share + own, guards)
        draws = Buffer(summaries, outcomes.log_value, log_drawn, guards, jnp.zeros_like(own))
        elite = outcomes.score >= jnp.quantile(outcomes.score, 1 - _ELITE, method="lower")
        stand_ins = draws._replace(log_values=jnp.where(elite, 0, -jnp.inf))
        return Batch(draws, stand_ins, outcomes.cost.total())

    def loss(self, parameters: Parameters, batch: Batch) -> Float[Array, ""]:
        """log(1 + relative variance of one draw), as the batch shows it, or the other objective.

        If the batch has hardly any failures, it is the cross-entropy from their stand-ins.
        """
        lost = batch.draws.failures < FEWEST_FAILURES
        buffer = trees.select(lost, batch.stand_ins, batch.draws).truncated()
        log_value = log_mean(buffer.log_terms)
        return self.descent.loss(parameters, buffer, log_value, buffer.evidence, lost)


def _family(proposal: AbstractProposal) -> AbstractFamily:
    if not isinstance(proposal, AbstractMixture):
        return Untied(proposal)
    few = isinstance(proposal, Mixture) and len(proposal.indices) <= _FEW_COMPONENTS
    return Untied(proposal) if few else Tied(proposal)
