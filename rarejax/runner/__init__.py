"""The host loop, for running your own estimators to a requested precision."""

from .budget import Budget
from .checks import check
from .descent_pilot import tune_levels
from .gather import WithKey, chunks, gather
from .pilot import tune_ladder

__all__ = ["Budget", "WithKey", "check", "chunks", "gather", "tune_ladder", "tune_levels"]
