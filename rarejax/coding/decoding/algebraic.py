"""Bounded-distance decoding of a BCH code, on hard decisions.

The syndromes give the error locator (Berlekamp, 1968; Massey, 1969), and trying every bit finds its
roots (Chien, 1964).
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from ..codes.bch import BchCode, field_powers
from ..codes.bit_words import packed, unpacked
from ..codes.code import Code
from .base import AbstractDecoder, Decoded, DecoderTraits, hard_decisions, seed_from
from .exact import frame_llr
from .graph import take

_TERMS_PER_PASS = 8  # Of a sum. They share one reading and writing of the total.
_WORDS_PER_EDGE = 16  # Of such terms, in the time of one update of an edge.


def _sum_of_masked(masks: UInt32[Array, " terms"], terms: UInt32[Array, "terms width"]) -> Array:
    """The exclusive or of `masks[i] & terms[i]`, which is how a matrix multiplies over GF(2)."""
    spare = -len(masks) % _TERMS_PER_PASS + _TERMS_PER_PASS
    masks = jnp.pad(masks, (0, spare)).reshape(-1, _TERMS_PER_PASS)
    terms = jnp.pad(terms, ((0, spare), (0, 0))).reshape(*masks.shape, -1)

    def add(state: tuple, following: tuple) -> tuple[tuple, None]:
        """Its terms were fetched a pass ahead, since XLA would not vectorize a fused slice."""
        total, own = state
        for mask, term in zip(*own, strict=True):
            total ^= mask & term
        return (total, following), None

    first = jnp.zeros(terms.shape[2], jnp.uint32), (masks[0], terms[0])
    return lax.scan(add, first, (masks[1:], terms[1:]))[0][0]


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
    # Both tables hold a word's bits packed, once for each of the m bits of a field element.
    syndrome_terms: UInt32[Array, "words t*m"]  # α^(i j), for bit i and each odd j.
    root_terms: UInt32[Array, "(t+1)*m m*words"]  # α^(b - i j), for bit b of coefficient j.
    correctable: UInt32[Array, " words"]
    m: int = eqx.field(static=True)
    n: int = eqx.field(static=True)

    def __init__(self, code: Code):
        if not isinstance(code, BchCode):
            raise ValueError(
                f"The algebraic decoder needs a code named bch:N:K, and {code.name or 'a matrix'} "
                "is not one. Use sum-product or min-sum."
            )
        self.n, self.m, powers = code.n, code.field_bits, field_powers(code.field_bits)
        order, bits, places = len(powers), np.arange(code.n), np.arange(self.m)
        self.powers = jnp.asarray(np.append(np.tile(powers, 3), np.zeros(4 * order + 1)), jnp.int32)
        self.logs = jnp.asarray(np.append(3 * order, np.argsort(powers)), jnp.int32)
        planes = powers >> places[:, None] & 1 > 0

        def table(exponents: np.ndarray) -> np.ndarray:
            return packed(planes.take(exponents, axis=1, mode="wrap"))

        odd = [table(j * bits % order) for j in range(1, 2 * code.t, 2)]
        self.syndrome_terms = jnp.asarray(np.concatenate(odd).T)
        steps = [-j * bits % order for j in range(code.t + 1)]
        terms = [table(b + step).ravel() for step in steps for b in places]
        self.root_terms = jnp.asarray(np.stack(terms))
        self.correctable = jnp.asarray(packed(~np.isin(bits, code.shortened)))

    def traits(self) -> DecoderTraits:
        cost = self.n + self.root_terms.size // _WORDS_PER_EDGE
        return DecoderTraits(iteration_cost=cost, hard_outputs=True, symmetric=True)

    def _syndromes(self, received: UInt32[Array, " words"]) -> Int[Array, " 2t"]:
        """The logs of the word's values at α to α^2t. Over GF(2), S(2j) is the square of S(j)."""
        parities = lax.population_count(_sum_of_masked(received, self.syndrome_terms)) & 1
        values = parities.reshape(-1, self.m).astype(jnp.int32) << np.arange(self.m, dtype=np.int32)
        odd, order = take(self.logs, values.sum(axis=1, dtype=jnp.int32)), len(self.logs) - 1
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

    def _roots(self, locator: Int[Array, " t+1"]) -> UInt32[Array, " words"]:
        """A product in the field is linear in the bits of each factor, so this needs no look-up."""
        masks = (-(locator[:, None] >> np.arange(self.m, dtype=np.int32) & 1)).astype(jnp.uint32)
        planes = _sum_of_masked(masks.ravel(), self.root_terms).reshape(self.m, -1)
        return ~functools.reduce(jnp.bitwise_or, planes) & self.correctable

    @eqx.filter_jit
    def __call__(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        llr = frame_llr(llr, self.n)
        received = hard_decisions(llr, seed_from(llr) if tie_seed is None else tie_seed)
        locator, length = self._locator(self._syndromes(packed(received)))
        errors = self._roots(locator)
        valid = jnp.sum(lax.population_count(errors), dtype=jnp.int32) == length
        bits = received ^ unpacked(errors * valid, self.n)
        return Decoded(jnp.where(bits, -1, 1).astype(jnp.float32), bits, jnp.int32(1), valid)
