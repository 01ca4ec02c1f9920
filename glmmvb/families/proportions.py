"""Proportions that vary by a beta distribution, seen directly or through trials."""

from __future__ import annotations

from types import MappingProxyType
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.families.base import ADD_ZEROS, VARY_DISPERSION, Family, Further, Size, Support
from glmmvb.families.binomial import Logit
from glmmvb.families.counts import COUNTS
from glmmvb.families.further import Dispersion
from glmmvb.families.links import LOGIT
from glmmvb.families.log_gamma import LOG_ROOT_TAU, log_rising, stirling_error
from glmmvb.kernels.rowwise import Lanes, exp, log, log1p, softplus, where

_LONGEST_SUM = 100
"""A beta-binomial's tail with more terms is as exact by quadrature."""
_SCORES = np.linspace(-6.5, 6.5, 21)


def _shapes(mean: Floats, further: Further) -> tuple[Floats, Floats]:
    return np.maximum(mean * further["phi"], 1e-300), np.maximum((1 - mean) * further["phi"], 1e-300)


class Beta(Family):
    """Beta(mean phi, (1 - mean) phi)."""

    name = "beta"
    link = LOGIT
    support = Support(
        lambda y: (y <= 0) | (y >= 1),
        "must lie strictly between 0 and 1. Divide a percentage by 100, and for successes out of trials "
        'use cbind(successes, failures) with family="beta_binomial". Values of exactly 1 can be moved in, '
        "as by (y (n - 1) + 0.5) / n for n rows",
        for_zero='If the zeros are real, add ziformula="~ 1" for a hurdle',
    )
    further = (Dispersion("phi", power=-0.5, curvature_power=1.0),)
    advice = MappingProxyType(dict.fromkeys(("dispersion", "kurtosis"), f"try {VARY_DISPERSION}"))
    effort = 5.0

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        y, value = where(y > 0.0, y, 0.5), stirling_error(psi[0]) - 0.5 * psi[0]
        for log_y, log_mean in ((log(y), -softplus(-eta)), (log1p(-y), -softplus(eta))):
            log_shape = log_mean + psi[0]
            value = value + (
                exp(log_shape) * (log_y - log_mean) + 0.5 * log_shape - stirling_error(log_shape)
            )
        return value

    def sharpness(self, psi: Any) -> Lanes:
        return 1.5

    def constants(self, y: Floats, size: Floats) -> Floats:
        return -size * (np.log(y) + np.log1p(-y) + LOG_ROOT_TAU)

    def pooled(self) -> Family:
        return Logit()

    def pooled_rows(self, y: Floats, size: Floats) -> tuple[Floats, Floats]:
        return size * y, size

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return mean * (1 - mean) / (1 + further["phi"])

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        return np.clip(rng.beta(*_shapes(mean, further)), np.finfo(float).tiny, 1 - np.finfo(float).epsneg)

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return special().betainc(*_shapes(mean, further), np.clip(y, 0, 1))

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return np.add(*(special().zeta(2, shape) for shape in _shapes(mean, further)))


def _summed_tail(y: Floats, n: Floats, a: Floats, b: Floats) -> Floats:
    """P(Y <= y), term by term."""
    order = np.argsort(-y)
    y, n, a, b = (each[order] for each in (y, n, a, b))
    log_terms, total = special().betaln(a, b + n) - special().betaln(a, b), np.zeros(len(y))
    for k, left in enumerate(np.searchsorted(-y, -np.arange(y.max(initial=-1) + 1), side="right")):
        total[order[:left]] += np.exp(log_terms[:left])
        n, a, b = n[:left], a[:left], b[:left]
        log_terms = log_terms[:left] + np.log((n - k) / (k + 1)) + np.log(a + k) - np.log(b + (n - k - 1))
    return total


def _integrated_tail(y: Floats, n: Floats, a: Floats, b: Floats) -> Floats:
    """The same, as the chance that p lies below a Beta(y + 1, n - y). The narrower of the two gets nodes."""
    own = 1 / a + 1 / b < 1 / (y + 1) + 1 / (n - y)
    c, d, e, f = np.where(own, [a, b, y + 1, n - y], [y + 1, n - y, a, b])[:, :, None]
    logits = np.log(c / d) + np.sqrt(1 / c + 1 / d) * _SCORES
    weights = special().softmax(c * logits - (c + d) * np.logaddexp(0, logits), axis=1)
    below = np.sum(weights * special().betainc(e, f, special().expit(logits)), axis=1)
    return np.where(own, 1 - below, below)


class BetaBinomial(Family):
    """A binomial whose probability is such a beta."""

    name = "beta_binomial"
    link = LOGIT
    support = COUNTS
    size = Size.TRIALS
    further = (Dispersion("phi", power=-0.5),)
    advice = MappingProxyType({"dispersion": f"try {VARY_DISPERSION}", "zeros": f"try {ADD_ZEROS}"})
    bounded_slope = True
    effort = 9.0

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        shapes = log_rising(psi[0] - softplus(-eta), y) + log_rising(psi[0] - softplus(eta), size - y)
        return shapes - log_rising(psi[0], size)

    def sharpness(self, psi: Any) -> Lanes:
        return 1.5

    def constants(self, y: Floats, size: Floats) -> Floats:
        return Logit().constants(y, size)

    def pooled(self) -> Family:
        return Logit()

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return size * mean * (1 - mean) * (size + further["phi"]) / (1 + further["phi"])

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        return Logit().sample(rng, rng.beta(*_shapes(mean, further)), size, {})

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        y, n, a, b = np.broadcast_arrays(np.floor(y), size, *_shapes(mean, further))
        # The upper tail of the successes is the lower tail of the failures.
        upper, inside, tail = y > n - y - 1, (y >= 0) & (y < n), np.zeros(y.shape)
        parts = np.where(upper, [n - y - 1, n, b, a], [y, n, a, b])
        for way, chosen in (
            (_summed_tail, parts[0] < _LONGEST_SUM),
            (_integrated_tail, parts[0] >= _LONGEST_SUM),
        ):
            tail[inside & chosen] = way(*parts[:, inside & chosen])
        return np.where(y < 0, 0.0, np.clip(np.where(upper, 1 - tail, tail), 0, 1))

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return Logit().latent_variance(mean, further) + Beta().latent_variance(mean, further)
