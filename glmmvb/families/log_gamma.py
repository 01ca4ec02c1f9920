"""The parts of log Gamma that densities need, for row functions.

They follow Stirling's series, whose large terms the densities cancel by hand, so that nothing is lost where
a shape is huge.
"""

from __future__ import annotations

import math

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.kernels.rowwise import Lanes, approximation, exp, log, log1p, softplus, where

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)


def _scaled_error(t: Floats) -> Floats:
    a, s = 1 / t, t * t
    series = 1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188 - s * 691 / 360360))))
    return np.where(t < 0.07, series, a * (special().gammaln(a) - (a - 0.5) * np.log(a) + a - LOG_ROOT_TAU))


_error_ratio = approximation(_scaled_error, 0, 1, 14)


def _error(inverse: Lanes) -> Lanes:
    """`stirling_error`, from 1 / a, for a of at least 1."""
    return inverse * _error_ratio(inverse)


def stirling_error(log_a: Lanes) -> Lanes:
    """log Gamma(a) less (a - 1/2) log a - a + log(2 pi) / 2."""
    a = exp(log_a)
    return _error(1.0 / (1.0 + a)) + (a + 0.5) * softplus(-log_a) - 1.0


def log_rising(log_a: Lanes, count: Lanes) -> Lanes:
    """log Gamma(a + count) - log Gamma(a), for a whole count."""
    low, steps = 1.0 + exp(log_a), where(count > 1.0, count - 1.0, 0.0)
    inverse, high = 1.0 / low, low + steps
    leading = (low - 0.5) * log1p(steps * inverse) + steps * (log(high) - 1.0)
    return where(count > 0.0, log_a + leading + _error(1.0 / high) - _error(inverse), 0.0)
