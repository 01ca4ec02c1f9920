"""The public functions: those that make a `Fit`, and those that take one."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from glmmvb.call import Call
from glmmvb.errors import ArgumentError
from glmmvb.fit import Fit
from glmmvb.fitting import fit_state, restore_checks
from glmmvb.formula.design.arrays import Design
from glmmvb.habits import explained
from glmmvb.model.options import Control, Prior
from glmmvb.opening import InMemory
from glmmvb.policy import Plan
from glmmvb.results.reports import summary as summaries
from glmmvb.results.state import FitState
from glmmvb.results.units import comparison

if TYPE_CHECKING:
    from glmmvb.interface.pooled import PooledFit


@explained
def glmer_vb(
    formula: str,
    data: Any,
    family: str,
    *,
    link: str | None = None,
    ziformula: str | None = None,
    dispformula: str | None = None,
    offset: Any = None,
    weights: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    covariances: Mapping[str, pd.DataFrame] | None = None,
    prior: Prior | None = None,
    method: str = "auto",
    control: Control | None = None,
) -> Fit:
    """Fit a Bayesian generalized linear mixed model.

    Parameters
    ----------
    formula
        An lme4 formula, such as "y ~ x + (1 + x | id)", whose terms may be us(), diag(), cs() or ar1().
        With no random term the fit is a Bayesian GLM.
    data
        A pandas, Polars or Arrow table, a dict of columns, the path of a file or folder, or a Dask frame.
    family
        For measurements "gaussian", "student_t", "gamma" or "lognormal". For counts "poisson",
        "negative_binomial", "negative_binomial_1", "truncated_poisson" or "truncated_negative_binomial".
        For proportions "binomial" (or "bernoulli"), "beta_binomial" or "beta". For ordered categories
        "ordinal". R's spellings serve too, such as "nbinom2" and 'binomial(link="probit")'.
    link
        By default the family's usual one. The binomial and the ordinal also take "probit" and "cloglog".
    ziformula
        Such as "~ 1" or "~ x", for the logit of an extra zero. With a truncated count, or a gamma, lognormal
        or beta response, it is that of any zero: a hurdle.
    dispformula
        The same for the log of the family's dispersion. Both take fixed effects and offsets. For a Gaussian
        response, "~ 0 + offset(log(se))" gives known standard errors, and "~ 0" makes a term such as
        us(0 + visit | id) the residual.
    offset, weights
        A column's name or an array, as in lme4. An `offset(...)` in the formula adds to `offset`.
    contrasts
        By factor: "treatment" (the default), "sum", "helmert", "poly", a matrix, or a contrast object
        of formulaic's or patsy's.
    covariances
        By grouping factor, a known covariance between its units, as from a pedigree or a phylogeny: a square
        DataFrame, labelled by unit on both sides.
    prior, control
        A `Prior` and a `Control`.
    method
        "auto" takes the fastest route to the variational fit and refines it, by Markov chains where
        nothing quicker serves. "mcmc" always runs the chains. "ncvmp" and "sncvmp" are Tan and Nott's
        Algorithms 1 and 2.
    """
    arguments = {"family": family, "link": link, "offset": offset, "weights": weights, "contrasts": contrasts}
    arguments |= {"ziformula": ziformula, "dispformula": dispformula, "covariances": covariances}
    return Fit(fit_state(formula, data, {**arguments, "prior": prior, "method": method, "control": control}))


@explained
def lmer_vb(
    formula: str,
    data: Any,
    *,
    dispformula: str | None = None,
    offset: Any = None,
    weights: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    covariances: Mapping[str, pd.DataFrame] | None = None,
    prior: Prior | None = None,
    method: str = "auto",
    control: Control | None = None,
) -> Fit:
    """Fit a Bayesian linear mixed model: `glmer_vb` with family="gaussian"."""
    arguments = {"dispformula": dispformula, "offset": offset, "weights": weights, "contrasts": contrasts}
    return glmer_vb(
        formula,
        data,
        "gaussian",
        prior=prior,
        method=method,
        control=control,
        covariances=covariances,
        **arguments,
    )


@explained
def build_design(
    formula: str,
    data: Any,
    family: str,
    *,
    link: str | None = None,
    ziformula: str | None = None,
    dispformula: str | None = None,
    offset: Any = None,
    weights: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    covariances: Mapping[str, pd.DataFrame] | None = None,
) -> Design:
    """The arrays of a model, without fitting it, like lme4's `glFormula`. The arguments are `glmer_vb`'s.

    An ordinal model has thresholds in place of an intercept.
    """
    arguments = {"family": family, "link": link, "offset": offset, "weights": weights, "contrasts": contrasts}
    arguments |= {"ziformula": ziformula, "dispformula": dispformula, "covariances": covariances}
    call = Call.of(formula, {**arguments, "control": Control(threads=1)}, Plan())
    design = InMemory.of(data, call).design
    return (
        replace(design, X=design.X[:, 1:], fixed_names=design.fixed_names[1:])
        if call.family.ordered
        else design
    )


def _state_of(fit: Any, call: str) -> FitState:
    if not isinstance(fit, Fit):
        several = "table" if call == "table()" else "compare"
        hint = f" For several, write {several}(*fits)." if isinstance(fit, list | tuple) else ""
        raise ArgumentError(f"{call} takes what glmer_vb returns, not a {type(fit).__name__}.{hint}")
    return fit._state


@explained
def summary(
    fit: Fit, *, level: float = 0.95, exponentiate: bool = False, alternative: str = "two-sided"
) -> None:
    """Print `fit.summary(...)`, as at R's prompt."""
    state = _state_of(fit, "summary()")
    print(summaries.summary(state, level=level, exponentiate=exponentiate, alternative=alternative))


@explained
def compare(*fits: Fit, names: Sequence[str] | None = None, group: str | None = None) -> pd.DataFrame:
    """A row for each fit to the same responses: `elpd, elpd_diff, se_diff, lower_bound, log_evidence`.

    `elpd` is the log predictive density of each unit of `group` given the others, and the best comes first.
    It does the ranking because evidence under a vague prior punishes every added term. `names` label the
    rows, in place of the formulas and whatever else tells the fits apart. The families may differ.

    `group` may be a factor of any of the fits. By default it is the coarsest that the fits with random terms
    share, or else the first one's coarsest. If none has a random term, single rows are left out.
    """
    return comparison.compare([_state_of(fit, "compare()") for fit in fits], names=names, group=group)


@explained
def table(
    *fits: Fit | PooledFit,
    names: Sequence[str] | None = None,
    exponentiate: bool = False,
    level: float = 0.95,
) -> summaries.Summary:
    """The fits' estimates and intervals side by side, to print or to turn into Markdown, HTML or LaTeX.

    `names` head the columns. `exponentiate` shows the coefficients as ratios, by their posterior medians.
    """
    from glmmvb.interface.pooled import PooledFit
    from glmmvb.results.reports.side_by_side import side_by_side

    if not fits:
        raise ArgumentError("table() needs at least one fit.")
    states = [fit._state if isinstance(fit, PooledFit) else _state_of(fit, "table()") for fit in fits]
    return side_by_side(states, names, level=level, exponentiate=exponentiate)


@explained
def pool(fits: Iterable[Fit]) -> PooledFit:
    """One posterior from fits of a model to imputed copies of the data, with the variance of Rubin's rules.

    It has a fit's estimates, tests, marginal means and averages, and goes in `table`.
    """
    from glmmvb.interface.pooled import PooledFit

    if not pd.api.types.is_list_like(fits):
        raise ArgumentError("pool() takes a list of fits, one to each imputed copy of the data.")
    return PooledFit(
        [_state_of(fit, "pool()") for fit in (fits.values() if isinstance(fits, Mapping) else fits)]
    )


@explained
def load(path: str | os.PathLike[str]) -> Fit:
    """Read a file that `Fit.save` wrote. Nothing in the file is run as code."""
    from glmmvb.results.storage import files

    return Fit(files.load(path, restore_checks))
