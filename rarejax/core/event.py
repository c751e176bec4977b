"""Events: functions of standard normal noise."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike, Bool, Float

from .cost import Cost


class Outcome(eqx.Module):
    """What one noise vector led to."""

    score: Float[Array, ""]  # At least 0 on failure, and otherwise higher the closer it came.
    log_value: Float[Array, ""]  # 0 or -inf; in between for a conditional probability.
    log_losses: Float[Array, " losses"]  # Other things to average, such as the bit error rate.
    cost: Cost

    @staticmethod
    def of(score: Array, losses: ArrayLike | None = None, work: ArrayLike = 1) -> "Outcome":
        """The outcome that is a failure exactly when `score >= 0`. NaN is none, and is counted."""
        score = jnp.asarray(score, float)
        nan = jnp.isnan(score)
        score = jnp.where(nan, -jnp.inf, score)
        log_losses = jnp.zeros(0) if losses is None else jnp.log(jnp.asarray(losses, float))
        log_value = jnp.where(score >= 0, 0, -jnp.inf).astype(score.dtype)
        return Outcome(score, log_value, log_losses, Cost.of(1, work, nan))

    @property
    def failed(self) -> Bool[Array, ""]:
        return self.score >= 0


class AbstractEvent(eqx.Module):
    """Something that happens, or not, given `dim` independent standard normals."""

    if TYPE_CHECKING:  # mypy would take an abstract variable for a field.
        dim = 0
    else:
        dim: eqx.AbstractVar[int]

    @property
    def is_indicator(self) -> bool:
        """Whether each outcome's value is 0 or 1, as counting and paths require."""
        return True

    @abc.abstractmethod
    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
        """The outcome for one noise vector."""

    @property
    def censors(self) -> bool:
        """Whether `examine` saves work by giving up at its level."""
        return False

    def examine(
        self, noise: Float[Array, " dim"], level: Float[Array, ""]
    ) -> tuple[Outcome, Array]:
        """The outcome, and any evidence of how it came about that a finder could use.

        An event that `censors` may give up once the score is sure to reach a `level` below 0. It
        then reports a score that is at least that level.
        """
        return self(noise), jnp.zeros(0, bool)


class LimitState(AbstractEvent):
    """The event `function(noise) <= 0`.

    Keep the function's parameters in a Module or a `jax.tree_util.Partial`, and new values of them
    do not recompile.
    """

    function: Callable[[Float[Array, " dim"]], Float[Array, ""]]
    dim: int = eqx.field(static=True)

    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
        margin = jnp.asarray(self.function(noise))
        if margin.dtype == bool:
            raise ValueError(
                "The limit state returned True or False. It must return a number that is at most 0 "
                "on failure, such as `jnp.where(failed, -1.0, 1.0)`."
            )
        if margin.size != 1:
            raise ValueError(
                f"The limit state returned shape {margin.shape} for one input vector. "
                "It must return one number."
            )
        return Outcome.of(-margin.astype(float).reshape(()))


class Conditional(AbstractEvent):
    """The event that one more standard normal exceeds `threshold(noise)`: the g-method.

    That normal is integrated out, so each outcome is a probability and not a 0 or a 1. Its variance
    is never higher than the indicator's, and often far lower. Use it with `importance`.
    """

    threshold: Callable[[Float[Array, " dim"]], Float[Array, ""]]
    dim: int = eqx.field(static=True)

    @property
    def is_indicator(self) -> bool:
        return False

    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
        outcome = Outcome.of(-self.threshold(noise))
        return eqx.tree_at(lambda o: o.log_value, outcome, log_ndtr(outcome.score))
