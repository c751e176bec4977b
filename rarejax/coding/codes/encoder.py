"""An encoder for any parity-check matrix, which compiled programs can call."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import gf2
from .code import Code

_LONGEST_DENSE = 2048  # Bits. Up to here a product with the generator is the quicker way.


def _times(bits: Array, matrix: Float[Array, "rows columns"]) -> Bool[Array, " columns"]:
    """A product over GF(2). Sums of 0 and 1 are exact in float32."""
    sums = jnp.matmul(bits.astype(jnp.float32), matrix, precision=lax.Precision.HIGHEST)
    return sums.astype(jnp.int32) & 1 > 0


def _parities(values: Array, rows: Int[Array, "rows slots"]) -> Array:
    return jnp.sum(values.at[rows].get(mode="promise_in_bounds"), axis=1, dtype=values.dtype) & 1


class _BackSubstitution(eqx.Module):
    """Encoding by an approximate triangulation (Richardson and Urbanke, 2001).

    Most checks each give one more bit from known ones. The few others, the *gap*, are met by
    solving a small dense system. Values are held in this order: the message, the gap's bits, one
    0 for padding, and then the bits that the checks give, a step at a time.
    """

    steps: Int[Array, "steps checks slots"]  # The known places in each check.
    gap_checks: Int[Array, "gap slots"]
    gap_inverse: Float[Array, "gap unknowns"]  # From their parities to the bits that mend them.
    places: Int[Array, " n"]

    def __init__(self, code: Code):
        free = np.setdiff1d(np.arange(code.n), code.shortened)
        matrix = scipy.sparse.csr_array(code.matrix[:, free])
        rows = gf2.row_lists(matrix)
        pivots, aside, effects = gf2.triangulated(matrix)
        unknowns, inverse = gf2.right_inverse(effects, len(aside))
        steps = _in_steps(rows, pivots[::-1], len(free))
        solved = [*unknowns, *(column for _, column in pivots)]
        known = [*np.setdiff1d(np.arange(len(free)), solved), *unknowns]
        zero, width = len(known), max(map(len, steps), default=1)
        places, slots = np.full(len(free), zero, np.int32), max(map(len, rows))
        places[known] = np.arange(zero)
        table = np.full((max(len(steps), 1), width, max(slots, 1)), zero, np.int32)
        for number, step in enumerate(steps):
            for i, (row, column) in enumerate(step):
                table[number, i, : len(rows[row])] = places[rows[row]]  # Its own bit reads as 0.
                places[column] = zero + 1 + number * width + i
        gap = np.full((len(aside), slots), zero, np.int32)
        for i, row in enumerate(aside):
            gap[i, : len(rows[row])] = places[rows[row]]
        everywhere = np.full(code.n, zero, np.int32)
        everywhere[free] = places
        self.steps, self.gap_checks, self.places = map(jnp.asarray, (table, gap, everywhere))
        self.gap_inverse = jnp.asarray(inverse, jnp.float32)

    def __call__(self, message: Bool[Array, " k"]) -> Bool[Array, " n"]:
        count, width, _ = self.steps.shape

        def solved(gap: Bool[Array, " unknowns"]) -> Array:
            known = jnp.concatenate([message, gap]).astype(jnp.uint8)

            def step(number: Array, values: Array) -> Array:
                bits, start = _parities(values, self.steps[number]), len(known) + 1 + number * width
                return lax.dynamic_update_slice_in_dim(values, bits, start, 0)

            return lax.fori_loop(0, count, step, jnp.pad(known, (0, 1 + count * width)))

        values = solved(jnp.zeros(self.gap_inverse.shape[1], bool))
        if self.gap_inverse.size:
            values = solved(_times(_parities(values, self.gap_checks), self.gap_inverse))
        return values[self.places] > 0


def _in_steps(rows: list[list[int]], pivots: list[tuple[int, int]], n: int) -> list[list[tuple]]:
    """Groups of (row, column) pivots, of about equal size, that need only earlier groups."""
    depths = [0] * n
    levels: dict[int, list[tuple[int, int]]] = {}
    for row, column in pivots:
        depths[column] = 1 + max(depths[bit] for bit in rows[row])
        levels.setdefault(depths[column], []).append((row, column))
    width = max(len(pivots) // max(len(levels), 1), 1)
    ordered = (levels[depth] for depth in sorted(levels))
    return [level[i : i + width] for level in ordered for i in range(0, len(level), width)]


class Encoder(eqx.Module):
    """A one-to-one map from `k` bits to the codewords. Shortened bits are 0.

    >>> Encoder(Code([[1, 1, 0], [0, 1, 1], [1, 0, 1]]))(jnp.array([True])).tolist()
    [True, True, True]
    """

    generator: Float[Array, "k n"] | None
    substitution: _BackSubstitution | None
    k: int = eqx.field(static=True)

    def __init__(self, code: Code):
        short, self.k = code.n <= _LONGEST_DENSE and code.m <= 4 * _LONGEST_DENSE, code.k
        self.generator = jnp.asarray(code.generator, jnp.float32) if short else None
        self.substitution = None if short else _BackSubstitution(code)

    def __call__(self, message: Bool[Array, " k"]) -> Bool[Array, " n"]:
        if self.substitution is not None:
            return self.substitution(message)
        assert self.generator is not None
        return _times(message, self.generator)
