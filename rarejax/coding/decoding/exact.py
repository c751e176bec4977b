"""Exact bitwise maximum a posteriori (MAP) decoding (Bahl, Cocke, Jelinek and Raviv, 1974)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from ..codes.code import Code
from .base import AbstractDecoder, Decoded, DecoderTraits, hard_decisions, seed_from
from .parity import MAX_PARITY_BITS, parity_extrinsic
from .trellis import Trellis

_LARGEST_LLR = 1e20  # Larger ones, infinite ones too, count as this.
EDGES_PER_STATE = 8  # A trellis state costs about as much as this many updates of an edge.


def bounded(llr: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.clip(llr.astype(jnp.result_type(llr, jnp.float32)), -_LARGEST_LLR, _LARGEST_LLR)


def frame_llr(llr: Float[Array, " n"], n: int) -> Float[Array, " n"]:
    llr = jnp.asarray(llr)
    if llr.shape != (n,):
        raise ValueError(
            f"The LLRs have shape {llr.shape}, but the decoder takes one frame of {n} bits. "
            "Use `jax.vmap` for a batch."
        )
    return bounded(llr)


def decide(
    llr: Float[Array, " n"], posterior: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None
) -> Bool[Array, " n"]:
    """Hard decisions. A posterior within rounding error of 0 is a tie, so it favours no word."""
    scale = 1 + jnp.abs(llr) + jnp.minimum(jnp.abs(llr), 100).mean()  # Of the terms in its sum.
    tied = jnp.abs(posterior) <= 8 * jnp.finfo(posterior.dtype).eps * scale
    seed = seed_from(llr) if tie_seed is None else tie_seed
    return hard_decisions(jnp.where(tied, 0, posterior), seed)


class BitwiseMap(AbstractDecoder):
    """Each bit's exact posterior, summed over all codewords on the code's minimal trellis.

    This minimizes the bit error rate; the decisions need not form a codeword. A code whose
    trellis is too large is refused with a `ValueError`.

    >>> BitwiseMap(Code([[1, 1, 0], [0, 1, 1]]))(jnp.array([2.0, -1.0, 2.0])).llr.round().tolist()
    [3.0, 3.0, 3.0]
    """

    trellis: Trellis | None  # None for a short single parity check, which has a closed form.
    edge_checks: Int[Array, " edges"]
    edge_bits: Int[Array, " edges"]
    n: int = eqx.field(static=True)
    m: int = eqx.field(static=True)

    def __init__(self, code: Code):
        one_check = code.m == 1 and code.edges == code.n and len(code.shortened) == 0
        self.trellis = None if one_check and 2 <= code.n <= MAX_PARITY_BITS else Trellis(code)
        self.edge_checks, self.edge_bits = map(jnp.asarray, code.matrix.nonzero())
        self.n, self.m = code.n, code.m

    @property
    def states(self) -> int:
        """The floats that one frame holds while it is decoded. Time is in proportion."""
        return 2 * self.n if self.trellis is None else self.trellis.states

    @eqx.filter_jit
    def traits(self) -> DecoderTraits:
        cost = len(self.edge_bits) + EDGES_PER_STATE * self.states
        return DecoderTraits(iteration_cost=cost, errs_to_codewords=True, symmetric=True)

    def extrinsic(self, llr: Float[Array, " n"]) -> Float[Array, " n"]:
        """Each posterior less the bit's own LLR, found without subtracting that LLR."""
        return self.extrinsic_in_lanes(frame_llr(llr, self.n))

    def extrinsic_in_lanes(self, llr: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
        """`extrinsic` of finite LLRs, for frames on the last axes."""
        if self.trellis is None:
            return parity_extrinsic(llr)
        return bounded(self.trellis.extrinsic(llr))

    def is_codeword(self, bits: Bool[Array, " n"]) -> Bool[Array, ""]:
        ones = jax.ops.segment_sum(bits[self.edge_bits].astype(jnp.int32), self.edge_checks, self.m)
        return jnp.all(ones % 2 == 0)

    @eqx.filter_jit
    def __call__(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        llr = frame_llr(llr, self.n)
        posterior = llr + self.extrinsic(llr)
        bits = decide(llr, posterior, tie_seed)
        return Decoded(posterior, bits, jnp.int32(1), self.is_codeword(bits))
