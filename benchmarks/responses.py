"""Simulated responses, written apart from glmmvb's own families so that a slip there cannot hide."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from glmmvb._arrays import Floats

CLASSICAL = {
    "gaussian": ("gaussian", "identity"),
    "poisson": ("poisson", "log"),
    "negative_binomial": ("negative_binomial", "log"),
    "logit": ("binomial", "logit"),
    "probit": ("binomial", "probit"),
    "cloglog": ("binomial", "cloglog"),
}
"""The kinds that lme4 fits too."""
FAMILIES = {
    **CLASSICAL,
    **{name: (name, "identity") for name in ("lognormal", "student_t")},
    **{name: (name, "logit") for name in ("beta", "beta_binomial")},
    **{name: (name, "log") for name in ("gamma", "negative_binomial_1")},
    **{name: (name, "log") for name in ("truncated_poisson", "truncated_negative_binomial")},
    **{f"ordinal_{link}": ("ordinal", link) for link in ("logit", "probit", "cloglog")},
}
"""Each kind of response, with the `family` and `link` that fit it."""
DISPERSIONS = {
    **dict.fromkeys(("gaussian", "lognormal", "student_t"), "sigma"),
    **dict.fromkeys(("negative_binomial", "truncated_negative_binomial"), "theta"),
    **dict.fromkeys(("beta", "beta_binomial"), "phi"),
    "gamma": "shape",
    "negative_binomial_1": "alpha",
}
"""The name of each kind's dispersion, if it has one."""

_CHANCES = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(np.minimum(eta, 10))),
}
_LARGEST_RATE = 1e18  # NumPy draws no Poisson count much above this


def _truncated(rng: np.random.Generator, rate: Floats, theta: Any) -> Any:
    """By drawing again where a zero is unlikely, and by the inverse distribution function elsewhere."""
    law = stats.poisson(rate) if theta is None else stats.nbinom(theta, theta / (theta + rate))
    y = draw_response(rng, "poisson" if theta is None else "negative_binomial", np.log(rate), 1, theta)
    share = np.where(y == 0, rng.random(len(rate)) * law.sf(0), 1.0)
    return np.where(y == 0, np.maximum(np.nan_to_num(law.isf(share), posinf=1.0), 1), y).astype(np.int64)


def draw_response(
    rng: np.random.Generator,
    kind: str,
    eta: Floats,
    trials: Any,
    dispersion: Any,
    *,
    nu: float = 4.0,
    thresholds: Sequence[float] = (-1.5, -0.3, 0.5, 1.8),
    zero: Any = None,
) -> Any:
    """Only the binomial kinds use `trials`. `zero` is the chance of an extra zero, if there are any."""
    if zero is not None:
        y = draw_response(rng, kind, eta, trials, dispersion, nu=nu)
        return y * (rng.random(len(y)) >= zero)
    if kind in ("gaussian", "lognormal"):
        y = rng.normal(eta, dispersion)
        return y if kind == "gaussian" else np.exp(y)
    if kind == "student_t":
        return eta + dispersion * rng.standard_t(nu, len(eta))
    if kind in _CHANCES:
        return rng.binomial(trials, _CHANCES[kind](eta))
    if kind.startswith("ordinal"):
        below = _CHANCES[FAMILIES[kind][1]](np.subtract.outer(thresholds, np.asarray(eta)))
        return 1 + np.sum(below < rng.random(len(eta)), axis=0)
    if kind.startswith("beta"):
        share = rng.beta(special.expit(eta) * dispersion, special.expit(-eta) * dispersion)
        return np.clip(share, 1e-300, 1 - 1e-16) if kind == "beta" else rng.binomial(trials, share)
    rate = np.exp(eta)
    if kind.startswith("truncated"):
        return _truncated(rng, np.asarray(rate), None if kind == "truncated_poisson" else dispersion)
    if kind == "negative_binomial_1":
        rate = rng.gamma(rate / dispersion, dispersion)
    elif kind != "poisson":
        rate = rng.gamma(dispersion, rate / dispersion)
    return np.maximum(rate, 1e-300) if kind == "gamma" else rng.poisson(np.minimum(rate, _LARGEST_RATE))


def draw_relationships(rng: np.random.Generator, units: int, founders: int) -> np.ndarray:
    """A pedigree's additive relationships, by the tabular method. Two recent units are each one's parents."""
    A = np.eye(units)
    for child in range(founders, units):
        sire, dam = rng.choice(np.arange(max(child - 3 * founders, 0), child), 2, replace=False)
        A[child, :child] = A[:child, child] = (A[sire, :child] + A[dam, :child]) / 2
        A[child, child] = 1 + A[sire, dam] / 2
    return A
