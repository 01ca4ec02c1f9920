"""The funnel plot: each unit's total against what an average unit would have had with the same rows.

The limits are those of a unit whose rows are all typical, drawn from the fitted population of units.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints, slices
from glmmvb.results.plots.canvas import (
    GREY,
    MOST_LABELS,
    dots,
    figure_of,
    log_x,
    mark,
    name_axes,
    panels,
    shortened,
)
from glmmvb.results.prediction.counts import CountPredictive, require_counts
from glmmvb.results.prediction.predictive import SCORES, averaged_mean, normal_scores
from glmmvb.results.prediction.predictor import fresh_features, mean_predictor, population_variances
from glmmvb.results.prediction.rows import fitted_rows
from glmmvb.results.state import FitState

LEVELS = (0.95, 0.998)


@dataclass(frozen=True)
class Funnel:
    """The units that have weight, and the limits."""

    codes: Ints
    x: Floats
    y: Floats
    centre: float
    grid: Floats
    limits: Floats
    """(levels, lower or upper, len(grid))"""
    ceiling: float = np.inf
    """The ratio of a typical unit with nothing but successes. A limit above it excludes no unit."""

    def excess(self) -> Floats:
        """Each unit's distance from the centre, as a share of the 95% limit's on that side."""
        lower, upper = (np.interp(self.x, self.grid, limit) for limit in self.limits[0])
        upper[upper >= self.ceiling] = np.inf
        return np.abs(self.y - self.centre) / np.abs(
            np.where(self.y > self.centre, upper, lower) - self.centre
        )


def funnel(state: FitState, ax: Any, group: str | None) -> Any:
    factor = state.factor(group)
    found = funnel_of(state, factor)
    (ax,) = panels(ax)
    dots(ax, found.x, found.y)
    ax.axhline(found.centre, color=GREY, lw=0.8)
    for level, limits, style in zip(LEVELS, found.limits, ("--", ":")):
        ax.plot(found.grid, limits.T, color="black", lw=0.9, ls=style)[0].set_label(
            f"{100 * level:g}% limits"
        )
    if found.grid[-1] > 30 * found.grid[0]:
        log_x(ax)
    # The outer limit of the smallest units can be so high that it would flatten every point.
    highest = max(found.y.max(), np.median(found.limits[1, 1]))
    ax.set_ylim(top=min(ax.get_ylim()[1], found.centre + 1.3 * (highest - found.centre)))
    ax.set_ylim(
        bottom=max(ax.get_ylim()[0], min(found.y.min(), found.limits.min()) - 0.04 * np.ptp(ax.get_ylim()))
    )
    ax.legend(
        frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, fontsize="small", borderaxespad=0
    )
    gaussian = state.family.quadratic
    names = (
        ("Rows (total weight)", "Mean of observed − expected")
        if gaussian
        else ("Expected", "Observed / expected")
    )
    name_axes(ax, *names, shortened(state.groups[factor]))
    excess = found.excess()
    outside = np.argsort(-excess)[: min(np.sum(excess > 1), MOST_LABELS)]
    mark(ax, found.x[outside], found.y[outside], state.units(factor)[found.codes[outside]])
    return figure_of(ax)


def funnel_of(state: FitState, factor: int) -> Funnel:
    """Expected values average over this factor's effects, and keep those of the other factors."""
    design, posterior, family = state.require_design("The funnel plot"), state.posterior, state.family
    terms = state.terms_of(factor)
    rows = fitted_rows(state, "The funnel plot").rows.redrawing(terms)
    codes, seen = design.terms[terms[0]].codes, np.flatnonzero(state.outcome.unit_rows[factor])

    def total(values: Floats) -> Floats:
        return np.bincount(codes, values, seen[-1] + 1)[seen]

    variances = posterior.weights @ population_variances(posterior, family)
    row_variance = np.concatenate(
        [fresh_features(posterior, rows[part]) @ variances for part in slices(len(rows), 2**16)]
    )
    mean = averaged_mean(family, mean_predictor(posterior, rows), row_variance)
    size, expected = total(rows.size), total(rows.size * mean)
    observed = total(design.y if family.has_trials else rows.size * design.y)

    # With slopes, a unit's total feels its effects through the average of its rows.
    share = rows.size if family.quadratic else rows.size * mean
    between = 0.0
    for term in terms:
        z = np.column_stack([total(share * column) for column in design.terms[term].Z.T])
        z /= np.maximum(total(share), 1e-300)[:, None]
        cov = np.tensordot(posterior.weights, posterior.covariances[term], 1)
        between += float(np.mean(np.einsum("ni,ij,nj->n", z, cov, z)))

    if family.quadratic:
        grid = _grid(size)
        limits = np.array([normal_scores(level) for level in LEVELS])[:, :, None] * np.sqrt(
            between + variances[-1] / grid
        )
        return Funnel(seen, size, (observed - expected) / size, 0.0, grid, limits)
    require_counts(family, "The funnel plot")
    expected = np.maximum(expected, 1e-12)
    if family.has_trials:
        grid, totals = _successes(state, expected, size, between)
    else:
        grid, totals = _counts(state, expected, total(rows.size * mean**2), between)
    tails = [((1 - level) / 2, (1 + level) / 2) for level in LEVELS]
    limits = np.array([[_smooth_quantile(totals, tail) for tail in pair] for pair in tails]) / grid
    ceiling = size.sum() / expected.sum() if family.has_trials else np.inf
    return Funnel(seen, expected, observed / expected, 1.0, grid, limits, ceiling)


def _grid(x: Floats) -> Floats:
    return np.geomspace(0.8 * x.min(), 1.15 * x.max(), 150)


def _successes(
    state: FitState, expected: Floats, trials: Floats, between: float
) -> tuple[Floats, CountPredictive]:
    """Units with the pooled rate, and ever more trials."""
    from scipy.optimize import brentq

    rate = min(expected.sum() / trials.sum(), 1 - 1e-9)
    reach = 50 * (1 + np.sqrt(between))
    eta = brentq(
        lambda at: averaged_mean(state.family, np.array(at), np.array(between)) - rate, -reach, reach
    )
    sizes = _grid(expected) / rate
    sizes = np.unique(np.concatenate([np.floor(sizes[:1]), np.ceil(sizes)]).clip(1))
    table = np.tile(eta + np.sqrt(between) * SCORES, (len(sizes), 1))
    return sizes * rate, CountPredictive(state.family, table, sizes, [(state.posterior.centre.further, 1.0)])


def _counts(
    state: FitState, expected: Floats, squares: Floats, between: float
) -> tuple[Floats, CountPredictive]:
    """A unit's total is taken as that of its effective number of like rows."""
    grid = _grid(expected)
    table = np.log(grid)[:, None] - between / 2 + np.sqrt(between) * SCORES
    rows = float(np.median(expected**2 / np.maximum(squares, 1e-300)))
    further = state.family.of_total(state.posterior.centre.further, rows)
    return grid, CountPredictive(state.family, table, np.ones(len(grid)), [(further, 1.0)])


def _smooth_quantile(totals: CountPredictive, probability: float) -> Floats:
    """Each count's probability is spread over the unit interval around it, so the limit has no steps."""
    count = totals.quantile(probability)
    below, upto = totals.cdf(count - 1), totals.cdf(count)
    share = np.clip((probability - below) / np.maximum(upto - below, 1e-300), 0, 1)
    return np.maximum(count - 0.5 + share, 0)
