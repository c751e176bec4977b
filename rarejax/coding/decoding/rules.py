"""Variable-node and check-node updates.

A rule holds LLRs in a number format of its own, in which 0 is an LLR of 0 and signs agree with
the LLR's. All operations are elementwise, so the frames of a batch fill the vector lanes.
"""

import abc
import functools
import operator
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from .graph import block_shape, get

SIGN = np.int32(-(2**31))


def as_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int32)


def as_float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float32)


def raw(values: Array) -> Array:
    """The same bits as integers, which XLA updates in place where it would copy floats."""
    return values.view(f"int{8 * values.dtype.itemsize}")


class AbstractRule(eqx.Module):
    """A number format for LLRs, by default float32, with the updates of both kinds of node."""

    sends_differences: ClassVar[bool] = False  # Whether `extrinsic` is the same as `without`.

    def from_llr(self, llr: Float[Array, "..."]) -> Array:
        """Channel LLRs in the rule's format."""
        return jnp.clip(llr, -1e30, 1e30).astype(jnp.float32)

    def to_llr(self, value: Array) -> Float[Array, "..."]:
        """The float32 LLRs that values stand for."""
        return value

    def total(self, values: Sequence[Array]) -> Array:
        """The sum of LLRs."""
        return functools.reduce(operator.add, values)

    def plus(self, first: Array, second: Array) -> Array:
        """A partial sum, which `total` is yet to saturate."""
        return first + second

    def without(self, posterior: Array, reply: Array) -> Array:
        """A posterior less one check's reply, not saturated."""
        return posterior - reply

    def held(self, posterior: Array, reply: Array) -> Array:
        """As much of `without` as `restored` needs beside the bit's message."""
        return self.without(posterior, reply)

    def restored(self, held: Array, message: Array, reply: Array) -> Array:
        """The posterior with a check's new reply."""
        return self.total([held, reply])

    def exchange(self, posterior: Array, old: Array, new: Array) -> Array:
        """A posterior in which one check's reply has been replaced."""
        return self.total([self.without(posterior, old), new])

    @abc.abstractmethod
    def extrinsic(self, posterior: Array, reply: Array) -> Array:
        """A bit's message to a check: its posterior less that check's last reply."""

    @abc.abstractmethod
    def neutral(self) -> Array:
        """The message of a dummy slot, which changes no reply."""

    @abc.abstractmethod
    def write_replies(
        self, messages: Shaped[Array, "slots checks lanes"], out: Array, start: int | Array
    ) -> Array:
        """Write each slot's reply to the other slots into the rows of `out` from `start` on."""


def _leave_one_out(
    combine: Callable[[list[Array]], Array], messages: Array, out: Array, start: int | Array
) -> Array:
    """A loop, because XLA would fuse unrolled slots into one kernel that does not vectorize."""
    slots, size = messages.shape[:2]

    def write(slot: Array, out: Array) -> Array:
        others = [get(messages, k + (slot <= k).astype(jnp.int32)) for k in range(slots - 1)]
        return lax.dynamic_update_slice_in_dim(out, combine(others), start + slot * size, 0)

    return lax.fori_loop(0, slots, write, out)


class AbstractFoldingRule(AbstractRule):
    """A rule whose check update is associative, so wide checks can be done in blocks."""

    @abc.abstractmethod
    def fold(self, messages: Sequence[Array]) -> Array:
        """The one message that acts on a check as these do together."""

    @abc.abstractmethod
    def reply(self, messages: Sequence[Array]) -> Array:
        """A check's reply, given the messages that it is to take into account."""

    def write_replies(
        self, messages: Shaped[Array, "slots checks lanes"], out: Array, start: int | Array
    ) -> Array:
        slots, checks, lanes = messages.shape
        size, blocks = block_shape(slots)
        if blocks == 1:
            return _leave_one_out(self.reply, messages, out, start)
        # Slot `s` is in block `s % blocks`. One folded message stands for all the other blocks.
        columns = messages.reshape(size, blocks * checks, lanes)
        folded = self.fold(list(columns))
        outside = _leave_one_out(
            self.fold, folded.reshape(blocks, checks, lanes), jnp.zeros_like(folded), 0
        )
        return _leave_one_out(lambda others: self.reply([*others, outside]), columns, out, start)


class CustomRule(AbstractRule):
    """A user's check update, from one check's incoming LLRs to its replies.

    Dummy slots hold `+inf`.
    """

    update: Callable[[Float[Array, " slots"]], Float[Array, " slots"]]
    llr_clip: Float[Array, ""]
    check_clip: Float[Array, ""]

    def extrinsic(self, posterior: Array, reply: Array) -> Array:
        return jnp.clip(posterior - reply, -self.llr_clip, self.llr_clip)

    def neutral(self) -> Array:
        return jnp.asarray(jnp.inf, jnp.float32)

    def write_replies(
        self, messages: Shaped[Array, "slots checks lanes"], out: Array, start: int | Array
    ) -> Array:
        update = jax.vmap(self.update, in_axes=1, out_axes=1)
        replies = self.from_llr(update(messages.reshape(len(messages), -1)))
        replies = jnp.clip(replies, -self.check_clip, self.check_clip)
        return lax.dynamic_update_slice_in_dim(out, replies.reshape(-1, out.shape[1]), start, 0)
