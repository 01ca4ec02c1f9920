"""Further predictors: what a row's distribution depends on besides eta. Each has one coefficient, psi."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats


@dataclass(frozen=True)
class FurtherPredictor(ABC):
    name: str
    """Its row in `Fit.posterior`, and its key among the values that a family's methods take."""

    @abstractmethod
    def value(self, psi: Floats) -> Floats:
        """The inverse of its link."""

    @abstractmethod
    def log_prior(self, psi: Floats, scale: float) -> Floats:
        """The log density of psi (S,) and two derivatives: (3, S). `scale` is the prior's."""

    def prior_slope(self, psi: Floats, scale: float) -> Floats:
        """The first derivative alone, where that is quicker."""
        return self.log_prior(psi, scale)[1]

    def typical(self, psi: Floats, weights: Floats) -> float:
        """One value to stand for a narrow posterior in predictions."""
        return float(self.value(weights @ psi))


@dataclass(frozen=True)
class Dispersion(FurtherPredictor):
    """A positive parameter with a log link."""

    power: float = 1.0
    """The value to this power is an SD, or a coefficient of variation, and has an exponential prior."""

    def value(self, psi: Floats) -> Floats:
        return np.exp(psi)

    def log_prior(self, psi: Floats, scale: float) -> Floats:
        ratio = np.exp(self.power * psi) / scale
        value = math.log(abs(self.power) / scale) + self.power * psi - ratio
        return np.array([value, self.power * (1 - ratio), -(self.power**2) * ratio])

    def prior_slope(self, psi: Floats, scale: float) -> Floats:
        return self.power - self.power / scale * np.exp(self.power * psi)

    def typical(self, psi: Floats, weights: Floats) -> float:
        """The one that keeps the variance of y."""
        return float(weights @ np.exp(2 * self.power * psi)) ** (0.5 / self.power)
