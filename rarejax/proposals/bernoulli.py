"""A mixture for an event that sees only on which side of a threshold each coordinate lies."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int, Key

from .base import AbstractProposal
from .mixture import Mixture


class BernoulliMixture(AbstractProposal):
    """Draws from a mixture of unit widths, but weighs by the chances of the sides alone.

    For such an event that is unbiased, and spares the variance of where a coordinate falls within
    its side, which grows exponentially with the number of shifted coordinates. Cross-entropy steps
    still apply: they become the EM algorithm for the chances.
    """

    mixture: Mixture
    threshold: Float[Array, ""]

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.mixture.dim

    def choose(self, key: Key[Array, ""]) -> Int[Array, ""]:
        return self.mixture.choose(key)

    def sample(self, key: Key[Array, ""]) -> Float[Array, " dim"]:
        return self.mixture.sample(key)

    def log_ratios(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        edge, shifts = self.threshold, self.mixture.shifts
        below = jnp.where(shifts == 0, 0, log_ndtr(edge - shifts) - log_ndtr(edge))
        above = jnp.where(shifts == 0, 0, log_ndtr(shifts - edge) - log_ndtr(-edge))
        # A component's log ratio is linear in the sides, as a Gaussian's is in the point.
        slopes = below - above
        log_weights = jax.nn.log_softmax(self.mixture.log_weights)
        log_weights += jnp.sum(above + slopes**2 / 2, axis=1)
        linear = eqx.tree_at(
            lambda mixture: (mixture.shifts, mixture.log_weights),
            self.mixture,
            (slopes, log_weights),
        )
        sides = (points < edge).astype(points.dtype)
        return linear.log_ratios(sides) + jax.nn.logsumexp(log_weights)
