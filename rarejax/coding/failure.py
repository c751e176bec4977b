"""A decoder's failure on a channel, as an event."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core import trees
from ..core.event import AbstractEvent, Outcome
from ..core.event_paths import ScoreLevels
from .channels.base import AbstractChannel, as_channel
from .channels.interpolated import over_code
from .channels.quantiles import KNOWN_LLR
from .channels.symbols import Symbols
from .codes.code import Code
from .codes.encoder import Encoder
from .codes.info_bits import InfoBits, counted_bits
from .decoding.base import AbstractDecoder, Decoded, hard_decisions, seed_from

_HALF_SURE = 8.0  # A typical least LLR of a frame that has just been decoded.


def _nearness(llr: Float[Array, " bits"]) -> Float[Array, ""]:
    """Rises from -1 towards 0 as the least sure of these bits nears a tie."""
    margin = jnp.clip(jnp.min(llr), 1e-20, 1e20)  # A decoder may return ±inf.
    return -margin / (margin + _HALF_SURE)


@functools.lru_cache(maxsize=1)
def _encoder_of(code: Code) -> Encoder:
    """The points of a sweep share one."""
    with jax.ensure_compile_time_eval():
        return Encoder(code)


def _negated(llr: Float[Array, "*n"], word: Bool[Array, " n"]) -> Float[Array, "*n"]:
    """Where the word is 1. An erasure stays +0, since the sign of -0 would give the bit away."""
    return jnp.where(word & (llr != 0), -llr, llr)


class DecodingFailure(AbstractEvent):
    """The decoder does not end on the word that was sent. The loss is the bit error rate.

    The first `noise_dim` variates make the channel's noise: one for each bit, where a low one harms
    the bit whatever its value. With random words `k` more follow, whose signs are the message.

    The score of a success rises with the iterations that it took, and between whole numbers of
    iterations as its least sure bit nears 0. Where the law of the LLR has atoms, and many
    frames tie on both, it also rises as more bits are harmed or nearly so.

    Args:
        info_bits: Count errors only on this many first bits, on the last K with "last:K", or on a
            list of bits; by default, as the code says.
        send: The "zero" word, which stands for all if the decoder is symmetric, or "random" ones.
        real_symbols: Map random words to the symbols of a `Modulated` channel, with one fade for
            each. The noise then has a variate for each axis of a symbol, and one for its fade.
    """

    decoder: AbstractDecoder
    channel: AbstractChannel
    encoder: Encoder | None
    symbols: Symbols | None
    sent: Bool[Array, " n"] | None  # The bits that are neither punctured nor shortened.
    unsent_llr: Float[Array, " n"] | None
    counted_bits: Int[Array, " counted"] | None  # None if they are the first.
    counted: int = eqx.field(static=True)
    noise_dim: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    breaks_ties: bool = eqx.field(static=True)

    def __init__(
        self,
        code: Code,
        decoder: AbstractDecoder,
        channel: AbstractChannel,
        *,
        info_bits: InfoBits | None = None,
        send: str | None = None,
        real_symbols: bool = False,
    ):
        bits = counted_bits((code.info_bits or code.n) if info_bits is None else info_bits, code.n)
        if decoder.n != code.n:
            raise ValueError(f"The decoder takes {decoder.n} bits, but the code has {code.n}.")
        if send not in (None, "zero", "random"):
            raise ValueError(f"`send` is {send!r}. It must be 'zero' or 'random'.")
        if real_symbols and send == "zero":
            raise ValueError("Real symbols need random words: the zero word uses one point only.")
        random = real_symbols or send == "random"
        if random and decoder.traits().needs_zero_word:
            raise ValueError("Ties can count as errors only with the zero word. Use ties='coin'.")
        self.channel = over_code(as_channel(channel), code)
        self.breaks_ties = self.channel.has_atoms(code.n)
        punctured = len(code.punctured) > 0
        self.decoder = decoder if self.breaks_ties else decoder.for_continuous_llrs(punctured)
        self.encoder = _encoder_of(code) if random else None
        self.symbols = Symbols(code, as_channel(channel)) if real_symbols else None
        self.noise_dim = code.n if self.symbols is None else self.symbols.dim
        self.dim, self.counted = self.noise_dim + (code.k if random else 0), len(bits)
        self.counted_bits = None if bits[-1] < len(bits) else jnp.asarray(bits, jnp.int32)
        unsent = np.full(code.n, np.nan)
        unsent[code.punctured], unsent[code.shortened] = 0, KNOWN_LLR
        whole = np.isnan(unsent).all()
        self.sent = None if whole else jnp.asarray(np.isnan(unsent))
        self.unsent_llr = None if whole else jnp.asarray(np.nan_to_num(unsent), float)

    def word(self, noise: Float[Array, " dim"]) -> Bool[Array, " n"]:
        """The codeword that is sent."""
        if self.encoder is None:
            return jnp.zeros(self.decoder.n, bool)
        return self.encoder(noise[self.noise_dim :] < 0)

    def received(self, noise: Float[Array, " noise_dim"], word: Bool[Array, " n"]) -> Array:
        """The LLRs if this word meets this noise. Bits that are not sent ignore their noise."""
        if self.symbols is not None:
            llr = self.symbols(word, noise)
        else:
            llr = self.as_if_zero(self.channel(noise), word)
        if self.sent is None or self.unsent_llr is None:
            return llr
        return jnp.where(self.sent, llr, self.unsent_llr)

    def llr(self, noise: Float[Array, " dim"]) -> Float[Array, " n"]:
        """What the decoder is given."""
        if self.encoder is None:
            return self.received(noise, self.word(noise))
        return self.received(noise[: self.noise_dim], self.word(noise))

    def as_if_zero(self, llr: Float[Array, "*n"], word: Bool[Array, " n"]) -> Float[Array, "*n"]:
        """From LLRs that favour 0 if positive to ones that favour the word, or the reverse."""
        return llr if self.encoder is None else _negated(llr, word)

    def of_counted(self, values: Any) -> Any:
        """The counted bits' part of the last axis."""
        if self.counted_bits is None:
            return values[..., : self.counted]
        return values[..., self.counted_bits]

    def decode(self, noise: Float[Array, " dim"]) -> Decoded:
        return self.decoder(self.llr(noise), seed_from(noise))

    def judge(self, decoded: Decoded, word: Bool[Array, " n"] | None = None) -> Outcome:
        """The outcome of a decoding, if this word was sent; by default the zero word."""
        wrong, llr = decoded.bits, decoded.llr
        if word is not None:
            wrong, llr = wrong ^ word, self.as_if_zero(llr, word)
        errors = jnp.sum(self.of_counted(wrong), dtype=jnp.int32)
        nearness = _nearness(self.of_counted(llr))
        if self.counted < len(llr):  # Any bit can hold the decoder up for one more iteration.
            nearness = jnp.where(decoded.valid, (nearness + _nearness(llr)) / 2, nearness)
        spare = jnp.maximum(self.decoder.traits().iterations - decoded.iterations, 0)
        score = jnp.where(errors > 0, 0, nearness - spare)
        return Outcome.of(score, errors[None] / self.counted, decoded.iterations)

    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
        return self._scored(noise, self.decode(noise))

    @property
    def censors(self) -> bool:
        traits = self.decoder.traits()
        return traits.can_stop_early and bool(traits.stops_early)

    def examine(
        self, noise: Float[Array, " dim"], level: Float[Array, ""]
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
        stuck = (decoded.bits ^ self.word(noise)) | (decoded.llr == 0)
        return trees.select(given_up, censored, outcome), stuck

    def _scored(self, noise: Float[Array, " dim"], decoded: Decoded) -> Outcome:
        outcome = self.judge(decoded, self.word(noise))
        if not self.breaks_ties:
            return outcome
        whole = jnp.ceil(outcome.score)
        slack = self.channel.slack(noise[: self.noise_dim])
        score = whole + 0.95 * (outcome.score - whole) - 0.04 * slack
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

    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
        posteriors = self.failure.decoder.history(self.failure.llr(noise))  # type: ignore[attr-defined]
        posteriors = self.failure.as_if_zero(posteriors, self.failure.word(noise))
        posteriors = self.failure.of_counted(posteriors)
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

    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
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

    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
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
