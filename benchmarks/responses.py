"""Simulated responses, written apart from glmmvb's own families so that a slip there cannot hide."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from glmmvb._arrays import Floats

FAMILIES = {
    "gaussian": ("gaussian", "identity"),
    "poisson": ("poisson", "log"),
    "negative_binomial": ("negative_binomial", "log"),
    "logit": ("binomial", "logit"),
    "probit": ("binomial", "probit"),
    "cloglog": ("binomial", "cloglog"),
}
"""Each kind of response, with the `family` and `link` that fit it."""

_CHANCES = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(np.minimum(eta, 10))),
}
_LARGEST_RATE = 1e18  # NumPy draws no Poisson count much above this


def draw_response(rng: np.random.Generator, kind: str, eta: Floats, trials: Any, dispersion: Any) -> Any:
    """`dispersion` is sigma or theta. Only the binomial kinds use `trials`."""
    if kind == "gaussian":
        return rng.normal(eta, dispersion)
    if kind in _CHANCES:
        return rng.binomial(trials, _CHANCES[kind](eta))
    rate = np.exp(eta)
    if kind == "negative_binomial":
        rate = rng.gamma(dispersion, rate / dispersion)
    return rng.poisson(np.minimum(rate, _LARGEST_RATE))
