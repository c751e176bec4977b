"""Logical error rates of quantum codes, from a stim circuit or a detector error model.

Estimating needs the extra `rarejax[quantum]`. Stored results open without it.
"""

from .rates import logical_error_rate, logical_rate_report
from .results import LogicalRate, load_results, pool_results

__all__ = [
    "LogicalRate",
    "load_results",
    "logical_error_rate",
    "logical_rate_report",
    "pool_results",
]
