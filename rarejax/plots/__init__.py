"""Plots. Each function draws on the Matplotlib axes that it is given, or on new ones."""

from .curves import error_rates, plot_files
from .diagnostics import stages, tuning_history
from .logical import logical_rates
from .matrix import base_matrix
from .patterns import class_shares, failure_history, pattern_shares, trapping_set

__all__ = [
    "base_matrix",
    "class_shares",
    "error_rates",
    "failure_history",
    "logical_rates",
    "pattern_shares",
    "plot_files",
    "stages",
    "trapping_set",
    "tuning_history",
]
