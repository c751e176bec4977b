"""When `auto` finishes its mixture by gradient descent, and how."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class GradientSettings:
    """Gradient steps follow the closed form. All thresholds are counts, never the clock."""

    use: bool | None = None
    """True or False to decide it yourself. With None they are taken if they should save work."""
