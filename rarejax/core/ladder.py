"""The stages at which an estimator stops along a path."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .logspace import namespace
from .path import AbstractPath

_ROOM = 64


class Ladder(eqx.Module):
    """Values of `eta`, from a path's start to its end, with the settings of each stage.

    The arrays are padded to a multiple of 64 by repeating the last stage, and `size` is an array,
    so that a ladder of another length does not recompile.

    Args:
        etas: Increasing, with the path's `start` first and its `end` last.
        steps: Transitions of the kernel at each stage; one number serves for all.
        step_scales: Factors on the kernel's step size at each stage.
        log_ratios: Rough logs of each stage's normalizing constant over the previous one's.

    >>> int(Ladder([0.0, 0.5, 1.0], steps=20).size)
    3
    """

    etas: Float[Array, " room"]
    steps: Int[Array, " room"]
    step_scales: Float[Array, " room"]
    log_ratios: Float[Array, " room"]
    size: Int[Array, ""]

    def __init__(
        self,
        etas: ArrayLike | list[float],
        steps: ArrayLike | list[int] = 10,
        step_scales: ArrayLike | list[float] = 1.0,
        log_ratios: ArrayLike | list[float] = 0.0,
    ):
        size = len(etas)  # type: ignore[arg-type]
        if size < 2:
            raise ValueError(f"A ladder needs a start and an end, but `etas` has {size} value.")
        if namespace(etas) is np and not np.all(np.diff(etas) >= 0):
            raise ValueError(f"`etas` must increase from the path's start to its end: {etas}.")
        if namespace(steps) is np and np.min(steps) < 0:
            raise ValueError(f"`steps` cannot be negative: {steps}.")

        def padded(name: str, values: object, dtype: type) -> Array:
            xp = namespace(values)
            array = xp.asarray(values)
            if array.shape not in ((), (size,)):
                raise ValueError(
                    f"`{name}` has shape {array.shape}, but there are {size} stages. "
                    "Give one value, or one for each stage."
                )
            array = xp.pad(xp.broadcast_to(array, size), (0, -size % _ROOM), mode="edge")
            return jnp.asarray(array.astype(jnp.result_type(dtype)))

        self.etas = padded("etas", etas, float)
        self.steps = padded("steps", steps, jnp.int32)
        self.step_scales = padded("step_scales", step_scales, float)
        self.log_ratios = padded("log_ratios", log_ratios, float)
        self.size = jnp.asarray(np.int32(size))

    def replace(self, **fields: ArrayLike) -> "Ladder":
        """A ladder with some settings changed. Runs on the host."""
        names = ("etas", "steps", "step_scales", "log_ratios")
        kept = {name: np.asarray(getattr(self, name))[: int(self.size)] for name in names}
        return Ladder(**{**kept, **fields})

    def starts(self, path: AbstractPath) -> Bool[Array, ""]:
        """Whether the first stage is the one that `path` can sample."""
        return self.etas[0] == path.start

    def reversed(self) -> "Ladder":
        """The same stages, from the end to the start."""
        order = jnp.maximum(self.size - 1 - jnp.arange(len(self.etas)), 0)
        return eqx.tree_at(
            lambda ladder: (ladder.etas, ladder.steps, ladder.step_scales, ladder.log_ratios),
            self,
            (
                self.etas[order],
                self.steps[order],
                self.step_scales[order],
                -self.log_ratios[order + 1],
            ),
        )

    def interpolated(self, etas: np.ndarray) -> "Ladder":
        """A ladder with other stages, and settings read off this one's. Runs on the host."""
        size = int(self.size)

        def at(values: Array | np.ndarray) -> np.ndarray:
            return np.interp(etas, self.etas[:size], values[:size])

        log_ratios = np.diff(at(np.cumsum(self.log_ratios)), prepend=0.0)
        return Ladder(etas, np.ceil(at(self.steps)), at(self.step_scales), log_ratios)
