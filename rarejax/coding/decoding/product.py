"""Iterative decoding of a product code, a dimension at a time (Rankin and Gulliver, 2001)."""

import functools
import math
import numbers

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..codes.code import Code
from .base import AbstractDecoder, Decoded, DecoderTraits
from .exact import EDGES_PER_STATE, BitwiseMap, bounded, decide, frame_llr


class ProductDecoder(AbstractDecoder):
    """Rankin and Gulliver's decoder, which always runs all its iterations.

    In an iteration each dimension in turn decodes its lines exactly, from the channel LLRs plus
    the latest extrinsic LLRs of the other dimensions.
    """

    components: tuple[BitwiseMap, ...]
    iterations: int = eqx.field(static=True)
    n: int = eqx.field(static=True)

    def __init__(self, code: Code, iterations: int):
        if not code.factors:
            raise ValueError(
                f"{code.name or 'The code'} is not a product code, so it has no dimensions to "
                "decode in turn. Name one such as spc:8^5, or use belief propagation."
            )
        if not isinstance(iterations, numbers.Integral) or iterations < 1:
            raise ValueError(f"`iterations` is {iterations!r}. Give a whole number from 1 up.")
        self.components = tuple(BitwiseMap(factor) for factor in code.factors)
        self.iterations = int(iterations)
        self.n = code.n

    @eqx.filter_jit
    def traits(self) -> DecoderTraits:
        cost = sum(EDGES_PER_STATE * part.states * self.n // part.n for part in self.components)
        return DecoderTraits(self.iterations, cost, reports_iterations=True, symmetric=True)

    def history(self, llr: Float[Array, " n"]) -> Float[Array, "iterations n"]:
        """The posterior after each iteration."""
        channel = frame_llr(llr, self.n)
        sizes = [component.n for component in self.components]
        axes = range(len(sizes))

        # Branches of a switch must agree in shape, so each passes on a block for every length.
        def to_front(axis: int, flat: Array) -> dict[int, Array]:
            lines = flat.reshape(math.prod(sizes[:axis]), sizes[axis], -1).swapaxes(0, 1)
            return {size: lines.reshape(size, -1) for size in sizes}

        def decode(axis: int, blocks: dict[int, Array]) -> dict[int, Array]:
            size = sizes[axis]
            return blocks | {size: self.components[axis].extrinsic_in_lanes(blocks[size])}

        def to_place(axis: int, blocks: dict[int, Array]) -> Array:
            lines = blocks[sizes[axis]].reshape(sizes[axis], math.prod(sizes[:axis]), -1)
            return lines.swapaxes(0, 1).ravel()

        def update(axis: Array, replies: Array) -> Array:
            values = bounded(sum((jnp.where(i == axis, 0, replies[i]) for i in axes), channel))
            # Separate switches keep XLA from fusing the transposes into the arithmetic, which
            # it then fails to vectorize.
            for stage in (to_front, decode, to_place):
                values = lax.switch(axis, [functools.partial(stage, i) for i in axes], values)
            return lax.dynamic_update_index_in_dim(replies, values, axis, 0)

        def iterate(replies: Array, _: None) -> tuple[Array, Array]:
            replies = lax.fori_loop(0, len(sizes), update, replies)
            return replies, sum(jnp.unstack(replies), channel)

        silent = jnp.zeros((len(sizes), self.n), channel.dtype)
        return lax.scan(iterate, silent, length=self.iterations)[1]

    @eqx.filter_jit
    def __call__(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        llr = frame_llr(llr, self.n)
        posterior = self.history(llr)[-1]
        bits = decide(llr, posterior, tie_seed)
        array = bits.reshape([part.n for part in self.components])
        valid = [
            jnp.apply_along_axis(component.is_codeword, axis, array).all()
            for axis, component in enumerate(self.components)
        ]
        return Decoded(posterior, bits, jnp.int32(self.iterations), jnp.stack(valid).all())
