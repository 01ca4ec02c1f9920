"""Plots of a factor's units: their effects, and their conflict with the rest."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Ints
from glmmvb._lazy import special
from glmmvb.families.further import DISP
from glmmvb.results.plots.canvas import (
    BLUE,
    GREY,
    MOST_LABELS,
    PALE,
    PLAIN,
    RED,
    dots,
    figure_of,
    mark,
    name_axes,
    name_rows,
    panels,
    shortened,
    thinned,
)
from glmmvb.results.prediction.predict import predict
from glmmvb.results.state import FitState
from glmmvb.results.tables import effect_names
from glmmvb.results.units.conflict import DIVERGENT, adjust, verdicts
from glmmvb.results.units.ranks import effect_table, find_effect

_MOST_NAMED, _MOST_PANELS, _MOST_LINES = 60, 6, 200


def ranef(state: FitState, ax: Any, group: str | None, term: str | None) -> Any:
    """A caterpillar plot of each effect, or of `term`. A long series gets lines, and studies a forest."""
    factor = state.factor(group)
    names = (
        effect_names(state, factor) if term is None and ax is None else [find_effect(state, factor, term)[2]]
    )
    seen = np.flatnonzero(state.posterior.factors[factor].seen)
    flagged = verdicts(state, factor).most_extreme(DIVERGENT, len(seen))
    series = [at for at in state.terms_of(factor) if state.recipe.terms[at].structure.serial]
    if series and len(names) > _MOST_PANELS:
        return _trajectories(state, series[0], flagged)
    divergent, named = np.searchsorted(seen, flagged), len(seen) <= _MOST_NAMED
    height = max(1.3 + 0.125 * len(seen), 3.6) if named else 4.4
    if named and _is_meta_analysis(state):
        return _forest(state, panels(ax, size=(6.4, height + 0.1 * len(seen)))[0], flagged)
    made = panels(ax, len(names), 3, (6.4 if len(names) == 1 else 4.4, height))
    for axes, name in zip(made, names):
        heading = "Orange: conflict p < 0.05" if named else "Named: the most divergent units"
        unit = shortened(state.groups[factor])
        name_axes(
            axes,
            f"{shortened(name)}, with 95% interval",
            unit if named else f"Normal quantile of {unit}",
            heading if len(divergent) and axes is made[0] else "",
        )
    for axes, name in zip(made, names):
        (_named if named else _crowd)(axes, effect_table(state, factor, name, 0.95).iloc[seen], divergent)
        axes.axvline(0, color=GREY, lw=0.8, ls=":")
    return figure_of(made[0])


def _places(table: pd.DataFrame) -> tuple[Ints, Ints]:
    """The units in order of their means, and each one's place in that order."""
    order = np.argsort(table["mean"].to_numpy(), kind="stable")
    return order, np.argsort(order)


def _named(ax: Any, table: pd.DataFrame, divergent: Ints) -> None:
    order, place = _places(table)
    colours = np.where(np.isin(np.arange(len(table)), divergent), RED, BLUE)
    ax.hlines(place, table["lower"], table["upper"], colors=colours, lw=1.2)
    ax.scatter(table["mean"], place, c=colours, s=18, lw=0, zorder=3)
    name_rows(ax, table.index[order])


def _crowd(ax: Any, table: pd.DataFrame, divergent: Ints) -> None:
    """Normal quantiles spread the extreme units out, and make a normal population a straight line."""
    order, place = _places(table)
    height = special().ndtri((place + 0.5) / len(place))
    drawn, chosen = order[thinned(len(order))], divergent[:MOST_LABELS]
    mean, lower, upper = (table[name].to_numpy() for name in ("mean", "lower", "upper"))
    ax.hlines(height[drawn], lower[drawn], upper[drawn], color=PALE, lw=0.7)
    dots(ax, mean[drawn], height[drawn], among=1000)
    ax.hlines(height[chosen], lower[chosen], upper[chosen], color=RED, lw=0.7)
    mark(ax, mean[chosen], height[chosen], table.index[chosen])


def _trajectories(state: FitState, term: int, flagged: Ints) -> Any:
    (ax,), own, means = panels(None), state.recipe.terms[term], state.posterior.effect_mean(term)
    times, chosen = np.arange(means.shape[1]), flagged[:MOST_LABELS]
    ax.plot(times, means[:: -(-len(means) // _MOST_LINES)].T, color=PALE, lw=0.7)
    ax.plot(times, means[chosen].T, color=RED, lw=1.2)
    ticks = times[:: -(-len(times) // 6)]
    ax.set_xticks(ticks, [shortened(own.columns[at]) for at in ticks], fontsize=8, **PLAIN)
    ax.axhline(0, color=GREY, lw=0.8, ls=":")
    name_axes(
        ax,
        "",
        f"Mean effect of {shortened(own.group)}",
        "Orange: the most divergent units" * bool(len(chosen)),
    )
    peaks = np.abs(means[chosen]).argmax(axis=1)
    mark(ax, times[peaks], means[chosen, peaks], state.units(state.posterior.terms[term].factor)[chosen])
    return figure_of(ax)


def _is_meta_analysis(state: FitState) -> bool:
    """With its rows at hand."""
    design, recipe = state.design, state.recipe
    if design is None or not (recipe.known_dispersion and state.family.normal and state.family.link.linear):
        return False
    return (
        len(design.terms) == 1 and design.terms[0].Z.shape[1] == 1 and (state.outcome.unit_rows[0] == 1).all()
    )


def _forest(state: FitState, ax: Any, flagged: Ints) -> Any:
    """Each study's own estimate above its posterior, on the scale of the response."""
    design = state.design
    assert design is not None
    codes, se = design.terms[0].codes, np.exp(design.further[DISP].offset) / np.sqrt(design.weights)
    table = pd.DataFrame(predict(state, interval="credible")).rename(columns={"fit": "mean"})
    _named(ax, table.set_axis(state.units(0)[codes]), np.flatnonzero(np.isin(codes, flagged)))
    place = _places(table)[1] + 0.3
    ax.errorbar(design.y, place, xerr=1.96 * se, fmt="s", color=GREY, ms=3, lw=0.7, label="Reported")
    if not np.ptp(pooled := np.asarray(predict(state, re_form="~0", interval="credible")), axis=0).any():
        ax.axvspan(*pooled[0, 1:], color=PALE, alpha=0.4, lw=0, label="Pooled mean")
        ax.axvline(pooled[0, 0], color=BLUE, lw=0.8)
    ax.axvline(0, color=GREY, lw=0.8, ls=":")
    ax.legend(frameon=False, loc="lower right", fontsize="small")
    response, heading = (
        shortened(state.recipe.model.response.text),
        "Orange: conflict p < 0.05" * bool(len(flagged)),
    )
    name_axes(ax, f"{response}, with 95% intervals", shortened(state.groups[0]), heading)
    return figure_of(ax)


def conflict(state: FitState, ax: Any, group: str | None) -> Any:
    """Conflict p-values against those that chance would give, with a band for each order statistic."""
    factor = state.factor(group)
    found = verdicts(state, factor)
    order = replace(found, too_small=np.zeros_like(found.too_small)).most_extreme(np.inf, len(found.p))
    count, shown = len(order), thinned(len(order))
    # p underflows long before z does. With several effects z is the same quantile of p.
    observed = np.minimum(-(special().log_ndtr(-np.abs(found.z[order])) + np.log(2)) / np.log(10), 300)
    expected = -np.log10(special().betaincinv(shown + 1, count - shown, np.array([[0.5], [0.025], [0.975]])))
    (ax,) = panels(ax)
    ax.fill_between(*expected, color=PALE, alpha=0.5, lw=0, label="95% range by chance")
    ax.plot(expected[0], expected[0], color=GREY, lw=0.8)
    ax.axhline(-np.log10(DIVERGENT), color=GREY, lw=0.8, ls=":", label="p = 0.05")
    dots(ax, expected[0], observed[shown], among=min(count, 300))
    ax.legend(frameon=False, loc="upper left", fontsize="small")
    flagged, adjusted = (int(np.sum(p < DIVERGENT)) for p in (found.p, adjust(found.p)))
    title = f"{flagged:,} of {count:,} with p < 0.05, {adjusted:,} after adjustment"
    name_axes(
        ax, "Expected −log₁₀ p", "Observed −log₁₀ conflict p", f"{shortened(state.groups[factor])}: {title}"
    )
    top = np.flatnonzero(~found.too_small[order[: min(flagged, MOST_LABELS)]])
    mark(ax, expected[0, top], observed[top], state.units(factor)[order[top]])
    return figure_of(ax)
