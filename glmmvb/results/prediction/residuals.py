"""Residuals about the fitted values."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.errors import ArgumentError
from glmmvb.families.base import Family, Further, Size
from glmmvb.model.options import check_choice
from glmmvb.results.arguments import check_whole
from glmmvb.results.prediction.predict import fitted
from glmmvb.results.prediction.predictor import mean_predictor
from glmmvb.results.prediction.rows import Rows, fitted_rows
from glmmvb.results.state import FitState

_KINDS = ("deviance", "pearson", "response", "working", "quantile")


def residuals(state: FitState, type: str | None = None, *, seed: int = 0) -> pd.Series:
    """As in lme4, the default is "response" under the identity, else "deviance"; failing that, "quantile"."""
    kind = None if type is None else check_choice("type", type, _KINDS)
    seed, found = check_whole(seed, "seed", 0), fitted_rows(state, "residuals()")
    return pd.Series(_values(state, found.rows, kind, seed)[:, 0], found.index, name="residual")


def _values(state: FitState, rows: Rows, kind: str | None, seed: int) -> Floats:
    """(rows, 1). A row with no weight has a scaled residual of 0, and no quantile."""
    family, posterior = state.family, state.posterior
    y, further = state.require_design("residuals()").y[:, None], posterior.centre.further_at(rows.further)
    used, size = rows.size[:, None] > 0, np.where(rows.size > 0, rows.size, 1)[:, None]
    observed = y / size if family.has_trials else y
    if family.plain_mean:
        mean = fitted(state).to_numpy()[:, None]
    else:
        mean = family.link.mean(mean_predictor(posterior, rows))[:, None]
    if kind is None and family.link.linear:
        kind = "response"
    if kind in (None, "deviance"):
        if (deviance := family.deviance(y, mean, size, further)) is not None:
            return used * np.sign(observed - mean) * np.sqrt(np.maximum(deviance, 0))
        if kind is not None:
            raise _refusal(kind, "its family has no saturated model in closed form to measure from")
    if kind in (None, "quantile"):
        rng = np.random.default_rng(seed)
        return np.where(used, quantile_residuals(family, y, mean, size, further, rng), np.nan)
    if kind == "working":
        if family.plain_mean:
            return _divided(observed - mean, family.link.slope(mean))
        if family.quadratic:
            return family.working(y) - family.link.eta(mean)
        raise _refusal(kind, "its mean response is not the inverse link of eta")
    difference = observed - (mean if family.plain_mean else fitted(state).to_numpy()[:, None])
    if kind == "response":
        return difference
    # As in lme4, a Gaussian response's are not divided by its one residual SD.
    if family.quadratic and family.link.linear:
        return used * difference * np.sqrt(size)
    if not np.isfinite(variance := family.variance(mean, size, further)).all():
        raise _refusal("pearson", "its tails are so heavy that the response has no variance")
    scale = {Size.TRIALS: size, Size.FREQUENCY: np.sqrt(size), Size.PRECISION: 1.0}[family.size]
    return used * _divided(difference * scale, np.sqrt(variance))


def _refusal(kind: str, reason: str) -> ArgumentError:
    return ArgumentError(f'This model has no {kind} residuals: {reason}. Use type="quantile".')


def _divided(top: Floats, bottom: Floats) -> Floats:
    """A mean that has rounded to the edge of its range has no variance, and no residual either."""
    return top / np.maximum(bottom, np.finfo(float).tiny)


def quantile_residuals(
    family: Family, y: Floats, mean: Floats, size: Floats, further: Further, rng: np.random.Generator
) -> Floats:
    """Dunn and Smyth's: a jump in the distribution function, as at a hurdle's 0, is filled at random."""
    if family.quadratic and family.link.linear:
        return (y - mean) / np.sqrt(family.variance(mean, size, further))
    share = family.cdf(y, mean, size, further)
    if family.discrete or family.support.zero_too:
        below = family.cdf(y - 1, mean, size, further) if family.discrete else share * (y > 0)
        share = below + rng.random(share.shape) * (share - below)
    edge = np.finfo(float).epsneg
    return special().ndtri(np.clip(share, edge, 1 - edge))
