"""Estimates of what is too rare to simulate, with error bars that hold."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.estimate import Estimate
    from .integrals.evidence import evidence
    from .integrals.normalizing_constant import normalizing_constant
    from .reliability.probability import probability
    from .reliability.sensitivity import sensitivity
    from .runner.devices import use_all_cores

__version__ = "0.3.0"
__all__ = [
    "Estimate",
    "evidence",
    "normalizing_constant",
    "probability",
    "sensitivity",
    "use_all_cores",
]

# Names load on first use, so that `rarejax --help` does not wait for JAX.
_HOMES = {
    "Estimate": "core.estimate",
    "evidence": "integrals.evidence",
    "normalizing_constant": "integrals.normalizing_constant",
    "probability": "reliability.probability",
    "sensitivity": "reliability.sensitivity",
    "use_all_cores": "runner.devices",
}
_PACKAGES = (
    "auto",
    "coding",
    "core",
    "estimators",
    "grids",
    "kernels",
    "plots",
    "proposals",
    "quantum",
    "runner",
    "walks",
)


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_PACKAGES])
