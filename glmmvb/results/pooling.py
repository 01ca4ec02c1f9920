"""Fits of one model to imputed copies of the data, as one fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.errors import ArgumentError, ConvergenceWarning, DataError, warn
from glmmvb.findings import Severity
from glmmvb.formula.design.recipe import Predictor, Recipe
from glmmvb.formula.variables.values import listing
from glmmvb.posterior.pooling import pooled_posterior
from glmmvb.results import tables
from glmmvb.results.state import FitState


def _codings(state: FitState) -> Any:
    recipe = state.recipe
    own = (recipe.codings[node.text] for node in recipe.model.fixed_variables)
    return [(each.names(False), each.matrix.round(9).tolist()) for each in own if each.levels]


def _formulas(state: FitState) -> Any:
    return state.formula, state.recipe.formula.further_text


_MUST_AGREE: dict[str, Callable[[FitState], Any]] = {
    "formulas": _formulas,
    "families or links": lambda state: (state.family.name, state.family.link.name),
    "offset= or weights=": lambda state: (state.recipe.offset_argument, state.recipe.weights_argument),
    "numbers of rows, so some values may still be missing": lambda state: state.outcome.nobs,
    "parameters, as when one lacks a level of a factor": tables.parameter_names,
    "levels or contrasts of a factor": _codings,
}


def pool(copies: Sequence[FitState]) -> FitState:
    """A state that answers for the globals alone."""
    if not copies:
        raise ArgumentError("pool() needs a fit to each imputed copy of the data, and was given none.")
    first = copies[0]
    for what, read in _MUST_AGREE.items():
        for at in (at for at, copy in enumerate(copies) if read(copy) != read(first)):
            raise DataError(
                f"pool() takes one model fitted to imputed copies of the data, but fits 0 and {at} have "
                f"different {what}."
            )
    if len(copies) == 1:
        warn("There is one fit to pool, so the intervals leave out the doubt about the imputed values.")
    elif all(np.array_equal(copy.posterior.theta, first.posterior.theta) for copy in copies):
        warn("The pooled fits are all the same. Fit each to its own imputed copy of the data.")
    severities = [{each.severity for each in copy.outcome.findings} for copy in copies]
    if doubtful := [at for at, own in enumerate(severities) if Severity.FIT in own]:
        warn(
            f"Of the pooled fits, {listing(doubtful)} may be inaccurate: see the summary.", ConvergenceWarning
        )
    posterior = pooled_posterior([copy.posterior for copy in copies])
    findings = {
        str(each): each
        for copy in copies
        for each in copy.outcome.findings
        if each.severity is not Severity.NOTE
    }
    notes = (each for each in first.outcome.findings if each.severity is Severity.NOTE)
    outcome = replace(first.outcome, posterior=posterior, findings=(*notes, *findings.values()), checks=None)
    return replace(first, recipe=_mean_recipe([copy.recipe for copy in copies]), outcome=outcome)


def _mean_recipe(recipes: Sequence[Recipe]) -> Recipe:
    """With the copies' average of each covariate's mean, and of what scale(), poly() and splines learned."""
    first = recipes[0]
    state = {call: _mean(call, [recipe.state[call] for recipe in recipes]) for call in first.state}
    predictors = {
        name: _mean_predictor([own.predictors[name] for own in recipes]) for name in first.predictors
    }
    return replace(first, state=state, predictors=predictors)


def _mean(call: str, values: list[Any]) -> Any:
    if all(value == values[0] for value in values):
        return values[0]
    if all(isinstance(value, float) for value in values):
        return float(np.mean(values))
    if all(isinstance(value, list) and len(value) == len(values[0]) for value in values):
        return [_mean(call, list(parts)) for parts in zip(*values)]
    raise DataError(f"{call} has other levels or knots in each copy of the data. Give them in the formula.")


def _mean_predictor(each: Sequence[Predictor]) -> Predictor:
    if each[0].kind != "numeric":
        return each[0]
    levels = each[0].levels if all(own.levels == each[0].levels for own in each) else ()
    return Predictor("numeric", levels, float(np.mean([own.mean for own in each])))


def missing_information(copies: Sequence[FitState]) -> pd.Series:
    """By parameter, the share of its pooled variance that is due to the imputed values."""
    count, each = len(copies), [tables.posterior(copy) for copy in copies]
    between = (1 + 1 / count) * pd.concat([own["mean"] for own in each], axis=1).var(axis=1).fillna(0)
    return between / (between + sum(own["sd"] ** 2 for own in each) / count)
