"""How a ladder or a tuning run went."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..proposals.tuning import TuningHistory
from .figures import axes_or_new


def stages(result: Any, ax: Axes | None = None) -> Axes:
    """Each stage's ratio, acceptance and share not nested, from an `ErrorRate` or an `Estimate`."""
    details = getattr(result, "fer", result).details
    if not hasattr(details, "table"):
        raise ValueError("This result has no stages. LIS, `smc` and splitting have.")
    rows, ax = details.table()[1:], axes_or_new(ax)
    for name in ("ratio", "acceptance", "not_nested"):
        etas, values = [row["eta"] for row in rows], [row[name] for row in rows]
        if name == "acceptance" and values[-1:] == [0]:  # `smc` makes no move at its last level.
            etas, values = etas[:-1], values[:-1]
        ax.plot(etas, values, "o-", label=name.replace("_", " "))
    ax.set(xlabel="stage η", ylim=(0, None))
    ax.legend()
    return ax


def tuning_history(history: TuningHistory, ax: Axes | None = None, **style: Any) -> Axes:
    """The relative variance of one sample at each step of `tune`."""
    ax = axes_or_new(ax)
    ax.semilogy(np.asarray(history.rel_variance), **style)
    ax.set(xlabel="step", ylabel="relative variance of one sample")
    return ax
