"""When `auto` finishes its mixture by gradient descent, and how."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class GradientSettings:
    """Gradient steps follow the closed form. All thresholds are counts, never the clock."""

    use: bool | None = None
    """True or False to decide it yourself. With None they are taken if they should save work."""

    # Whether they pay.
    saving: float = 0.45
    """The share of the covered part's draws that they save, roughly: see docs/tuning.md."""
    cost: float = 0.3
    """Of `Settings.counting_work`. It is mostly compilation, which takes a few seconds."""
    cost_in_inputs: float = 5e7
    """Or, if that is more, as much as draws with this many inputs in all. A compiled model may
    take just 100 ns for each, whatever work it reports. This does not hold for a `frugal` run.
    """

    # The buffer.
    failures: int = 4096
    """Half as many do nearly as well, and twice as many no better."""
    fewest_failures: int = 100
    """With fewer, the fifth that is held out can judge nothing."""
    most_draws: int = 3
    """Times `Settings.tuning_draws`, so that it takes no more than the closed form."""
    share_of_limit: float = 0.1
    """The most that it takes of the calls that are left."""
    floats: int = 2**25
    """The most that it holds, of noise or of what the nearest components see of that."""

    # The descent.
    steps: int = 120
    """Of Adam, each on a resample of the buffer."""
    least_width: float = 0.5
    """Along a shift. Narrower gains little, and would hide failures that lie short of it."""
    most_slots: int = 2**24
    """In all components. A step holds several arrays of this size, so a larger mixture is left."""
