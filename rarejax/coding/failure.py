"""A decoder's failure on a channel, as an event."""

import copy
import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32, UInt64

from ..core import trees
from ..core.event import AbstractEvent, Outcome
from ..core.event_paths import ScoreLevels
from ..core.logspace import namespace
from .channels.base import AbstractChannel, as_channel
from .channels.interpolated import over_code
from .channels.quantiles import KNOWN_LLR
from .channels.symbols import Symbols
from .codes.code import Code
from .codes.encoder import Encoder
from .codes.info_bits import InfoBits, counted_bits
from .decoding.base import AbstractDecoder, Decoded, hard_decisions, seed_from

EVENTS = ("failure", "undetected")
_HALF_SURE = 8.0  # A typical least LLR of a frame that has just been decoded.
# Once a frame is nearly decoded, its low LLRs grow by about this much in an iteration. Beyond the
# second value they saturate, and say only that it was long ago. Both only guide splitting.
_GROWTH, _LONG_SINCE = 4.0, 16.0
_LOG2_MARGINS, _HALVINGS = (-12, 10), 14  # Margins beyond this range get the score of its ends.
_GROUPS_FOR_A_BIT, _LARGEST_GROUP = 64, 32  # So that the least bits seldom share a group.
_DETECTED = -1e-30  # Where only undetected errors count, the score of the other failures.


def _margin(llr: Float[Array, " bits"], spared: int = 0) -> Float[Array, ""]:
    """The least of these LLRs, once the `spared` least ones are set aside.

    Sorting them would take longer than decoding. So this bisects on the logarithm, to 0.1 %. A long
    code's bits are first dealt into groups, each of which keeps its least. Two of the least bits
    may share a group, which raises the margin a little. It only guides splitting.
    """
    if not spared:
        return jnp.clip(jnp.min(llr), 1e-20, 1e20)  # A decoder may return ±inf.
    if (fold := min(len(llr) // (_GROUPS_FOR_A_BIT * (spared + 1)), _LARGEST_GROUP)) > 1:
        groups = -(-len(llr) // fold)
        llr = jnp.pad(llr, (0, fold * groups - len(llr)), constant_values=jnp.inf)
        llr = functools.reduce(jnp.minimum, jnp.split(llr, fold))

    def halve(low: Array, step: Array) -> tuple[Array, None]:
        under = jnp.sum(llr < (higher := low * step), dtype=jnp.int32)
        return jnp.where(under <= spared, higher, low), None

    least, most = _LOG2_MARGINS
    steps = 2.0 ** ((most - least) * 0.5 ** np.arange(1, _HALVINGS + 1))
    return jax.lax.scan(halve, jnp.asarray(2.0**least, llr.dtype), jnp.asarray(steps, llr.dtype))[0]


def _nearness(margin: Float[Array, ""]) -> Float[Array, ""]:
    """Rises from -1 towards 0 as a bit with this LLR nears a tie."""
    return -margin / (margin + _HALF_SURE)


def _until_correctable(iterations: Int[Array, ""], margin: Float[Array, ""]) -> Float[Array, ""]:
    """About how long it took until an outer code could have done the rest.

    A few trapped bits can hold a decoder up without bringing such a failure any nearer. Meanwhile
    the other bits grow surer, so the `margin` of the least sure of them tells the time since.
    """
    fading = 1 + jnp.minimum(margin / _LONG_SINCE, 10) ** 8
    return jnp.maximum(iterations - margin / _GROWTH, 0) / fading


def syndrome_hashes(code: Code) -> UInt64[np.ndarray, " n"]:
    """A linear hash of each bit's column. Those of a codeword's bits cancel under exclusive or."""
    labels = np.random.default_rng(0).integers(2**64, size=code.m, dtype=np.uint64)
    hashes, (checks, bits) = np.zeros(code.n, np.uint64), code.matrix.nonzero()
    np.bitwise_xor.at(hashes, bits, labels[checks])
    return hashes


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
        outer_t: An outer code corrects this many of the counted bits, so a frame fails only with
            more. The loss then counts the bits of such frames alone.
        event: "failure", or "undetected" for only those failures whose output is `valid`: by
            default, another codeword.
    """

    decoder: AbstractDecoder
    channel: AbstractChannel
    encoder: Encoder | None
    symbols: Symbols | None
    sent: Bool[Array, " n"] | None  # The bits that are neither punctured nor shortened.
    unsent_llr: Float[Array, " n"] | None
    counted_bits: Int[Array, " counted"] | None  # None if they are the first.
    message_errors: Any  # The code's own count of errors, if its message is not among its bits.
    limit: Int[Array, ""] | None  # See `limited`.
    counted: int = eqx.field(static=True)
    outer_t: int = eqx.field(static=True)
    only_undetected: bool = eqx.field(static=True)
    tells_undetected: bool = eqx.field(static=True)  # See `telling_undetected`.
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
        outer_t: int = 0,
        event: str = "failure",
    ):
        bits = counted_bits((code.info_bits or code.n) if info_bits is None else info_bits, code.n)
        if decoder.n != code.n:
            raise ValueError(f"The decoder takes {decoder.n} bits, but the code has {code.n}.")
        if send not in (None, "zero", "random"):
            raise ValueError(f"`send` is {send!r}. It must be 'zero' or 'random'.")
        if event not in EVENTS:
            raise ValueError(f"`event` is {event!r}. Choose from {', '.join(EVENTS)}.")
        self.message_errors = code.message_errors if info_bits is None else None
        most = len(bits) if self.message_errors is None else code.k
        if not (isinstance(outer_t, int | np.integer) and 0 <= outer_t < most):
            raise ValueError(
                f"`outer_t` is {outer_t!r}, but errors are counted on {most} bits. "
                f"It must be a whole number from 0 to {most - 1}."
            )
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
        self.outer_t, self.only_undetected = int(outer_t), event == "undetected"
        self.limit, self.tells_undetected = None, False

    def _with(self, **fields: Any) -> Self:
        other = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(other, name, value)
        return other

    def telling_undetected(self, tells: bool = True) -> Self:
        """This event with a second loss, which is 1 for an undetected error."""
        return self._with(tells_undetected=tells)

    def limited(self, iterations: int) -> Self:
        """This event with a lower limit on iterations.

        If the decoder cannot be stopped there and goes on, its output is thrown away. The frame is
        then left as it was received.
        """
        return self._with(limit=jnp.asarray(np.int32(iterations)))

    def stopping_if(self, wanted: Bool[Array, ""]) -> Self:
        """This event, with a decoder that stops at its first codeword if that is `wanted`."""
        traits = self.decoder.traits()
        if not traits.can_stop_early:
            return self
        return self._with(decoder=self.decoder.stopping(wanted | traits.stops_early))

    @property
    def losses(self) -> int:
        """How many an outcome has."""
        return 1 + self.tells_undetected

    @property
    def is_any_error(self) -> bool:
        """Whether one wrong bit is enough for the event."""
        return not (self.outer_t or self.only_undetected)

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

    def errors(self, wrong: Any) -> Any:
        """The errors that count, given the word's wrong bits on the last axis, in JAX or NumPy."""
        if self.message_errors is not None:
            return self.message_errors(wrong)
        if isinstance(wrong, np.ndarray):
            listed = self.counted_bits
            counted = wrong[..., slice(self.counted) if listed is None else np.asarray(listed)]
            return counted.view(np.uint8).sum(axis=-1, dtype=np.int32)
        return jnp.sum(self.of_counted(wrong), axis=-1, dtype=jnp.int32)

    def decode(self, noise: Float[Array, " dim"]) -> Decoded:
        return self.decoded(self.llr(noise), seed_from(noise))

    def decoded(
        self, llr: Float[Array, " n"], seed: UInt32[Array, ""], most: Int[Array, ""] | None = None
    ) -> Decoded:
        """The decoding of these LLRs, which may be given up after `most` iterations."""
        decoder = self.decoder if self.limit is None else self.decoder.limited(self.limit)
        return self.in_time(
            (decoder if most is None else decoder.limited(most))(llr, seed), llr, seed
        )

    def in_time(
        self, decoded: Decoded, llr: Float[Array, " n"], seed: UInt32[Array, ""]
    ) -> Decoded:
        """The decoding, or the frame as it was received if that took more than the limit."""
        if self.limit is None or self.decoder.traits().can_stop_early:
            return decoded
        llr = llr.astype(decoded.llr.dtype)
        received = Decoded(llr, hard_decisions(llr, seed), decoded.iterations, jnp.array(False))
        return trees.select(decoded.iterations > self.limit, received, decoded)

    def outcome(
        self,
        llr: Float[Array, " n"],
        seed: UInt32[Array, ""],
        word: Bool[Array, " n"] | None = None,
    ) -> Outcome:
        """Decode these LLRs, and judge the result."""
        return self.judge(self.decoded(llr, seed), word)

    def judge(self, decoded: Decoded, word: Bool[Array, " n"] | None = None) -> Outcome:
        """The outcome of a decoding, if this word was sent; by default the zero word."""
        wrong, llr = decoded.bits, decoded.llr
        if word is not None:
            wrong, llr = wrong ^ word, self.as_if_zero(llr, word)
        errors = self.errors(wrong)
        happened, losses = self.verdict(errors, decoded.valid)
        score = jnp.where(errors > self.outer_t, _DETECTED, self._score(decoded, llr))
        return Outcome.of(jnp.where(happened, 0, score), losses, decoded.iterations)

    def verdict(self, errors: Any, valid: Any) -> tuple[Any, Any]:
        """Whether the event happened, and its losses: for one frame, or a batch on the host."""
        failed = errors > self.outer_t
        happened = failed & valid if self.only_undetected else failed
        bits = self.counted if self.message_errors is None else self.message_errors.k
        losses = [happened * errors / bits, *[failed & valid] * self.tells_undetected]
        return happened, namespace(errors).stack(losses, axis=-1)

    def _score(self, decoded: Decoded, llr: Float[Array, " n"]) -> Float[Array, ""]:
        """Of a success, whose posteriors `llr` are positive where they are right."""
        margin, iterations = _margin(self.of_counted(llr), self.outer_t), decoded.iterations
        nearness = _nearness(margin)
        if self.outer_t:
            iterations = _until_correctable(iterations, margin)
        elif self.counted < len(llr):  # Any bit can hold the decoder up for one more iteration.
            nearness = jnp.where(decoded.valid, (nearness + _nearness(_margin(llr))) / 2, nearness)
        return nearness - jnp.maximum(self.decoder.traits().iterations - iterations, 0)

    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
        return self._scored(noise, self.decode(noise))

    @property
    def censors(self) -> bool:
        traits = self.decoder.traits()
        return self.is_any_error and traits.can_stop_early and bool(traits.stops_early)

    def examine(
        self, noise: Float[Array, " dim"], level: Float[Array, ""]
    ) -> tuple[Outcome, Bool[Array, " n"]]:
        """Decodes only as far as `level` needs. The evidence is the bits wrong or undecided."""
        limit = self.needed_for(level)
        return self.examined(noise, self.decoded(self.llr(noise), seed_from(noise), limit), limit)

    def needed_for(self, level: Float[Array, ""]) -> Int[Array, ""]:
        """The iterations after which a frame that is not decoded has a score of `level` or more."""
        traits = self.decoder.traits()
        most = traits.iterations
        may_give_up = self.is_any_error and traits.can_stop_early and traits.stops_early
        limit = jnp.where(may_give_up, jnp.clip(jnp.ceil(most + level), 1, most), most)
        return limit.astype(jnp.int32)

    def examined(
        self, noise: Float[Array, " dim"], decoded: Decoded, limit: Int[Array, ""]
    ) -> tuple[Outcome, Bool[Array, " n"]]:
        """`examine`, for a decoding that was free to give up after `limit` iterations."""
        outcome, most = self._scored(noise, decoded), self.decoder.traits().iterations
        given_up = ~decoded.valid & (decoded.iterations >= limit) & (limit < most)
        censored = Outcome.of(limit - most, jnp.zeros_like(outcome.log_losses), decoded.iterations)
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
    mixture needs only the patterns that hold this bit. With the code's `syndrome_hashes`, a last
    loss counts the undetected errors.
    """

    failure: DecodingFailure
    bit: int | None = eqx.field(static=True)
    hashes: UInt32[Array, " n"] | None = None

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.failure.dim

    @property
    def is_indicator(self) -> bool:
        return self.bit is None

    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
        posteriors = self.failure.decoder.history(self.failure.llr(noise))  # type: ignore[attr-defined]
        posteriors = self.failure.as_if_zero(posteriors, self.failure.word(noise))
        wrong = jax.vmap(hard_decisions, (0, None))(posteriors, seed_from(noise))
        last, (posteriors, wrong) = wrong[-1], map(self.failure.of_counted, (posteriors, wrong))
        watched = slice(None) if self.bit is None else slice(self.bit, self.bit + 1)
        rates = jnp.mean(wrong[:, watched], axis=1)
        margin = jnp.maximum(jnp.min(posteriors[-1, watched]), 1e-20)
        losses = jnp.append(rates[-1], rates)
        if self.hashes is not None:
            undetected = (rates[-1] > 0) & (jnp.bitwise_xor.reduce(last * self.hashes) == 0)
            weight = 1 if self.bit is None else self.dim / jnp.maximum(jnp.sum(last), 1)
            losses = jnp.append(losses, undetected * weight)
        outcome = Outcome.of(jnp.where(rates[-1] > 0, 0, -margin), losses, len(rates))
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
        return self.examine(noise, jnp.zeros(()))[0]

    def examine(
        self, noise: Float[Array, " dim"], level: Float[Array, ""]
    ) -> tuple[Outcome, Bool[Array, " n"]]:
        """It never gives up. The evidence is that of the first decoding."""

        def decoded(stopping: Array) -> tuple[Outcome, Array]:
            return self.failure.stopping_if(stopping).examine(noise, jnp.zeros(()))

        both, stuck = jax.lax.map(decoded, jnp.array([False, True]))  # Compiles the decoder once.
        own = trees.index(both, 0)
        score = jnp.where(own.failed, 0, jnp.minimum(both.score[1], -1e-20))
        parts = score, both.cost.work.sum()
        return eqx.tree_at(lambda o: (o.score, o.cost.work), own, parts), stuck[0]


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
