"""The table that units are profiled by: what each had, against what an average unit would have had."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, Ints, slices
from glmmvb.results.arguments import check_level
from glmmvb.results.prediction.averaging import Averaging
from glmmvb.results.prediction.quantities import Quantity
from glmmvb.results.prediction.rows import Rows, fitted_rows
from glmmvb.results.state import FitState
from glmmvb.results.tables import FIGURES, with_median
from glmmvb.results.units.groupings import nested_in, weighted_codes
from glmmvb.results.units.totals import UnitMeans, row_by_row

_FEWEST_DRAWS, _MOST_DRAWS = 500, 8000
_VALUES = 1_000_000
"""Units times draws: in all if the draws allow, and at once."""
_ROW_VALUES = 4_000_000
"""Rows times draws, where every row is visited in every draw."""


@dataclass(frozen=True)
class Profiled:
    """A factor's units that have weight. Those that are compared `by_difference` have means as totals."""

    codes: Ints
    rows: Rows
    """Those with weight, with the effects that are averaged over in `predicted` redrawn."""
    units: Ints
    """Each row's place in `codes`."""
    size: Floats
    """Each unit's trials or weights, in all."""
    by_difference: bool
    average: UnitMeans | None
    """With the units' own effects averaged over too, if the mean response is the inverse link."""
    observed: Floats
    expected: Floats
    estimates: Floats
    """(units, 5): the `FIGURES` of predicted over expected, or of predicted less expected."""
    overall: float


def profile(state: FitState, factor: int, level: float, what: str) -> Profiled:
    design, family, posterior = state.require_design(what), state.family, state.posterior
    rows = fitted_rows(state, what).rows
    weighted = slice(None) if rows.size.all() else rows.size > 0
    nested = [term for other in nested_in(state, factor) for term in state.terms_of(other)]
    rows, codes = rows[weighted].redrawing(nested), np.flatnonzero(state.outcome.unit_rows[factor])
    units, count = np.searchsorted(codes, weighted_codes(state, factor)), len(codes)
    redrawn, size = rows.redrawing(nested + state.terms_of(factor)), np.bincount(units, rows.size, count)
    # Scores of ordered categories have no true zero, and so no ratios.
    by_difference, average, parts = family.link.linear or family.ordered, None, []
    draws = _VALUES // count if family.plain_mean else min(_VALUES // count, _ROW_VALUES // len(rows))
    sample = posterior.sample(int(np.clip(draws, _FEWEST_DRAWS, _MOST_DRAWS)), 0)
    blocks = slices(count, _VALUES // len(sample.theta))
    pairs: Iterator[list[Floats]]
    if family.plain_mean:
        averaging = Averaging(family)
        own, average = (UnitMeans.of(posterior, averaging, each, units, count) for each in (rows, redrawn))
        pairs = ([each.draws(sample, at) for each in (own, average)] for at in blocks)
    else:
        quantity = Quantity(state, "response")
        pairs = ([row_by_row(quantity, sample, each, units, at) for each in (rows, redrawn)] for at in blocks)
    for predicted, expected in pairs:
        ratios = predicted - expected if by_difference else predicted / np.maximum(expected, 1e-300)
        limits = np.quantile(ratios, [(1 - level) / 2, (1 + level) / 2, 0.5], axis=1)
        # Under a log link, an average over a loosely known SD has no posterior mean.
        centre = np.median(expected, axis=1) if family.link.multiplicative else expected.mean(axis=1)
        parts.append(np.column_stack([centre, ratios.mean(axis=1), ratios.std(axis=1), *limits]))
    table, y = np.vstack(parts), design.y[weighted]
    observed: Floats = np.bincount(units, y if family.has_trials else rows.size * y, count)
    exposure = rows.size * np.exp(rows.offset) if family.link.multiplicative else rows.size
    overall, expected = float(observed.sum() / exposure.sum()), table[:, 0] * size
    if by_difference:
        observed, expected = observed / size, table[:, 0]
    return Profiled(
        codes, rows, units, size, by_difference, average, observed, expected, table[:, 1:], overall
    )


def standardized(
    state: FitState, group: str | None = None, *, level: float = 0.95, median: bool = False
) -> pd.DataFrame:
    factor = state.factor(group)
    found = profile(state, factor, check_level(level), "standardized()")
    linear, observed, expected = found.by_difference, found.observed, found.expected
    rates = found.estimates + found.overall if linear else found.estimates * found.overall
    columns = {
        "observed": observed,
        "expected": expected,
        **(
            {"difference": observed - expected}
            if linear
            else {"ratio": observed / np.maximum(expected, 1e-300)}
        ),
        **dict(zip(FIGURES, found.estimates.T)),
        **dict(zip(("rate", "rate_lower", "rate_upper"), rates.T[[0, 2, 3]])),
    }
    table = pd.DataFrame(columns, found.codes).reindex(range(len(state.units(factor))))
    table.insert(0, "n", state.outcome.unit_rows[factor])
    return with_median(table.set_axis(state.units(factor)), median)
