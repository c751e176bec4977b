"""What every decoder provides."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from ..codes.code import Code

# From LLRs, float32[frames, n], to posteriors of that type and iterations, int32[frames].
HostFunction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Decoded(eqx.Module):
    """How the decoding of one frame ended."""

    llr: Float[Array, " n"]  # Posterior log P(0)/P(1).
    bits: Bool[Array, " n"]
    iterations: Int[Array, ""]
    # The decoder accepts its output: `bits` satisfies every check, those of a CRC included. A wrong
    # word that is valid is an undetected error.
    valid: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class DecoderTraits:
    """What a decoder declares to the search and the estimators. The defaults are always safe.

    Args:
        iterations: The most that it makes.
        iteration_cost: The work of one, in updates of an edge; by default the code's edges.
        stops_early: Whether it stops at its first codeword.
        can_stop_early: Whether `stopping` can turn that on and off.
        errs_to_codewords: It fails only towards codewords, as MAP does, and has no trapping sets.
        reports_iterations: Its `history(llr)` gives the posteriors after each iteration, at no
            extra cost, so that the bit error rate of each can be reported.
        hard_outputs: Its posteriors have one magnitude, so they do not show how near a failure was.
        symmetric: It is known to treat all codewords alike, and need not be tested for that.
        needs_zero_word: Its decisions assume that the zero word was sent.
    """

    iterations: int = 1
    iteration_cost: int | None = None
    stops_early: Any = False
    can_stop_early: bool = False
    errs_to_codewords: bool = False
    reports_iterations: bool = False
    hard_outputs: bool = False
    symmetric: bool = False
    needs_zero_word: bool = False


class AbstractDecoder(eqx.Module):
    """A pure function from the channel LLRs of one frame to decisions. `vmap` it over frames."""

    if TYPE_CHECKING:  # mypy would take an abstract variable for a field.
        n = 0
    else:
        n: eqx.AbstractVar[int]

    @abc.abstractmethod
    def __call__(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        """Decode one frame.

        A posterior of exactly 0 is decided by a fair coin, which `tie_seed` fixes. By default the
        seed comes from the LLRs, which is random enough unless they take few values.
        """

    def __hash__(self) -> int:
        """`jax.jit(decoder)` hashes the decoder, and arrays have no hash."""
        try:
            return super().__hash__()
        except TypeError:
            return id(self)

    def traits(self) -> DecoderTraits:
        """Override this to tell the search more. By default it reads `iterations`, if present."""
        return DecoderTraits(
            getattr(self, "iterations", 1), stops_early=getattr(self, "early_stop", False)
        )

    def host_function(self) -> HostFunction | None:
        """This decoder as a function of NumPy batches, if it runs on the host.

        Several threads may call it at once, with any number of frames. The results have been
        checked for their shape and for NaN, and the caller may keep them.
        """
        return None

    def commutes_with(self, code: Code, automorphism: Int[np.ndarray, " n"]) -> bool:
        """Whether moving bit `i` to `automorphism[i]` is known to leave decoding as it was."""
        return False

    def stopping(self, early: Bool[Array, ""]) -> Self:
        """This decoder with early stopping on or off, if its traits say `can_stop_early`."""
        raise NotImplementedError(f"{type(self).__name__} cannot change when it stops.")

    def for_continuous_llrs(self, punctured: bool = False) -> Self:
        """This decoder, or a faster one that differs only in how it rounds exact ties.

        `punctured` says that some bits have an LLR of 0 all the same.
        """
        return self

    def limited(self, iterations: Int[Array, ""]) -> Self:
        """This decoder, free to give up after this many iterations. It may also go on."""
        return self


def seed_from(values: Float[Array, " n"]) -> UInt32[Array, ""]:
    """A seed from the low bits of the first few values of a continuous random vector."""
    words = lax.bitcast_convert_type(values[:4].astype(jnp.float32), jnp.uint32)
    return jnp.sum(words << (5 * jnp.arange(len(words), dtype=jnp.uint32)), dtype=jnp.uint32)


def hard_decisions(
    posterior: Shaped[Array, "n *lanes"],
    tie_seed: UInt32[Array, "*lanes"],
    coins: Int[Array, " n"] | None = None,
) -> Bool[Array, "n *lanes"]:
    """Signs of the posterior. Each bit settles a tie by a coin that is fixed for the frame.

    `coins` says which coin each bit uses; by default, the one with its own index.
    """
    index = lax.broadcasted_iota(jnp.uint32, posterior.shape, 0)
    index = index if coins is None else coins.astype(jnp.uint32)
    mixed = (tie_seed + index * jnp.uint32(0x9E3779B9)) * jnp.uint32(0x85EBCA6B)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0xC2B2AE35)
    return (posterior < 0) | ((posterior == 0) & (mixed >= jnp.uint32(2**31)))
