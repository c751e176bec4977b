"""Apply any kernel to one part of a position, or to each part in turn."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key, PyTree

from ..core.path import AbstractTarget, Point
from .base import AbstractKernel, StepInfo


class _Conditional(AbstractTarget):
    """A target as a function of one part of the position."""

    target: AbstractTarget
    embed: Callable[[PyTree], PyTree]

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return self.target.gaussian

    def __call__(self, position: PyTree) -> Point:
        return dataclasses.replace(self.target(self.embed(position)), position=position)


def _step_part(
    key: Array,
    kernel: AbstractKernel,
    point: Point,
    target: AbstractTarget,
    part: PyTree,
    embed: Callable[[PyTree], PyTree],
) -> tuple[Point, StepInfo]:
    point = dataclasses.replace(point, position=part)
    point, info = kernel.step(key, point, _Conditional(target, embed))
    return dataclasses.replace(point, position=embed(point.position)), info


class Block(AbstractKernel):
    """Apply `kernel` to the part of a pytree that `where` picks, as in `lambda x: x["mean"]`."""

    kernel: AbstractKernel
    where: Callable[[PyTree], PyTree]

    @property
    def reversible(self) -> bool:
        return self.kernel.reversible

    def reversal(self) -> "Block":
        return Block(self.kernel.reversal(), self.where)

    def rescaled(self, factor: Float[Array, ""]) -> "Block":
        return Block(self.kernel.rescaled(factor), self.where)

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        def embed(part: PyTree) -> PyTree:
            return eqx.tree_at(self.where, point.position, part)

        return _step_part(key, self.kernel, point, target, self.where(point.position), embed)


class Sweep(AbstractKernel):
    """Apply `kernel` to each block of coordinates in turn. The reversal sweeps backwards.

    Args:
        kernel: It sees one block as a vector, and the target as a function of that block.
        blocks: A row for each block, of distinct indices into the flattened position. By default
            each coordinate is a block.
    """

    kernel: AbstractKernel
    blocks: Int[Array, "blocks size"] | None
    backwards: Bool[Array, ""]
    _least_size: int = eqx.field(static=True)

    def __init__(self, kernel: AbstractKernel, blocks: ArrayLike | list[list[int]] | None = None):
        self.kernel, self.backwards = kernel, jnp.asarray(False)
        self.blocks = None if blocks is None else jnp.asarray(blocks, jnp.int32)
        self._least_size = 0
        if blocks is not None and not isinstance(blocks, jax.core.Tracer):
            rows = np.asarray(blocks)
            if rows.ndim != 2 or rows.min() < 0 or np.any(np.diff(np.sort(rows)) == 0):
                raise ValueError(
                    f"`blocks` is {rows.tolist()}. It needs a row of distinct indices, from 0 up, "
                    "for each block, as in [[0, 1], [2, 3]]."
                )
            self._least_size = int(rows.max()) + 1

    @property
    def reversible(self) -> bool:
        return False

    def reversal(self) -> "Sweep":
        changed = (self.kernel.reversal(), ~self.backwards)
        return eqx.tree_at(lambda sweep: (sweep.kernel, sweep.backwards), self, changed)

    def rescaled(self, factor: Float[Array, ""]) -> "Sweep":
        return eqx.tree_at(lambda sweep: sweep.kernel, self, self.kernel.rescaled(factor))

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        if len({jnp.result_type(leaf) for leaf in jax.tree.leaves(point.position)}) > 1:
            raise ValueError(
                f"Cannot sweep over mixed types: {eqx.tree_pformat(point.position)}. "
                "Wrap a sweep for each type in a `Block`, and join them in a `Cycle`."
            )
        size = ravel_pytree(point.position)[0].size
        if size < self._least_size:
            raise ValueError(
                f"`blocks` holds the index {self._least_size - 1}, "
                f"but the position has only {size} coordinates."
            )
        blocks = jnp.arange(size)[:, None] if self.blocks is None else self.blocks
        blocks = jnp.where(self.backwards, blocks[::-1], blocks)

        def update(point: Point, inputs: tuple[Array, Array]) -> tuple[Point, StepInfo]:
            key, block = inputs
            vector, restore = ravel_pytree(point.position)

            def embed(part: Array) -> PyTree:
                return restore(vector.at[block].set(part))

            return _step_part(key, self.kernel, point, target, vector[block], embed)

        point, infos = lax.scan(update, point, (jr.split(key, len(blocks)), blocks))
        return point, StepInfo(infos.acceptance.mean(), infos.cost.total())
