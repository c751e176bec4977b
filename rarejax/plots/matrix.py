"""A picture of a parity-check matrix."""

import os
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..coding.codes.code import Code
from .figures import as_text, save

_MOST_DOTS = 100_000  # More would make a vector file huge.


def plot_matrix(code: Code, out: str | os.PathLike) -> None:
    """Save a picture of a code's ones, with its punctured and shortened bits shaded."""

    def draw(ax: Axes) -> None:
        rows, columns = code.matrix.tocoo().coords
        cell = 72 * 5 / max(code.n, 1.4 * code.m)  # About the points that a column gets.
        style: dict[str, Any] = {"markersize": min(max(0.8 * cell, 0.6), 20), "markeredgewidth": 0}
        ax.plot(columns, rows, "ks", rasterized=code.edges > _MOST_DOTS, **style)
        for name, colour in (("punctured", "C1"), ("shortened", "C0")):
            if len(bits := getattr(code, name)):
                runs = np.split(bits, np.flatnonzero(np.diff(bits) > 1) + 1)
                spans = [(run[0] - 0.5, len(run)) for run in runs]
                ax.broken_barh(spans, (-0.5, code.m), facecolor=colour, alpha=0.3, label=name)
                ax.legend(fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
        ax.set(xlim=(-0.5, code.n - 0.5), ylim=(code.m - 0.5, -0.5), xlabel="bit", ylabel="check")
        ax.set_box_aspect(min(max(code.m / code.n, 0.15), 3))
        ax.locator_params(integer=True)
        ax.set_title(as_text(code.name), loc="left")

    save(out, lambda figure: draw(figure.subplots()))
