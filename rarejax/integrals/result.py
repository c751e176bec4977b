"""`Integral`: an estimate, with the draws behind it and the way they were computed."""

from typing import Any

import equinox as eqx

from ..core.estimate import Estimate
from ..estimators.samples import Samples


class Integral(Estimate):
    """An `Estimate` of a density's integral.

    Attributes:
        posterior: Weighted draws of the normalized density, or None if the run made none.
        route: "compiled", or "host" if the function was called from Python.
        route_reason: Why it was not compiled.
        remarks: Doubts that the status alone does not explain. They head `warnings`.
    """

    posterior: Samples | None = None
    route: str = eqx.field(static=True, default="host")
    route_reason: str = eqx.field(static=True, default="")
    remarks: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.remarks, *super().warnings)

    def log_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """As for any estimate, but with no allowance for float32, which a large log would swamp."""
        shift = self.log_value if self.survivors else 0.0
        low, high = Estimate.log_interval(self.scaled(-shift), level)
        return low + shift, high + shift
