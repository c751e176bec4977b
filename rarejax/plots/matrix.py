"""Pictures of a parity-check matrix."""

import collections
import os
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..coding.codes.code import Code
from ..coding.design.circulant_shares import CirculantShares
from .figures import as_text, axes_or_new, save

_MOST_DOTS = 100_000  # More would make a vector file huge.
_MOST_LABELLED = 36  # Block columns. In more, the shifts would be too small to read.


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


def base_matrix(shares: CirculantShares, ax: Axes | None = None) -> Axes:
    """The base matrix, with each circulant's shift, coloured by its share of the rate.

    The leading circulant has a frame. The bars below are the block columns' shares.
    """
    ax, (rows, columns) = axes_or_new(ax), shares.shape
    image = np.full(shares.shape, np.nan)
    shifts: dict[tuple[int, int], list[str]] = collections.defaultdict(list)
    for row in shares.circulants[::-1]:  # A block of several shows the largest share.
        image[place := (row["block_row"], row["block_column"])] = row["share"]
        shifts[place].insert(0, str(row["shift"]))
    top = max(np.nanmax(image), 3 / len(shares.circulants))  # Equal shares stay pale.
    drawn = ax.imshow(image, cmap="YlOrRd", vmin=0, vmax=top, aspect="auto")
    for (i, j), own in shifts.items() if columns <= _MOST_LABELLED else ():
        colour, size = "white" if image[i, j] > 0.6 * top else "black", min(150 / columns, 11)
        ax.text(j, i, "\n".join(own), ha="center", va="center", color=colour, fontsize=size)
    first = shares.circulants[0]
    corner = first["block_column"] - 0.5, first["block_row"] - 0.5
    ax.add_patch(Rectangle(corner, 1, 1, fill=False, linewidth=2, clip_on=False, zorder=3))
    ax.set_box_aspect(min(max(rows / columns, 0.25), 1))
    ax.set_ylabel("block row")
    ax.tick_params(labelbottom=False)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    scale, label = ax.inset_axes((1.02, 0, 0.03, 1)), "share of the rate"
    ax.figure.colorbar(drawn, cax=scale, format=PercentFormatter(1), label=label)

    bars = ax.inset_axes((0, -0.4, 1, 0.35), sharex=ax)
    table = {
        name: [row.get(name, 0) for row in shares.columns]
        for name in (*shares.columns[0], "share_error")
    }
    bars.bar(table["block_column"], table["share"], yerr=table["share_error"], color="0.6")
    bars.set(xlabel="block column", ylabel="share", xlim=(-0.5, columns - 0.5))
    bars.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    bars.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax
