"""Further predictors: what a row's distribution depends on besides eta. Their coefficients are psi.

Throughout, `psi` is (..., count): a predictor's own coefficients.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.whitening import Moments, Whitening

ZI, DISP = "zi", "disp"
"""The parts of a model that may have a formula, as their arguments' and their rows' names start."""
OPEN_END = 1e30
"""Stands for the threshold beyond the first or the last category."""
_ZERO_SD = 2.5
Columns = tuple[Floats, Floats]
"""Some rows' matrix and offset, from such a formula."""


def _normal_prior(psi: Floats, sd: float) -> Floats:
    value = -0.5 * (psi / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))
    return np.array([value, -psi / sd**2, np.full(psi.shape, -(sd**-2))])


@dataclass(frozen=True)
class FurtherPredictor(ABC):
    name: str
    """Its key among the values that a family's methods take."""
    widening: float = field(default=1.0, kw_only=True)
    """How many times as wide as usual its prior is."""

    lines: ClassVar[int] = 1
    """The numbers that it gives a row function."""
    exponential: ClassVar[bool] = False
    """Whether those are linear in exp(psi), and not in psi."""

    @property
    def part(self) -> str | None:
        """ZI or DISP, if that formula can make it vary."""
        return None

    @property
    def count(self) -> int:
        return 1

    @property
    def names(self) -> list[str]:
        """Its rows in `Fit.posterior`."""
        return [self.name]

    @property
    def stiffness(self) -> Floats:
        """(count,): about how the log of every row's curvature in eta grows with psi, if they grow alike."""
        return np.zeros(self.count)

    def report(self, psi: Floats, intercept: Floats) -> Floats:
        """(S, names): those rows' values. `intercept` (S, 1) is eta's, if the model hides it."""
        return self.value(psi)[:, None]

    @abstractmethod
    def value(self, psi: Floats, columns: Columns | None = None) -> Floats:
        """As a family takes it: (S,) for the mean row, or (rows, S) if it varies over those `columns`."""

    def start(self, log_sd: float) -> Floats:
        """A first psi, given the log SD of a response that has one."""
        return np.zeros(self.count)

    @abstractmethod
    def log_prior(self, psi: Floats, scale: float) -> Floats:
        """(3, ..., count): each coefficient's log density and two derivatives. `scale` is a dispersion's."""

    def prior_slope(self, psi: Floats, scale: float) -> Floats:
        """The first derivative alone, where that is quicker."""
        return self.log_prior(psi, scale)[1]

    def widened(self, factor: float) -> Self:
        return replace(self, widening=factor * self.widening)

    def shard_columns(self, y: Floats, columns: Columns | None) -> Floats:
        """(rows, C): what a shard holds for it, where each row has its own further predictors."""
        return np.ones((len(y), 1))

    def loadings(self) -> Floats:
        """(1 + count, C, lines): those columns' coefficients are the first, plus the others times psi."""
        return np.array([[[0.0]], [[1.0]]])


@dataclass(frozen=True)
class Scalar(FurtherPredictor):
    """One number for all rows."""

    @abstractmethod
    def inverse_link(self, psi: Floats) -> Floats: ...

    def value(self, psi: Floats, columns: Columns | None = None) -> Floats:
        return self.inverse_link(psi[..., 0])

    def typical(self, psi: Floats, weights: Floats) -> float:
        """One value to stand for a narrow posterior of psi (S,) in predictions."""
        return float(self.inverse_link(weights @ psi))


@dataclass(frozen=True)
class Dispersion(Scalar):
    """A positive parameter with a log link."""

    power: float = 1.0
    """The value to this power is an SD, or a coefficient of variation, and has an exponential prior."""
    curvature_power: float = 0.0
    """A row's curvature in eta is about proportional to the value to this power, if to any."""

    @property
    def stiffness(self) -> Floats:
        return np.array([self.curvature_power])

    @property
    def part(self) -> str:
        return DISP

    def inverse_link(self, psi: Floats) -> Floats:
        return np.exp(psi)

    def start(self, log_sd: float) -> Floats:
        return np.array([log_sd / self.power])

    def log_prior(self, psi: Floats, scale: float) -> Floats:
        ratio = np.exp(self.power * psi) / (scale := scale * self.widening)
        value = math.log(abs(self.power) / scale) + self.power * psi - ratio
        return np.array([value, self.power * (1 - ratio), -(self.power**2) * ratio])

    def prior_slope(self, psi: Floats, scale: float) -> Floats:
        return self.power - self.power / (scale * self.widening) * np.exp(self.power * psi)

    def typical(self, psi: Floats, weights: Floats) -> float:
        """The one that keeps the variance of y."""
        return float(weights @ np.exp(2 * self.power * psi)) ** (0.5 / self.power)


@dataclass(frozen=True)
class DegreesOfFreedom(Scalar):
    """1 + exp(psi), where exp(psi) has a Gamma prior with shape 2 and rate 0.1."""

    def inverse_link(self, psi: Floats) -> Floats:
        return 1 + np.exp(psi)

    def start(self, log_sd: float) -> Floats:
        return np.array([math.log(10)])

    def log_prior(self, psi: Floats, scale: float) -> Floats:
        ratio = np.exp(log_ratio := psi + math.log(0.1 / self.widening))
        return np.array([2 * log_ratio - ratio, 2 - ratio, -ratio])


@dataclass(frozen=True)
class ExtraZero(Scalar):
    """The chance of a zero that does not come from the family, with a logit link."""

    @property
    def part(self) -> str:
        return ZI

    def inverse_link(self, psi: Floats) -> Floats:
        return 1 / (1 + np.exp(np.minimum(-psi, 700.0)))

    def log_prior(self, psi: Floats, scale: float) -> Floats:
        return _normal_prior(psi, _ZERO_SD * self.widening)

    def prior_slope(self, psi: Floats, scale: float) -> Floats:
        return psi * -((_ZERO_SD * self.widening) ** -2)


@dataclass(frozen=True)
class Regression(FurtherPredictor):
    """A `scalar` whose link is linear in some whitened columns, plus an offset."""

    scalar: Scalar
    column_names: tuple[str, ...]
    whitening: Whitening
    mean_offset: float
    anchored: bool
    """Whether the first whitened column is 1, so that the others are centred."""
    shift: float = 0.0
    """Added to every row's offset. It leaves a model with no residual a trace of one."""

    @staticmethod
    def of(scalar: Scalar, names: list[str], moments: Moments, shift: float = 0.0) -> Regression:
        """`moments` are of the columns, then the offset."""
        own = Moments(moments.weight, moments.mean[:-1], moments.products[:-1, :-1])
        to_user = Whitening.of(own, 1.0).to_user
        mean_row = own.mean @ to_user
        if anchored := bool(mean_row @ mean_row > 1 - 1e-9):
            turn, corner = np.linalg.qr(mean_row[:, None], mode="complete")
            to_user = to_user @ turn * np.sign(corner[0, 0])
        whitening = Whitening(to_user, own.mean)
        mean_offset = float(moments.mean[-1]) + shift
        return Regression(scalar.name, scalar, tuple(names), whitening, mean_offset, anchored, shift)

    @property
    def part(self) -> str | None:
        return self.scalar.part

    @property
    def count(self) -> int:
        return len(self.column_names)

    @property
    def names(self) -> list[str]:
        return [f"{self.part}_{name}" for name in self.column_names]

    @property
    def stiffness(self) -> Floats:
        return self.scalar.stiffness * self.anchored * (np.arange(self.count) == 0)

    def report(self, psi: Floats, intercept: Floats) -> Floats:
        return psi @ self.whitening.to_user.T

    def value(self, psi: Floats, columns: Columns | None = None) -> Floats:
        coefficients = psi @ self.whitening.to_user.T
        if columns is None:
            return self.scalar.inverse_link(coefficients @ self.whitening.centre + self.mean_offset)
        return self.scalar.inverse_link(columns[0] @ coefficients.T + (columns[1][:, None] + self.shift))

    def start(self, log_sd: float) -> Floats:
        return (self.scalar.start(log_sd) - self.mean_offset) * (
            self.whitening.centre @ self.whitening.to_user
        )

    def log_prior(self, psi: Floats, scale: float) -> Floats:
        """An extra zero's is the same on each column. A dispersion has its own at the mean row."""
        if self.part == ZI:
            return self.scalar.log_prior(psi, scale)
        priors = _normal_prior(psi, self.widening)
        if self.anchored:
            priors[..., 0] = self.scalar.log_prior(psi[..., 0] + self.mean_offset, scale)
        return priors

    def prior_slope(self, psi: Floats, scale: float) -> Floats:
        if self.part == ZI:
            return self.scalar.prior_slope(psi, scale)
        slopes = psi * -(self.widening**-2)
        if self.anchored:
            slopes[..., 0] = self.scalar.prior_slope(psi[..., 0] + self.mean_offset, scale)
        return slopes

    def widened(self, factor: float) -> Self:
        return replace(super().widened(factor), scalar=self.scalar.widened(factor))

    def shard_columns(self, y: Floats, columns: Columns | None) -> Floats:
        assert columns is not None
        return np.column_stack([columns[1] + self.shift, self.whitening.apply(columns[0])])

    def loadings(self) -> Floats:
        return np.eye(1 + self.count)[:, :, None]


@dataclass(frozen=True)
class Thresholds(FurtherPredictor):
    """Between ordered categories. psi holds the logs of their gaps, which have a flat prior.

    Their common shift is as tied to the units' effects as an intercept is, so it is fitted as one: eta keeps
    an intercept, and a weighted mean of the thresholds is 0. Users see them less that intercept.
    """

    labels: tuple[str, ...]
    guess: tuple[float, ...]
    """The thresholds of a model with no predictor."""
    weights: tuple[float, ...]
    """Each one's share of the information on the shift, which thus hardly depends on the gaps."""

    lines = 2
    exponential = True

    @property
    def count(self) -> int:
        return len(self.labels) - 2

    @property
    def names(self) -> list[str]:
        return [f"{low}|{high}" for low, high in zip(self.labels, self.labels[1:])]

    @property
    def _from_gaps(self) -> Floats:
        """(count, thresholds)"""
        above = np.triu(np.ones((self.count, self.count + 1)), 1)
        return above - (above @ self.weights)[:, None]

    def value(self, psi: Floats, columns: Columns | None = None) -> Floats:
        """(S, thresholds), on the scale of eta with its intercept."""
        return np.exp(psi) @ self._from_gaps

    def report(self, psi: Floats, intercept: Floats) -> Floats:
        return self.value(psi) - intercept

    def start(self, log_sd: float) -> Floats:
        return np.log(np.diff(self.guess))

    def log_prior(self, psi: Floats, scale: float) -> Floats:
        return np.array([psi, np.ones(psi.shape), np.zeros(psi.shape)])

    def prior_slope(self, psi: Floats, scale: float) -> Floats:
        return np.ones(psi.shape)

    def shard_columns(self, y: Floats, columns: Columns | None) -> Floats:
        return 1.0 * (y[:, None] == np.arange(len(self.labels)))

    def loadings(self) -> Floats:
        """A row gets the thresholds below and above its category."""
        loadings = np.zeros((1 + self.count, len(self.labels), 2))
        loadings[0, 0, 0], loadings[0, -1, 1] = -OPEN_END, OPEN_END
        loadings[1:, 1:, 0] = loadings[1:, :-1, 1] = self._from_gaps
        return loadings
