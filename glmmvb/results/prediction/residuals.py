"""Residuals about the fitted values."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.families.base import Family, Further
from glmmvb.model.options import check_choice
from glmmvb.results.arguments import check_whole
from glmmvb.results.prediction.predict import fitted
from glmmvb.results.prediction.rows import fitted_rows
from glmmvb.results.state import FitState

_KINDS = ("deviance", "pearson", "response", "working", "quantile")


def residuals(state: FitState, type: str | None = None, *, seed: int = 0) -> pd.Series:
    """As in lme4, the default is "response" if Gaussian, else "deviance"."""
    usual = "response" if state.family.quadratic else "deviance"
    kind, seed = check_choice("type", usual if type is None else type, _KINDS), check_whole(seed, "seed", 0)
    state.require_design("residuals()")
    means = fitted(state)
    return pd.Series(residual_values(state, means.to_numpy(), kind, seed), means.index, name="residual")


def residual_values(state: FitState, mean: Floats, kind: str, seed: int = 0) -> Floats:
    """A row with no weight has a scaled residual of 0, and no quantile."""
    y, family, further = state.require_design("residuals()").y, state.family, state.posterior.centre.further
    size = fitted_rows(state, "residuals()").rows.size
    used, size = size > 0, np.where(size > 0, size, 1)
    difference = (y / size if family.has_trials else y) - mean
    if kind == "response":
        return difference
    if kind == "quantile":
        return np.where(used, _quantile_residuals(family, y, mean, size, further, seed), np.nan)
    if kind == "working":
        return _divided(difference, family.link.slope(mean))
    if kind == "deviance":
        return used * np.sign(difference) * np.sqrt(np.maximum(family.deviance(y, mean, size, further), 0))
    # As in lme4, Pearson residuals are not divided by a residual SD.
    unit_variance = np.ones(1) if family.quadratic else family.variance(mean, np.ones(1), further)
    return used * _divided(difference * np.sqrt(size), np.sqrt(unit_variance))


def _divided(top: Floats, bottom: Floats) -> Floats:
    """A mean that has rounded to the edge of its range has no variance, and no residual either."""
    return top / np.maximum(bottom, np.finfo(float).tiny)


def _quantile_residuals(
    family: Family, y: Floats, mean: Floats, size: Floats, further: Further, seed: int
) -> Floats:
    """Dunn and Smyth's: a count's jump in the distribution function is filled at random."""
    if family.quadratic:
        return (y - mean) / np.sqrt(family.variance(mean, size, further))
    share = family.cdf(y, mean, size, further)
    if family.discrete:
        below = family.cdf(y - 1, mean, size, further)
        share = below + np.random.default_rng(seed).random(len(y)) * (share - below)
    edge = np.finfo(float).epsneg
    return special().ndtri(np.clip(share, edge, 1 - edge))
