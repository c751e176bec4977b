"""Slice sampling of integers (Skilling and MacKay, 2003)."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Key

from ..core import trees
from ..core.cost import Cost
from ..core.path import AbstractTarget, Point
from .base import AbstractKernel, StepInfo
from .metropolis import log_gain


class IntegerSlice(AbstractKernel):
    """Redraw the lowest bits of randomly translated integers, fewer at each failure.

    Every coordinate lies in `0 … 2**bits - 1`, and all move at once; `Sweep` takes them in turn.

    Args:
        bits: At most 31 for signed 32-bit integers, and 32 for unsigned ones.
        start_bits: How many bits the first try redraws; all of them by default.
        step_out: First widen the range from `start_bits`, until a random point of it falls outside
            the slice. A new point is then taken only if stepping out from it would stop at the
            same width: without that test the target is not preserved.
        strides: Each narrowing or widening is by a number of bits drawn from this list.
    """

    bits: int = eqx.field(static=True)
    start_bits: int = eqx.field(static=True)
    step_out: bool = eqx.field(static=True)
    strides: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        bits: int,
        *,
        start_bits: int | None = None,
        step_out: bool = False,
        strides: Sequence[int] = (1,),
    ):
        self.bits, self.start_bits = bits, bits if start_bits is None else start_bits
        self.step_out, self.strides = step_out, tuple(strides)
        if not 1 <= self.start_bits <= bits <= 32:
            raise ValueError(
                f"`bits` is {bits} and `start_bits` is {start_bits}. "
                "They must satisfy 1 <= start_bits <= bits <= 32."
            )
        if min(self.strides, default=-1) < 0 or max(self.strides) == 0:
            raise ValueError(
                f"`strides` is {strides}. None may be negative, and one must exceed 0."
            )

    reversible = True

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        vector, restore = ravel_pytree(point.position)
        types = [jnp.result_type(leaf) for leaf in (vector, *jax.tree.leaves(point.position))]
        if any(kind.kind not in "iu" or jnp.iinfo(kind).max < 2**self.bits - 1 for kind in types):
            raise ValueError(
                f"The position is {eqx.tree_pformat(point.position)}, "
                f"but it must be of an integer type that holds {self.bits} bits."
            )
        shift_key, height_key, out_key, in_key = jr.split(key, 4)
        shift = jr.bits(shift_key, vector.shape, jnp.uint32)
        log_height = jnp.log(jr.uniform(height_key))
        origin = (vector.astype(jnp.uint32) - shift) & _mask(self.bits)

        def redraw(key: Array, tries: Array, near: Array, level: Array) -> tuple:
            """A random point that shares all but `level` bits with `near`, and the next stride."""
            bits_key, stride_key = jr.split(jr.fold_in(key, tries))
            fresh = jr.bits(bits_key, vector.shape, jnp.uint32)
            code = (near & ~_mask(level)) | (fresh & _mask(level))
            new = target(restore(((code + shift) & _mask(self.bits)).astype(vector.dtype)))
            stride = jr.choice(stride_key, jnp.array(self.strides, jnp.int32))
            return code, new, log_gain(new, point) > log_height, stride

        def width(near: Array, wanted: Array) -> tuple[Array, Cost]:
            def widen(carry: tuple) -> tuple:
                tries, level, _, cost = carry
                _, new, inside, stride = redraw(out_key, tries, near, level)
                return tries + 1, jnp.minimum(level + stride, self.bits), inside, cost + new.cost

            start = (jnp.int32(0), jnp.int32(self.start_bits), wanted, Cost.of(0))
            if not self.step_out:
                return start[1], start[3]
            _, level, _, cost = lax.while_loop(lambda c: c[2] & (c[1] < self.bits), widen, start)
            return level, cost

        widest, cost = width(origin, jnp.asarray(True))

        def narrow(carry: tuple) -> tuple:
            tries, level, _, _, _, cost = carry
            code, new, inside, stride = redraw(in_key, tries, origin, level)
            home = jnp.all(code == origin)
            its_widest, extra = width(code, inside & ~home)
            moved = inside & ~home & (its_widest == widest)
            level = jnp.maximum(level - stride, 0)
            return tries + 1, level, moved | home, moved, new, cost + new.cost + extra

        start = (jnp.int32(0), widest, jnp.asarray(False), jnp.asarray(False), point, cost)
        tries, _, _, moved, new, cost = lax.while_loop(lambda carry: ~carry[2], narrow, start)
        return trees.select(moved, new, point), StepInfo(moved / tries.astype(float), cost)


def _mask(bits: int | Array) -> Array:
    """The lowest `bits` bits set. XLA defines a shift by 32 as zero, so that case works too."""
    return (jnp.uint32(1) << jnp.asarray(bits, jnp.uint32)) - jnp.uint32(1)
