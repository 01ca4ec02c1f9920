"""From the user's `Prior` to densities on whitened columns."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.covariances.priors import HALF_T_SCALE, PriorChoice, positive_definite
from glmmvb.errors import ArgumentError
from glmmvb.families.further import DISP
from glmmvb.model.layout import DataSummary, Layout
from glmmvb.model.model import BetaPrior
from glmmvb.model.options import Prior

_DEFAULT = Prior()
BY_GROUP = ("inflation", "df", "scale")
"""The fields of a `Prior` that may be a dict by grouping factor."""


def _check_names(argument: str, value: Any, known: Sequence[str], what: str) -> None:
    for name in value if isinstance(value, Mapping) else ():
        if name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            hint = (
                f"Did you mean {close[0]!r}?"
                if close
                else f"The model has {', '.join(map(repr, known)) or 'none'}."
            )
            raise ArgumentError(f"The prior's {argument} names {name!r}, which is not a {what}. {hint}")


def _by_name(argument: str, value: Any, names: Sequence[str]) -> Any:
    """`value`, with a labelled vector as a dict and a labelled matrix in the order of `names`."""
    if not hasattr(value, "index") or not hasattr(value, "to_dict"):
        return value
    if np.ndim(value) == 1:
        return value.to_dict()
    if not set(names) <= set(value.columns) & set(value.index):
        raise ArgumentError(f"The rows and columns of the prior's {argument} must be {', '.join(names)}.")
    return value.loc[list(names), list(names)]


def _beta_root(prior: Prior, to_user: Floats, names: Sequence[str]) -> Floats:
    variance = _by_name("beta_variance", prior.beta_variance, names)
    if isinstance(variance, Mapping):
        _check_names("beta_variance", variance, names, "coefficient")
        named = np.isin(names, list(variance))
        # The others keep the marginal distribution that they have under the default.
        rest = np.linalg.qr(to_user[~named].T)[0].T if prior.autoscale else to_user[~named]
        sds = np.sqrt([float(variance[name]) for name in names if name in variance])
        return np.vstack([to_user[named] / sds[:, None], rest / np.sqrt(_DEFAULT.beta_variance)])
    if np.ndim(variance) == 0:
        return (np.eye(len(names)) if prior.autoscale else to_user) / np.sqrt(variance)
    return np.linalg.solve(
        np.linalg.cholesky(positive_definite("beta_variance", variance, len(names))), to_user
    )


def _beta_mean(prior: Prior, to_user: Floats, mean: Floats, names: Sequence[str]) -> Floats:
    """`mean` is the default."""
    given = _by_name("beta_mean", prior.beta_mean, names)
    if isinstance(given, Mapping):
        _check_names("beta_mean", given, names, "coefficient")
        mean = np.linalg.solve(
            to_user, [given.get(name, default) for name, default in zip(names, to_user @ mean)]
        )
    elif np.shape(given) not in ((), mean.shape):
        raise ArgumentError(f"The prior's beta_mean must be a number, a dict or {len(mean)} numbers.")
    elif np.ndim(given) or given != 0:
        mean = np.linalg.solve(to_user, np.zeros(len(mean)) + np.asarray(given, dtype=float))
    return mean


def beta_prior(prior: Prior, layout: Layout, summary: DataSummary, names: Sequence[str]) -> BetaPrior:
    """An intercept that stands for thresholds keeps the default, which is as good as flat."""
    own, mean = slice(layout.parameters.hidden, None), np.zeros(layout.p)
    to_user, root = layout.fixed.to_user[own, own], np.eye(layout.p) / np.sqrt(_DEFAULT.beta_variance)
    if layout.family.has_unit and prior.autoscale:
        mean = summary.response.mean[1] * (layout.fixed.centre @ to_user) / summary.response_sd**2
    mean[own] = _beta_mean(prior, to_user, mean[own], names[own])
    root[own, own] = _beta_root(prior, to_user, names[own])
    return BetaPrior(mean, root)


def _own_part(scale: Any, layout: Layout, term: int, columns: Sequence[str]) -> Floats:
    """A scale by name, or one for all of a factor's effects, cut down to one of its terms."""
    named = _by_name("scale", scale, columns)
    if isinstance(named, Mapping):
        if not set(columns) <= set(named):
            raise ArgumentError(f"The prior's scale must name {', '.join(columns)}.")
        return np.array([named[name] for name in columns], dtype=float)
    place, array = layout.terms[term], np.asarray(named, dtype=float)
    whole = named is scale and array.ndim and set(array.shape) == {layout.parameters.width(place.factor)}
    return array[(place.columns,) * array.ndim] if whole else array


def check_groups(prior: Prior, groups: Sequence[str]) -> None:
    for name in BY_GROUP:
        _check_names(name, getattr(prior, name), groups, "grouping factor")


def term_choice(
    prior: Prior,
    layout: Layout,
    summary: DataSummary,
    term: int,
    group: str,
    columns: Sequence[str],
    information: Floats,
) -> PriorChoice:
    """`information` is Z'FZ over all rows, under the pooled GLM."""
    inflation, df, scale = (
        value.get(group, getattr(_DEFAULT, name))
        if isinstance(value := getattr(prior, name), Mapping)
        else value
        for name in BY_GROUP
    )
    place = layout.terms[term]
    relation = layout.parameters.relations.get(place.factor)
    size = 1.0 if relation is None else relation.mean_variance
    values, vectors = np.linalg.eigh(information / layout.units[place.factor])
    cap = 1.0 if prior.autoscale and not layout.family.has_unit else np.inf
    # A redundant column of Z has no information at all. It borrows the others' scale.
    variances = 1 / np.where(values > 1e-11 * values[-1], values, values[-1] or 1.0)
    guess = inflation / size * (vectors * np.minimum(variances, cap)) @ vectors.T
    own = None if scale is None else _own_part(scale, layout, term, columns)
    sd_scales = HALF_T_SCALE * summary.response_sd / summary.random[term].root_mean_square
    kind = str(prior.covariance) if place.covariance.conjugate else "half-t"
    capped = kind == "kass-natarajan" and scale is None and bool(variances.max() > cap)
    return PriorChoice(kind, group, df, own, guess, capped, sd_scales, summary.response_sd)


def further_scale(prior: Prior, layout: Layout, summary: DataSummary) -> float:
    if prior.dispersion_scale is not None and DISP not in (each.part for each in layout.family.further):
        raise ArgumentError(
            f"The prior sets dispersion_scale, but the {layout.family.name} family has no dispersion."
        )
    return prior.dispersion_scale or summary.residual_unit
