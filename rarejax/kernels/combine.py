"""Systematic and random scans: cycles and mixtures of kernels (Tierney, 1994)."""

import functools
import operator
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Key

from ..core.path import AbstractTarget, Point
from .base import AbstractKernel, StepInfo


def _listed(kernels: Sequence[AbstractKernel]) -> tuple[AbstractKernel, ...]:
    if not kernels or not all(isinstance(kernel, AbstractKernel) for kernel in kernels):
        raise ValueError(f"`kernels` is {kernels!r}. It must be a list of one or more kernels.")
    return tuple(kernels)


class Cycle(AbstractKernel):
    """Apply each kernel in turn. The reversal applies their reversals, last first."""

    kernels: tuple[AbstractKernel, ...]

    def __init__(self, kernels: Sequence[AbstractKernel]):
        self.kernels = _listed(kernels)

    @property
    def reversible(self) -> bool:
        return len(self.kernels) == 1 and self.kernels[0].reversible

    def reversal(self) -> "Cycle":
        return Cycle([kernel.reversal() for kernel in reversed(self.kernels)])

    def rescaled(self, factor: Float[Array, ""]) -> "Cycle":
        return Cycle([kernel.rescaled(factor) for kernel in self.kernels])

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        infos = []
        for i, kernel in enumerate(self.kernels):
            point, info = kernel.step(jr.fold_in(key, i), point, target)
            infos.append(info)
        acceptance = jnp.mean(jnp.stack([info.acceptance for info in infos]))
        return point, StepInfo(acceptance, functools.reduce(operator.add, (i.cost for i in infos)))


class RandomScan(AbstractKernel):
    """Apply one kernel, chosen at random by `weights`, which are equal by default.

    Under `vmap` every kernel runs and one result is kept, so a `Cycle` wastes less.
    """

    kernels: tuple[AbstractKernel, ...]
    weights: Float[Array, " kernels"]

    def __init__(
        self, kernels: Sequence[AbstractKernel], weights: ArrayLike | list[float] | None = None
    ):
        self.kernels = _listed(kernels)
        weights = np.ones(len(kernels)) if weights is None else weights
        self.weights = jnp.asarray(weights, float)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(weights))
        signs = np.ones(1) if traced else np.sign(np.asarray(weights))
        if self.weights.shape != (len(kernels),) or not (signs.min() >= 0 and signs.max() > 0):
            raise ValueError(
                f"`weights` is {weights}. Give {len(kernels)} numbers, one for each kernel, "
                "none negative and not all zero."
            )

    @property
    def reversible(self) -> bool:
        return all(kernel.reversible for kernel in self.kernels)

    def reversal(self) -> "RandomScan":
        kernels = tuple(kernel.reversal() for kernel in self.kernels)
        return eqx.tree_at(lambda scan: scan.kernels, self, kernels)

    def rescaled(self, factor: Float[Array, ""]) -> "RandomScan":
        kernels = tuple(kernel.rescaled(factor) for kernel in self.kernels)
        return eqx.tree_at(lambda scan: scan.kernels, self, kernels)

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        choice_key, step_key = jr.split(key)
        steps = [functools.partial(kernel.step, target=target) for kernel in self.kernels]
        return lax.switch(jr.categorical(choice_key, jnp.log(self.weights)), steps, step_key, point)
