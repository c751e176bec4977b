"""Whether a decoder treats all codewords alike, so that the zero word can stand for them all.

The frames come from the run's own channel, so they hold just the LLRs that it can give. Bisection
on the noise level takes them to the edge of failure. There a decoder that quantizes meets its ties
and its saturation. Each frame is then decoded around the zero word and around a random one.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .failure import DecodingFailure

_PATHS = 64  # Noise vectors. Each gives a frame on either side of the edge.
_LOG2_LEVELS, _HALVINGS = (-4.0, 10.0), 9  # They place the edge within 2 % of the noise level.
_TRIALS = 256  # On the frames that differed, to tell an asymmetry from a coin.
_SAME = 1e-3  # Posteriors that differ by a smaller share differ by rounding.
_JITTER = 2.0**-18  # Renews an LLR's lowest bits, from which a decoder may toss its coins.
_STANDARD_ERRORS = 4.5  # A symmetric decoder fails one of three such tests once in 50,000 runs.


@eqx.filter_jit
def _frames(event: DecodingFailure, noise: Any, messages: Any) -> tuple[Array, Array]:
    assert event.encoder is not None
    zero = jnp.zeros(event.decoder.n, bool)
    llr = jax.vmap(event.received, (0, None))(noise, zero)
    return llr, jax.vmap(event.encoder)(messages)


@eqx.filter_jit
def _posteriors(event: DecodingFailure, llr: Array) -> Array:
    return jax.vmap(lambda frame: event.decoder(frame, jnp.uint32(0)).llr)(llr)


class _Trials:
    """Decodes frames around any words, in batches of one size so that nothing compiles twice."""

    def __init__(self, event: DecodingFailure):
        self.event, self.rng = event, np.random.default_rng(0)

    def frames(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The LLRs for the zero word, and a fresh random word for each frame."""
        messages = self.rng.random((_PATHS, self.event.dim - self.event.noise_dim)) < 0.5
        llr, words = _frames(self.event, noise.astype(np.float32), messages)
        return np.asarray(llr, np.float32), np.asarray(words)

    def words(self, count: int) -> Bool[np.ndarray, "count n"]:
        blank = np.zeros((_PATHS, self.event.noise_dim))
        return np.concatenate([self.frames(blank)[1] for _ in range(count // _PATHS)])

    def margins(self, llr: np.ndarray, words: np.ndarray | bool) -> Float[np.ndarray, "frames n"]:
        """The posteriors, positive where they are right."""
        llr, host = np.where(words & (llr != 0), -llr, llr), self.event.decoder.host_function()
        if host is not None:
            posterior = host(llr)[0]
        else:
            batches = llr.reshape(-1, _PATHS, llr.shape[1])
            posterior = np.concatenate([_posteriors(self.event, some) for some in batches])
        return np.nan_to_num(np.where(words, -posterior, posterior).astype(float))

    def at_the_edge(self) -> Float[np.ndarray, "frames n"]:
        """It is found with other words than are then compared, so that it favours neither."""
        noise = self.rng.standard_normal((_PATHS, self.event.noise_dim))
        erases = self.event.channel.erases(self.event.noise_dim)

        def at(log2_levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.frames(noise - log2_levels if erases else noise * 2**log2_levels)

        low, high = (np.full((_PATHS, 1), end) for end in _LOG2_LEVELS)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            failed = np.any(self.margins(*at(middle)) <= 0, axis=1, keepdims=True)
            low, high = np.where(failed, low, middle), np.where(failed, middle, high)
        return np.concatenate([at(low)[0], at(high)[0]])


def _differ(first: np.ndarray, second: np.ndarray) -> Bool[np.ndarray, " frames"]:
    return np.any(np.abs(first / 2 - second / 2) > _SAME * np.abs(first), axis=1)


def _standard_errors(terms: Float[np.ndarray, " trials"]) -> float:
    """How far from 0 the sum of independent terms is."""
    return float(terms.sum() / np.sqrt(max(np.sum(terms**2), 1e-30)))


def is_symmetric(event: DecodingFailure) -> bool:
    """The verdict on the decoder of an event with random words. It depends on no run's key."""
    trials = _Trials(event)
    llr = trials.at_the_edge()
    differed = _differ(trials.margins(llr, False), trials.margins(llr, trials.words(len(llr))))
    if not differed.any():
        return True
    # The decoder is asymmetric, or it tosses coins. Those would also make it differ from itself.
    llr, words = np.resize(llr[differed], (_TRIALS, llr.shape[1])), trials.words(_TRIALS)
    jitter = 0 if event.breaks_ties else _JITTER  # It would hide the ties of a channel with atoms.

    def tried(words: np.ndarray | bool) -> np.ndarray:
        factors = 1 + jitter * trials.rng.uniform(-1, 1, llr.shape)
        return trials.margins((llr * factors).astype(np.float32), words)

    zero, again, other = tried(False), tried(False), tried(words)
    excess = _differ(zero, other).astype(float) - _differ(zero, again)
    harm = np.sign(zero) - np.sign(other)
    harm /= np.sqrt(np.maximum(np.count_nonzero(harm, axis=1, keepdims=True), 1))
    varies = words.any(axis=0)  # Some bits are 0 in every word.
    by_value = np.sum(harm * np.where(words, 1, -1) * varies, axis=1)
    gaps = (
        _standard_errors(excess),  # Another word changes more than another toss does,
        abs(_standard_errors(harm.sum(axis=1))),  # or leaves more bits wrong, or fewer,
        abs(_standard_errors(by_value)),  # or harms the ones more than the zeros, or less.
    )
    return max(gaps) < _STANDARD_ERRORS
