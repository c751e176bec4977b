"""What every channel provides, with defaults that are worked out from its LLRs."""

import abc
import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..codes.code import Code
from .quantiles import Quantiles, llrs_at
from .tail_probability import AbstractTails, BinomialTails, SaddlepointTails

_EXTREME = 8.0  # Noise that gives a bit its best or worst LLR, for all but 1e-15 of the time.
_NEAR_MISS = 0.1  # The worth of a bit that is about to be harmed, where the worst harm is 1.
_FINGERPRINT = np.linspace(-10, 5, 241)  # Stored runs are known by the LLRs here: never change it.


class AbstractChannel(eqx.Module):
    """A memoryless symmetric channel, as the quantile function of its LLR.

    Define `__call__`, in JAX. It must act on each bit apart, and never fall as that bit's noise
    rises. The law may differ from bit to bit. The other methods tell the search about the law, and
    need overriding only to save time. Their `n` is the number of code bits.

    >>> class Laplace(AbstractChannel):
    ...     scale: float
    ...
    ...     def __call__(self, noise):
    ...         tail = jnp.log(2) + jax.scipy.special.log_ndtr(-jnp.abs(noise))
    ...         received = 1 - self.scale * jnp.sign(noise) * tail
    ...         return 2 * jnp.clip(received, -1, 1) / self.scale
    >>> round(Laplace(0.5).raw_ber(1), 4)
    0.0677
    """

    @abc.abstractmethod
    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        """The LLRs received when the all-zero word is sent, from one standard normal a bit."""

    def for_code(self, code: Code) -> "AbstractChannel | None":
        """The law of each code bit's summed LLRs, or None to have it convolved numerically."""
        return self if code.repeats.max() == 1 else None

    def gaussian_sigma(self) -> float | None:
        """σ, if this is BPSK with the same Gaussian noise on every bit."""
        return None

    def raw_ber(self, n: int) -> float:
        """The bit error rate without decoding. An LLR of 0 is half an error."""
        return Quantiles.of(self, n).raw_ber

    def noisiness(self, n: int) -> float:
        """A positive number that rises with the noise level, on one kind of channel."""
        return self.raw_ber(n)

    def erases(self, n: int) -> bool:
        """Whether its only harm is to erase, so that decoders fail on stopping sets."""
        return Quantiles.of(self, n).erases

    def commutes_with(self, permutation: Int[np.ndarray, " n"]) -> bool:
        """Whether bit `i` has the law of bit `permutation[i]`."""
        laws = Quantiles.of(self, len(permutation)).laws
        return np.array_equal(laws[permutation], laws)

    def tails(self, n: int) -> AbstractTails:
        """How likely the noise is to go a given distance along a set of bits."""
        law = Quantiles.of(self, n)
        if law.threshold is not None:
            return BinomialTails(law.threshold, n)
        return SaddlepointTails(law.toss_up, law.cells())

    def has_atoms(self, n: int) -> bool:
        """Whether some LLR has a positive probability, so that frames may tie on their score."""
        try:
            return Quantiles.of(self, n).has_atoms
        except jax.errors.TracerArrayConversionError:  # Breaking ties is never wrong.
            return True

    def slack(self, noise: Float[Array, " n"]) -> Float[Array, ""]:
        """Breaks those ties. It falls from 1 to 0 as bits are harmed, and as the next nearly is."""
        worst, best = (self(jnp.full_like(noise, end)) for end in (-_EXTREME, _EXTREME))
        llr = self(noise)
        harm = jnp.nan_to_num((best - llr) / (best - worst), posinf=0, neginf=0)
        nearest = jnp.min(jnp.where(llr < best, jnp.inf, noise))
        return 1 / (1 + jnp.sum(jnp.clip(harm, 0, 1)) + _NEAR_MISS * jax.nn.sigmoid(-nearest))

    def describe(self, n: int) -> dict[str, Any]:
        """Fields for a result's JSON line. They tell its stored runs from other channels'."""
        numbers = jax.tree.leaves(eqx.filter(self, eqx.is_array_like))
        name = getattr(self, "name", "") or type(self).__name__
        return description("custom", str(name), *numbers, llrs_at(self, _FINGERPRINT, n))


def description(kind: str, name: str, *numbers: Any) -> dict[str, Any]:
    sha = hashlib.sha256()
    for part in numbers:
        sha.update(np.append(np.size(part), part).astype("<f8").tobytes())
    return {"channel": kind, "channel_name": name, "channel_sha256": sha.hexdigest()}


class _Function(AbstractChannel):
    function: Callable[[Array], Array]

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.function(noise)


def as_channel(channel: Any) -> AbstractChannel:
    """A channel as it is, and a bare function of the noise with the defaults."""
    if isinstance(channel, type) or not callable(channel):
        raise ValueError(
            f"The channel is {channel!r}. Pass `Tabulated(llrs, probabilities)`, or an instance of "
            "your own subclass of `AbstractChannel`."
        )
    return channel if hasattr(channel, "for_code") else _Function(channel)


class PerBit(AbstractChannel):
    """Bit `i` goes through `channels[choice[i]]`."""

    channels: tuple[AbstractChannel, ...]
    choice: Int[Array, " n"]

    def __call__(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        chosen = [self.choice == i for i in range(len(self.channels))]
        return jnp.select(chosen, [channel(noise) for channel in self.channels])


def by_repeats(code: Code, summed: Callable[[int], AbstractChannel]) -> AbstractChannel:
    """The channel on which a bit that is sent `r` times has the law `summed(r)`."""
    repeats, choice = np.unique(code.repeats[code.transmitted], return_inverse=True)
    if len(repeats) == 1:
        return summed(int(repeats[0]))
    choices = np.zeros(code.n, np.int32)
    choices[code.transmitted] = choice
    return PerBit(tuple(map(summed, repeats.tolist())), jnp.asarray(choices))
