"""Bounded-distance decoding of a BCH code, on hard decisions.

The syndromes give the error locator (Berlekamp, 1968; Massey, 1969), and trying every bit finds its
roots (Chien, 1964).
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt16, UInt32

from ..codes.bch import BchCode, field_powers
from ..codes.code import Code
from .base import AbstractDecoder, Decoded, DecoderTraits, hard_decisions, seed_from
from .exact import frame_llr
from .graph import get, take

_VECTOR = 64  # Tables are padded to a multiple of this many bits, so that no loop has a remainder.
_TERMS_PER_EDGE = 32  # Of the search for roots, in the time of one update of an edge.


class Algebraic(AbstractDecoder):
    """Corrects up to t errors. Its posteriors are ±1, and an LLR of 0 is decided by a coin.

    With more errors it either finds no codeword within t bits, and returns the word as received
    with `valid` false, or it *miscorrects* to another codeword, and `valid` is true.

    >>> decoded = Algebraic(BchCode(15, 7))(jnp.ones(15).at[3:5].set(-1.0))
    >>> int(decoded.bits.sum()), bool(decoded.valid)
    (0, True)
    """

    # The log of 0 is so large that any sum with it falls where `powers` holds zeros.
    powers: Int[Array, " sums"]
    logs: Int[Array, " elements"]
    syndrome_terms: UInt16[Array, "t padded"]  # α^(i j) for bit i and each odd j.
    root_terms: UInt16[Array, "t+1 m padded"]  # α^(b - i j): bit b of coefficient j, at bit i.
    correctable: Bool[Array, " padded"]
    n: int = eqx.field(static=True)

    def __init__(self, code: Code):
        if not isinstance(code, BchCode):
            raise ValueError(
                f"The algebraic decoder needs a code named bch:N:K, and {code.name or 'a matrix'} "
                "is not one. Use sum-product or min-sum."
            )
        powers, t, self.n = field_powers(code.field_bits).astype(np.uint16), code.t, code.n
        order, bits = len(powers), np.arange(-(-code.n // _VECTOR) * _VECTOR)
        self.powers = jnp.asarray(np.append(np.tile(powers, 3), np.zeros(4 * order + 1)), jnp.int32)
        self.logs = jnp.asarray(np.append(3 * order, np.argsort(powers)), jnp.int32)
        self.syndrome_terms = jnp.asarray(powers[np.outer(np.arange(1, 2 * t, 2), bits) % order])
        places = np.arange(code.field_bits)[:, None]
        terms = [powers[(places - j * bits) % order] for j in range(t + 1)]
        self.root_terms = jnp.asarray(np.stack(terms))
        self.correctable = jnp.asarray((bits < code.n) & ~np.isin(bits, code.shortened))

    def traits(self) -> DecoderTraits:
        cost = self.n + self.root_terms.size // _TERMS_PER_EDGE
        return DecoderTraits(iteration_cost=cost, hard_outputs=True, symmetric=True)

    def _syndromes(self, received: Bool[Array, " padded"]) -> Int[Array, " 2t"]:
        """The logs of the word's values at α to α^2t. Over GF(2), S(2j) is the square of S(j)."""
        terms, order = self.syndrome_terms * received, len(self.logs) - 1
        odd = take(self.logs, lax.reduce(terms, np.uint16(0), lax.bitwise_xor, (1,)).astype(int))
        j = np.arange(1, 2 * len(odd) + 1)
        logs, squarings = odd[j // (j & -j) // 2], j & -j
        return jnp.where(logs < order, logs * squarings % order, logs).astype(jnp.int32)

    def _locator(self, syndromes: Int[Array, " 2t"]) -> tuple[Int[Array, " t+1"], Int[Array, ""]]:
        """The shortest recurrence that gives the syndromes, and its length.

        For a binary code every second step changes nothing. Terms beyond x^t are dropped: they
        matter only once the length is over t, and it never falls.
        """
        t, order = len(syndromes) // 2, len(self.logs) - 1
        none = jnp.full(t, 3 * order, jnp.int32)
        falling = jnp.concatenate([syndromes[::-1], none])

        def step(r: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            locator, length, earlier, earlier_discrepancy = state  # The last two are logs.
            logs = take(self.logs, locator)
            window = lax.dynamic_slice_in_dim(falling, 2 * (t - r) - 1, t + 1)
            total = lax.reduce(take(self.powers, logs + window), np.int32(0), lax.bitwise_xor, (0,))
            discrepancy = take(self.logs, total)
            locator ^= take(self.powers, earlier + discrepancy + order - earlier_discrepancy)
            grows = (total != 0) & (length <= r)
            return (
                locator,
                jnp.where(grows, 2 * r + 1 - length, length).astype(jnp.int32),
                jnp.pad(jnp.where(grows, logs, earlier)[:-2], (2, 0), constant_values=3 * order),
                jnp.where(grows, discrepancy, earlier_discrepancy),
            )

        one, x = jnp.zeros(t + 1, jnp.int32).at[0].set(1), jnp.insert(none, 1, 0)
        return lax.fori_loop(0, t, step, (one, jnp.int32(0), x, jnp.int32(0)))[:2]

    def _roots(self, locator: Int[Array, " t+1"]) -> Bool[Array, " padded"]:
        """A product in the field is linear in the bits of each factor, so this needs no look-up."""
        _, m, padded = self.root_terms.shape
        masks = (-(locator[:, None] >> jnp.arange(m) & 1)).astype(jnp.uint16)

        def add(j: Array, values: Array) -> Array:
            for mask, terms in zip(get(masks, j), get(self.root_terms, j), strict=True):
                values ^= mask & terms
            return values

        values = lax.fori_loop(1, len(locator), add, jnp.ones(padded, jnp.uint16))
        return (values == 0) & self.correctable

    @eqx.filter_jit
    def __call__(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        llr = frame_llr(llr, self.n)
        received = hard_decisions(llr, seed_from(llr) if tie_seed is None else tie_seed)
        padded = jnp.pad(received, (0, len(self.correctable) - self.n))
        locator, length = self._locator(self._syndromes(padded))
        errors = self._roots(locator)
        valid = jnp.sum(errors, dtype=jnp.int32) == length
        bits = received ^ (errors[: self.n] & valid)
        return Decoded(jnp.where(bits, -1, 1).astype(jnp.float32), bits, jnp.int32(1), valid)
