"""Shares of the variance on the link scale: the units', and what the model explains."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, slices
from glmmvb.errors import ArgumentError
from glmmvb.families.base import Size
from glmmvb.formula.design.arrays import Design
from glmmvb.model.layout import row_sizes
from glmmvb.results.arguments import check_level
from glmmvb.results.state import FitState
from glmmvb.results.tables import estimate_table
from glmmvb.whitening import Moments


def icc(state: FitState, *, level: float = 0.95, median: bool = False) -> pd.DataFrame:
    """Each factor's share of the variance of the effects and the residual."""
    level = check_level(level)
    if not state.groups:
        raise ArgumentError("icc() is the share of variance between units, and the model has no random term.")
    by_term = _term_variances(state, "icc()")
    between: dict[str, Floats] = {}
    for at in state.recipe.unit_terms:
        group = state.recipe.terms[at].group
        between[group] = between.get(group, 0.0) + by_term[at]
    if not between:
        raise ArgumentError(
            "icc() is the share of variance between units, and the model's one term is its residual. "
            "The summary has the correlations between visits."
        )
    shares = (
        np.column_stack(list(between.values())) / (sum(by_term) + _residual_variance(state, "icc()"))[:, None]
    )
    index = pd.Index(list(between), name="group")
    return estimate_table(state.posterior.estimates(shares, level), index, median=median)


def r2(state: FitState, *, level: float = 0.95, median: bool = False) -> pd.DataFrame:
    """Nakagawa, Johnson and Schielzeth's (2017), in each draw."""
    level, posterior, design = check_level(level), state.posterior, state.require_design("r2()")
    moments = Moments.of(design.X, _row_counts(state, design))
    fixed = np.sum(posterior.beta @ moments.products * posterior.beta, axis=1) / max(moments.weight - 1, 1)
    by_term = _term_variances(state, "r2()")
    explained = fixed + sum(own for at, own in enumerate(by_term) if not _is_residual(state, at))
    total = fixed + sum(by_term) + _residual_variance(state, "r2()")
    shares = posterior.estimates(np.column_stack([fixed, explained]) / total[:, None], level)
    return estimate_table(shares, pd.Index(["marginal", "conditional"], name="r2"), median=median)


def _is_residual(state: FitState, term: int) -> bool:
    """Past the Gaussian, an independent effect for each row is overdispersion."""
    factor = state.posterior.terms[term].factor
    one_each = (
        state.outcome.unit_rows[factor].max() == 1 and factor not in state.posterior.parameters.relations
    )
    return term in state.recipe.residual_terms or (bool(one_each) and not state.family.has_unit)


def _row_counts(state: FitState, design: Design) -> Floats:
    """A binomial row counts once for each trial."""
    counts = row_sizes(design, state.family)
    return 1.0 * (counts > 0) if state.family.size is Size.PRECISION else counts


def _term_variances(state: FitState, what: str) -> list[Floats]:
    """Each term's draws of the variance that it gives a row, on average."""
    return [own @ _mean_features(state, term, what) for term, own in enumerate(state.posterior.variances())]


def _mean_features(state: FitState, term: int, what: str) -> Floats:
    """The rows' average `Covariance.features`."""
    place, rows = state.posterior.terms[term], state.outcome.unit_rows[state.posterior.terms[term].factor]
    sizes = state.posterior.parameters.unit_variances(place.factor, np.arange(len(rows)))
    columns, structure = state.recipe.terms[term].columns, state.recipe.terms[term].structure
    if columns == ["(Intercept)"] or (structure.serial and structure.homogeneous):
        return place.covariance.features(place.to_user[:1])[0] * np.average(sizes, weights=rows)
    design = state.require_design(f"{what} with random slopes")
    own, counts = design.terms[term], _row_counts(state, design)
    each = (
        (counts * sizes[own.codes])[at] @ place.covariance.features(own.Z[at] @ place.to_user)
        for at in slices(len(counts), 2**22 // place.size**2)
    )
    return sum(each, np.zeros(1)) / counts.sum()


def _typical_mean(state: FitState, what: str) -> float:
    """The rows' average inverse link of eta. Their responses tell it, unless zeros were added or cut off."""
    family, posterior = state.family, state.posterior
    design = state.require_design(f"{what} of a {'count' if family.discrete else family.name} model")
    means, counts = design.y / np.where(design.trials > 0, design.trials, 1), _row_counts(state, design)
    if not family.plain_mean:
        effects = (
            np.sum(term.Z * posterior.effect_mean(at)[term.codes], axis=1)
            for at, term in enumerate(design.terms)
        )
        means = family.link.mean(design.X @ posterior.beta_mean + design.offset + sum(effects))
    return max(float(np.average(means, weights=counts)), np.finfo(float).tiny)


def _residual_variance(state: FitState, what: str) -> Floats:
    """With a dispformula, at its mean row."""

    def at(mean: float) -> Floats:
        return state.family.latent_variance(
            np.full(len(state.posterior.weights), mean), state.posterior.further
        )

    if not np.array_equal(variance := at(0.5), at(0.25)):
        variance = at(_typical_mean(state, what))
    if state.family.size is Size.PRECISION and state.recipe.weights_argument is not None:
        weights = state.require_design(f"{what} of a weighted model").weights
        return variance * np.mean(1 / weights[weights > 0])
    return variance
