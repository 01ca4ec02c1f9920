"""The links between a mean and its linear predictor eta."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special


@dataclass(frozen=True)
class Link:
    name: str
    eta: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    """d mean / d eta, at a mean."""
    ratio: str | None = None
    """What the exponential of a coefficient is, if it has a meaning."""
    ratio_contrasts: bool = False
    """Whether two means are compared by that ratio, as R's emmeans does, or by their difference."""
    linear: bool = False
    """Whether the mean is eta."""
    multiplicative: bool = False
    """Whether the mean is exp(eta), so that normal effects multiply it by exp(variance / 2)."""
    exponential: bool = False
    """Whether a likelihood's curvature can grow like exp(eta), so that a Newton step may overshoot far."""
    symmetric: bool = False
    """Whether it treats successes and failures alike."""


IDENTITY = Link("identity", lambda mean: mean, lambda eta: eta, np.ones_like, linear=True)
LOG = Link(
    "log",
    np.log,
    lambda eta: np.exp(np.minimum(eta, 700.0)),
    lambda mean: mean,
    ratio="rate ratio",
    ratio_contrasts=True,
    multiplicative=True,
    exponential=True,
)
LOG_MEDIAN = replace(LOG, name="identity", ratio="ratio", exponential=False)
"""The identity for log y, which makes its inverse the median of y."""
LOGIT = Link(
    "logit",
    lambda mean: np.log(mean / (1 - mean)),
    lambda eta: special().expit(eta),
    lambda mean: mean * (1 - mean),
    ratio="odds ratio",
    ratio_contrasts=True,
    symmetric=True,
)
PROBIT = Link(
    "probit",
    lambda mean: special().ndtri(mean),
    lambda eta: special().ndtr(eta),
    lambda mean: np.exp(-(special().ndtri(mean) ** 2) / 2) / np.sqrt(2 * np.pi),
    symmetric=True,
)
CLOGLOG = Link(
    "cloglog",
    lambda mean: np.log(-np.log1p(-mean)),
    lambda eta: -np.expm1(-LOG.mean(eta)),
    lambda mean: special().entr(1 - mean),
    ratio="hazard ratio",
    exponential=True,
)
