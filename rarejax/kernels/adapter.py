"""BlackJAX's samplers as kernels."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Key

from ..core.cost import Cost
from ..core.path import AbstractTarget, Point
from .base import AbstractKernel, StepInfo


class BlackJax(AbstractKernel):
    """A reversible BlackJAX sampler that keeps nothing between steps: HMC, NUTS or MALA.

    `BlackJax(blackjax.hmc, 0.1, inverse_mass_matrix=jnp.ones(3), num_integration_steps=8)`

    The gradient is taken afresh at each step, since the stage may have changed. A value with its
    gradient counts as one call. BlackJAX rejects a proposal that meets a NaN, without counting it.
    """

    build: Callable[..., Any] = eqx.field(static=True)
    step_size: Float[Array, ""]
    parameters: dict[str, Any]

    def __init__(self, algorithm: Any, step_size: ArrayLike, **parameters: Any):
        self.build = algorithm.__call__  # Unlike the algorithm, its bound method can be hashed.
        self.step_size, self.parameters = jnp.asarray(step_size, float), parameters

    reversible = True

    def rescaled(self, factor: Float[Array, ""]) -> "BlackJax":
        return eqx.tree_at(lambda kernel: kernel.step_size, self, self.step_size * factor)

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        sampler = self.build(
            lambda position: target(position).log_density,
            step_size=self.step_size,
            **self.parameters,
        )
        state, info = sampler.step(key, sampler.init(point.position))
        point = target(state.position)
        calls = getattr(info, "num_integration_steps", 1) + 2
        cost = Cost.of(calls, calls * point.cost.work, point.cost.nans)
        return point, StepInfo(jnp.asarray(info.acceptance_rate, float), cost)
