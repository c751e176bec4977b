"""Changes of variable that take a box to all real vectors."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from ..core.logspace import namespace
from ..core.marginals import REACH
from .envelope import Points

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_LARGEST_EXPONENT = 690.0  # A little further, `exp` overflows in float64.


class AbstractCoordinates(abc.ABC):
    """The samplers move `u`, which is unbounded, and the user's function takes its image."""

    normal_axes: np.ndarray  # Those along which a flat function makes `u` standard normal.
    log_axes: np.ndarray  # Those along which `u` is the log of a distance.

    @abc.abstractmethod
    def on_host(self, u: np.ndarray) -> Any:
        """The argument in float64, with any leading axes."""

    @abc.abstractmethod
    def compiled(self) -> Any:
        """A Module from one `u` to the argument, and the log of the measure's density at `u`."""

    @abc.abstractmethod
    def log_measure(self, u: Points) -> np.ndarray:
        """The log of the measure's density, on the host."""

    @abc.abstractmethod
    def beyond_reach(self, u: Points) -> np.ndarray:
        """Which entries lie where the argument no longer follows `u`."""

    def extended(self, u: Points) -> "AbstractCoordinates | None":
        """Coordinates that reach further, if there are any and mass at `u` needs them."""
        return None


class _BoxMap(eqx.Module):
    low: Array
    high: Array
    sides: tuple[bool, bool] = eqx.field(static=True)  # Whether any axis has one bound, or two.

    def __call__(self, u: Any) -> tuple[Any, Any]:
        xp = namespace(u)
        special = (jax.scipy if xp is jnp else scipy).special
        below, above = xp.isfinite(self.low), xp.isfinite(self.high)
        low, high = xp.where(below, self.low, 0), xp.where(above, self.high, 1)
        x, log_slopes = u, xp.zeros_like(u)
        if self.sides[0]:
            own = below ^ above
            distance = xp.exp(xp.where(own, u, 0))
            x = xp.where(own, xp.where(below, low + distance, high - distance), x)
            log_slopes = xp.where(own, u, log_slopes)
        if self.sides[1]:
            own, sign = below & above, xp.where(u < 0, 1, -1)
            inwards = sign * (high - low) * special.ndtr(sign * u)
            x = xp.where(own, xp.where(u < 0, low, high) + inwards, x)
            log_width = xp.log(xp.where(own, high - low, 1))
            log_slopes = xp.where(own, log_width - u**2 / 2 - LOG_ROOT_TWO_PI, log_slopes)
        if any(self.sides):  # The function need not be defined on a bound itself.
            tiny = xp.finfo(u.dtype).tiny  # Compiled code flushes smaller numbers to zero.
            least = xp.maximum(xp.nextafter(self.low, self.high), self.low + tiny)
            x = xp.clip(x, least, xp.minimum(xp.nextafter(self.high, self.low), self.high - tiny))
        return x, log_slopes.sum(-1)


class Box(AbstractCoordinates):
    """Lebesgue measure between bounds: by the probit where there are two, and a log where one."""

    def __init__(self, bounds: Any, dim: int):
        try:
            ends = [np.array(end, object) for end in ((None, None) if bounds is None else bounds)]
            low, high = (
                np.broadcast_to(np.where(np.equal(end, None), open_, end), dim).astype(float)  # type: ignore[call-overload]
                for end, open_ in zip(ends, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"`bounds` is {bounds!r}. Give `(low, high)`, each one number or {dim} of them."
            ) from None
        if not np.all(low < high):
            axis = np.argmin(low < high)
            raise ValueError(
                f"`bounds` gives coordinate {axis} the range {low[axis]} to {high[axis]}. It is "
                "`(low, high)`, with all the lower bounds first, each below its upper one."
            )
        self.low, self.high = low, high
        self.normal_axes = np.isfinite(low) & np.isfinite(high)
        self.log_axes = np.isfinite(low) ^ np.isfinite(high)

    def compiled(self) -> _BoxMap:
        sides = bool(self.log_axes.any()), bool(self.normal_axes.any())
        return _BoxMap(self.low, self.high, sides)  # type: ignore[arg-type]

    def on_host(self, u: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array(self.compiled()(u)[0])

    def log_measure(self, u: Points) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.compiled()(u)[1]

    def inverse(self, x: Points) -> Points:
        if not np.all((self.low <= x) & (x <= self.high)):
            raise ValueError(f"`starts` is {x.tolist()}, but each must lie within `bounds`.")
        with np.errstate(all="ignore"):
            up, down = x - self.low, self.high - x
            probit = scipy.special.ndtri(np.minimum(up, down) / (up + down)) * np.where(
                up < down, 1, -1
            )
            u = np.select(
                [self.normal_axes, self.log_axes], [probit, np.log(np.minimum(up, down))], x
            )
        return np.nan_to_num(u, posinf=8, neginf=-8)  # A start on a bound moves just inside.

    def beyond_reach(self, u: Points) -> np.ndarray:
        x = self.on_host(u)
        on_a_bound = np.minimum(x - self.low, self.high - x) <= 4 * np.spacing(np.abs(x))
        far = np.abs(u) > np.where(self.normal_axes, REACH, _LARGEST_EXPONENT)
        return (self.normal_axes | self.log_axes) & (on_a_bound | far)
