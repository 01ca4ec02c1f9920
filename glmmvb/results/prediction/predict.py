"""Predictions, their intervals, and fitted values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, slices
from glmmvb.errors import ArgumentError
from glmmvb.model.options import check_choice
from glmmvb.results.arguments import check_level
from glmmvb.results.prediction.counts import CountPredictive, further_nodes, require_counts
from glmmvb.results.prediction.predictive import SCORES, ByCumulants, ByDraws, Predictive, normal_scores
from glmmvb.results.prediction.predictor import Parts, Splitter, mean_predictor
from glmmvb.results.prediction.rows import Effects, Rows, find_rows, fitted_rows
from glmmvb.results.state import FitState
from glmmvb.results.tails import tail_driven, warn_of_tails

SCALES = ("link", "response")
_ROWS_AT_ONCE = 8192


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
    scale, level = check_choice("type", type, SCALES), check_level(level)
    if interval is not None:
        check_choice("interval", interval, ("credible", "prediction"))
    if interval == "prediction" and scale == "link":
        raise ArgumentError('interval="prediction" is for new responses, so it needs type="response".')
    averaged = averages(re_form, scale)
    found = find_rows(
        state,
        newdata,
        "predict()",
        Effects.from_re_form(state, re_form, redraw=averaged),
        allow_new_levels=allow_new_levels,
        offset=offset,
        trials=trials,
        weights=weights,
        sized=interval == "prediction",
    )
    predictor = RowPredictions(state, scale, averaged)
    if interval is None:
        result = pd.Series(found.spread(predictor.means(found.rows)), found.index, name="fit")
    else:
        figures = found.spread(predictor.intervals(found.rows, interval, level))
        result = pd.DataFrame(figures, found.index, ["fit", "lower", "upper"])
    warn_of_tails(predictor.unstable, "distinct rows" if averaged and interval == "credible" else "rows")
    return result


def averages(re_form: Any, scale: str) -> bool:
    """On the link scale the population's average is the typical unit, so only a response needs averaging."""
    return isinstance(re_form, str) and re_form == "marginal" and scale == "response"


class RowPredictions:
    """Means and limits on one scale, a block of rows at a time."""

    def __init__(self, state: FitState, scale: str, averaged: bool = False) -> None:
        self._posterior, self._family, self._averaged = state.posterior, state.family, averaged
        self._linear = scale == "link" or state.family.link.linear
        self._split, self._predictive = Splitter(state.posterior), Predictive(state.posterior, state.family)
        effects = max((units.mean.shape[1] for units in state.posterior.factors), default=1)
        # A block holds each row's slopes on the globals.
        self._block = int(np.clip(2**22 // (effects * state.posterior.theta.shape[1]), 64, _ROWS_AT_ONCE))
        self.unstable = 0
        """How many of the means so far a far tail decided."""

    def _response_mean(self, eta: ByCumulants | ByDraws) -> Floats:
        if isinstance(eta, ByDraws) and self._family.link.multiplicative:
            self.unstable += int(tail_driven(eta.rates, np.full(len(eta.noise), 1 / len(eta.noise))).sum())
        return eta.response_mean(self._family)

    def means(self, rows: Rows) -> Floats:
        if self._linear:
            return mean_predictor(self._posterior, rows)
        means = np.empty(len(rows))
        for block in slices(len(rows), self._block):
            for some, eta in self._predictive(self._split(rows[block])):
                means[block][some] = self._response_mean(eta)
        return means

    def intervals(self, rows: Rows, interval: str, level: float) -> Floats:
        """(rows, 3): the mean and the limits."""
        figures = np.empty((len(rows), 3))
        for block in slices(len(rows), self._block):
            parts = self._split(rows[block])
            if interval == "prediction":
                figures[block] = self._of_responses(parts, rows.size[block], level)
            elif self._averaged:
                figures[block] = self._of_averages(parts, level)
            else:
                figures[block] = self._of_means(parts, level)
        return figures

    def _tabulate(self, parts: Parts, scores: Floats) -> tuple[Floats, Floats]:
        """Each row's mean on this scale, and its quantiles of eta."""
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
        parts, position = parts.distinct()
        limits = self._predictive.averaged_at(parts, normal_scores(level))
        return np.column_stack([self._tabulate(parts, np.empty(0))[0], limits])[position]

    def _of_responses(self, parts: Parts, size: Floats, level: float) -> Floats:
        """A binomial row's limits are shares of its trials, as its mean is."""
        if self._family.quadratic:
            figures = self._of_means(parts.with_residual(np.where(size > 0, size, 1)), level)
        else:
            require_counts(self._family, 'interval="prediction"')
            means, eta = self._tabulate(parts, SCORES)
            counts = CountPredictive(self._family, eta, np.ceil(size), further_nodes(self._posterior))
            figures = np.column_stack(
                [means, counts.quantile((1 - level) / 2), counts.quantile((1 + level) / 2)]
            )
            if not self._family.has_trials:
                return figures
            figures[:, 1:] /= np.where(size > 0, np.ceil(size), 1)[:, None]
        figures[size == 0, 1:] = np.nan
        return figures


def fitted(state: FitState) -> pd.Series:
    """The posterior mean response of each fitted row, with all the effects. Binomial: a probability."""
    found = fitted_rows(state, "fitted()")
    return pd.Series(RowPredictions(state, "response").means(found.rows), found.index, name="fitted")
