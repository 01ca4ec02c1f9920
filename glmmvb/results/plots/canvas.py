"""What the plots share: figures that belong to no pyplot state, colours, and users' text as plain text."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import Bbox

from glmmvb._arrays import Floats, Ints

# Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
BLUE, RED, PALE, GREY = "#0072B2", "#D55E00", "#9ECAE1", "#666666"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps a dollar sign in a name from starting mathematics."""
MOST_LABELS = 10
MANY_POINTS = 2000
_LONGEST_LABEL = 40
_LABEL_SIZE = 8


class NotebookFigure(Figure):
    """A figure that a notebook shows although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(ax: Any, count: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.4)) -> list[Any]:
    """The user's axes, or `count` new ones of that size in inches."""
    if ax is not None:
        return [ax]
    columns = min(columns, count)
    rows = -(-count // columns)
    layout = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06)
    figure = NotebookFigure(figsize=(size[0] * columns, size[1] * rows), dpi=120, layout=layout)
    made = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for axes in made:
        axes.spines[["top", "right"]].set_visible(False)
    return made


def figure_of(ax: Any) -> Any:
    """The whole figure, also for axes in a subfigure."""
    return ax.figure.figure


def shortened(label: Any) -> str:
    text, half = " ".join(str(label).split()), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"


def name_axes(ax: Any, x: str = "", y: str = "", title: str = "") -> None:
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    ax.set_title(title, loc="left", fontsize="medium", **PLAIN)


def name_rows(ax: Any, labels: Iterable[Any]) -> None:
    """Label the rows 0, 1, ... of the y axis."""
    texts = list(map(shortened, labels))
    ax.set_yticks(range(len(texts)), texts, fontsize=9 if len(texts) <= 25 else 7, **PLAIN)
    ax.set_ylim(-0.7, len(texts) - 0.3)
    ax.tick_params(axis="y", length=0)


def log_x(ax: Any) -> None:
    """A logarithmic x axis with plain numbers. Call it once the data is drawn."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())


def dots(ax: Any, x: Floats, y: Floats, colour: str = BLUE, among: int | None = None) -> None:
    """Points that get smaller and fainter as the plot gets fuller."""
    count = max(len(x) if among is None else among, 1)
    size, alpha = np.clip(12 / count**0.22, 1.5, 5.5), np.clip(4 / count**0.3, 0.15, 0.9)
    ax.plot(x, y, "o", color=colour, ms=size, mew=0, alpha=alpha, rasterized=count > MANY_POINTS)


def mark(ax: Any, x: Floats, y: Floats, labels: Sequence[Any]) -> None:
    """Highlight and name some points, each label in the nearest free place. Call it last: it lays out."""
    if not len(labels):
        return
    ax.plot(x, y, "o", color=RED, ms=5, mew=0, zorder=4)
    ax.autoscale_view()
    figure = figure_of(ax)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    to_points = 72 / figure.dpi
    frame = Bbox(ax.bbox.get_points() * to_points)
    anchors = ax.transData.transform(np.column_stack([x, y])) * to_points
    taken = [Bbox([anchor - 2.5, anchor + 2.5]) for anchor in anchors]
    for point, anchor, label in zip(zip(x, y), anchors, map(shortened, labels)):
        offset, box = _free_place(anchor, 0.64 * _LABEL_SIZE * len(label), taken, frame)
        taken.append(box)
        leader = {"arrowstyle": "-", "color": GREY, "lw": 0.5, "shrinkA": 0, "shrinkB": 2}
        leader["relpos"] = (float(offset[0] < 0), 0.5)
        ax.annotate(
            label,
            point,
            offset,
            textcoords="offset points",
            ha="left" if offset[0] > 0 else "right",
            va="center",
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
            zorder=5,
            fontsize=_LABEL_SIZE,
            arrowprops=leader if np.hypot(*offset) > 10 else None,
            **PLAIN,
        ).set_in_layout(False)


def _free_place(
    anchor: Floats, width: float, taken: list[Bbox], frame: Bbox
) -> tuple[tuple[float, float], Bbox]:
    """An offset in points, and the box that the label then fills."""
    height = _LABEL_SIZE + 1.0
    offsets = [
        (side * dx, step * height / 2) for dx in (6, 18, 36) for step in range(-24, 25) for side in (1, -1)
    ]
    options = []
    for dx, dy in offsets:
        box = Bbox.from_bounds(anchor[0] + dx - width * (dx < 0), anchor[1] + dy - height / 2, width, height)
        outside = not (frame.contains(*box.min) and frame.contains(*box.max))
        options.append((1000 * (outside + box.count_overlaps(taken)) + np.hypot(dx, dy), (dx, dy), box))
    return min(options, key=lambda option: option[0])[1:]


def thinned(count: int) -> Ints:
    """Positions that trace the curve of sorted values: every extreme one, and enough between."""
    if count <= MANY_POINTS:
        return np.arange(count)
    tail = np.geomspace(1, count / 2, MANY_POINTS // 2).astype(np.int64) - 1
    return np.unique(np.concatenate([tail, count - 1 - tail]))
