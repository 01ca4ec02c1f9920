"""Plots of the model as a whole: its parameters, its convergence and its residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.errors import ArgumentError
from glmmvb.results import tables
from glmmvb.results.plots.canvas import (
    BLUE,
    GREY,
    PALE,
    RED,
    dots,
    figure_of,
    log_x,
    name_axes,
    name_rows,
    panels,
    shortened,
    thinned,
)
from glmmvb.results.prediction.predictor import predictor_draws
from glmmvb.results.prediction.quantities import Quantity, own_sizes
from glmmvb.results.prediction.residuals import quantile_residuals
from glmmvb.results.prediction.rows import fitted_rows
from glmmvb.results.state import FitState

_MOST_DENSITIES = 24
_MOST_RESIDUALS = 200_000


def posterior(state: FitState, ax: Any, term: str | None) -> Any:
    """Each parameter's density; or, on one axes or for many parameters, their intervals."""
    table = tables.posterior(state)
    if term is not None and term not in list(table.index):
        raise ArgumentError(
            f"The fit has no parameter {term!r}. Choose from {', '.join(map(repr, table.index))}."
        )
    if term is None and (ax is not None or len(table) > _MOST_DENSITIES):
        return _intervals(state, ax, table)
    names, values = list(table.index) if term is None else [term], state.posterior.table
    columns = 3 if len(names) <= 9 else 4
    made = panels(ax, len(names), columns, (2.7, 1.8) if term is None else (5, 3.2))
    for axes, name in zip(made, names):
        _density(axes, values[:, table.index.get_loc(name)], state.posterior.weights, table.loc[name])
        name_axes(axes, title=shortened(name))
    if ax is None:
        figure_of(made[0]).supxlabel("Posterior densities, with means and 95% intervals", fontsize="medium")
    return figure_of(made[0])


def _density(ax: Any, values: Floats, weights: Floats, estimate: Any) -> None:
    """A kernel estimate, shrunk to keep the draws' variance and reflected at the ends of their range."""
    mean, sd, lower, upper = estimate
    width = 1.2 * (weights @ weights) ** 0.2
    reach = 0.45 * (upper - lower)
    low, high = values.min(), values.max()
    grid = np.linspace(max(lower - reach, low), min(upper + reach, high), 200)
    bandwidth = min(width, 0.7) * min(sd, (upper - lower) / 3.92)
    centres = mean + (values - mean) * np.sqrt(1 - (bandwidth / sd) ** 2)
    mirrored = centres, 2 * low - centres, 2 * high - centres
    density = sum(np.exp(-(((grid[:, None] - at) / bandwidth) ** 2) / 2) @ weights for at in mirrored)
    ax.fill_between(grid, density, where=(grid >= lower) & (grid <= upper), color=PALE, lw=0)
    ax.plot(grid, density, color=BLUE)
    ax.vlines(mean, 0, np.interp(mean, grid, density), color=BLUE)
    if grid[0] < 0 < grid[-1]:
        ax.axvline(0, color=GREY, lw=0.8, ls=":")
    ax.set(ylim=(0, None), yticks=[])
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.spines["left"].set_visible(False)


def _intervals(state: FitState, ax: Any, table: Any) -> Any:
    (ax,) = panels(ax, size=(6.4, min(1 + 0.18 * len(table), 100)))
    place, half = np.arange(len(table))[::-1], tables.posterior(state, 0.5)
    ax.axvline(0, color=GREY, lw=0.8, ls=":")
    ax.hlines(place, table["lower"], table["upper"], color=BLUE, lw=1)
    ax.hlines(place, half["lower"], half["upper"], color=BLUE, lw=3)
    ax.plot(table["mean"], place, "o", color=BLUE, mfc="white", ms=5)
    name_rows(ax, table.index[::-1])
    name_axes(ax, "Posterior mean, with 50% and 95% intervals")
    return figure_of(ax)


def trace(state: FitState, ax: Any) -> Any:
    """The lower bound after each sweep."""
    (ax,) = panels(ax)
    algorithms = np.array([sweep[0] for sweep in state.outcome.trace])
    bounds = np.array([sweep[1] for sweep in state.outcome.trace])
    sweeps = np.arange(1, len(bounds) + 1)
    for at, algorithm in enumerate(dict.fromkeys(algorithms)):
        own, marker = algorithms == algorithm, "o" if len(bounds) <= 60 else None
        ax.plot(
            sweeps[own], bounds[own], color=(BLUE, RED, GREY)[at % 3], marker=marker, ms=4, label=algorithm
        )
    if len(set(algorithms)) > 1:
        ax.legend(frameon=False, loc="lower right")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    ending = "Converged" if state.outcome.converged else "Not converged"
    name_axes(ax, "Sweep", "Lower bound", f"{ending} at {state.outcome.lower_bound:,.2f}".replace("-", "−"))
    return figure_of(ax)


def residuals(state: FitState, ax: Any) -> Any:
    """Quantile residuals against the fitted values and, on a new figure, against normal quantiles.

    They are taken about one posterior draw. About the posterior mean, shrinkage would give even a true
    model's residuals an upward trend and too little spread.
    """
    rows = fitted_rows(state, "The residuals plot").rows
    family, sample, used = state.family, state.posterior.sample(1, 0), rows.size > 0
    eta, further = predictor_draws(sample, rows), sample.further_at(rows.further)
    y, size = state.require_design("The residuals plot").y[:, None], own_sizes(family, rows.size)[:, None]
    rng, means = np.random.default_rng(0), Quantity(state, "response")(eta, rows.size, further)[:, 0, 0]
    values = quantile_residuals(family, y, family.link.mean(eta), size, further, rng)[used, 0]
    made = panels(ax, 2, 2, (4.6, 4.0))
    _against_fitted(made[0], means[used], values)
    if state.family.link.multiplicative and np.ptp(np.quantile(np.log10(means + 1e-300), [0.02, 0.98])) > 1:
        log_x(made[0])
    for axes in made[1:]:
        _against_normal(axes, values)
    return figure_of(made[0])


def _against_fitted(ax: Any, means: Floats, values: Floats) -> None:
    # Past a few hundred thousand, more points in the middle add only ink.
    step = -(-len(values) // _MOST_RESIDUALS)
    shown = (np.arange(len(values)) % step == 0) | (np.abs(values) > 3.5)
    dots(ax, means[shown], values[shown])
    ax.axhline(0, color=GREY, lw=0.8)
    title = ""
    if len(values) >= 40:
        title = "Against the fit, with binned means"
        bins = np.array_split(np.argsort(means), min(len(values) // 20, 5 + int(len(values) ** 0.25)))
        ax.plot(*np.transpose([(np.median(means[rows]), values[rows].mean()) for rows in bins]), color=RED)
    name_axes(ax, "Fitted value, in one posterior draw", "Quantile residual", title)


def _against_normal(ax: Any, values: Floats) -> None:
    order = thinned(len(values))
    expected = special().ndtri((order + 0.5) / len(values))
    ax.axline((0, 0), slope=1, color=GREY, lw=0.8)
    dots(ax, expected, np.sort(values)[order], among=min(len(order), 300))
    name_axes(ax, "Normal quantile", "Quantile residual", "Against the normal distribution")
