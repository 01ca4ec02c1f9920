"""The public fitting functions: formula and data in, `Fit` out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from glmmvb.call import Call
from glmmvb.fit import Fit
from glmmvb.fitting import fit_state
from glmmvb.formula.design.arrays import Design
from glmmvb.model.options import Control, Prior
from glmmvb.opening import InMemory
from glmmvb.policy import Plan


def glmer_vb(
    formula: str,
    data: Any,
    family: str,
    *,
    link: str | None = None,
    offset: Any = None,
    weights: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    prior: Prior | None = None,
    method: str = "auto",
    control: Control | None = None,
) -> Fit:
    """Fit a Bayesian generalized linear mixed model.

    Parameters
    ----------
    formula
        An lme4 formula, such as "y ~ x + (1 + x | id)". With no random term the fit is a Bayesian GLM.
    data
        A pandas, Polars or Arrow table, a dict of columns, the path of a file or folder, or a Dask frame.
    family
        "poisson", "binomial" (or "bernoulli"), "negative_binomial" or "gaussian".
    link
        By default the family's usual one. The binomial also takes "probit" and "cloglog".
    offset, weights
        A column's name or an array, as in lme4. An `offset(...)` in the formula adds to `offset`.
    contrasts
        By factor: "treatment" (the default), "sum", "helmert", "poly", a matrix, or a contrast object
        of formulaic's or patsy's.
    prior, control
        A `Prior` and a `Control`.
    method
        "auto" takes the fastest route to the variational fit and refines it, by Markov chains where
        nothing quicker serves. "mcmc" always runs the chains. "ncvmp" and "sncvmp" are Tan and Nott's
        Algorithms 1 and 2.
    """
    arguments = {"family": family, "link": link, "offset": offset, "weights": weights, "contrasts": contrasts}
    return Fit(fit_state(formula, data, {**arguments, "prior": prior, "method": method, "control": control}))


def lmer_vb(
    formula: str,
    data: Any,
    *,
    offset: Any = None,
    weights: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    prior: Prior | None = None,
    method: str = "auto",
    control: Control | None = None,
) -> Fit:
    """Fit a Bayesian linear mixed model: `glmer_vb` with family="gaussian"."""
    arguments = {"offset": offset, "weights": weights, "contrasts": contrasts}
    return glmer_vb(formula, data, "gaussian", prior=prior, method=method, control=control, **arguments)


def build_design(
    formula: str,
    data: Any,
    family: str,
    *,
    link: str | None = None,
    offset: Any = None,
    weights: Any = None,
    contrasts: Mapping[str, Any] | None = None,
) -> Design:
    """The arrays of a model, without fitting it, like lme4's `glFormula`. The arguments are `glmer_vb`'s."""
    arguments = {"family": family, "link": link, "offset": offset, "weights": weights, "contrasts": contrasts}
    return InMemory.of(data, Call.of(formula, {**arguments, "control": Control(threads=1)}, Plan())).design
