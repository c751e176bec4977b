"""A decoder's failure on a channel, as an event."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core import trees
from ..core.event import AbstractEvent, Outcome
from ..core.event_paths import ScoreLevels
from .channels.base import AbstractChannel, as_channel
from .channels.interpolated import over_code
from .channels.quantiles import KNOWN_LLR
from .codes.code import Code
from .decoding.base import AbstractDecoder, Decoded, hard_decisions, seed_from

_HALF_SURE = 8.0  # A typical least LLR of a frame that has just been decoded.


def _nearness(llr: Float[Array, " bits"]) -> Float[Array, ""]:
    """Rises from -1 towards 0 as the least sure of these bits nears a tie."""
    margin = jnp.clip(jnp.min(llr), 1e-20, 1e20)  # A decoder may return ±inf.
    return -margin / (margin + _HALF_SURE)


class DecodingFailure(AbstractEvent):
    """The decoder does not end on the all-zero word that was sent. The loss is the bit error rate.

    The score of a success rises with the iterations that it took, and between whole numbers of
    iterations as its least sure bit nears 0. Where the law of the LLR has atoms, and many
    frames tie on both, it also rises as more bits are harmed or nearly so.

    Args:
        info_bits: Count errors only on this many first bits; by default, as the code says.
    """

    decoder: AbstractDecoder
    channel: AbstractChannel
    sent: Bool[Array, " n"] | None
    unsent_llr: Float[Array, " n"] | None
    counted: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    breaks_ties: bool = eqx.field(static=True)

    def __init__(
        self,
        code: Code,
        decoder: AbstractDecoder,
        channel: AbstractChannel,
        *,
        info_bits: int | None = None,
    ):
        if info_bits is not None and not 1 <= info_bits <= code.n:
            raise ValueError(f"Cannot count errors on {info_bits} bits: the code has {code.n}.")
        if decoder.n != code.n:
            raise ValueError(f"The decoder takes {decoder.n} bits, but the code has {code.n}.")
        self.decoder, self.channel = decoder, over_code(as_channel(channel), code)
        self.breaks_ties = self.channel.has_atoms(code.n)
        self.counted, self.dim = info_bits or code.info_bits or code.n, code.n
        unsent = np.full(code.n, np.nan)
        unsent[code.punctured], unsent[code.shortened] = 0, KNOWN_LLR
        whole = np.isnan(unsent).all()
        self.sent = None if whole else jnp.asarray(np.isnan(unsent))
        self.unsent_llr = None if whole else jnp.asarray(np.nan_to_num(unsent), float)

    def llr(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        """What the decoder is given. Bits that are not sent ignore their noise."""
        llr = self.channel(noise)
        if self.sent is None or self.unsent_llr is None:
            return llr
        return jnp.where(self.sent, llr, self.unsent_llr)

    def decode(self, noise: Float[Array, " n"]) -> Decoded:
        return self.decoder(self.llr(noise), seed_from(noise))

    def judge(self, decoded: Decoded) -> Outcome:
        errors = jnp.sum(decoded.bits[: self.counted], dtype=jnp.int32)
        nearness = _nearness(decoded.llr[: self.counted])
        if self.counted < self.dim:  # Any bit can hold the decoder up for one more iteration.
            nearness = jnp.where(decoded.valid, (nearness + _nearness(decoded.llr)) / 2, nearness)
        spare = jnp.maximum(self.decoder.traits().iterations - decoded.iterations, 0)
        score = jnp.where(errors > 0, 0, nearness - spare)
        return Outcome.of(score, errors[None] / self.counted, decoded.iterations)

    def __call__(self, noise: Float[Array, " n"]) -> Outcome:
        return self._scored(noise, self.decode(noise))

    @property
    def censors(self) -> bool:
        traits = self.decoder.traits()
        return traits.can_stop_early and bool(traits.stops_early)

    def examine(
        self, noise: Float[Array, " n"], level: Float[Array, ""]
    ) -> tuple[Outcome, Bool[Array, " n"]]:
        """Decodes only as far as `level` needs. The evidence is the bits wrong or undecided."""
        traits = self.decoder.traits()
        most, may_give_up = traits.iterations, traits.can_stop_early and traits.stops_early
        limit = jnp.where(may_give_up, jnp.clip(jnp.ceil(most + level), 1, most), most).astype(
            jnp.int32
        )
        decoded = self.decoder.limited(limit)(self.llr(noise), seed_from(noise))
        outcome = self._scored(noise, decoded)
        given_up = ~decoded.valid & (decoded.iterations >= limit) & (limit < most)
        censored = Outcome.of(limit - most, jnp.zeros(1), decoded.iterations)
        return trees.select(given_up, censored, outcome), decoded.bits | (decoded.llr == 0)

    def _scored(self, noise: Float[Array, " n"], decoded: Decoded) -> Outcome:
        outcome = self.judge(decoded)
        if not self.breaks_ties:
            return outcome
        whole = jnp.ceil(outcome.score)
        score = whole + 0.95 * (outcome.score - whole) - 0.04 * self.channel.slack(noise)
        return eqx.tree_at(lambda o: o.score, outcome, jnp.where(outcome.failed, 0, score))


class ErrorsByIteration(AbstractEvent):
    """A product decoder's failure. The losses are the final bit error rate, then each iteration's.

    With a `bit`, only that bit is watched, and a failure counts as n over its number of errors. If
    a symmetry of the decoder takes any bit to any other, the means are the same as without, and a
    mixture needs only the patterns that hold this bit.
    """

    failure: DecodingFailure
    bit: int | None = eqx.field(static=True)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.failure.dim

    @property
    def is_indicator(self) -> bool:
        return self.bit is None

    def __call__(self, noise: Float[Array, " n"]) -> Outcome:
        posteriors = self.failure.decoder.history(self.failure.llr(noise))  # type: ignore[attr-defined]
        posteriors = posteriors[:, : self.failure.counted]
        wrong = jax.vmap(hard_decisions, (0, None))(posteriors, seed_from(noise))
        watched = slice(None) if self.bit is None else slice(self.bit, self.bit + 1)
        rates = jnp.mean(wrong[:, watched], axis=1)
        margin = jnp.maximum(jnp.min(posteriors[-1, watched]), 1e-20)
        outcome = Outcome.of(
            jnp.where(rates[-1] > 0, 0, -margin), jnp.append(rates[-1], rates), len(rates)
        )
        if self.bit is None:
            return outcome
        log_share = jnp.log(self.dim / jnp.maximum(jnp.sum(wrong[-1]), 1))
        return eqx.tree_at(lambda o: o.log_value, outcome, outcome.log_value + log_share)


class Guided(AbstractEvent):
    """The failure of belief propagation that never stops early, with a score fit for splitting.

    Such a decoder ends every success equally sure of itself. So the score comes from a second
    decoding that does stop, while the first alone says whether the frame failed.
    """

    failure: DecodingFailure

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.failure.dim

    def __call__(self, noise: Float[Array, " n"]) -> Outcome:
        def decoded(stopping: Array) -> Outcome:
            decoder = self.failure.decoder.stopping(stopping)
            return eqx.tree_at(lambda failure: failure.decoder, self.failure, decoder)(noise)

        both = jax.lax.map(decoded, jnp.array([False, True]))  # Compiles the decoder once.
        own = trees.index(both, 0)
        score = jnp.where(own.failed, 0, jnp.minimum(both.score[1], -1e-20))
        return eqx.tree_at(lambda o: (o.score, o.cost.work), own, (score, both.cost.work.sum()))


class _WholeIterations(AbstractEvent):
    failure: DecodingFailure

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.failure.dim

    def __call__(self, noise: Float[Array, " n"]) -> Outcome:
        outcome = self.failure(noise)
        return eqx.tree_at(lambda o: o.score, outcome, jnp.floor(outcome.score))


def iteration_limits(failure: DecodingFailure) -> ScoreLevels:
    """Neal's path over the iteration limit. Stage `-j` is what fails with `j` iterations fewer."""
    if not failure.decoder.traits().stops_early:
        raise ValueError(
            "Failures under a rising iteration limit are nested only if the decoder stops at its "
            "first codeword. Use `NoiseScaling` for this decoder."
        )
    return ScoreLevels(_WholeIterations(failure))
