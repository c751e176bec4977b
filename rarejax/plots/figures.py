"""Axes to draw on, users' text, and saving a figure."""

import io
import os
from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..runner.atomic import write_atomically


def axes_or_new(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots()[1] if ax is None else ax


def as_text(label: str) -> str:
    """Matplotlib would read `$` as mathematics, and hide a label that begins with `_`."""
    label = label.replace("$", r"\$").encode("utf-8", "replace").decode()
    return " " + label if label.startswith("_") else label


def image_format(out: str | os.PathLike) -> str:
    kind = Path(out).suffix.lower().lstrip(".")
    if kind not in ("png", "pdf", "svg"):
        raise ValueError(f"Cannot tell what to write as {out}: end its name in .png, .pdf or .svg.")
    return kind


def save(out: str | os.PathLike, draw: Callable[[Figure], object]) -> None:
    kind = image_format(out)
    figure, image = Figure(figsize=(7, 5), layout="constrained"), io.BytesIO()
    draw(figure)
    figure.savefig(image, format=kind, dpi=120, bbox_inches="tight")
    write_atomically(out, image.getvalue())
