"""The stages at which an estimator stops along a path."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .logspace import namespace
from .path import AbstractPath
from .trees import traced

_ROOM = 64


def spans(etas: Any, start: Any, end: Any) -> Any:
    """Whether padded stages begin at `start`, and finish at `end` to within rounding."""
    return (etas[0] == start) & namespace(etas).isclose(etas[-1], end, rtol=1e-6, atol=1e-12)


class Ladder(eqx.Module):
    """Values of `eta`, from a path's start to its end, with the settings of each stage.

    The arrays are padded to a multiple of 64 by repeating the last stage, and `size` is an array,
    so that a ladder of another length does not recompile.

    Args:
        etas: Increasing, with the path's `start` first and its `end` last.
        steps: Transitions of the kernel at each stage; one number serves for all.
        step_scales: Factors on the kernel's step size at each stage.
        log_ratios: Rough logs of each stage's normalizing constant over the previous one's.
        lengths: In place of `steps`, for the methods that keep one long chain at a stage and not a
            population. A pilot sets them. New `steps` or `etas` discard them.

    >>> int(Ladder([0.0, 0.5, 1.0], steps=20).size)
    3
    """

    etas: Float[Array, " room"]
    steps: Int[Array, " room"]
    step_scales: Float[Array, " room"]
    log_ratios: Float[Array, " room"]
    size: Int[Array, ""]
    lengths: Int[Array, " room"] | None = None

    def __init__(
        self,
        etas: ArrayLike | list[float],
        steps: ArrayLike | list[int] = 10,
        step_scales: ArrayLike | list[float] = 1.0,
        log_ratios: ArrayLike | list[float] = 0.0,
        lengths: ArrayLike | list[int] | None = None,
    ):
        size = len(etas)  # type: ignore[arg-type]
        if size < 2:
            raise ValueError(f"A ladder needs a start and an end, but `etas` has {size} value.")
        if not traced(etas) and not np.all(np.diff(etas) >= 0):
            raise ValueError(f"`etas` must increase from the path's start to its end: {etas}.")
        for counts in (steps, lengths):
            if counts is not None and not traced(counts) and np.min(np.asarray(counts)) < 0:
                raise ValueError(f"A number of steps cannot be negative: {counts}.")

        def padded(name: str, values: object, dtype: type) -> Array:
            xp = namespace(values)
            array = xp.asarray(values)
            if array.shape not in ((), (size,)):
                raise ValueError(
                    f"`{name}` has shape {array.shape}, but there are {size} stages. "
                    "Give one value, or one for each stage."
                )
            array = xp.pad(xp.broadcast_to(array, size), (0, -size % _ROOM), mode="edge")
            return jax.device_put(array.astype(jnp.result_type(dtype)))  # It compiles nothing.

        self.etas = padded("etas", etas, float)
        self.steps = padded("steps", steps, jnp.int32)
        self.step_scales = padded("step_scales", step_scales, float)
        self.log_ratios = padded("log_ratios", log_ratios, float)
        self.size = jnp.asarray(np.int32(size))
        self.lengths = None if lengths is None else padded("lengths", lengths, jnp.int32)

    def replace(self, **fields: ArrayLike) -> "Ladder":
        """A ladder with some settings changed. Runs on the host."""
        names = ["etas", "steps", "step_scales", "log_ratios"]
        if self.lengths is not None and not fields.keys() & {"etas", "steps"}:
            names.append("lengths")
        kept = {name: np.asarray(getattr(self, name))[: int(self.size)] for name in names}
        return Ladder(**{**kept, **fields})

    def starts(self, path: AbstractPath) -> Bool[Array, ""]:
        """Whether the first stage is the one that `path` can sample."""
        return self.etas[0] == path.start

    def spans(self, path: AbstractPath) -> Bool[Array, ""]:
        """Whether the stages run from the start of `path` to its end, to within rounding."""
        return spans(self.etas, path.start, path.end)

    def for_chains(self) -> "Ladder":
        """The ladder as a method with one long chain at each stage reads it."""
        if self.lengths is None:
            return self
        return eqx.tree_at(lambda ladder: ladder.steps, self, self.lengths)

    def reversed(self) -> "Ladder":
        """The same stages, from the end to the start."""
        order = jnp.maximum(self.size - 1 - jnp.arange(len(self.etas)), 0)
        flipped = jax.tree.map(lambda leaf: leaf[order] if leaf.ndim else leaf, self)
        return eqx.tree_at(lambda ladder: ladder.log_ratios, flipped, -self.log_ratios[order + 1])

    def interpolated(self, etas: np.ndarray) -> "Ladder":
        """A ladder with other stages, and settings read off this one's. Runs on the host."""
        size = int(self.size)

        def at(values: Array | np.ndarray) -> np.ndarray:
            return np.interp(etas, self.etas[:size], values[:size])

        log_ratios = np.diff(at(np.cumsum(self.log_ratios)), prepend=0.0)
        return Ladder(etas, np.ceil(at(self.steps)), at(self.step_scales), log_ratios)
