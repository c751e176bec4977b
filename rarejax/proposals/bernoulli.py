"""A mixture for an event that sees only on which side of a threshold each coordinate lies."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int, Key

from .mixture import AbstractMixture, Mixture


class BernoulliMixture(AbstractMixture):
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

    @property
    def plain(self) -> Mixture:
        return self.mixture

    def with_plain(self, plain: Mixture) -> "BernoulliMixture":
        return BernoulliMixture(plain, self.threshold)

    def sample_component(self, key: Key[Array, ""], i: Int[Array, ""]) -> Float[Array, " dim"]:
        return self.mixture.sample_component(key, i)

    def statistics(self, points: Float[Array, "batch dim"]) -> Float[Array, "batch dim"]:
        return (points < self.threshold).astype(points.dtype)

    def linear_form(self) -> tuple[Mixture, Float[Array, ""]]:
        edge, shifts = self.threshold, self.mixture.shifts
        changes = (
            log_ndtr(edge - shifts) - log_ndtr(edge),
            log_ndtr(shifts - edge) - log_ndtr(-edge),
        )
        # An unmoved slot must add exactly nothing, and yet have its gradient.
        below, above = (x - lax.stop_gradient(jnp.where(shifts == 0, x, 0)) for x in changes)
        return self.mixture.tilted_by(below - above, -above)
