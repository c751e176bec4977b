"""The host loop, for running your own estimators to a requested precision."""

from .budget import Budget
from .gather import WithKey, chunks, gather
from .pilot import tune_ladder

__all__ = ["Budget", "WithKey", "chunks", "gather", "tune_ladder"]
