"""Counts with no upper limit."""

from __future__ import annotations

from types import MappingProxyType
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.families.base import ADD_ZEROS, VARY_DISPERSION, Family, Further, Support, refit
from glmmvb.families.further import Dispersion
from glmmvb.families.links import LOG
from glmmvb.families.log_gamma import log_rising
from glmmvb.kernels.rowwise import Lanes, RowFunction, Terms, exp, log, softplus, through_softplus, where

COUNTS = Support(lambda y: y < 0, "cannot be negative", whole=True)
_CELLS = 1_000_000
"""The most draws times distinct counts that are held at once."""
_LARGEST_POISSON_RATE = 1e18


def _poisson(y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Terms:
    rate = size * exp(eta)
    return size * y * eta - rate, size * y - rate, rate


def _poisson_expected(y: Lanes, size: Lanes, mean: Lanes, variance: Lanes, psi: Any) -> Any:
    rate = size * exp(mean + 0.5 * variance)
    return (size * y * mean - rate, size * y - rate, rate), rate, rate


class Poisson(Family):
    name = "poisson"
    link = LOG
    row_function = RowFunction(_poisson, _poisson_expected)
    support = COUNTS
    advice = MappingProxyType(
        {
            "dispersion": f"try {refit(family='negative_binomial')}",
            "zeros": f"try {refit(family='negative_binomial')}, or {ADD_ZEROS}",
            "few zeros": f"try a hurdle, {refit(family='truncated_poisson', ziformula='~ 1')}",
        }
    )
    classical = canonical = curvature_is_mean = True

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        return y * eta - exp(eta)

    def sharpness(self, psi: Any) -> Lanes:
        return 2.4

    def log_rate(self, eta: Lanes, psi: Any) -> Lanes:
        """The log of minus the log chance of a zero."""
        return eta

    def start(self, y: Floats, size: Floats) -> Floats:
        return np.log(y + 0.5)

    def constants(self, y: Floats, size: Floats) -> Floats:
        values, many = np.zeros(len(y)), np.flatnonzero(y > 1)
        values[many] = -size[many] * special().gammaln(y[many] + 1)
        return values

    def separation_sign(self, y: Floats, size: Floats) -> Floats:
        return -1.0 * (y == 0)

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return mean

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        return rng.poisson(np.minimum(mean, _LARGEST_POISSON_RATE))

    def rate(self, mean: Floats, further: Further) -> Floats:
        """Minus the log chance of a zero."""
        return mean

    def sample_later(self, rng: np.random.Generator, mean: Floats, first: Floats, further: Further) -> Floats:
        """The events that follow one, given the `rate` that had gathered when that came."""
        return self.sample(rng, np.maximum(mean - first, 0), np.ones(1), further)

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        if np.max(y, initial=0) > 3:
            return np.where(y < 0, 0.0, special().gammaincc(np.maximum(y, 0) + 1, mean))
        # For so few, the sum itself is many times as quick.
        rate = np.minimum(mean, 1e3)
        return np.exp(-rate) * ((y >= 0) + rate * ((y >= 1) + rate / 2 * ((y >= 2) + rate / 3 * (y >= 3))))

    def deviance(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return 2 * size * special().kl_div(y, mean)

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return np.log1p(1 / mean)


def _negative_binomial(y: Lanes, size: Lanes, x: Lanes, psi: Any, softplus: Terms) -> Any:
    theta = exp(psi[0])
    trials, weight, share = size * (y + theta), size * theta, softplus[1]
    value, g, f = size * y * x - trials * softplus[0], size * y - trials * share, trials * softplus[2]
    slope, bend = -g - weight * softplus[0], weight * (2.0 * share - softplus[0]) - f
    return (value, g, f, slope, bend, f - weight * share), trials


class NegativeBinomial(Poisson):
    """Variance mean + mean^2 / theta."""

    name = "negative_binomial"
    row_function = through_softplus(lambda eta, psi: eta - psi[0], _negative_binomial)
    further = (Dispersion("theta", power=-0.5),)
    advice = MappingProxyType(
        {
            "dispersion": f"look for outliers, or try {VARY_DISPERSION}",
            "zeros": f"try {ADD_ZEROS}",
            "few zeros": f"try a hurdle, {refit(family='truncated_negative_binomial', ziformula='~ 1')}",
        }
    )
    canonical = curvature_is_mean = False
    effort = 2.0

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        x = eta - psi[0]
        return log_rising(psi[0], y) + y * x - (y + exp(psi[0])) * softplus(x)

    def sharpness(self, psi: Any) -> Lanes:
        return 1.0

    def log_rate(self, eta: Lanes, psi: Any) -> Lanes:
        x = eta - psi[0]
        return psi[0] + where(x < -40.0, x, log(softplus(x)))

    def tally_entries(self, y: Floats, size: Floats) -> tuple[Floats, Floats]:
        return y, size * (y > 0)

    def normalizer(self, tally: Floats, psi: Floats) -> Floats:
        counts, weight = tally
        gammas, parts = special().gammaln(counts), np.array_split(psi, 1 + len(psi) * len(counts) // _CELLS)
        # betaln keeps its precision where theta dwarfs the counts.
        return np.concatenate([(gammas - special().betaln(counts, np.exp(at))) @ weight for at in parts])

    def normalizer_slopes(self, tally: Floats, psi: Floats) -> Floats:
        (counts, weight), theta, digamma = tally, np.exp(psi), special().digamma
        return theta * (digamma(counts + theta) - digamma(theta)) @ weight[:, None]

    def normalizer_derivatives(self, tally: Floats, psi: Floats) -> tuple[Floats, Floats]:
        (counts, weight), theta, zeta = tally, np.exp(psi), special().zeta
        first = self.normalizer_slopes(tally, psi)[:, 0]
        second = theta**2 * (zeta(2, counts + theta) - zeta(2, theta)) @ weight
        return first[:, None], (first + second)[:, None, None]

    def pooled(self) -> Family:
        return Poisson()

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return mean + mean**2 / further["theta"]

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        return super().sample(rng, rng.gamma(further["theta"], mean / further["theta"]), size, {})

    def rate(self, mean: Floats, further: Further) -> Floats:
        return further["theta"] * np.log1p(mean / further["theta"])

    def sample_later(self, rng: np.random.Generator, mean: Floats, first: Floats, further: Further) -> Floats:
        theta = further["theta"]
        left = np.maximum(np.expm1((self.rate(mean, further) - first) / theta), 0)
        return super().sample(rng, rng.gamma(theta + 1, left), np.ones(1), {})

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        theta = further["theta"]
        return np.where(y < 0, 0.0, special().betainc(theta, np.maximum(y, 0) + 1, theta / (theta + mean)))

    def deviance(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        theta, rel_entr = further["theta"], special().rel_entr
        return 2 * size * (rel_entr(y, mean) - rel_entr(y + theta, mean + theta))

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return np.log1p(1 / mean + 1 / further["theta"])

    def of_total(self, further: Further, rows: float) -> Further:
        return {"theta": further["theta"] * rows}


class LinearNegativeBinomial(Family):
    """Variance mean (1 + alpha): a negative binomial whose theta is mean / alpha."""

    name = "negative_binomial_1"
    link = LOG
    support = COUNTS
    further = (Dispersion("alpha", power=0.5),)
    advice = NegativeBinomial.advice
    effort = 4.0

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        log_theta = eta - psi[0]
        return log_rising(log_theta, y) - exp(log_theta) * softplus(psi[0]) - y * softplus(-psi[0])

    def sharpness(self, psi: Any) -> Lanes:
        return 2.4

    def constants(self, y: Floats, size: Floats) -> Floats:
        return Poisson().constants(y, size)

    def pooled(self) -> Family:
        return Poisson()

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return mean * (1 + further["alpha"])

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        return Poisson().sample(rng, rng.gamma(mean / further["alpha"], further["alpha"]), size, {})

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        mean = np.maximum(mean, 1e-200)
        return NegativeBinomial().cdf(y, mean, size, {"theta": mean / further["alpha"]})

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return np.log1p((1 + further["alpha"]) / mean)
