"""The predicted response against one or two predictors, over the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from glmmvb._arrays import Bools, Floats
from glmmvb.errors import ArgumentError
from glmmvb.formula.parsed import columns_of
from glmmvb.formula.variables.values import label, listing
from glmmvb.results.averages.curves import Curves, Setting, find_curves
from glmmvb.results.effects.grid import predictors_named
from glmmvb.results.plots.canvas import (
    BLUE,
    GREY,
    MANY_POINTS,
    PLAIN,
    RED,
    figure_of,
    name_axes,
    panels,
    shortened,
)
from glmmvb.results.state import FitState

# The rest of Okabe and Ito's colours.
_COLOURS = BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_MARKERS = "osD^vPX"
_MOST_LINES, _MOST_LEVELS, _MOST_PANELS = 12, 60, 12
_MOST_BINS, _LEAST_IN_BIN = 12, 15
_SHOWN_SHARE = 0.98
"""A few far responses would flatten the curves, so those past this quantile may be set on the edge."""


def effects(state: FitState, ax: Any, term: Any, level: float, re_form: str | None, points: bool) -> Any:
    """Without `term`, a panel for each predictor."""
    recipe = state.recipe
    if term is not None:
        names = predictors_named(recipe, recipe.predictors, term, "term")
        if not 1 <= len(names) <= 2:
            raise ArgumentError(f'term must name one or two predictors, as in "a" or "a:b", not {term!r}.')
        return _figure(state, ax, [names], level, re_form, points)
    if not (names := columns_of(recipe.model.fixed_variables)):
        raise ArgumentError("The effects plot needs a predictor, and the model has none.")
    if len(names) > (_MOST_PANELS if ax is None else 1):
        raise ArgumentError(f"Give term= one or two of the predictors {listing(names, 20)}.")
    return _figure(state, ax, [[name] for name in names], level, re_form, points)


def _figure(
    state: FitState, ax: Any, terms: list[list[str]], level: float, re_form: str | None, points: bool
) -> Any:
    """Ordered categories take the colours, so a second predictor gets panels. One `ax` gets their mean."""
    for names in terms:
        for name, most in zip(names, (_MOST_LEVELS, _MOST_LINES)):
            if (count := len(state.recipe.predictors[name].levels)) > most:
                raise ArgumentError(
                    f"{name} has {count} levels, and the plot has room for {most} in that place."
                )
    each = [
        find_curves(state, names, level, by_category=ax is None or len(names) == 1, re_form=re_form)
        for names in terms
    ]
    parts = [
        (curves, at)
        for curves in each
        for at in ([0] if curves.categories is None else range(curves.figures.shape[1]))
    ]
    size = (5.6, 4.0) if len(parts) == 1 else (3.5, 3.1)
    made, title = panels(ax, len(parts), 2 if len(parts) == 4 else 3, size), _y_title(state, each[0])
    for axes, (curves, at) in zip(made, parts):
        legend = _panel(axes, curves, at, points=points, binned=_is_binned(state, curves))
        first = axes is made[0] or axes.get_subplotspec().is_first_col()
        across = curves.across if curves.categories is not None else None
        heading = "" if across is None else f"{shortened(across.name)} = {_labels(across.values)[at]}"
        name_axes(axes, shortened(curves.along.name), title if first else "", heading)
    limits = np.array([axes.get_ylim() for axes in made])
    for axes in made:
        axes.set_ylim(limits[:, 0].min(), limits[:, 1].max())
    if legend:
        across = each[0].across
        name = state.recipe.response_name if each[0].categories is not None or across is None else across.name
        _legend(made[0], legend, name, outside=ax is None)
    if ax is None:
        average = "Population averages" if state.groups and re_form == "marginal" else "Averages"
        data = "observed shares as rings" if _is_binned(state, each[0]) else "the data"
        if not _is_binned(state, each[0]) and np.isfinite(_range(each[0])).any():
            data += "; triangles lie off the scale"
        note = f"{average} with {100 * level:.10g}% intervals" + f", and {data}" * points
        figure_of(made[0]).suptitle(note, x=0.02, ha="left", fontsize="small", color=GREY, **PLAIN)
    return figure_of(made[0])


def _is_binned(state: FitState, curves: Curves) -> bool:
    """Single responses that are all 0 or 1 show nothing."""
    return curves.categories is not None or (state.family.has_trials and np.median(curves.sizes) < 5)


def _y_title(state: FitState, curves: Curves) -> str:
    family, response = state.family, state.recipe.model.response
    if curves.categories is not None:
        return "Probability"
    wrapped = response.is_call("cbind", "factor", "ordered", "as.factor")
    name, success = shortened((response.args[0] if wrapped else response).title), state.recipe.success
    if family.has_trials:
        return f"Probability of {name}" + ("" if success is None else f" = {shortened(success)}")
    return f"Mean category of {name}" if family.ordered else name


def _labels(values: Sequence[Any]) -> list[str]:
    """Numbers get three digits, or as many more as tell them apart."""
    for digits in (3, 6, 15):
        texts = [
            str(value.date())
            if isinstance(value, pd.Timestamp)
            else label(float(f"{value:.{max(digits, len(f'{abs(value):.0f}'))}g}"))
            if isinstance(value, float)
            else label(value)
            for value in values
        ]
        if len(set(texts)) == len(texts):
            break
    return list(map(shortened, texts))


def _panel(ax: Any, curves: Curves, at: int, *, points: bool, binned: bool) -> dict[str, Line2D]:
    """Draws a series for each category, or each value of the second predictor. Returns their legend."""
    along, across = curves.along, curves.across
    places = np.zeros(len(curves.sizes), int) if across is None else across.observed
    if curves.categories is None:
        names = [] if across is None else _labels(across.values)
        series = [(line, 0) for line in range(curves.figures.shape[1])]
    else:
        names = _labels(list(curves.categories))
        series = [(at, category) for category in range(len(names))]
    graded = curves.categories is not None or len(series) > len(_COLOURS)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(series))) if graded else _COLOURS
    width, edges, handles = (0.7 if points else 0.3) / len(series), _range(curves), []
    for number, ((line, category), colour) in enumerate(zip(series, colours)):
        rows, shift = places == line, (number - (len(series) - 1) / 2) * width
        y, ink = curves.responses[rows, category], GREY if len(series) == 1 else colour
        if points and binned:
            _shares(ax, curves, rows, y, shift + min(0.15, width / 3), ink)
        elif points:
            _points(ax, along, rows, y, shift, width, edges, ink)
        marker = _MARKERS[number % len(_MARKERS)]
        handles.append(_estimates(ax, along, curves.figures[:, line, :, category], shift, colour, marker))
        if len(series) > 1 and not along.continuous:
            handles[-1].set(linestyle="-", linewidth=1)
    _x_axis(ax, along)
    return dict(zip(names, handles))


def _range(curves: Curves) -> tuple[float, float]:
    """All the responses, unless a few would more than halve the room that the rest get."""
    y = curves.responses
    low, high = np.quantile(y, [1 - _SHOWN_SHARE, _SHOWN_SHARE])
    low, high = min(low, np.nanmin(curves.figures[1])), max(high, np.nanmax(curves.figures[2]))
    return (low if y.min() < 2 * low - high else -np.inf), (high if y.max() > 2 * high - low else np.inf)


def _points(
    ax: Any,
    along: Setting,
    rows: Bools,
    y: Floats,
    shift: float,
    width: float,
    edges: tuple[float, float],
    colour: Any,
) -> None:
    x, count = along.observed[rows], len(rows)
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, len(x))
    if not along.continuous:
        x = x + shift + noise * min(width, 0.6)
    elif 1 < len(distinct := np.unique(along.observed)) <= min(count / 5, 30):
        x = x + (shift + noise * width) * np.diff(distinct).min() / 2
    size, alpha = np.clip(11 / count**0.22, 1.2, 4.5), np.clip(1.8 / count**0.3, 0.08, 0.55)
    style = {"color": colour, "mew": 0, "rasterized": count > MANY_POINTS, "zorder": 1}
    for marker, own in (("o", (y >= edges[0]) & (y <= edges[1])), ("^", y > edges[1]), ("v", y < edges[0])):
        if own.any():
            ax.plot(
                x[own],
                y[own].clip(*edges),
                marker,
                ms=size if marker == "o" else size + 2,
                alpha=alpha,
                **style,
            )


def _shares(ax: Any, curves: Curves, rows: Bools, y: Floats, shift: float, colour: Any) -> None:
    """The observed share at each value, or in bins of equal count, as a ring whose area shows its weight."""
    along, most = curves.along, _MOST_BINS if curves.categories is None else _MOST_BINS // 2
    x, weights = along.observed[rows], curves.sizes[rows]
    distinct, bins = np.unique(x, return_inverse=True)
    if along.continuous and len(distinct) > _MOST_BINS:
        count = int(np.clip(len(x) // _LEAST_IN_BIN, 2, most))
        bins = np.unique(
            np.searchsorted(np.quantile(x, np.arange(1, count) / count), x), return_inverse=True
        )[1]
    totals = np.bincount(bins, weights)
    x, shares = (np.bincount(bins, weights * values) / totals for values in (x, y))
    areas = np.clip(30 * totals / totals.mean(), 6, 90) if len(totals) else totals
    ax.scatter(
        x + shift * (not along.continuous),
        shares,
        areas,
        facecolors="none",
        edgecolors=[colour],
        lw=0.8,
        alpha=0.8,
    )


def _estimates(ax: Any, along: Setting, figures: Floats, shift: float, colour: Any, marker: str) -> Line2D:
    median, lower, upper = figures
    if along.continuous:
        x = np.linspace(along.observed.min(), along.observed.max(), len(median))
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, lw=0, zorder=2)
        return ax.plot(x, median, color=colour, lw=2, zorder=4)[0]
    x = np.arange(len(median)) + shift
    ax.vlines(x, lower, upper, color=colour, lw=1.5, zorder=3)
    ax.scatter(np.tile(x, 2), np.concatenate([lower, upper]), 70, color=colour, marker="_", lw=1.5, zorder=3)
    return ax.plot(x, median, marker, color=colour, ms=4.5, zorder=4)[0]


def _x_axis(ax: Any, along: Setting) -> None:
    if not along.continuous:
        texts = _labels(along.values)
        crowded = len(texts) * max(map(len, texts)) > 8 * ax.bbox.width / ax.figure.dpi
        turned = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        ax.set_xticks(range(len(texts)), texts, **turned, **PLAIN)
        ax.set_xlim(-0.6, len(texts) - 0.4)
    elif isinstance(along.values[0], pd.Timestamp):
        ax.xaxis.set_major_locator(MaxNLocator(3, integer=True))
        ax.xaxis.set_major_formatter(lambda days, _: str(pd.Timestamp(days, unit="D").date()))
    else:
        ax.xaxis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], integer=not (along.observed % 1).any())
        )


def _legend(ax: Any, entries: dict[str, Line2D], title: str, *, outside: bool) -> None:
    # Matplotlib passes over a label that starts with an underscore, so the texts are set afterwards.
    owner, place = (figure_of(ax), "outside right center") if outside else (ax, "best")
    legend = owner.legend(
        list(entries.values()), ["x"] * len(entries), loc=place, frameon=False, alignment="left"
    )
    legend.set_title(shortened(title))
    for text, name in zip([*legend.get_texts(), legend.get_title()], [*entries, shortened(title)]):
        text.set(text=name, **PLAIN)
