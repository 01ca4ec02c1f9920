"""Questions about the coefficients: linear combinations, and the units' share of variance."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, slices
from glmmvb.errors import ArgumentError
from glmmvb.families.base import Size
from glmmvb.families.further import Scalar
from glmmvb.formula.editing import linear_combination
from glmmvb.model.layout import row_sizes
from glmmvb.results.arguments import check_level
from glmmvb.results.state import FitState
from glmmvb.results.tables import estimate_table, fixed_names, further_rows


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
    posterior, fixed = state.posterior, fixed_names(state)
    further = [(names, values) for each, names, values in further_rows(state) if not isinstance(each, Scalar)]
    known = [*fixed, *(name for names, _ in further for name in names)]
    rows, constants = map(np.array, zip(*(linear_combination(text, known) for text in texts)))
    on_beta = np.pad(rows[:, : len(fixed)], ((0, 0), (posterior.parameters.hidden, 0)))
    index, on_further = pd.Index(labels, name="hypothesis"), rows[:, len(fixed) :]
    table = estimate_table(posterior.linear_estimates(on_beta, level, constants), index, ["p_positive"])
    if (drawn := on_further.any(axis=1)).any():
        values = (
            posterior.beta @ on_beta.T + np.hstack([own for _, own in further]) @ on_further.T + constants
        )
        table.iloc[drawn] = estimate_table(posterior.estimates(values[:, drawn], level), None, ["p_positive"])
    return table


def icc(state: FitState, *, level: float = 0.95) -> pd.DataFrame:
    """Each factor's share of the variance of the effects and the residual, on the link scale."""
    level, posterior = check_level(level), state.posterior
    if not state.groups:
        raise ArgumentError("icc() is the share of variance between units, and the model has no random term.")
    by_term = [own @ _mean_features(state, term) for term, own in enumerate(posterior.variances())]
    between: dict[str, Floats] = {}
    for at, term in enumerate(state.recipe.terms):
        if at not in state.recipe.residual_terms:
            between[term.group] = between.get(term.group, 0.0) + by_term[at]
    if not between:
        raise ArgumentError(
            "icc() is the share of variance between units, and the model's one term is its residual. "
            "The summary has the correlations between visits."
        )
    shares = np.column_stack(list(between.values())) / (sum(by_term) + _residual_variance(state))[:, None]
    return estimate_table(posterior.estimates(shares, level), pd.Index(list(between), name="group"))


def _mean_features(state: FitState, term: int) -> Floats:
    """The rows' average `Covariance.features`. A binomial row counts once for each trial."""
    place, rows = state.posterior.terms[term], state.outcome.unit_rows[state.posterior.terms[term].factor]
    sizes = state.posterior.parameters.unit_variances(place.factor, np.arange(len(rows)))
    columns, structure = state.recipe.terms[term].columns, state.recipe.terms[term].structure
    if columns == ["(Intercept)"] or (structure.serial and structure.homogeneous):
        return place.covariance.features(place.to_user[:1])[0] * np.average(sizes, weights=rows)
    design = state.require_design("icc() with random slopes")
    own, counts = design.terms[term], row_sizes(design, state.family)
    counts = 1.0 * (counts > 0) if state.family.size is Size.PRECISION else counts
    each = (
        (counts * sizes[own.codes])[at] @ place.covariance.features(own.Z[at] @ place.to_user)
        for at in slices(len(counts), 2**22 // place.size**2)
    )
    return sum(each, np.zeros(1)) / counts.sum()


def _typical_mean(state: FitState) -> float:
    """The rows' average inverse link of eta. Their responses tell it, unless zeros were added or cut off."""
    family, posterior = state.family, state.posterior
    design = state.require_design(f"icc() of a {'count' if family.discrete else family.name} model")
    means = design.y
    if not family.plain_mean:
        effects = (
            np.sum(term.Z * posterior.effect_mean(at)[term.codes], axis=1)
            for at, term in enumerate(design.terms)
        )
        means = family.link.mean(design.X @ posterior.beta_mean + design.offset + sum(effects))
    return max(float(np.average(means, weights=design.weights)), np.finfo(float).tiny)


def _residual_variance(state: FitState) -> Floats:
    """With a dispformula, at its mean row."""

    def at(mean: float) -> Floats:
        return state.family.latent_variance(
            np.full(len(state.posterior.weights), mean), state.posterior.further
        )

    if not np.array_equal(variance := at(0.5), at(0.25)):
        variance = at(_typical_mean(state))
    if state.family.size is Size.PRECISION and state.recipe.weights_argument is not None:
        weights = state.require_design("icc() of a weighted model").weights
        return variance * np.mean(1 / weights[weights > 0])
    return variance
