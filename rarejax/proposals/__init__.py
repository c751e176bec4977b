"""Importance distributions for standard normal noise, and their tuning."""

from .base import AbstractProposal, Defensive, Gaussian
from .mixture import Mixture
from .problem import TuningProblem
from .sphere import Sphere
from .tuning import tune

__all__ = [
    "AbstractProposal",
    "Defensive",
    "Gaussian",
    "Mixture",
    "Sphere",
    "TuningProblem",
    "tune",
]
