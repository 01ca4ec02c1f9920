"""Funnel limits for a family whose totals have no handy distribution: simulate some units, and smooth."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.families.base import Size
from glmmvb.posterior.draws import Sample
from glmmvb.results.prediction.simulation import blocks_of_draws
from glmmvb.results.state import FitState
from glmmvb.results.units.standardized import Profiled

_REPLICATES, _ROWS = 3000, 2500
_FEWEST_UNITS, _MOST_UNITS = 8, 200


def simulated_limits(
    state: FitState, factor: int, found: Profiled, x: Floats, grid: Floats, levels: Sequence[float]
) -> Floats:
    """(levels, lower or upper, len(grid)). Each limit's squared distance from the centre is a + b / x."""
    count = min(int(np.clip(_ROWS * len(x) // len(found.rows), _FEWEST_UNITS, _MOST_UNITS)), len(x))
    chosen = np.sort(np.argsort(x)[((np.arange(count) + 0.5) * len(x) / count).astype(np.intp)])
    totals, expected = _totals(state, factor, found, chosen), found.expected[chosen, None]
    if found.by_difference:
        distances = totals / found.size[chosen, None] - expected
    else:
        # The root evens out a ratio's skew.
        distances = np.sqrt(np.maximum(totals, 0) / np.maximum(expected, 1e-300)) - 1
    limits = np.empty((len(levels), 2, len(grid)))
    for at, level in enumerate(levels):
        for side, sign in enumerate((-1, 1)):
            reach = np.quantile(distances, (1 + sign * level) / 2, axis=1)
            # A total of 0 says only that the limit lies no higher.
            free = (reach > -1) | found.by_difference
            limits[at, side] = sign * _smoothed(x[chosen][free], reach[free], grid) if free.any() else -1
    # The outer limits are smoothed apart from the inner, and must not cross them.
    limits = np.maximum.accumulate(np.abs(limits)) * np.array([[-1], [1]])
    return limits if found.by_difference else np.maximum(1 + limits, 0) ** 2


def _smoothed(x: Floats, reach: Floats, grid: Floats) -> Floats:
    from scipy.optimize import nnls

    columns, scale = np.column_stack([np.ones(len(x)), x.mean() / x]), np.ones(len(x))
    for _ in range(3):
        a, b = nnls(columns / scale[:, None], reach**2 / scale)[0]
        scale = np.maximum(columns @ [a, b], 1e-100)
    return np.sqrt(a + b * x.mean() / grid)


def _totals(state: FitState, factor: int, found: Profiled, chosen: Ints) -> Floats:
    """(chosen, replicates): the totals of new units with those units' rows, at the posterior's centre."""
    family, posterior, kept = state.family, state.posterior, np.isin(found.units, chosen)
    redrawn = [*state.terms_of(factor), *(term.term for term in found.rows.terms if term.redrawn)]
    rows, units = found.rows[kept].redrawing(redrawn), np.searchsorted(chosen, found.units[kept])
    sample = Sample(np.tile(posterior.moments[0], (_REPLICATES, 1)), posterior.parameters, posterior, 0)
    rng, totals = np.random.default_rng(0), np.zeros((len(chosen), _REPLICATES))
    for block, mean, further in blocks_of_draws(family, sample, rows):
        size = rows.size[block, None]
        y = family.sample(rng, mean, size, further)
        if family.size is Size.PRECISION:
            y = size * y
        elif family.size is Size.FREQUENCY and (size != 1).any():
            # The row stands for so many, each with its own noise.
            y = np.sqrt(size) * y + (size - np.sqrt(size)) * family.expected(mean, size, further)
        totals += (units[block] == np.arange(len(chosen))[:, None]) @ y.astype(float)
    return totals
