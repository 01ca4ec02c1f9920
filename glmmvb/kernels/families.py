"""Each family's row function, on `Lanes`.

`point(y, size, eta, psi, dispersion)` gives six values: the log-likelihood without the family's
`constant` and `normalizer`; its slope g and its negative curvature f in eta; and its derivatives in
psi, in psi twice, and in psi and eta. `expected(y, size, mean, variance, psi, dispersion)`, where a
closed form exists, gives their expectations under a normal eta, then the two derivatives of f in the mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from glmmvb.kernels.compiling import inlined
from glmmvb.kernels.lanes import absolute, approximation, exp, log, spread, where

Lanes = Any


class RowFunction(NamedTuple):
    point: Callable[..., Any]
    expected: Callable[..., Any] | None = None
    from_softplus: Callable[..., Any] | None = None
    """For a family that is linear in softplus(eta - psi): `expected`, given that function's expectations."""
    as_factor: Callable[..., Any] | None = None
    """For a row of size 1, (a, b) with log-likelihood a - log b and 1 <= b <= 2, so that rows share a log."""
    sharpness: float = 1.0
    """How much faster than the logistic it bends, which sets the number of quadrature nodes."""
    dispersed: bool = False


def _scaled_erfcx(t: Any) -> Any:
    from scipy.special import erfcx

    x = 5 * (1 + t) / (1 - t)
    return (1 + x) * erfcx(x / math.sqrt(2)) / 2


_atanh_ratio = approximation(lambda s: 2 * np.arctanh(np.sqrt(s)) / np.sqrt(s), 0, 1 / 9, 9)
_expm1_ratio = approximation(lambda m: -np.expm1(-m) / m, 0, 0.25, 8)
_tail_ratio = approximation(_scaled_erfcx, -1, 1, 21)


@inlined
def _logistic(x: Lanes) -> Any:
    """softplus(x) = log(1 + exp(x)) and two derivatives. Zeros stand for the next two, which go unused."""
    small = exp(-absolute(x))
    both = 1.0 / ((1.0 + small) * (2.0 + small))
    large_share = (2.0 + small) * both
    t = small * (1.0 + small) * both
    softplus = where(x > 0.0, x, 0.0) + t * _atanh_ratio(t * t)
    share, zero = where(x > 0.0, large_share, small * large_share), spread(0.0)
    return softplus, share, small * large_share * large_share, zero, zero


@inlined
def _poisson_expected(y: Lanes, size: Lanes, mean: Lanes, variance: Lanes, psi: float, _: float) -> Any:
    rate, zero = size * exp(mean + 0.5 * variance), spread(0.0)
    return size * y * mean - rate, size * y - rate, rate, zero, zero, zero, rate, rate


@inlined
def _poisson(y: Lanes, size: Lanes, eta: Lanes, psi: float, _: float) -> Any:
    rate, zero = size * exp(eta), spread(0.0)
    return size * y * eta - rate, size * y - rate, rate, zero, zero, zero


@inlined
def _logit_from(y: Lanes, size: Lanes, mean: Lanes, _: float, softplus: Any) -> Any:
    zero = spread(0.0)
    value, g, f = y * mean - size * softplus[0], y - size * softplus[1], size * softplus[2]
    return value, g, f, zero, zero, zero, size * softplus[3], size * softplus[4]


@inlined
def _logit(y: Lanes, size: Lanes, eta: Lanes, psi: float, _: float) -> Any:
    return _logit_from(y, size, eta, 1.0, _logistic(eta))[:6]


@inlined
def _logit_factor(y: Lanes, eta: Lanes) -> Any:
    return y * eta - where(eta > 0.0, eta, 0.0), 1.0 + exp(-absolute(eta))


@inlined
def _probit(y: Lanes, size: Lanes, eta: Lanes, psi: float, _: float) -> Any:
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
    zero = spread(0.0)
    return value, where(eta > 0.0, slope, -slope), bend, zero, zero, zero


@inlined
def _cloglog(y: Lanes, size: Lanes, eta: Lanes, psi: float, _: float) -> Any:
    rate = exp(where(eta > 300.0, 300.0, eta))
    survival = where(rate > 600.0, 0.0, exp(-rate))
    low = rate < 0.25
    part = where(low, _expm1_ratio(rate), 1.0 - survival)
    hazard = where(low, survival, rate * survival) / part
    misses, zero = (size - y) * rate, spread(0.0)
    value = y * (log(part) + where(low, eta, 0.0)) - misses
    return value, y * hazard - misses, y * hazard * absolute(hazard + rate - 1.0) + misses, zero, zero, zero


@inlined
def _negative_binomial_from(y: Lanes, size: Lanes, x: Lanes, theta: float, softplus: Any) -> Any:
    trials, weight, share = size * (y + theta), size * theta, softplus[1]
    value, g, f = size * y * x - trials * softplus[0], size * y - trials * share, trials * softplus[2]
    slope, bend = -g - weight * softplus[0], weight * (2.0 * share - softplus[0]) - f
    return value, g, f, slope, bend, f - weight * share, trials * softplus[3], trials * softplus[4]


@inlined
def _negative_binomial(y: Lanes, size: Lanes, eta: Lanes, psi: float, theta: float) -> Any:
    return _negative_binomial_from(y, size, eta - psi, theta, _logistic(eta - psi))[:6]


@inlined
def _gaussian_expected(y: Lanes, size: Lanes, mean: Lanes, variance: Lanes, psi: float, sigma: float) -> Any:
    f = size * (1.0 / (sigma * sigma))
    g = f * (y - mean)
    square, zero = g * (y - mean) + f * variance, spread(0.0)
    return -0.5 * square, g, f, square, -2.0 * square, -2.0 * g, zero, zero


@inlined
def _gaussian(y: Lanes, size: Lanes, eta: Lanes, psi: float, sigma: float) -> Any:
    return _gaussian_expected(y, size, eta, spread(0.0), psi, sigma)[:6]


ROW_FUNCTIONS = {
    "poisson": RowFunction(_poisson, _poisson_expected),
    "logit": RowFunction(_logit, from_softplus=_logit_from, as_factor=_logit_factor),
    "probit": RowFunction(_probit, sharpness=1.4),
    "cloglog": RowFunction(_cloglog, sharpness=2.4),
    "negative_binomial": RowFunction(
        _negative_binomial, from_softplus=_negative_binomial_from, dispersed=True
    ),
    "gaussian": RowFunction(_gaussian, _gaussian_expected, dispersed=True),
}
