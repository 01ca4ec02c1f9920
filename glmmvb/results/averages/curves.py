"""What the effects plot shows: the average prediction as one or two predictors are set, and the data."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, Ints
from glmmvb.errors import DataError
from glmmvb.families.ordinal import Ordinal
from glmmvb.formula.functions.factors import as_numeric
from glmmvb.formula.variables.values import quietly
from glmmvb.model.layout import row_sizes
from glmmvb.results.averages.population import Population, find_population
from glmmvb.results.averages.row_means import DrawBudget
from glmmvb.results.effects.frequencies import places_in
from glmmvb.results.effects.grid import usual_values
from glmmvb.results.prediction.quantities import Quantity
from glmmvb.results.state import FitState

_POINTS = 41
_MOST_ROWS = 20_000
"""From more, so many are taken at random."""
_BUDGET = DrawBudget(draws=2000, values=150_000)
_QUANTILES = 0.1, 0.5, 0.9


@dataclass(frozen=True)
class Setting:
    """The values that a predictor is set to, and where each row of the data lies."""

    name: str
    values: list[Any]
    observed: Floats | Ints
    """Along a `continuous` one the rows' own values. Otherwise the positions of the nearest `values`."""
    continuous: bool = False


@dataclass(frozen=True)
class Curves:
    along: Setting
    across: Setting | None
    categories: pd.Index | None
    figures: Floats
    """(3, across, along, categories or 1): the medians, and the lower and upper limits."""
    responses: Floats
    """(rows, categories or 1), on the same scale."""
    sizes: Floats
    """The rows' trials or weights."""


@quietly
def find_curves(
    state: FitState, names: list[str], level: float, *, by_category: bool, re_form: str | None = "marginal"
) -> Curves:
    """Averaged over the units and the rows' other predictors, so as to run through the data."""
    what, family = "The effects plot", state.family
    population, design = find_population(state, what), state.require_design(what)
    sizes = row_sizes(design, family)
    rows = np.flatnonzero(sizes)
    if len(rows) > _MOST_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))
    population, y, sizes = population[rows], design.y[rows, None], sizes[rows]
    quantity = Quantity(state, "probability" if by_category and family.ordered else "response")
    settings = [_setting(population, name, first=not at) for at, name in enumerate(names)]
    sample, figures = state.posterior.sample(_BUDGET.draws, 0), []
    for values in product(*(own.values for own in reversed(settings))):
        means = population.means(quantity, re_form, dict(zip(reversed(names), values)), budget=_BUDGET)
        figures.append(
            np.quantile(means.draws(sample, slice(0, 1))[0], [0.5, (1 - level) / 2, (1 + level) / 2], axis=1)
        )
    if np.isnan(figures).all():
        raise DataError(
            f"The fit says nothing about setting {' and '.join(names)} alone: the answer depends on "
            f"{', '.join(state.recipe.dropped_names)}, dropped as aliased. Use emmeans()."
        )
    if isinstance(family, Ordinal) and by_category:
        y = 1.0 * (y == np.array(family.scores))
    return Curves(
        settings[0],
        settings[1] if settings[1:] else None,
        quantity.categories,
        np.stack(figures, axis=1).reshape(3, -1, len(settings[0].values), quantity.width),
        y / sizes[:, None] if family.has_trials else y,
        sizes,
    )


def _setting(population: Population, name: str, *, first: bool) -> Setting:
    """The first number runs over its range. A second takes a low, a middle and a high value."""
    recipe, frame = population.state.recipe, population.frame
    predictor = recipe.predictors[name]
    if predictor.levels:
        values = usual_values(predictor)
        return Setting(name, values, places_in(recipe, frame, name, values))
    x = as_numeric(recipe.table(frame).column(name), None)
    if first:
        points = np.linspace(x.min(), x.max(), _POINTS)
    elif len(points := np.unique(x)) > len(_QUANTILES) + 1:
        points = np.quantile(x, _QUANTILES, method="nearest")
        rounded = points.round(1 - int(np.floor(np.log10(np.ptp(points) or np.ptp(x)))))
        points = np.unique(np.where((rounded >= x.min()) & (rounded <= x.max()), rounded, points) + 0.0)
    observed = x if first else np.searchsorted((points[1:] + points[:-1]) / 2, x)
    if predictor.kind == "date":
        return Setting(name, list(pd.to_datetime(points, unit="D")), observed, first)
    return Setting(name, points.tolist(), observed, first)
