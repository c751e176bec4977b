"""A decoder's failure on a channel, as an event."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.event import AbstractEvent, Outcome
from .channels import CERTAIN, AbstractChannel
from .code import Code
from .decoding.base import AbstractDecoder, Decoded, seed_from


class DecodingFailure(AbstractEvent):
    """The decoder does not end on the all-zero word that was sent. The loss is the bit error rate.

    The score of a success rises with the iterations that it took, and between whole numbers of
    iterations as its least sure bit nears 0.

    Args:
        info_bits: Count errors only on this many first bits.
    """

    decoder: AbstractDecoder
    channel: AbstractChannel
    sent: Bool[Array, " n"] | None
    unsent_llr: Float[Array, " n"] | None
    counted: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)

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
        self.decoder, self.channel = decoder, channel
        self.counted, self.dim = info_bits or code.n, code.n
        unsent = np.full(code.n, np.nan)
        unsent[code.punctured], unsent[code.shortened] = 0, CERTAIN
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
        margin = jnp.maximum(jnp.min(decoded.llr[: self.counted]), 1e-20)
        spare = jnp.maximum(getattr(self.decoder, "iterations", 0) - decoded.iterations, 0)
        score = jnp.where(errors > 0, 0, -spare - margin / (margin + 8))
        return Outcome.of(score, errors[None] / self.counted, decoded.iterations)

    def __call__(self, noise: Float[Array, " n"]) -> Outcome:
        return self.judge(self.decode(noise))
