"""The event that any of several decoders fails on one noise.

A run on this union meets the failures of every side. Its losses say which sides failed, so it
estimates each side's rate, and their errors are mostly shared.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from ..core import trees
from ..core.event import Outcome
from ..core.logspace import namespace
from .codes.code import Code
from .decoding.base import AbstractDecoder, Decoded, DecoderTraits, seed_from
from .failure import DecodingFailure

_CLEAN_LLR = 8.0  # On every bit it makes a frame that is decoded in one iteration.
_NOT_FINAL = -1e-30


class SideLosses(NamedTuple):
    """The losses that each side has in turn."""

    bit_errors: Any
    undetected: Any
    failed: Any


class PairLosses(NamedTuple):
    """The last losses: which of the first and the last side failed."""

    both: Any
    only_first: Any
    only_second: Any
    only_one: Any


def named_losses(losses: Sequence[Any]) -> tuple[list[SideLosses], PairLosses]:
    size, end = len(SideLosses._fields), len(losses) - len(PairLosses._fields)
    return [SideLosses(*losses[i : i + size]) for i in range(0, end, size)], PairLosses(
        *losses[end:]
    )


def joint_losses(failed: Sequence[Any], losses: Sequence[Any]) -> Any:
    """From each side's verdict and its two losses: for one frame, or a batch on the host."""
    first, second = failed[0], failed[-1]
    columns = [x for own, two in zip(failed, losses, strict=True) for x in (*two.T, own)]
    columns += PairLosses(first & second, first & ~second, second & ~first, first ^ second)
    return namespace(first).stack(columns, axis=-1)


class _Several(AbstractDecoder):
    """What the search and the runner may assume of all the decoders at once."""

    decoders: tuple[AbstractDecoder, ...]
    n: int = eqx.field(static=True)

    def __call__(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        raise TypeError("A joint event has several decoders. Decode with one of its `sides`.")

    def traits(self) -> DecoderTraits:
        each = [decoder.traits() for decoder in self.decoders]
        stopping = [traits.stops_early for traits in each if traits.can_stop_early]
        return DecoderTraits(
            min(traits.iterations for traits in each),  # No level may lie below any side's scores.
            max(traits.iteration_cost or 0 for traits in each) or None,
            stops_early=bool(stopping) and functools.reduce(jnp.logical_and, stopping),
            can_stop_early=bool(stopping),
            errs_to_codewords=all(traits.errs_to_codewords for traits in each),
            hard_outputs=any(traits.hard_outputs for traits in each),
        )

    def commutes_with(self, code: Code, automorphism: Int[np.ndarray, " n"]) -> bool:
        return all(decoder.commutes_with(code, automorphism) for decoder in self.decoders)


def _are_alike(sides: Sequence[DecodingFailure]) -> bool:
    """Whether they differ only in the values of arrays, so that one program serves them all."""

    def outline(side: DecodingFailure) -> tuple:
        leaves, structure = jax.tree.flatten(side)
        return structure, [(x.shape, x.dtype) if eqx.is_array(x) else id(x) for x in leaves]

    return all(outline(side) == outline(sides[0]) for side in sides)


class JointFailure(DecodingFailure):
    """Any of the `sides` fails. They have one code and one channel, and tell undetected errors.

    Args:
        nested: The sides are one decoder with rising limits. A frame that it finishes within a
            limit is then not decoded again for that limit.
    """

    sides: tuple[DecodingFailure, ...]
    nested: bool = eqx.field(static=True)
    alike: bool = eqx.field(static=True)

    def __init__(self, sides: Sequence[DecodingFailure], nested: bool = False):
        for name, value in vars(sides[0]).items():
            setattr(self, name, value)
        self.sides, self.nested, self.alike = tuple(sides), nested, _are_alike(sides)
        if not nested:
            self.decoder = _Several(tuple(side.decoder for side in sides), sides[0].decoder.n)
        self.outer_t = min(side.outer_t for side in sides)
        self.only_undetected = all(side.only_undetected for side in sides)

    def stopping_if(self, wanted: Bool[Array, ""]) -> Self:
        return self._with(sides=tuple(side.stopping_if(wanted) for side in self.sides))

    @property
    def losses(self) -> int:
        return len(self.sides) * len(SideLosses._fields) + len(PairLosses._fields)

    @property
    def censors(self) -> bool:
        return any(side.censors for side in self.sides)

    def _decodings(self, llr: Array, seed: Array, limits: Sequence[Array]) -> list[Decoded]:
        """Each side's, which is free to give up at its limit."""
        sides = self.sides
        if self.nested and not self.decoder.traits().can_stop_early:
            decoded = self.decoder(llr, seed)
            return [side.in_time(decoded, llr, seed) for side in sides]
        if not self.alike:
            return [side.decoded(llr, seed, x) for side, x in zip(sides, limits, strict=True)]
        arrays, rest = zip(*(eqx.partition(side, eqx.is_array) for side in sides), strict=True)

        def decode(longer: Decoded, item: tuple) -> tuple[Decoded, Decoded]:
            side = eqx.combine(item[0], rest[0])
            if not self.nested:
                return longer, side.decoded(llr, seed, item[1])
            again = longer.iterations > side.limit
            own = side.decoded(jnp.where(again, llr, _CLEAN_LLR), seed, item[1])
            return (own := trees.select(again, own, longer)), own

        items = jax.tree.map(lambda *leaves: jnp.stack(leaves), *zip(arrays, limits, strict=True))
        unknown = trees.zeros(lambda: sides[0].decoded(llr, seed))
        unknown = eqx.tree_at(lambda d: d.iterations, unknown, jnp.int32(2**31 - 1))
        decoded = jax.lax.scan(decode, unknown, items, reverse=True)[1]  # It compiles one decoder.
        return [trees.index(decoded, i) for i in range(len(sides))]

    def _joined(self, outcomes: Sequence[Outcome], highest: ArrayLike = 0) -> Outcome:
        failed, work = [each.failed for each in outcomes], [each.cost.work for each in outcomes]
        losses = joint_losses(failed, [jnp.exp(each.log_losses) for each in outcomes])
        if self.nested:  # A side that shares the next one's decoding adds nothing.
            work = [jnp.where(a < b, a, 0) for a, b in itertools.pairwise(work)] + work[-1:]
        score = jnp.minimum(jnp.max(jnp.stack([each.score for each in outcomes])), highest)
        return Outcome.of(score, losses, sum(work))

    def outcome(
        self,
        llr: Float[Array, " n"],
        seed: UInt32[Array, ""],
        word: Bool[Array, " n"] | None = None,
    ) -> Outcome:
        limits = [side.needed_for(jnp.zeros(())) for side in self.sides]
        pairs = zip(self.sides, self._decodings(llr, seed, limits), strict=True)
        return self._joined([side.judge(decoded, word) for side, decoded in pairs])

    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
        return self.examine(noise, jnp.zeros(()))[0]

    def examine(
        self, noise: Float[Array, " dim"], level: Float[Array, ""]
    ) -> tuple[Outcome, Bool[Array, " n"]]:
        """The evidence is that of the side with the highest score."""
        limits = [side.needed_for(level) for side in self.sides]
        decodings = self._decodings(self.llr(noise), seed_from(noise), limits)
        items = zip(self.sides, decodings, limits, strict=True)
        outcomes, stuck = zip(*(side.examined(noise, x, y) for side, x, y in items), strict=True)
        worst = jnp.argmax(jnp.stack([each.score for each in outcomes]))
        # If a side was free to give up, the losses are unknown, so the outcome must not look final.
        most = jnp.array([side.decoder.traits().iterations for side in self.sides])
        highest = jnp.where(jnp.any(jnp.stack(limits) < most), _NOT_FINAL, 0)
        return self._joined(outcomes, highest), jnp.stack(stuck)[worst]
