"""Families of proposals: the parameters that gradient descent moves, and the density they give."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .base import AbstractProposal

Parameters = Any  # A pytree in the shape of the proposal, so that an optimizer's masks apply.


class AbstractFamily(eqx.Module):
    """Proposals near a first one."""

    @abc.abstractmethod
    def start(self) -> Parameters:
        """Those of the first proposal."""

    @abc.abstractmethod
    def proposal(self, parameters: Parameters) -> AbstractProposal: ...

    @abc.abstractmethod
    def summarize(
        self, proposal: Any, points: Float[Array, "batch dim"]
    ) -> tuple[Any, Float[Array, " batch"]]:
        """What `log_ratios` needs to know of each point, and its exact log q / p for one member."""

    @abc.abstractmethod
    def log_ratios(self, parameters: Parameters, summaries: Any) -> Float[Array, " batch"]:
        """log q / p, or an approximation that is exact where the points were summarized."""

    def penalty(self, parameters: Parameters) -> Float[Array, ""] | float:
        """Minus the log of a prior."""
        return 0.0

    def projected(self, parameters: Parameters) -> Parameters:
        return parameters


class Untied(AbstractFamily):
    """Every float of the proposal is a parameter. That suits one with few."""

    first: AbstractProposal

    def start(self) -> Parameters:
        return self.projected(eqx.filter(self.first, eqx.is_inexact_array))

    def proposal(self, parameters: Parameters) -> AbstractProposal:
        """Parameters beyond the safe range are mirrored into it, so that they keep a gradient."""

        def mirrored(given: Array, safe: Array) -> Array:
            return jnp.where(given == safe, given, 2 * safe - given)

        inside = jax.tree.map(mirrored, parameters, self.projected(parameters))
        return eqx.combine(inside, self.first).projected()

    def summarize(self, proposal: AbstractProposal, points: Array) -> tuple[Array, Array]:
        return points, proposal.log_ratios(points)

    def log_ratios(self, parameters: Parameters, summaries: Array) -> Float[Array, " batch"]:
        return self.proposal(parameters).log_ratios(summaries)

    def projected(self, parameters: Parameters) -> Parameters:
        return eqx.filter(eqx.combine(parameters, self.first).projected(), eqx.is_inexact_array)
