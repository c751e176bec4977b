"""What `auto` fixes before its estimate begins."""

import dataclasses
import math

import numpy as np

from ..core.ladder import Ladder
from ..core.logspace import log_sum
from ..proposals.components import Components
from ..proposals.mixture import AbstractMixture
from ..runner.encoding import storable
from .failures import WeightedFailures
from .settings import Settings


@dataclasses.dataclass(frozen=True)
class Fit:
    """Tuned components, and the relative variance of one draw as the last step saw it."""

    components: Components
    variance: float = 0.0

    @property
    def log_mass(self) -> float:
        """A rough figure for the probability that they cover."""
        return float(log_sum(self.components.log_masses)) if len(self.components) else -math.inf


_SAME_NAMES = (
    "components", "log_cap", "ladder", "log_covered", "log_remainder", "revision", "missed",
    "complete",
)  # fmt: skip


@storable("Plan", {name: name for name in _SAME_NAMES} | {"checks": "to_check"})
@dataclasses.dataclass(frozen=True)
class Plan:
    """The mixture, the cap on a covered weight, and the levels of splitting for the remainder."""

    components: Components
    log_cap: float
    ladder: Ladder
    log_covered: float  # Rough figures from tuning, which only guide the effort.
    log_remainder: float
    revision: int = 0
    to_check: bool = False  # Whether to look for missed failures under raised noise.
    missed: tuple[WeightedFailures, ...] = ()  # Samples of failures that the mixture leaves out.
    complete: bool = True  # False if regions are known to be left out, but not their weight.

    def mixture(self, settings: Settings) -> AbstractMixture:
        """The proposal q of the estimate."""
        capacity = max(settings.capacity, len(self.components))
        return self.components.mixture(capacity, settings.exploiting)

    @property
    def remainder_share(self) -> float:
        """As the pilot saw it; 0 if it reached no failure."""
        if self.log_remainder == -math.inf:
            return 0.0
        return math.exp(self.log_remainder - np.logaddexp(self.log_covered, self.log_remainder))
