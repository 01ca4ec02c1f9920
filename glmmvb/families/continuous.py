"""Measurements."""

from __future__ import annotations

import math
from types import MappingProxyType
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.families.base import VARY_DISPERSION, Family, Further, Size, Support, refit
from glmmvb.families.further import DegreesOfFreedom, Dispersion
from glmmvb.families.links import IDENTITY, LOG, LOG_MEDIAN
from glmmvb.families.log_gamma import LOG_ROOT_TAU, stirling_error
from glmmvb.kernels.rowwise import Lanes, RowFunction, Terms, exp, log, log1p

POSITIVE = Support(
    lambda y: y <= 0, "must be positive", for_zero='If the zeros are real, add ziformula="~ 1" for a hurdle'
)
_SIGMA = Dispersion("sigma", curvature_power=-2.0)
_LOG_OF_ZERO = -1000.0
"""Below the log of any positive double."""


def _gaussian_expected(y: Lanes, size: Lanes, mean: Lanes, variance: Lanes, psi: Any) -> Any:
    f = size * exp(-2.0 * psi[0])
    g = f * (y - mean)
    square, zero = g * (y - mean) + f * variance, 0.0 * size
    return (-0.5 * square, g, f, square, -2.0 * square, -2.0 * g), zero, zero


def _gaussian(y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Terms:
    return _gaussian_expected(y, size, eta, 0.0, psi)[0]


class Gaussian(Family):
    """Variance sigma^2 / weight."""

    name = "gaussian"
    link = IDENTITY
    row_function = RowFunction(_gaussian, _gaussian_expected)
    size = Size.PRECISION
    further = (_SIGMA,)
    advice = MappingProxyType(
        {
            "dispersion": f"try a random effect for each row, or {refit(dispformula='~ 1')}",
            "skewness": f"if the response is positive, try {refit(family='gamma')}",
            "kurtosis": f"try {refit(family='student_t')}",
        }
    )
    classical = canonical = quadratic = True

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        z = (y - eta) * exp(-psi[0])
        return -0.5 * size * z * z - psi[0]

    def sharpness(self, psi: Any) -> Lanes:
        return 0.0

    def start(self, y: Floats, size: Floats) -> Floats:
        return y

    def constants(self, y: Floats, size: Floats) -> Floats:
        return 0.5 * np.log(size / (2 * math.pi))

    def tally_entries(self, y: Floats, size: Floats) -> tuple[float, Floats]:
        return 0.0, np.broadcast_to(1.0, len(y))

    def normalizer(self, tally: Floats, psi: Floats) -> Floats:
        return -tally[1].sum() * psi[:, 0]

    def normalizer_slopes(self, tally: Floats, psi: Floats) -> Floats:
        return np.zeros(psi.shape) - sum(tally[1])

    def normalizer_derivatives(self, tally: Floats, psi: Floats) -> tuple[Floats, Floats]:
        return self.normalizer_slopes(tally, psi), np.zeros((len(psi), 1, 1))

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return np.zeros_like(mean) + further["sigma"] ** 2 / size

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        # A row with no weight has no variance to draw from.
        return rng.normal(mean, further["sigma"] / np.sqrt(np.where(size > 0, size, np.nan)))

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return special().ndtr((y - mean) * np.sqrt(size) / further["sigma"])

    def deviance(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return size * (y - mean) ** 2

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return np.zeros_like(mean) + further["sigma"] ** 2


class LogNormal(Gaussian):
    """Gaussian on log y. The inverse link of eta is the median."""

    name = "lognormal"
    link = LOG_MEDIAN
    support = POSITIVE
    advice = MappingProxyType(
        {"left skew": f"try {refit(family='gamma')}", "kurtosis": f"try {VARY_DISPERSION}"}
    )
    plain_mean = False

    @property
    def key(self) -> str:
        return Gaussian().key

    def working(self, y: Floats) -> Floats:
        return np.log(y, out=np.full(np.shape(y), _LOG_OF_ZERO), where=y > 0)

    def constants(self, y: Floats, size: Floats) -> Floats:
        return super().constants(y, size) - y

    def information(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return 1 / super().variance(mean, size, further)

    def pooled(self) -> Family:
        return Gaussian()

    def _log_variance(self, size: Floats, further: Further) -> Floats:
        """That of log y, held to where the moments of y are still finite, which a tiny weight may pass."""
        return np.minimum(further["sigma"] ** 2 / size, 200.0)

    def expected(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return mean * np.exp(self._log_variance(size, further) / 2)

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return self.expected(mean, size, further) ** 2 * np.expm1(self._log_variance(size, further))

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        return mean * np.exp(super().sample(rng, np.zeros_like(mean), size, further))

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return (y > 0) * super().cdf(self.working(y), self.working(mean), size, further)

    def deviance(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return super().deviance(self.working(y), self.working(mean), size, further)


class StudentT(Family):
    """Location eta, scale sigma and nu degrees of freedom."""

    name = "student_t"
    link = IDENTITY
    further = (_SIGMA, DegreesOfFreedom("nu"))
    advice = MappingProxyType({"skewness": Gaussian.advice["skewness"]})
    bounded_slope = True
    effort = 2.5

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        nu, z = 1.0 + exp(psi[1]), (y - eta) * exp(-psi[0])
        errors = stirling_error(log(0.5 * (nu + 1.0))) - stirling_error(log(0.5 * nu))
        height = 0.5 * (nu * log1p(1.0 / nu) - 1.0) + errors - psi[0] - LOG_ROOT_TAU
        return height - 0.5 * (nu + 1.0) * log1p(z * z / nu)

    def sharpness(self, psi: Any) -> Lanes:
        # Its poles lie sigma sqrt(nu) off the real line, and the logistic's pi.
        return math.pi * exp(-psi[0] - 0.5 * log1p(exp(psi[1])))

    def information(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return np.zeros_like(mean) + size * (further["nu"] + 1) / (further["nu"] + 3) / further["sigma"] ** 2

    def pooled(self) -> Family:
        return Gaussian()

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        """Infinite for nu up to 2."""
        with np.errstate(divide="ignore"):
            return np.zeros_like(mean) + further["sigma"] ** 2 * further["nu"] / np.maximum(
                further["nu"] - 2, 0
            )

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        return mean + further["sigma"] * rng.standard_t(further["nu"], np.shape(mean))

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return special().stdtr(further["nu"], (y - mean) / further["sigma"])

    def deviance(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return size * (further["nu"] + 1) * np.log1p(((y - mean) / further["sigma"]) ** 2 / further["nu"])

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return self.variance(mean, np.ones(1), further)


class Gamma(Family):
    """Variance mean^2 / shape."""

    name = "gamma"
    link = LOG
    support = POSITIVE
    further = (Dispersion("shape", power=-0.5, curvature_power=1.0),)
    advice = MappingProxyType(
        dict.fromkeys(("dispersion", "skewness"), f"try {refit(family='lognormal')}")
        | {"kurtosis": f"try {VARY_DISPERSION}"}
    )
    effort = 1.5

    def working(self, y: Floats) -> Floats:
        return LogNormal().working(y)

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        gap = y - eta
        return exp(psi[0]) * (1.0 + gap - exp(gap)) + 0.5 * psi[0] - stirling_error(psi[0])

    def sharpness(self, psi: Any) -> Lanes:
        return 2.4

    def constants(self, y: Floats, size: Floats) -> Floats:
        return -size * (y + LOG_ROOT_TAU)

    def information(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return np.zeros_like(mean) + size * further["shape"]

    def start(self, y: Floats, size: Floats) -> Floats:
        return y

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return mean**2 / further["shape"]

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        return np.maximum(rng.gamma(further["shape"], mean / further["shape"]), np.finfo(float).tiny)

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return special().gammainc(further["shape"], np.maximum(y, 0) * further["shape"] / mean)

    def deviance(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return 2 * size * (y / mean - 1 - np.log(y / mean))

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return np.zeros_like(mean) + special().zeta(2, further["shape"])
