"""The things that estimators are written against: events, paths, ladders and estimates."""

from .cost import Cost
from .estimate import Estimate
from .event import AbstractEvent, Conditional, LimitState, Outcome
from .event_paths import NoiseScaling, ScoreLevels
from .ladder import Ladder
from .path import AbstractPath, AbstractTarget, Density, Point
from .tempering import Tempering

__all__ = [
    "AbstractEvent",
    "AbstractPath",
    "AbstractTarget",
    "Conditional",
    "Cost",
    "Density",
    "Estimate",
    "Ladder",
    "LimitState",
    "NoiseScaling",
    "Outcome",
    "Point",
    "ScoreLevels",
    "Tempering",
]
