"""A user's own decoder."""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ...core.callbacks import OnHost, annotate
from ...runner.fingerprint import fingerprint
from ...runner.host_functions import ChildTraceback, InProcesses, OneAtATime
from ..codes.code import Code
from .base import AbstractDecoder, Decoded, DecoderTraits, HostFunction, hard_decisions, seed_from
from .graph import TannerGraph

_PROBE_SIGMAS = np.linspace(0.3, 1.8, 16)  # From nearly clean to hopeless, at most code rates.
_LLR_ADVICE = "An LLR is log P(0)/P(1); for hard bits return 1 - 2 * bits, in a signed type."


def _probes(n: int) -> Float[np.ndarray, "frames n"]:
    """Fixed noisy frames. They are odd multiples of 1/128, so every machine makes the same."""
    sigma = _PROBE_SIGMAS[:, None]
    llr = 2 * (1 + sigma * np.random.RandomState(1).standard_normal((len(sigma), n))) / sigma**2
    return ((np.floor(64 * llr) + 0.5) / 64).astype(np.float32)


def _unpacked(result: Any) -> tuple[Any, Any]:
    return result if isinstance(result, tuple) else (result, 1)


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Adds the decoder's name and line to its exception, and marks that as `from_decoder`."""
    try:
        yield
    except Exception as error:
        ours = str(error).startswith(("The decoder", "Cannot load the decoder"))
        if not ours and not hasattr(error, "from_decoder"):
            remote = isinstance(error.__cause__, ChildTraceback)
            trace = str(error.__cause__) if remote else "".join(traceback.format_exception(error))
            places = [x.strip()[5:] for x in trace.splitlines() if x.startswith('  File "')]
            places = [
                x for x in places if "site-packages" not in x and "<frozen" not in x
            ] or places
            annotate(error, f"The decoder {name} raised this at {places[-1]}.".replace("  ", " "))
            vars(error)["from_decoder"] = True
        raise


class _Checked:
    """A user's function of a batch as a `HostFunction`."""

    def __init__(self, function: Callable[[Any], Any], name: str):
        self.function, self.name = function, name
        if isinstance(function, InProcesses):
            self._call: Callable[[Any], Any] = function
            self.contents = function.identity
        else:  # Taken before the first call, which may change what the function holds.
            self._call, self.contents = OneAtATime(function), fingerprint(function)

    def _fault(self, what: str) -> ValueError:
        return ValueError(" ".join(filter(None, ("The decoder", self.name, "returned", what))))

    def __call__(self, llr: Float[np.ndarray, "frames n"]) -> tuple[np.ndarray, np.ndarray]:
        shared = isinstance(self._call, OneAtATime)  # Then the function could change our array.
        llr = np.array(llr, np.float32, order="C", copy=shared or None)
        if not len(llr):
            return llr.copy(), np.zeros(0, np.int32)
        with blaming(self.name):
            result = self._call(llr)
        if isinstance(result, tuple) and len(result) != 2:
            raise self._fault(f"{len(result)} things, not posteriors or those and iterations.")
        posterior, iterations = map(np.asarray, _unpacked(result))
        if posterior.shape != llr.shape or posterior.dtype.kind not in "if":
            raise self._fault(
                f"{posterior.dtype} of shape {posterior.shape} for LLRs of shape {llr.shape}. "
                f"It must return LLRs of that shape. {_LLR_ADVICE}"
            )
        if np.isnan(posterior.min()):
            frame, bit = np.argwhere(np.isnan(posterior))[0]
            raise self._fault(
                f"NaN, or wrote nothing, for bit {bit} of frame {frame} in a batch of {len(llr)}. "
                "Every posterior must be a number; ±inf is allowed."
            )
        if iterations.shape not in ((), (1,), llr.shape[:1]) or iterations.dtype.kind not in "biuf":
            raise self._fault(
                f"iterations as {iterations.dtype} of shape {iterations.shape} for {len(llr)} "
                "frames. It must return one count for each."
            )
        if not iterations.min() >= 0:
            raise self._fault(f"{iterations.min()} iterations. A count is 0 or more.")
        if posterior.dtype != np.float32:
            with np.errstate(over="ignore"):
                posterior = posterior.astype(np.float32)
        return posterior, np.full(len(llr), iterations, np.int32)


class CustomDecoder(AbstractDecoder):
    """Wraps a function from channel LLRs to posterior LLRs, or to those and the iterations made.

    Return an LLR of 0 for a tie, and a fair coin decides it. Hard decisions will do as LLRs (+1 for
    0, -1 for 1). The function is tried at once, on a few clean and noisy frames. `error_rate` also
    tests whether it treats all codewords alike, and sends random words if it does not.

    Args:
        function: Of one frame, in JAX; or with `on_host`, any Python function of a float32 array
            with a row for each frame. It is never called from two threads at once. To use every
            core, put it in a file and pass `decoder="model.py:name"` in place of this class.
        iterations: The most that the function makes; None takes the most on the noisy frames. It
            shapes the score and the batches, so a wrong one costs time but biases nothing.
        name: What stored results call this decoder. They need one.

    >>> adder = CustomDecoder(Code([[1, 1]]), lambda llr: llr + llr[::-1], name="adder")
    >>> adder(jnp.array([1.0, -3.0])).bits.tolist()
    [True, True]
    """

    _decode: Callable[[Any], Any]
    graph: TannerGraph
    on_host: bool = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    n: int = eqx.field(static=True)
    name: str = eqx.field(static=True)
    _hard_outputs: bool = eqx.field(static=True)

    def __init__(
        self,
        code: Code,
        function: Callable[[Any], Any],
        *,
        on_host: bool = False,
        iterations: int | None = 1,
        name: str = "",
    ):
        self.graph, self.on_host, self.n, self.name = (
            TannerGraph(code.matrix),
            on_host,
            code.n,
            name,
        )
        results = jax.ShapeDtypeStruct((code.n,), jnp.float32), jax.ShapeDtypeStruct((), jnp.int32)
        self._decode = decode = OnHost(_Checked(function, name), results) if on_host else function
        clean = np.full((2, code.n) if on_host else code.n, 4, np.float32)
        first = decode.function(clean) if isinstance(decode, OnHost) else decode(jnp.asarray(clean))
        posterior = np.asarray(_unpacked(first)[0])
        if (
            posterior.shape != clean.shape
            or posterior.dtype.kind not in "if"
            or not np.all(posterior > 0)
        ):
            raise ValueError(
                f"Given noiseless LLRs of shape {clean.shape}, the decoder must return positive "
                f"LLRs of that shape, but gave {posterior.dtype} of shape {posterior.shape}. "
                f"{_LLR_ADVICE}"
            )
        posterior, counts = _on_probes(decode, code.n)
        self._hard_outputs = len(np.unique(np.abs(posterior[posterior != 0]))) <= 1
        self.iterations = max(int(counts.max()), 1) if iterations is None else iterations

    @property
    def function(self) -> Callable[[Any], Any]:
        return self._decode.function.function if isinstance(self._decode, OnHost) else self._decode

    def __repr__(self) -> str:
        return f"CustomDecoder(name={self.name!r}, n={self.n}, on_host={self.on_host})"

    def traits(self) -> DecoderTraits:
        return DecoderTraits(self.iterations, hard_outputs=self._hard_outputs)

    def host_function(self) -> HostFunction | None:
        return self._decode.function if isinstance(self._decode, OnHost) else None

    def digest(self) -> str:
        """Covers the function's contents, and its decisions on the probes unless they are random.

        The decisions show a change in what the contents leave out, such as a file of weights.
        """
        host: Any = self.host_function()
        first, second = (
            fingerprint([np.sign(np.nan_to_num(llr)).astype(np.int8), counts.astype(np.int32)])
            for llr, counts in (_on_probes(self._decode, self.n) for _ in range(2))
        )
        contents = host.contents if host else self._decode
        return fingerprint([contents, self.iterations, first if first == second else None])

    def __call__(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        llr = jnp.asarray(llr, jnp.float32)
        posterior, iterations = _unpacked(self._decode(llr))
        bits = hard_decisions(posterior, seed_from(llr) if tie_seed is None else tie_seed)
        ordered = bits if self.graph.order is None else bits[self.graph.order]
        valid = self.graph.satisfied(ordered[:, None].astype(jnp.int32))[0]
        return Decoded(
            posterior.astype(jnp.float32), bits, jnp.asarray(iterations, jnp.int32), valid
        )


def _on_probes(decode: Callable[[Any], Any], n: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(decode, OnHost):
        return decode.function(_probes(n))
    posterior, counts = jax.vmap(lambda llr: _unpacked(decode(llr)))(jnp.asarray(_probes(n)))
    return np.asarray(posterior), np.asarray(counts)
