"""A user's own decoder."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ...core import callbacks
from ...core.batching import as_batch
from ..codes.code import Code
from .base import AbstractDecoder, Decoded, hard_decisions, seed_from
from .graph import TannerGraph

_ONE_AT_A_TIME = threading.Lock()


def _unpacked(result: Any) -> tuple[Any, Any]:
    return result if isinstance(result, tuple) else (result, 1)


def _on_host(
    function: Callable[[np.ndarray], Any], llr: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    with _ONE_AT_A_TIME:
        posterior, iterations = _unpacked(function(llr))
        return np.array(posterior, np.float32), np.array(
            np.broadcast_to(iterations, len(llr)), np.int32
        )


class CustomDecoder(AbstractDecoder):
    """Wraps a function from channel LLRs to posterior LLRs, or to those and the iterations made.

    Only the all-zero word is sent, so the function must treat 0 and 1 alike. Return an LLR of 0 for
    a tie, and a fair coin decides it. Hard decisions will do as LLRs (+1 for 0, -1 for 1), but
    splitting then has only the iteration count to follow.

    Args:
        function: Of one frame, in JAX; or with `on_host`, any Python function of a float32 array
            with a row for each frame. It is never called from two threads at once.
        iterations: The most that the function makes.
        name: Tells this decoder from others in stored results, which need one.

    >>> adder = CustomDecoder(Code([[1, 1]]), lambda llr: llr + llr[::-1], name="adder")
    >>> adder(jnp.array([1.0, -3.0])).bits.tolist()
    [True, True]
    """

    function: Callable[[Any], Any]
    graph: TannerGraph
    on_host: bool = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    n: int = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        code: Code,
        function: Callable[[Any], Any],
        *,
        on_host: bool = False,
        iterations: int = 1,
        name: str = "",
    ):
        self.function, self.graph, self.on_host = function, TannerGraph(code.matrix), on_host
        self.iterations, self.n, self.name = iterations, code.n, name
        clean = np.full((2, code.n) if on_host else code.n, 4, np.float32)
        posterior = np.asarray(_unpacked(function(clean if on_host else jnp.asarray(clean)))[0])
        if (
            posterior.shape != clean.shape
            or posterior.dtype.kind not in "if"
            or not np.all(posterior > 0)
        ):
            raise ValueError(
                f"Given noiseless LLRs of shape {clean.shape}, the decoder must return positive "
                f"LLRs of that shape, but gave {posterior.dtype} of shape {posterior.shape}. "
                "An LLR is log P(0)/P(1); for hard bits return 1 - 2 * bits."
            )

    def _batch(self, llr: Float[Array, "frames n"]) -> tuple[Array, Array]:
        shapes = (
            jax.ShapeDtypeStruct(llr.shape, jnp.float32),
            jax.ShapeDtypeStruct(llr.shape[:1], jnp.int32),
        )
        return callbacks.on_host(functools.partial(_on_host, self.function), shapes, llr)

    def __call__(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        llr = jnp.asarray(llr, jnp.float32)
        posterior, iterations = (
            as_batch(self._batch, llr) if self.on_host else _unpacked(self.function(llr))
        )
        bits = hard_decisions(posterior, seed_from(llr) if tie_seed is None else tie_seed)
        ordered = bits if self.graph.order is None else bits[self.graph.order]
        valid = self.graph.satisfied(ordered[:, None].astype(jnp.int32))[0]
        return Decoded(
            posterior.astype(jnp.float32), bits, jnp.asarray(iterations, jnp.int32), valid
        )
