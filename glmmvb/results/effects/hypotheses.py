"""Questions about the coefficients: linear combinations, and the units' share of variance."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb.errors import ArgumentError
from glmmvb.families.base import Size
from glmmvb.formula.editing import linear_combination
from glmmvb.results.arguments import check_level
from glmmvb.results.prediction.predictor import whitened_covariances
from glmmvb.results.prediction.rows import fitted_rows
from glmmvb.results.state import FitState
from glmmvb.results.tables import estimate_table


def hypothesis(
    state: FitState, hypotheses: str | Iterable[str] | Mapping[str, str], *, level: float = 0.95
) -> pd.DataFrame:
    """Linear combinations of the coefficients: one text, several, or a dict of them by label."""
    level = check_level(level)
    if isinstance(hypotheses, Mapping):
        labels, texts = list(hypotheses), list(hypotheses.values())
    else:
        labels = texts = list(hypotheses) if pd.api.types.is_list_like(hypotheses) else [hypotheses]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ArgumentError(
            f'hypothesis() takes text such as "a + 2*b", or a list of it, not {hypotheses!r}.'
        )
    rows, constants = zip(*(linear_combination(text, state.recipe.fixed_names) for text in texts))
    estimates = state.posterior.linear_estimates(np.array(rows), level, np.array(constants))
    return estimate_table(estimates, pd.Index(labels, name="hypothesis"), ["p_positive"])


def icc(state: FitState, *, level: float = 0.95) -> pd.DataFrame:
    """Each factor's share of the variance of the effects and the residual, on the link scale."""
    level, posterior = check_level(level), state.posterior
    if not state.groups:
        raise ArgumentError("icc() is the share of variance between units, and the model has no random term.")
    covariances = enumerate(whitened_covariances(posterior))
    by_term = [np.einsum("sij,ij->s", cov, _mean_square(state, term)) for term, cov in covariances]
    factors = range(len(state.groups))
    between = np.column_stack([sum(by_term[term] for term in state.terms_of(factor)) for factor in factors])
    total = between.sum(axis=1) + _residual_variance(state)
    return estimate_table(
        posterior.estimates(between / total[:, None], level), pd.Index(state.groups, name="group")
    )


def _mean_square(state: FitState, term: int) -> Floats:
    """The average of z z' over the rows, on whitened columns. A binomial row counts once for each trial."""
    to_user = state.posterior.terms[term].to_user
    if state.recipe.terms[term].columns == ["(Intercept)"]:
        return to_user**2
    rows = fitted_rows(state, "icc() with random slopes").rows
    z = rows.terms[term].Z @ to_user
    counts = rows.size > 0 if state.family.size is Size.PRECISION else rows.size
    return (z.T * counts) @ z / counts.sum()


def _residual_variance(state: FitState) -> Floats:
    typical = 1.0
    if state.family.link.multiplicative:
        design = state.require_design("icc() of a count model")
        typical = max(float(np.average(design.y, weights=design.weights)), np.finfo(float).tiny)
    variance = state.family.latent_variance(
        np.full(len(state.posterior.weights), typical), state.posterior.further
    )
    if state.family.size is Size.PRECISION and state.recipe.weights_argument is not None:
        weights = state.require_design("icc() of a weighted model").weights
        return variance * np.mean(1 / weights[weights > 0])
    return variance
