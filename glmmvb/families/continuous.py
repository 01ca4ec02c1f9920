"""Measurements."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.families.base import Family, Further, Size
from glmmvb.families.further import Dispersion
from glmmvb.families.links import IDENTITY
from glmmvb.kernels.rowwise import Lanes, RowFunction, Terms, exp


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
    further = (Dispersion("sigma"),)
    canonical = quadratic = True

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
