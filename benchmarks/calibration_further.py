"""Draws from the priors of what a row depends on besides eta: dispersion, extra zeros and thresholds."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from benchmarks.responses import DISPERSIONS
from glmmvb._arrays import Floats

DISPERSION_MEAN = {"sigma": 1.0, "theta": 0.5, "shape": 1.0, "phi": 1.0, "alpha": 1.0}
"""Of the exponential prior on sigma, on the root of alpha, or on one over the root of the others."""
_POWERS = {"sigma": 1, "theta": -2, "shape": -2, "phi": -2, "alpha": 2}
ZERO_SD = 2.5
THRESHOLDS = ("1|2", "2|3", "3|4")
THRESHOLD_LIMIT = 6.0
"""A flat prior cannot be drawn from, so it is cut off where a sample would seldom show the end category."""


def _line(part: str, level: float, slope: float, x: Floats) -> tuple[dict[str, float], Floats]:
    """The coefficients and the rows' values, from the value at the mean row and the change per SD of x."""
    slope /= x.std()
    intercept = level - slope * x.mean()
    return {f"{part}_(Intercept)": intercept, f"{part}_x": slope}, intercept + slope * x


def draw_further(
    rng: Generator, kind: str, x: Floats, *, zeros: bool, varying: bool
) -> tuple[dict[str, float], dict[str, Any]]:
    """The true values, under the names of `Fit.posterior`, and as arguments of `draw_response`.

    If asked for, the chance of extra `zeros` and a `varying` dispersion each depend on x.
    """
    truth: dict[str, float] = {}
    arguments: dict[str, Any] = {"dispersion": None}
    if name := DISPERSIONS.get(kind):
        value = rng.exponential(DISPERSION_MEAN[name]) ** _POWERS[name]
        if varying:
            truth, logs = _line("disp", np.log(value), rng.normal(), x)
            arguments["dispersion"] = np.exp(logs)
        else:
            truth[name] = arguments["dispersion"] = value
    if kind == "student_t":
        truth["nu"] = arguments["nu"] = 1 + rng.gamma(2, 10)
    if kind.startswith("ordinal"):
        arguments["thresholds"] = np.sort(rng.uniform(-THRESHOLD_LIMIT, THRESHOLD_LIMIT, len(THRESHOLDS)))
        truth |= zip(THRESHOLDS, arguments["thresholds"])
    if zeros:
        coefficients, logits = _line("zi", rng.normal(0, ZERO_SD), rng.normal(0, ZERO_SD), x)
        truth |= coefficients
        arguments["zero"] = expit(logits)
    return truth, arguments


def is_faithful(kind: str, y: Any, cluster: Any) -> bool:
    """Whether a fit to `y` is of the model that drew it.

    A category that is never seen is dropped from a fit. One that a single cluster shows can leave its
    threshold's posterior beyond the limit, and improper without that cluster. A proportion next to 1 is
    lost to rounding.

    A choice that looks at the data alone leaves each true value's rank uniform.
    """
    if kind.startswith("ordinal"):
        return all(len(set(cluster[y == 1 + k])) > 1 for k in range(len(THRESHOLDS) + 1))
    return kind != "beta" or bool(np.max(y) < 1 - 1e-14 and np.min(y[y > 0], initial=1) > 1e-300)
