"""Failures that are kept, so that many gradient steps can use each one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..core import trees
from ..core.logspace import effective_size, log_sum, namespace
from .density import NOTHING


class Buffer(NamedTuple):
    """Draws from any proposals. By their weights they all stand for the same ideal density.

    It can be truncated and resampled on the host too, which saves compiling that.
    """

    summaries: Any  # What a family of proposals needs to know of each point.
    log_values: Float[Array, " size"]  # The event's: 0 for a failure.
    log_drawn: Float[Array, " size"]  # log q / p, for the proposal that drew it.
    log_guards: Float[Array, " size"]  # The same for a fixed part of the proposal, with its share.
    log_counts: Float[Array, " size"]  # How many times it counts; -inf for an empty row.

    @property
    def log_terms(self) -> Float[Array, " size"]:
        """Each one's part of the probability, up to a factor."""
        return self.log_counts + self.log_values - self.log_drawn

    @property
    def failures(self) -> Int[Array, ""]:
        return (self.log_terms > -jnp.inf).sum()

    @property
    def evidence(self) -> Float[Array, ""]:
        """The effective number of failures behind the second moment, whose terms are squares."""
        return effective_size(2 * self.log_terms)

    def emptied(self, size: int) -> "Buffer":
        """A buffer for `size` draws like these."""
        empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), self)
        return empty._replace(log_counts=jnp.full_like(empty.log_counts, -jnp.inf))

    def pushed(self, new: "Buffer", kept: Bool[Array, " batch"], before: Array) -> "Buffer":
        """With the `kept` rows of `new` in place of its oldest. It has taken `before` so far."""
        size = len(self.log_counts)
        places = jnp.where(kept, (before + jnp.cumsum(kept) - 1) % size, size)
        return jax.tree.map(lambda old, rows: old.at[places].set(rows, mode="drop"), self, new)

    def truncated(self) -> "Buffer":
        """No draw keeps more than the share 1 / √failures of the sum (Ionides, 2008)."""
        terms, xp = self.log_terms, namespace(self.log_counts)
        ceiling = log_sum(terms) - 0.5 * xp.log(xp.maximum(self.failures, 1))
        excess = xp.maximum(terms - xp.maximum(ceiling, NOTHING), 0)
        return self._replace(log_counts=self.log_counts - excess)

    def resampled(self, uniform: ArrayLike, size: int, evenly: bool = False) -> "Buffer":
        """A minibatch, by systematic resampling: by weight, or else by count alone."""
        xp = namespace(self.log_counts)
        log_chances = xp.maximum(self.log_counts if evenly else self.log_terms, NOTHING)
        edges = xp.cumsum(xp.exp(log_chances - log_chances.max()))
        marks = (xp.arange(1, size + 1) - uniform) / size * edges[-1]
        some = self._replace(log_counts=self.log_counts - log_chances)
        return trees.index(some, xp.minimum(xp.searchsorted(edges, marks), len(edges) - 1))
