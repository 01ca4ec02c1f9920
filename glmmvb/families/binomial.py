"""Successes out of trials, under three links."""

from __future__ import annotations

import math
from collections.abc import Callable
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.families.base import ADD_ZEROS, Family, Further, Size, refit
from glmmvb.families.counts import COUNTS
from glmmvb.families.links import CLOGLOG, LOGIT, PROBIT
from glmmvb.kernels.rowwise import (
    Lanes,
    RowFunction,
    Terms,
    absolute,
    approximation,
    exp,
    log,
    through,
    through_softplus,
    where,
)

_WIDER = refit(family="beta_binomial", link="logit")


def log_chance(terms: Callable[[Lanes], Terms]) -> Callable[[Lanes], Lanes]:
    """As a function that densities can call, from a row function's value, g and f."""

    def derivatives(x: Lanes) -> Terms:
        value, g, f = terms(x)
        return value, g, -f

    return through(derivatives)


class Binomial(Family):
    """What the links share."""

    name = "binomial"
    support = COUNTS
    size = Size.TRIALS
    advice = MappingProxyType({"dispersion": f"try {_WIDER}", "zeros": f"try {_WIDER}, or {ADD_ZEROS}"})
    classical = True
    _latent_variance: ClassVar[float]

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        return log_chance(lambda eta: self.row_function.point(y, size, eta, ()))(eta)

    def sharpness(self, psi: Any) -> Lanes:
        return self.row_function.sharpness(psi)

    def start(self, y: Floats, size: Floats) -> Floats:
        return self.link.eta((y + 0.5) / (size + 1))

    def constants(self, y: Floats, size: Floats) -> Floats:
        values, mixed = np.zeros(len(y)), np.flatnonzero((y > 0) & (y < size))
        y, size = y[mixed], size[mixed]
        values[mixed] = -np.log1p(size) - special().betaln(y + 1, size - y + 1)
        return values

    def separation_sign(self, y: Floats, size: Floats) -> Floats:
        return 1.0 * (y == size) - (y == 0)

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return size * mean * (1 - mean)

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        return rng.binomial(np.rint(size).astype(np.int64), mean)

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        below = special().betainc(np.maximum(size - y, 1), np.maximum(y, 0) + 1, 1 - mean)
        return np.where(y < 0, 0.0, np.where(y >= size, 1.0, below))

    def deviance(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        rel_entr = special().rel_entr
        return 2 * (rel_entr(y, size * mean) + rel_entr(size - y, size * (1 - mean)))

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return np.full_like(mean, self._latent_variance)


def _logit(y: Lanes, size: Lanes, eta: Lanes, psi: Any, softplus: Terms) -> Any:
    return (y * eta - size * softplus[0], y - size * softplus[1], size * softplus[2]), size


def _logit_factor(y: Lanes, eta: Lanes) -> Any:
    return y * eta - where(eta > 0.0, eta, 0.0), 1.0 + exp(-absolute(eta))


class Logit(Binomial):
    link = LOGIT
    row_function = through_softplus(lambda eta, psi: eta, _logit, as_factor=_logit_factor)
    canonical = bounded_slope = True
    _latent_variance = math.pi**2 / 3


def _scaled_erfcx(t: Floats) -> Floats:
    x = 5 * (1 + t) / (1 - t)
    return (1 + x) * special().erfcx(x / math.sqrt(2)) / 2


_tail_ratio = approximation(_scaled_erfcx, -1, 1, 21)


def _probit(y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Terms:
    x = absolute(eta)
    ratio = _tail_ratio((x - 5.0) / (x + 5.0)) / (1.0 + x)
    bell = exp(-0.5 * x * x)
    body = 1.0 - ratio * bell
    # The outcome that eta speaks for is "likely", the other "unlikely".
    likely = where(eta > 0.0, y, size - y)
    unlikely = size - likely
    body_hazard, tail_hazard = 0.3989422804014327 * bell / body, 0.3989422804014327 / ratio
    value = likely * log(body) + unlikely * (log(ratio) - 0.5 * x * x)
    slope = likely * body_hazard - unlikely * tail_hazard
    bend = likely * body_hazard * (body_hazard + x) + unlikely * tail_hazard * (tail_hazard - x)
    return value, where(eta > 0.0, slope, -slope), bend


class Probit(Binomial):
    link = PROBIT
    row_function = RowFunction(_probit, sharpness=lambda psi: 1.4)
    effort = 4.0
    _latent_variance = 1.0


_expm1_ratio = approximation(lambda m: -np.expm1(-m) / m, 0, 0.25, 8)


def _cloglog(y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Terms:
    rate = exp(where(eta > 300.0, 300.0, eta))
    survival = where(rate > 600.0, 0.0, exp(-rate))
    low = rate < 0.25
    part = where(low, _expm1_ratio(rate), 1.0 - survival)
    hazard = where(low, survival, rate * survival) / part
    misses = (size - y) * rate
    value = y * (log(part) + where(low, eta, 0.0)) - misses
    return value, y * hazard - misses, y * hazard * absolute(hazard + rate - 1.0) + misses


class Cloglog(Binomial):
    link = CLOGLOG
    row_function = RowFunction(_cloglog, sharpness=lambda psi: 2.4)
    effort = 4.0
    _latent_variance = math.pi**2 / 6


log_normal_cdf = log_chance(lambda x: _probit(1.0, 1.0, x, ()))
log_any_event = log_chance(lambda x: _cloglog(1.0, 1.0, x, ()))
"""log(1 - exp(-rate)), from the log of the rate."""
