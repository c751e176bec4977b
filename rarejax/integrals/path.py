"""The geometric path from an envelope to the target (Gelman and Meng, 1998)."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from ..core.cost import Cost
from ..core.logspace import log_ratio, log_sum
from ..core.noise import normal
from ..core.path import AbstractPath, Point
from .envelope import Envelope


class Memo(eqx.Module):
    """What a point keeps, so that neither a change of stage nor a proposal evaluates it again."""

    log_target: Float[Array, ""]
    variates: Float[Array, "parts dim"]  # The position as each component's standard t variate.
    log_parts: Float[Array, " parts"]  # Each component's weighted log density.


class EnvelopePath(AbstractPath):
    """`envelope^(1 - eta) * target^eta`. The envelope integrates to 1, so estimators give Z.

    Between the corners `watched`, a NaN or infinite target is a fault: it reads as infinite, so
    that the chain stays there and shows the place. Elsewhere it reads as zero density.
    """

    envelope: Envelope
    log_target: Callable[[Float[Array, " dim"]], Float[Array, ""]]
    watched: Float[Array, "2 dim"]
    start = 0.0
    end = 1.0
    nested = True
    smooth = True
    gaussian = False

    def sample(self, key: Key[Array, ""]) -> Float[Array, " dim"]:
        return self.envelope.from_normals(normal(key, self.envelope.num_normals))

    def evaluate(self, position: Float[Array, " dim"], eta: Float[Array, ""]) -> Point:
        variates, log_parts = self.envelope.standardize(position)
        value = jnp.asarray(self.log_target(position), float).reshape(())
        low, high = self.watched
        fault = ~(value < jnp.inf) & jnp.all((low <= position) & (position <= high))
        log_base = log_sum(log_parts)
        usable = (value < jnp.inf) & jnp.isfinite(log_base)
        value = jnp.where(fault, jnp.inf, jnp.where(usable, value, -jnp.inf))
        memo = Memo(value, variates, log_parts)
        return _point(position, log_base, memo, eta, Cost.of(1, nans=fault))

    def move(self, point: Point, eta: Float[Array, ""]) -> Point:
        return _point(point.position, point.log_base, point.memo, eta, Cost.of(0))


def _point(position: Array, log_base: Array, memo: Memo, eta: Array, cost: Cost) -> Point:
    log_factor = jnp.where(eta > 0, eta * log_ratio(memo.log_target, log_base), 0)
    return Point(position, log_base, log_factor, cost, memo)
