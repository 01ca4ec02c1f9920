"""From the user's `Prior` to densities on whitened columns."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.errors import ArgumentError
from glmmvb.model.layout import DataSummary, Layout
from glmmvb.model.options import Prior
from glmmvb.model.priors import BetaPrior, CovariancePrior, DispersionPrior, HuangWand, InverseWishart

_DEFAULT = Prior()


def _check_names(argument: str, value: Any, known: Sequence[str], what: str) -> None:
    for name in value if isinstance(value, Mapping) else ():
        if name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The model has {', '.join(map(repr, known))}."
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


def _covariance_matrix(argument: str, value: Any, size: int) -> Floats:
    """A scalar or a vector is the diagonal."""
    matrix = np.asarray(value, dtype=float)
    if matrix.shape not in ((), (size,), (size, size)):
        shapes = f"a number, {size} numbers or a {size} x {size} matrix"
        raise ArgumentError(f"The prior's {argument} must be {shapes}.")
    matrix = matrix if matrix.ndim == 2 else np.eye(size) * matrix
    sd = np.sqrt(np.abs(np.diag(matrix)))
    scaled = matrix / np.where(sd > 0, sd, 1) / np.where(sd > 0, sd, 1)[:, None]
    if not (np.allclose(scaled, scaled.T) and (np.linalg.eigvalsh(scaled) > 0).all()):
        raise ArgumentError(f"The prior's {argument} must be symmetric and positive definite.")
    return matrix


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
        np.linalg.cholesky(_covariance_matrix("beta_variance", variance, len(names))), to_user
    )


def beta_prior(prior: Prior, layout: Layout, census: DataSummary, names: Sequence[str]) -> BetaPrior:
    to_user, given = layout.fixed.to_user, _by_name("beta_mean", prior.beta_mean, names)
    mean = np.zeros(layout.p)
    if layout.family.quadratic and prior.autoscale:
        mean = census.response.mean[1] * (layout.fixed.centre @ to_user) / census.response_sd**2
    if isinstance(given, Mapping):
        _check_names("beta_mean", given, names, "coefficient")
        mean = np.linalg.solve(
            to_user, [given.get(name, default) for name, default in zip(names, to_user @ mean)]
        )
    elif np.shape(given) not in ((), (layout.p,)):
        raise ArgumentError(f"The prior's beta_mean must be a number, a dict or {layout.p} numbers.")
    elif np.ndim(given) or given != 0:
        mean = np.linalg.solve(to_user, np.zeros(layout.p) + np.asarray(given, dtype=float))
    return BetaPrior(mean, _beta_root(prior, to_user, names))


@dataclass(frozen=True)
class TermPrior:
    density: CovariancePrior
    guess: Floats
    """Kass and Natarajan's R, whitened, which also starts the fit."""
    capped: bool


def _own_part(scale: Any, layout: Layout, term: int, columns: Sequence[str]) -> Floats:
    """A scale by name, or one for all of a factor's effects, cut down to one of its terms."""
    named = _by_name("scale", scale, columns)
    if isinstance(named, Mapping):
        if not set(columns) <= set(named):
            raise ArgumentError(f"The prior's scale must name {', '.join(columns)}.")
        return np.array([named[name] for name in columns], dtype=float)
    place, array = layout.terms[term], np.asarray(named, dtype=float)
    whole = named is scale and array.ndim and set(array.shape) == {layout.widths[place.factor]}
    return array[(place.columns,) * array.ndim] if whole else array


def term_prior(
    prior: Prior,
    layout: Layout,
    census: DataSummary,
    groups: Sequence[str],
    term: int,
    columns: Sequence[str],
    information: Floats,
) -> TermPrior:
    """`information` is Z'FZ over all rows, under the pooled GLM."""
    place, group = layout.terms[term], groups[layout.terms[term].factor]
    chosen = {}
    for name in ("inflation", "df", "scale"):
        value = getattr(prior, name)
        _check_names(name, value, groups, "grouping factor")
        chosen[name] = value.get(group, getattr(_DEFAULT, name)) if isinstance(value, Mapping) else value
    r, df, scale = place.size, chosen["df"], chosen["scale"]

    values, vectors = np.linalg.eigh(information / layout.units[place.factor])
    cap = 1.0 if prior.autoscale and not layout.family.quadratic else np.inf
    # A redundant column of Z has no information at all. It borrows the others' scale.
    variances = 1 / np.where(values > 1e-11 * values[-1], values, values[-1] or 1.0)
    guess = chosen["inflation"] * (vectors * np.minimum(variances, cap)) @ vectors.T
    if prior.covariance == "huang-wand":
        default = 2.5 * census.response_sd / census.random[term].root_mean_square
        scales = default if scale is None else _own_part(scale, layout, term, columns)
        if scales.shape not in ((), (r,)):
            raise ArgumentError(f"The Huang-Wand scale for {group} must be a number or {r} numbers.")
        return TermPrior(HuangWand(df or 2.0, scales * np.ones(r), place.to_user), guess, False)
    if df is not None and df <= r - 1:
        raise ArgumentError(f"The prior's df for {group} must be above {r - 1}, as the term has {r} effects.")
    if scale is None:
        return TermPrior(InverseWishart(df or r, r * guess), guess, bool(variances.max() > cap))
    to_white = np.linalg.inv(place.to_user)
    matrix = _covariance_matrix(f"scale for {group}", _own_part(scale, layout, term, columns), r)
    return TermPrior(InverseWishart(df or r, to_white @ matrix @ to_white.T), guess, False)


def dispersion_prior(prior: Prior, layout: Layout, census: DataSummary) -> DispersionPrior | None:
    if layout.family.dispersion is not None:
        return DispersionPrior(prior.dispersion_scale or census.response_sd, layout.family.dispersion_power)
    if prior.dispersion_scale is not None:
        raise ArgumentError(
            f"The prior sets dispersion_scale, but the {layout.family.name} family has no dispersion."
        )
    return None
