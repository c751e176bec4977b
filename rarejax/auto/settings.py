"""The thresholds of `auto`, each with its reason."""

import dataclasses
import math
import warnings

from .gradient_settings import GradientSettings

# Fields of release 0.2, which keep their places so that its programs run.
_RETIRED = (
    "large_remainder", "checking_populations", "checking_work", "lonely", "contradiction", "leads",
    "suspicion",
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Settings:
    """How hard `Auto` works. All are counts or shares, so no plan depends on the clock.

    The defaults suit a cheap function of a few inputs. A finder's `settings()` gives others.
    """

    batch: int = 512
    """Noise vectors that are evaluated at once: a power of two. Every step uses this one size."""
    frugal: bool = False
    """Use one worker and start no work ahead, for a model whose every call counts."""

    # The probe: direct simulation that decides whether the event is rare at all.
    probe_work: float = 2048
    """In the event's unit of work. A small part of `counting_work`, which it may waste."""
    counting_work: float = 80_000
    """About what the other steps cost together. Counting is chosen if it would take less."""
    call_overhead: float = 0.0
    """The work of making one noise vector, which an outcome's own cost leaves out."""
    finest_choice: float = 0.02
    """The choice is made as if for this error at least, since both routes cost more for less."""
    convincing: int = 6
    """Failures that the probe must see. One or two may be luck, and counting then takes ages."""
    fewest_calls: int = 8000
    """Under a lower limit there is no room to search and tune, so all calls go to counting."""
    probe_share: float = 0.2
    """The most that the probe takes of a limit on calls."""

    # Fitting the mixture.
    capacity: int = 64
    """Components at most. Mixtures are padded to it, so that all compile as one."""
    tuning_draws: int = 2048
    """Draws behind each cross-entropy step."""
    tuning_steps: int = 3
    """The first moves the shifts, the second judges new components, the third settles weights."""
    gradient: GradientSettings = dataclasses.field(default_factory=GradientSettings)
    """Whether and how gradient descent follows those steps."""
    prune: float = 1e-4
    """The share of the probability that each step may drop with the lightest components."""
    exploring: float = 0.6
    """While tuning, weights go as mass to this power, so that doubtful components get a trial."""
    exploiting: float = 0.85
    """The same in the estimate. Masses are noisy, and too low a weight costs more than too high."""
    rounds: int = 4
    """Times that a large remainder may feed the finder before the plan is fixed."""
    small_remainder: float = 0.12
    """With this share or less, splitting for it costs less than another round."""
    progress: float = 0.8
    """A round must cut the remainder's share by this factor to earn another."""
    least_promise: float = 1e-3
    """New components earn a round only if they seem to hold this share of the remainder."""
    planning_share: float = 0.35
    """Of a limit on calls. Beyond it the plan is left as it is, so that most go to the estimate."""

    # The cap on a covered weight, as a multiple of the probability.
    least_cap: float = 200
    """Under it, failures that the mixture finds with ease would be left to splitting."""
    cap_per_variance: float = 20
    """A mixture that fits loosely still finds its outliers more cheaply than splitting does."""
    most_cap: float = 4000
    """Draws must number the cap over the target error, so that a weight at the cap has its turn."""

    # Splitting for the remainder.
    survival: float = 0.2
    """The share of each level's states that reach the next. Variance is flat from 0.1 to 0.4."""
    chain_length: int = 8
    """States at each level: about twice the time that a chain takes to forget its start."""
    chains: tuple[int, int] = (32, 256)
    """In a population, if the remainder is small and if it is not. Large ones are less skewed."""
    large_remainder: float = 0.75
    negligible: float = 0.02
    """A level this much rarer than the covered part bounds the remainder, and the pilot ends."""
    fewest_populations: int = 8
    """Before the remainder's own spread is believed."""
    outlier: float = 25
    """A population may be this many times the mean. Runs that met none would look precise and stop
    low, so populations must also number this times the remainder's share over the target error,"""
    careful_populations: int = 64
    """up to this many, beyond which stopping on precision has a bias of a percent or two,"""
    careful_work: float = math.inf
    """and as long as they have taken less work than this, in the event's unit."""
    checking_populations: int = 32
    checking_work: float = 0.0
    effective_populations: float = 6
    """With fewer, a remainder that matters may be low by a large factor: it is `unresolved`."""
    hopeless: float = 10
    """If all die where their bound is this many times the covered part, the run ends `unresolved`.
    The bound falls as their number grows, so ±10 % would take over a hundred times as many."""

    # Revision, when the estimate finds a region that the plan lacks.
    revisions: int = 2
    """Tries, whether or not they succeed. Each success throws the estimate so far away."""
    lonely: float = 2.5
    surprise: float = 4
    """Splitting that finds this many times too little of a large region has missed it."""
    contradiction: float = 20
    leads: int = 0
    suspicion: int = 3

    # The check under raised noise, which needs no score.
    raised_failures: int = 0
    """The most failures to meet there; 0 leaves the check out."""
    raised_work: float = math.inf
    """The most work that it may take, in the event's unit."""

    def __post_init__(self) -> None:
        for name in _RETIRED:
            if getattr(self, name) != getattr(Settings, name):
                warnings.warn(f"`{name}` has no effect.", DeprecationWarning, stacklevel=3)
        if self.batch < 1 or self.batch & (self.batch - 1):
            raise ValueError(f"`batch` is {self.batch}. It must be a power of two.")
        if not 0 < self.survival < 1:
            raise ValueError(f"`survival` is {self.survival}, outside (0, 1).")
