"""The funnel plot: each unit's total against what an average unit would have had with the same rows.

The points are `standardized`'s. The limits are those of a unit whose rows are all typical, drawn from the
fitted population of units, with the units that are nested in it. Past the classical families they are
simulated.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import Floats, Ints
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
from glmmvb.results.plots.simulated_limits import simulated_limits
from glmmvb.results.prediction.averaging import Averaging
from glmmvb.results.prediction.counts import CountPredictive
from glmmvb.results.prediction.predictive import SCORES, normal_scores
from glmmvb.results.prediction.predictor import mean_predictor, population_variances, predictor_draws
from glmmvb.results.prediction.rows import Rows
from glmmvb.results.state import FitState
from glmmvb.results.units.standardized import Profiled, profile

LEVELS = (0.95, 0.998)
_SIMULATED = 2_000_000
"""Rows times draws of the nested effects."""


class _Spread(NamedTuple):
    """The variance of a unit's pooled eta."""

    between: float
    within: float
    """From its nested units, if it expects one event."""

    def at(self, expected: Floats) -> Floats:
        # As for a lognormal factor with that squared coefficient of variation.
        return self.between + np.log1p(self.within / expected)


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
    counted = "" if state.recipe.success is None else f": {shortened(state.recipe.success)}"
    names = f"Expected{counted}", f"Observed / expected{counted}"
    if found.centre == 0:
        weight = "Precision of the mean" if _by_precision(state) else "Rows (total weight)"
        names = weight, "Mean of observed − expected"
    name_axes(ax, *names, shortened(state.groups[factor]))
    excess = found.excess()
    outside = np.argsort(-excess)[: min(np.sum(excess > 1), MOST_LABELS)]
    mark(ax, found.x[outside], found.y[outside], state.units(factor)[found.codes[outside]])
    return figure_of(ax)


def _between(state: FitState, factor: int, found: Profiled) -> float:
    """The variance that a unit's own effects give the eta of its rows, pooled."""
    posterior, rows, units, variance = state.posterior, found.rows, found.units, 0.0
    # With slopes, a unit's total feels its effects through the average of its rows.
    for term in (term for term in rows.terms if term.term in state.terms_of(factor)):
        z = np.column_stack([np.bincount(units, rows.size * own) / found.size for own in term.Z.T])
        cov = posterior.mean_covariance(term.term)
        sizes = posterior.parameters.unit_variances(factor, found.codes)
        variance += float(np.mean(sizes * np.einsum("ni,ni->n", z @ cov, z)))
    return variance


def _nested(state: FitState, found: Profiled) -> Floats:
    """The variance that nested units add to each total, beyond that of rows which each had their own."""
    rows, family, posterior = found.rows, state.family, state.posterior
    nested = Rows(0 * rows.X, 0 * rows.offset, rows.size, tuple(term for term in rows.terms if term.redrawn))
    if not nested.terms:
        return np.zeros(len(found.codes))
    sample = posterior.sample(int(np.clip(_SIMULATED // len(rows), 8, 2000)), 0)
    means = family.link.mean(mean_predictor(posterior, rows)[:, None] + predictor_draws(sample, nested))
    totals = [np.bincount(found.units, rows.size * column) for column in means.T]
    # A single trial's variance is the same whether or not its chance varies.
    alone = np.bincount(found.units, rows.size * means.var(axis=1, ddof=1)) * family.has_trials
    return np.var(totals, axis=0, ddof=1) - alone


def _by_precision(state: FitState) -> bool:
    """Whether measurements differ in their scale, so that a unit's rows do not tell how well it is known."""
    return state.family.link.linear and state.family.by_row


def _simulated(state: FitState, factor: int, found: Profiled) -> Funnel:
    family, rows, x = state.family, found.rows, np.maximum(found.expected, 1e-12)
    if _by_precision(state):
        mean, further = np.zeros((len(rows), 1)), state.posterior.centre.further_at(rows.further)
        information = family.information(mean, mean, rows.size[:, None], further)[:, 0]
        x = found.size**2 / np.bincount(found.units, rows.size**2 / information)
    elif found.by_difference:
        x = found.size
    limits = simulated_limits(state, factor, found, x, grid := _grid(x), LEVELS)
    if found.by_difference:
        return Funnel(found.codes, x, found.observed - found.expected, 0.0, grid, limits)
    ceiling = found.size.sum() / x.sum() if family.has_trials else np.inf
    return Funnel(found.codes, x, found.observed / x, 1.0, grid, limits, ceiling)


def funnel_of(state: FitState, factor: int) -> Funnel:
    family, posterior = state.family, state.posterior
    found = profile(state, factor, 0.95, "The funnel plot")
    if not family.classical or found.average is None:
        return _simulated(state, factor, found)
    seen, size, observed, expected = found.codes, found.size, found.observed, found.expected
    between, nested = _between(state, factor, found), _nested(state, found)
    if family.quadratic:
        within = (posterior.weights @ population_variances(posterior, family))[-1] + np.mean(nested / size)
        grid, scores = _grid(size), np.array([normal_scores(level) for level in LEVELS])
        return Funnel(
            seen, size, observed - expected, 0.0, grid, scores[:, :, None] * np.sqrt(between + within / grid)
        )
    expected = np.maximum(expected, 1e-12)
    # On the scale of the pooled rows' link, which feels an effect less than each row's does.
    slope = max(float(family.link.slope(expected.sum() / size.sum())), 1e-300)
    between *= (found.average.slope @ size / size.sum() / slope) ** 2
    within = max(float(nested.sum() / size.sum()), 0.0) / slope**2 * expected.sum() / size.sum()
    spread = _Spread(between, within)
    if family.has_trials:
        grid, totals = _successes(state, found.average.averaging, expected, size, spread)
    else:
        grid, totals = _counts(state, found, spread)
    tails = [((1 - level) / 2, (1 + level) / 2) for level in LEVELS]
    limits = np.array([[_smooth_quantile(totals, tail) for tail in pair] for pair in tails]) / grid
    ceiling = size.sum() / expected.sum() if family.has_trials else np.inf
    return Funnel(seen, expected, observed / expected, 1.0, grid, limits, ceiling)


def _grid(x: Floats) -> Floats:
    return np.geomspace(0.8 * x.min(), 1.15 * x.max(), 150)


def _successes(
    state: FitState, averaging: Averaging, expected: Floats, trials: Floats, spread: _Spread
) -> tuple[Floats, CountPredictive]:
    """Units with the pooled rate, and ever more trials."""
    rate = min(expected.sum() / trials.sum(), 1 - 1e-9)
    sizes = _grid(expected) / rate
    sizes = np.unique(np.concatenate([np.floor(sizes[:1]), np.ceil(sizes)]).clip(1))
    variance = spread.at(sizes * rate)
    eta = averaging.solve(np.full(len(sizes), rate), variance)
    table = eta[:, None] + np.sqrt(variance)[:, None] * SCORES
    return sizes * rate, CountPredictive(state.family, table, sizes, [(state.posterior.centre.further, 1.0)])


def _counts(state: FitState, found: Profiled, spread: _Spread) -> tuple[Floats, CountPredictive]:
    """A unit's total is taken as that of its effective number of like rows."""
    grid, means = (
        _grid(found.expected.clip(1e-12)),
        state.family.link.mean(mean_predictor(state.posterior, found.rows)),
    )
    variance = spread.at(grid)[:, None]
    table = np.log(grid)[:, None] - variance / 2 + np.sqrt(variance) * SCORES
    totals, squares = (np.bincount(found.units, found.rows.size * means**power) for power in (1, 2))
    further = state.family.of_total(
        state.posterior.centre.further, float(np.median(totals**2 / np.maximum(squares, 1e-300)))
    )
    return grid, CountPredictive(state.family, table, np.ones(len(grid)), [(further, 1.0)])


def _smooth_quantile(totals: CountPredictive, probability: float) -> Floats:
    """Each count's probability is spread over the unit interval around it, so the limit has no steps."""
    count = totals.quantile(probability)
    below, upto = totals.cdf(count - 1), totals.cdf(count)
    share = np.clip((probability - below) / np.maximum(upto - below, 1e-300), 0, 1)
    return np.maximum(count - 0.5 + share, 0)
