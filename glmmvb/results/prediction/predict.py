"""Predictions, their intervals, and fitted values."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, slices
from glmmvb._lazy import cached_property
from glmmvb.errors import ArgumentError
from glmmvb.families.base import Size
from glmmvb.model.options import check_choice
from glmmvb.results.arguments import check_level
from glmmvb.results.prediction.counts import CountPredictive, further_nodes
from glmmvb.results.prediction.mixtures import Mixer
from glmmvb.results.prediction.predictive import (
    SCORES,
    ByCumulants,
    ByDraws,
    Predictive,
    normal_scores,
    positions,
)
from glmmvb.results.prediction.predictor import Parts, Splitter, mean_predictor
from glmmvb.results.prediction.quantities import Quantity, as_responses
from glmmvb.results.prediction.rows import Rows, find_rows, fitted_rows
from glmmvb.results.state import FitState
from glmmvb.results.tails import tail_driven, warn_of_tails

SCALES = ("link", "response")
_ROWS_AT_ONCE = 8192
_JOINT_DRAWS = 2048
"""For the limits of a mean that depends on more than eta."""
_FIGURES = ["fit", "lower", "upper"]


def predict(
    state: FitState,
    newdata: Any = None,
    *,
    type: str = "link",
    re_form: str | None = None,
    allow_new_levels: bool = False,
    interval: str | None = None,
    level: float = 0.95,
    offset: Any = None,
    trials: Any = None,
    weights: Any = None,
) -> pd.Series | pd.DataFrame:
    """The posterior mean for each row, with limits on request."""
    quantity, level = Quantity(state, type), check_level(level)
    if interval is not None:
        check_choice("interval", interval, ("credible", "prediction"))
    if interval == "prediction" and type != "response":
        raise ArgumentError('interval="prediction" is for new responses, so it needs type="response".')
    averaged, effects = quantity.averages(re_form), quantity.effects(re_form)
    if interval == "prediction":
        residual = set(state.recipe.residual_terms).difference(effects.kept, effects.anonymous)
        effects = replace(effects, anonymous=(*effects.anonymous, *sorted(residual)))
    found = find_rows(
        state,
        newdata,
        "predict()",
        effects,
        allow_new_levels=allow_new_levels,
        offset=offset,
        trials=trials,
        weights=weights,
        sized=interval == "prediction" or quantity.weighted,
    )
    predictor, categories = RowPredictions(state, quantity, averaged), quantity.categories
    result: pd.Series | pd.DataFrame
    if interval is None:
        means = found.spread(predictor.means(found.rows))
        if categories is None:
            result = pd.Series(means[:, 0], found.index, name="fit")
        else:
            result = pd.DataFrame(means, found.index, categories)
    else:
        columns: Any = _FIGURES if categories is None else pd.MultiIndex.from_product([_FIGURES, categories])
        result = pd.DataFrame(
            found.spread(predictor.intervals(found.rows, interval, level)), found.index, columns
        )
        if interval == "prediction":
            result = as_responses(state, result, _FIGURES[1:])
    warn_of_tails(predictor.unstable, "distinct rows" if averaged and interval == "credible" else "rows")
    return result


class RowPredictions:
    """Means and limits of one quantity, a block of rows at a time."""

    def __init__(self, state: FitState, quantity: Quantity, averaged: bool = False) -> None:
        self._posterior, self._family, self._averaged = state.posterior, quantity.family, averaged
        self._quantity, self._linear = quantity, quantity.linear
        self._split, self._predictive = Splitter(state.posterior), Predictive(state.posterior, self._family)
        effects = max((units.mean.shape[1] for units in state.posterior.factors), default=1)
        # A block holds each row's slopes on the globals.
        self._block = int(np.clip(2**22 // (effects * state.posterior.theta.shape[1]), 64, _ROWS_AT_ONCE))
        self.unstable = 0
        """How many of the means so far a far tail decided."""

    @cached_property
    def _mixer(self) -> Mixer:
        return Mixer(self._posterior, self._family)

    @cached_property
    def _joint(self) -> Predictive:
        return Predictive(self._posterior, self._family, _JOINT_DRAWS)

    def _response_mean(self, eta: ByCumulants | ByDraws) -> Floats:
        if isinstance(eta, ByDraws) and self._family.link.multiplicative:
            self.unstable += int(tail_driven(eta.rates, np.full(len(eta.noise), 1 / len(eta.noise))).sum())
        return eta.response_mean(self._family)

    def means(self, rows: Rows) -> Floats:
        """(rows, the quantity's width)"""
        rows = self._quantity.read(rows)
        if self._linear:
            return mean_predictor(self._posterior, rows)[:, None]
        means = np.empty((len(rows), self._quantity.width))
        for block in slices(len(rows), self._block):
            means[block] = self._means(self._split(own := rows[block]), own)
        return means

    def intervals(self, rows: Rows, interval: str, level: float) -> Floats:
        """(rows, 3 width): the means, the lower limits and the upper ones."""
        rows, figures = self._quantity.read(rows), np.empty((len(rows), 3 * self._quantity.width))
        for block in slices(len(rows), self._block):
            parts = self._split(own := rows[block])
            if interval == "prediction":
                figures[block] = self._of_responses(parts, own, level)
            elif not self._quantity.plain:
                figures[block] = self._of_joint_means(parts, own, level)
            elif self._averaged:
                figures[block] = self._of_averages(parts, level)
            else:
                figures[block] = self._of_means(parts, level)
        return figures

    def _means(self, parts: Parts, rows: Rows, table: tuple[Floats, Floats] | None = None) -> Floats:
        plain = self._quantity.plain
        means, eta = table or self._tabulate(parts, np.empty(0) if plain else SCORES)
        return means[:, None] if plain else self._mixer.means(self._quantity, parts, rows, eta, means)

    def _tabulate(self, parts: Parts, scores: Floats) -> tuple[Floats, Floats]:
        """Each row's mean of the inverse link, or of eta if that is asked for, and its quantiles of eta."""
        means, quantiles = parts.mean.copy(), np.empty((len(parts.mean), len(scores)))
        for some, eta in self._predictive(parts):
            if len(scores):
                quantiles[some] = eta.at(scores)
            if not self._linear:
                means[some] = self._response_mean(eta)
        return means, quantiles

    def _of_means(self, parts: Parts, level: float) -> Floats:
        means, limits = self._tabulate(parts, normal_scores(level))
        return np.column_stack([means, limits if self._linear else self._family.link.mean(limits)])

    def _of_averages(self, parts: Parts, level: float) -> Floats:
        if self._linear:
            return self._of_means(parts.without_fresh(), level)
        # With the units averaged out, many rows are often alike.
        first, position = parts.distinct()
        limits = self._predictive.averaged_at(parts[first], normal_scores(level))
        return np.column_stack([self._tabulate(parts[first], np.empty(0))[0], limits])[position]

    def _of_joint_means(self, parts: Parts, rows: Rows, level: float) -> Floats:
        """By a linear stand-in, or else from draws of eta and of the further predictors together."""
        position = np.arange(len(rows))
        if self._averaged:
            further = (array for columns in rows.further.values() for array in columns)
            first, position = parts.distinct(rows.size, *further)
            parts, rows = parts[first], rows[first]
        limits, regular = np.empty((len(rows), 2, self._quantity.width)), np.zeros(len(rows), bool)
        table, scores = self._tabulate(parts, SCORES), normal_scores(level)
        if not self._averaged:
            limits, regular = self._mixer.doubt.limits(self._quantity, parts, rows, table[1], scores)
        places = positions(scores, _JOINT_DRAWS)
        for some, eta in self._joint.draws(parts, np.flatnonzero(~regular)):
            given = rows.size[some], self._joint.globals.further_at(rows.further_of(some))
            if self._averaged:
                values = self._quantity(eta.known, *given, eta.variance)
            else:
                values = self._quantity(eta.values, *given)
            limits[some] = np.sort(values)[:, :, places].swapaxes(1, 2)
        return np.column_stack([self._means(parts, rows, table), limits.reshape(len(rows), -1)])[position]

    def _of_responses(self, parts: Parts, rows: Rows, level: float) -> Floats:
        """A binomial row's limits are shares of its trials, as its mean is."""
        family, size, tails = self._family, rows.size, ((1 - level) / 2, (1 + level) / 2)
        if family.quadratic and self._linear:
            figures = self._of_means(parts.with_residual(np.where(size > 0, size, 1)), level)
        else:
            table = self._tabulate(parts, SCORES)
            if family.classical and family.discrete:
                counts = CountPredictive(family, table[1], np.ceil(size), further_nodes(self._posterior))
                limits = np.column_stack([counts.quantile(tail) for tail in tails])
            else:
                limits = self._mixer.quantiles(parts, rows, table[1], tails)
            if family.has_trials:
                limits /= np.where(size > 0, np.ceil(size), 1)[:, None]
            figures = np.column_stack([self._means(parts, rows, table), limits])
        if family.size is not Size.FREQUENCY:
            figures[size == 0, 1:] = np.nan
        return figures


def fitted(state: FitState) -> pd.Series:
    """Each fitted row's posterior mean response, with all but a residual's effects."""
    found = fitted_rows(state, "fitted()")
    means = RowPredictions(state, Quantity(state, "response")).means(found.rows)
    return pd.Series(means[:, 0], found.index, name="fitted")
