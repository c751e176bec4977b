"""Weighted min-sum: the arithmetic that applies `Weights` to lanes at different iterations."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..codes.code import Code
from .graph import take
from .weights import COLUMN_TABLES, Table, Weights

# Fixed point rounds weights to multiples of this. Products are then exact in float32, so a result
# does not depend on whether a compiler fuses the multiplication with the subtraction.
RESOLUTION = 2.0**-12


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

    def replies(
        self,
        plain: Shaped[Array, "... lanes"],
        rows: Int[Array, "..."],
        iteration: Int[Array, " lanes"],
        unsatisfied: Bool[Array, "... lanes"] | None,
    ) -> Array:
        """Weigh plain min-sum's replies from the checks `rows`."""

        def chosen(usual: Table | None, apart: Table | None, default: float) -> Array:
            value = _looked_up(usual, default, rows, self.m, iteration)
            if apart is None or unsatisfied is None:
                return value
            return jnp.where(unsatisfied, _looked_up(apart, 0, rows, self.m, iteration), value)

        scale = chosen(self.weights.scale, self.weights.unsatisfied_scale, 1)
        offset = chosen(self.weights.offset, self.weights.unsatisfied_offset, 0)
        return self._weighed(plain, scale, offset, self.reply_limit)

    def tilt(
        self,
        channel: Shaped[Array, "... lanes"],
        bits: Int[Array, "..."],
        iteration: Int[Array, " lanes"],
    ) -> Array:
        """The weighted channel values of `bits`, less the unweighted ones."""
        scale = _looked_up(self.weights.channel_scale, 1, bits, self.n, iteration)
        offset = _looked_up(self.weights.channel_offset, 0, bits, self.n, iteration)
        return self._weighed(channel, scale, offset, self.channel_limit) - channel

    def _weighed(self, value: Array, scale: Array, offset: Array, limit: Array) -> Array:
        size = jnp.abs(value).astype(jnp.float32)
        if self.step is None:
            size = scale * size - offset
        else:
            scale, offset = (
                jnp.round(x / RESOLUTION) * RESOLUTION for x in (scale, offset / self.step)
            )
            size = jnp.round(scale * size - offset)
        size = jnp.clip(size, 0, limit).astype(value.dtype)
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
