"""The things that estimators are written against: events, paths, ladders and estimates."""

from .cost import Cost
from .estimate import Estimate
from .event import AbstractEvent, Conditional, LimitState, Outcome
from .event_paths import NoiseScaling, ScoreLevels
from .faults import FaultNoise
from .ladder import Ladder
from .noise_levels import AbstractNoise, NormalNoise
from .path import AbstractPath, AbstractTarget, Density, Point
from .tempering import Tempering

__all__ = [
    "AbstractEvent",
    "AbstractNoise",
    "AbstractPath",
    "AbstractTarget",
    "Conditional",
    "Cost",
    "Density",
    "Estimate",
    "FaultNoise",
    "Ladder",
    "LimitState",
    "NoiseScaling",
    "NormalNoise",
    "Outcome",
    "Point",
    "ScoreLevels",
    "Tempering",
]
