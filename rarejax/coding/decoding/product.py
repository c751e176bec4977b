"""Iterative decoding of a product code, one dimension at a time."""

import numbers

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..code import Code
from .base import AbstractDecoder, Decoded
from .exact import BitwiseMap, bounded, decide, frame_llr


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
    def history(self, llr: Float[Array, " n"]) -> Float[Array, "iterations n"]:
        """The posterior after each iteration."""
        channel = frame_llr(llr, self.n).reshape([part.n for part in self.components])

        def iterate(replies: list[Array], _: None) -> tuple[list[Array], Array]:
            replies = list(replies)
            for axis, component in enumerate(self.components):
                prior = bounded(sum(replies[:axis] + replies[axis + 1 :], channel))
                replies[axis] = component.extrinsic_along(prior, axis)
            return replies, (prior + replies[-1]).ravel()

        silent = [jnp.zeros_like(channel)] * len(self.components)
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
