"""What makes a decoder fail: trapping sets, failing frames, and the shares of their classes."""

import collections
import os
from collections.abc import Iterable, Sequence
from typing import Any

import networkx
import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.ticker import MaxNLocator

from ..coding.codes.code import Code
from ..coding.codes.patterns import Pattern, checked_sets
from ..coding.decoding.belief import BeliefPropagation
from ..coding.results.error_rate import ErrorRate
from .curves import levels_of
from .figures import axes_or_new, save

_MOST_LABELLED = 24  # Bits. More numbers would hide the graph.
_MOST_ROWS = 40  # Bits in the history of a frame.
_SURE = 10.0  # The LLR at which colours stop deepening.


def trapping_set(code: Code, pattern: Pattern | Sequence[int], ax: Axes | None = None) -> Axes:
    """The subgraph that a set of bits induces, drawn as in Richardson (2003).

    Circles are its bits, open squares the checks that it satisfies, and filled squares the others.
    """
    (bits,) = checked_sets(code, [pattern])
    checks, slots = code.matrix[:, bits].nonzero()
    graph = networkx.Graph()
    graph.add_nodes_from(bits)
    graph.add_edges_from(
        (bits[slot], code.n + check) for check, slot in zip(checks, slots, strict=True)
    )
    places, ax = networkx.kamada_kawai_layout(graph, _distances(graph)), axes_or_new(ax)
    for ends in graph.edges:
        ax.plot(*np.transpose([places[end] for end in ends]), color="0.5", linewidth=0.9, zorder=1)
    odd, even = ([c for c in graph if c >= code.n and graph.degree[c] % 2 == r] for r in (1, 0))
    labelled = len(bits) <= _MOST_LABELLED
    for nodes, marker, size, colour, label in (
        (bits, "o", 330 if labelled else 50, "#cfe3f5", "bit"),
        (even, "s", 55 if labelled else 20, "white", "satisfied check"),
        (odd, "s", 55 if labelled else 20, "C3", "unsatisfied check"),
    ):
        x, y = np.reshape([places[node] for node in nodes], (-1, 2)).T
        ax.scatter(
            x,
            y,
            size,
            colour,
            marker=MarkerStyle(marker),
            edgecolors="black",
            zorder=2,
            label=label,
        )
    for bit in bits if labelled else ():
        ax.annotate(str(bit), places[bit], ha="center", va="center", fontsize=6.5)
    ax.set(title=f"({len(bits)},{len(odd)}) {'set' if odd else 'codeword'}", aspect="equal")
    ax.margins(0.08)
    ax.axis("off")
    return ax


def _distances(graph: networkx.Graph) -> dict:
    """Path lengths, with pieces that are not connected placed just beyond the longest."""
    lengths = dict(networkx.shortest_path_length(graph))
    far = 1 + max(max(row.values()) for row in lengths.values())
    return {a: {b: lengths[a].get(b, far) for b in graph} for a in graph}


def failure_history(decoder: BeliefPropagation, llr: ArrayLike, ax: Axes | None = None) -> Axes:
    """How a frame's errors evolve: the posterior LLRs of the bits that are wrong for longest.

    The all-zero word was sent, so red is wrong. The line counts all wrong bits, and iteration 0 is
    the channel. `ErrorRate.failures["llr"]` has frames to try.
    """
    if not hasattr(decoder, "history"):
        raise ValueError(f"{type(decoder).__name__} does not show its iterations.")
    history = decoder.history(np.asarray(llr))
    made = int(history.iterations[-1]) if hasattr(history, "llr") else None
    llrs = np.vstack([llr, np.asarray(getattr(history, "llr", history))[:made]])
    wrong, ax = llrs < 0, axes_or_new(ax)
    persistence = np.arange(1, len(llrs) + 1) @ wrong
    shown = np.argsort(-persistence, kind="stable")[
        : min(np.count_nonzero(persistence), _MOST_ROWS)
    ]
    shown = shown if len(shown) else np.argsort(llrs[0])[:1]
    image = ax.imshow(llrs[:, shown].T, "coolwarm_r", Normalize(-_SURE, _SURE), aspect="auto")
    ax.figure.colorbar(
        image, ax=ax, label="posterior LLR", location="top", shrink=0.6, extend="both"
    )
    ax.set_yticks(range(len(shown)), map(str, shown), fontsize=5)
    ax.set(xlabel="iteration", ylabel="bit")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    counts = ax.twinx()
    counts.plot(wrong.sum(axis=1), "k.-", linewidth=1)
    counts.set(ylabel="wrong bits (line)", ylim=(0, None))
    counts.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def plot_patterns(
    code: Code,
    patterns: Sequence[Pattern],
    out: str | os.PathLike,
    decoder: Any = None,
    frames: Sequence[np.ndarray | None] = (),
) -> None:
    """Save the patterns side by side, each over the history of a frame that failed on it."""

    def draw(figure: Figure) -> None:
        rows = 1 + any(frame is not None for frame in frames)
        figure.set_size_inches(4.5 * len(patterns), 4.2 * rows)
        grid = figure.add_gridspec(rows, len(patterns))
        for column, pattern in enumerate(patterns):
            ax = trapping_set(code, pattern, figure.add_subplot(grid[0, column]))
        figure.legend(
            *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, markerscale=0.6
        )
        for column, frame in enumerate(frames):
            if frame is not None and decoder is not None:
                failure_history(decoder, frame, figure.add_subplot(grid[1, column]))

    save(out, draw)


def _explanation(result: ErrorRate) -> list[dict]:
    if "classes" not in result.explanation:
        raise ValueError(f"This rate came from the method {result.method}, which has no patterns.")
    return result.explanation["classes"]


def pattern_shares(result: ErrorRate, ax: Axes | None = None, *, most: int = 10) -> Axes:
    """The share of each (a, b) class in a frame error rate, and that of the remainder."""
    classes = _explanation(result)
    bars = {f"({row['a']},{row['b']}) × {row['count']}": row["share"] for row in classes[:most]}
    bars["other classes"] = sum(row["share"] for row in classes[most:])
    bars["remainder"] = result.explanation.get("remainder_share") or 0
    ax = axes_or_new(ax)
    ax.barh(list(bars), list(bars.values()), color=["C0"] * (len(bars) - 1) + ["C1"])
    ax.invert_yaxis()
    ax.set_xlabel("share of the frame error rate")
    return ax


def class_shares(results: Iterable[ErrorRate], ax: Axes | None = None, *, most: int = 6) -> Axes:
    """How the shares of the leading classes change along a curve. Counted points are left out."""
    explained = [result for result in results if "classes" in result.explanation]
    if not explained:
        raise ValueError("None of these rates has patterns. Those of auto in a floor have.")
    shares: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(len(explained)))
    for i, result in enumerate(explained):
        for row in _explanation(result):
            shares[f"({row['a']},{row['b']})"][i] = row["share"]
    ranked = sorted(shares, key=lambda name: -shares[name].max())
    layers = {name: shares[name] for name in ranked[:most]}
    layers["other classes"] = sum(
        (shares[name] for name in ranked[most:]), np.zeros(len(explained))
    )
    layers["remainder"] = np.array([r.explanation.get("remainder_share") or 0 for r in explained])
    levels, label = levels_of([result.to_dict() for result in explained])
    ax, below = axes_or_new(ax), np.zeros(len(explained))
    colours = [*(f"C{i}" for i in range(len(layers) - 2)), "0.8", "0.35"]
    for (name, layer), colour in zip(layers.items(), colours, strict=True):
        ax.bar(range(len(levels)), layer, bottom=below, label=name, color=colour)
        below += layer
    ax.set_xticks(range(len(levels)), [f"{level:.3g}" for level in levels])
    ax.set(xlabel=label, ylabel="share of the frame error rate", ylim=(0, 1))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", reverse=True)
    return ax
