"""Weighted min-sum: the arithmetic that applies `Weights` to lanes at different iterations."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..codes.code import Code
from .graph import take
from .rules import as_bits, as_float
from .weights import COLUMN_TABLES, Table, Weights

# Fixed point rounds weights to multiples of this. Products are then exact in float32, so a result
# does not depend on whether a compiler fuses the multiplication with the subtraction.
RESOLUTION = 2.0**-12


class Factors(NamedTuple):
    """The weights of some nodes in each lane, in the units of the number format."""

    scale: Float[Array, "... lanes"]
    offset: Float[Array, "... lanes"]


class Weighting(eqx.Module):
    """Weights with the limits of the number format that they act in."""

    weights: Weights
    step: Float[Array, ""] | None  # None in floating point.
    reply_limit: Float[Array, ""]
    channel_limit: Float[Array, ""]
    m: int = eqx.field(static=True)
    n: int = eqx.field(static=True)

    @property
    def reads_syndrome(self) -> bool:
        weights = self.weights
        return weights.unsatisfied_scale is not None or weights.unsatisfied_offset is not None

    @property
    def weighs_channel(self) -> bool:
        return self.weights.channel_scale is not None or self.weights.channel_offset is not None

    def of_checks(
        self,
        rows: Int[Array, "..."],
        iteration: Int[Array, " lanes"],
        unsatisfied: Bool[Array, "... lanes"] | None,
    ) -> Factors:
        """Those of the checks `rows`, for `replies`."""
        weights = self.weights
        usual = self._factors(weights.scale, weights.offset, rows, self.m, iteration)
        if unsatisfied is None or not self.reads_syndrome:
            return usual
        tables = weights.unsatisfied_scale, weights.unsatisfied_offset
        apart = self._factors(*tables, rows, self.m, iteration)
        return Factors(
            *(
                value if table is None else jnp.where(unsatisfied, other, value)
                for table, value, other in zip(tables, usual, apart, strict=True)
            )
        )

    def of_bits(self, bits: Int[Array, "..."], iteration: Int[Array, " lanes"]) -> Factors:
        """Those of the channel values of `bits`, for `tilt`."""
        tables = self.weights.channel_scale, self.weights.channel_offset
        return self._factors(*tables, bits, self.n, iteration)

    def replies(self, plain: Array, factors: Factors) -> Array:
        """Weigh plain min-sum's replies."""
        return self._weighed(plain, factors, self.reply_limit)

    def tilt(self, channel: Array, factors: Factors) -> Array:
        """The weighted channel values, less the unweighted ones."""
        return self._weighed(channel, factors, self.channel_limit) - channel

    def _factors(
        self,
        scales: Table | None,
        offsets: Table | None,
        nodes: Array,
        count: int,
        iteration: Array,
    ) -> Factors:
        scale = _looked_up(scales, 1, nodes, count, iteration)
        offset = _looked_up(offsets, 0, nodes, count, iteration)
        if self.step is None:
            return Factors(scale, offset)
        return Factors(
            *(jnp.round(x / RESOLUTION) * RESOLUTION for x in (scale, offset / self.step))
        )

    def _weighed(self, value: Array, factors: Factors, limit: Array) -> Array:
        size = factors.scale * jnp.abs(value).astype(jnp.float32) - factors.offset
        size = size if self.step is None else jnp.round(size)
        # Sizes of floats compare as integers, which spares the NaN handling of a float minimum.
        size = as_float(jnp.clip(as_bits(size), 0, as_bits(limit))).astype(value.dtype)
        return jnp.where(value < 0, -size, size)

    def commutes_with(self, code: Code, image: Int[np.ndarray, " n"]) -> bool:
        """Whether an automorphism keeps every bit and every check in its own block."""
        labels = np.random.default_rng(0).integers(2**64, size=code.n, dtype=np.uint64)
        for name, table in self.weights.tables().items():
            if name in COLUMN_TABLES:
                own, moved = labels, labels[image]
            else:
                own, moved = code.matrix @ labels, code.matrix @ labels[image]
            own, moved = (np.sort(x.reshape(table.shape[1], -1)) for x in (own, moved))
            if not np.array_equal(own, moved):
                return False
        return True


def _looked_up(
    table: Table | None, default: float, nodes: Array, count: int, iteration: Array
) -> Float[Array, "... lanes"]:
    if table is None:
        return jnp.float32(default)
    by_block = take(table, jnp.minimum(iteration, len(table) - 1)).T
    return by_block[0] if len(by_block) == 1 else take(by_block, nodes // (count // len(by_block)))
