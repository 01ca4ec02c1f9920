"""Covariances that are SDs times a pattern of correlations, with at most one parameter rho.

The coordinates are the log SDs, of which there may be just one, and then w, a free number that gives rho. No
prior of theirs is conjugate, so q(D) is a normal in the coordinates. The columns are scaled, and not
whitened, which would undo the pattern.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.covariances.base import ChainedCovariance, Covariance, Report, TermCovariance
from glmmvb.covariances.priors import HalfT, PriorChoice
from glmmvb.whitening import Moments, Whitening

_FIRST_RHO = 0.3
"""At 0 the data's first word on rho would be faint."""
_LEAST_INFORMATION = 0.5
"""The prior's, in its tails, where it has no curvature to steady a step."""
_NUDGE = 1e-20
"""An imaginary step, which gives a derivative with no cancellation."""


@dataclass(frozen=True)
class Patterned(Covariance):
    homogeneous: bool = True
    """Whether all the effects have one SD."""

    name: ClassVar[str]
    correlated: ClassVar[bool] = True

    @classmethod
    def of(cls, columns: Moments, unit: float, *, homogeneous: bool = True) -> Self:
        sizes = np.ones(len(columns.mean)) if homogeneous else columns.root_mean_square
        to_user = np.diag(unit / np.where(sizes > 0, sizes, 1.0))
        return cls(Whitening(to_user, 0 * columns.mean), None, homogeneous)

    # The pattern. w is (...), and may be complex.

    @property
    def least_rho(self) -> float:
        return -1.0

    @abstractmethod
    def pattern(self, w: Floats) -> Floats:
        """The correlation matrix, (..., r, r)."""

    @abstractmethod
    def pattern_root(self, w: Floats) -> Floats:
        """Its Cholesky factor."""

    @abstractmethod
    def log_pattern(self, w: Floats) -> Floats:
        """Its log determinant."""

    @abstractmethod
    def nearest_rho(self, correlations: Floats) -> Floats:
        """To any correlation matrices (..., r, r)."""

    def rho(self, w: Floats) -> Floats:
        return self.least_rho + (1 - self.least_rho) * (1 + np.tanh(w)) / 2

    def _w_of(self, rho: Floats) -> Floats:
        return np.arctanh(np.clip(2 * (rho - self.least_rho) / (1 - self.least_rho) - 1, -1 + 1e-9, 1 - 1e-9))

    # Its coordinates

    @property
    def sd_count(self) -> int:
        return 1 if self.homogeneous else self.size

    @property
    def count(self) -> int:
        return self.sd_count + self.correlated

    def sds(self, coordinates: Floats) -> Floats:
        """(..., r)"""
        return np.exp(coordinates[..., : self.sd_count]) * np.ones(self.size)

    def by_sd(self, values: Floats) -> Floats:
        """`values` (..., r), summed over the effects that share an SD."""
        return values.sum(axis=-1, keepdims=True) if self.homogeneous else values

    def root(self, coordinates: Floats) -> Floats:
        return self.sds(coordinates)[..., None] * self.pattern_root(coordinates[..., -1])

    def _matrix(self, coordinates: Floats) -> Floats:
        sds = self.sds(coordinates)
        return np.outer(sds, sds) * self.pattern(coordinates[-1])

    def coordinates(self, D: Floats) -> Floats:
        variances = np.einsum("...ii->...i", D)
        parts = [0.5 * np.log(self.by_sd(variances) * self.sd_count / self.size)]
        if self.correlated:
            sds = np.sqrt(variances)
            parts.append(self._w_of(self.nearest_rho(D / sds[..., None] / sds[..., None, :]))[..., None])
        return np.concatenate(parts, axis=-1)

    def log_precision(self, coordinates: Floats) -> Floats:
        volume = 2 * self.size / self.sd_count * coordinates[..., : self.sd_count].sum(axis=-1)
        return -volume - self.log_pattern(coordinates[..., -1])

    def tangents(self, at: TermCovariance) -> Floats:
        D = self._matrix(at.coordinates)
        own = self.by_sd(np.eye(self.size)).T
        by_w = self._matrix(at.coordinates + _NUDGE * 1j * (1 - self.log_sds)).imag / _NUDGE
        return np.concatenate([(own[:, :, None] + own[:, None]) * D, by_w[None][: self.correlated]])

    def scales(self, coordinates: Floats) -> Floats:
        return np.ones(self.count)

    @property
    def log_sds(self) -> Floats:
        return np.arange(self.count) < self.sd_count

    # Its prior

    def elicit(self, choice: PriorChoice) -> HalfT:
        return choice.half_t(self.whitening.to_user.diagonal()[: self.sd_count])

    def faint_prior(self, coordinates: Floats) -> HalfT:
        return self.prior

    def _prior_terms(self, coordinates: Floats) -> Floats:
        """(3, ..., count): each coordinate's log density, its slope and its information. rho is uniform."""
        w = coordinates[..., self.sd_count :]
        log_cosh = np.logaddexp(w, -w) - math.log(2)
        of_w = [-math.log(2) - 2 * log_cosh, -2 * np.tanh(w), 2 * np.exp(-2 * log_cosh)]
        return np.concatenate([self.prior.terms(coordinates[..., : self.sd_count]), of_w], axis=-1)

    def log_prior(self, coordinates: Floats) -> Floats:
        return self._prior_terms(coordinates)[0].sum(axis=-1)

    def prior_and_slope(self, coordinates: Floats) -> tuple[Floats, Floats]:
        values, slopes, _ = self._prior_terms(coordinates)
        return values.sum(axis=-1), slopes

    # Its place in the samplers

    def positions(self, coordinates: Floats) -> Floats:
        return coordinates

    def from_positions(self, positions: Floats) -> tuple[Floats, Floats]:
        return positions, np.zeros(positions.shape[:-1])

    def in_chains(self) -> ChainedCovariance:
        return _Chained(self)

    # Its variational distribution

    def start(self, guess: Floats, units: int) -> Floats:
        sds = np.sqrt(guess.diagonal())
        return self.coordinates(np.outer(sds, sds) * (_FIRST_RHO + (1 - _FIRST_RHO) * np.eye(self.size)))

    def _information(self, at: TermCovariance, units: int) -> Floats:
        """On the coordinates, were the effects known."""
        flat, across = (each.reshape(self.count, -1) for each in (at.relative, at.relative.swapaxes(1, 2)))
        return 0.5 * units * flat @ across.T + self.prior_score(at)[1]

    def update(self, at: TermCovariance, moment: Floats, units: int, share: float) -> Floats:
        """A scoring step, as no closed form gives the best."""
        surplus = at.Lambda @ moment - units * np.eye(self.size)
        gradient = 0.5 * np.einsum("kab,ba->k", at.relative, surplus) + self.prior_score(at)[0]
        return self.step(at, share * np.linalg.solve(self._information(at, units), gradient))[0]

    def step(self, at: TermCovariance, direction: Floats) -> tuple[Floats, Floats]:
        """The step is straight in each variance."""
        longest = direction.clip(-0.45, 5.0)
        reached = at.coordinates + np.where(self.log_sds, 0.5 * np.log1p(2 * longest), direction.clip(-1, 1))
        return reached, self._matrix(reached) - self._matrix(at.coordinates)

    def prior_share(self, at: TermCovariance) -> float:
        return float(self.log_prior(at.coordinates))

    def prior_score(self, at: TermCovariance) -> tuple[Floats, Floats]:
        _, slopes, information = self._prior_terms(at.coordinates)
        return slopes, np.diag(np.maximum(information, _LEAST_INFORMATION))

    def prior_gap(self, coordinates: Floats) -> tuple[Floats, Floats]:
        return np.zeros(()), np.zeros(self.count)

    def spread_share(self, at: TermCovariance, units: int) -> float:
        return -0.5 * float(np.linalg.slogdet(self._information(at, units) / (2 * math.pi))[1])

    def variational_draws(self, at: TermCovariance, units: int, normals: Floats) -> Floats:
        return at.coordinates + normals @ np.linalg.inv(np.linalg.cholesky(self._information(at, units)))

    # Its rows in the tables

    def names(self, columns: list[str], group: str) -> list[str]:
        sds = [f"sd_{name}|{group}" for name in ([self.name] if self.homogeneous else columns)]
        return sds + [f"rho_{self.name}|{group}"] * self.correlated

    def report(self, coordinates: Floats) -> Report:
        sds = np.exp(coordinates[:, : self.sd_count]) * self.whitening.to_user.diagonal()[: self.sd_count]
        return Report(sds, {}, self.rho(coordinates[:, self.sd_count :]))


class _Chained:
    """`base.ChainedCovariance`."""

    def __init__(self, covariance: Patterned) -> None:
        self._covariance = covariance

    def write_root(self, positions: Floats, root: Floats, first: int) -> None:
        covariance, own = self._covariance, slice(first, first + self._covariance.size)
        nudged = covariance.pattern_root(positions[-1] + _NUDGE * 1j)
        both = covariance.sds(positions.T).T[:, None] * nudged.transpose(1, 2, 0)
        root[own, own], self._by_w = both.real, both.imag / _NUDGE

    def pull_back(
        self, positions: Floats, root: Floats, first: int, root_slope: Floats, slope: Floats, value: Floats
    ) -> None:
        covariance, own = self._covariance, slice(first, first + self._covariance.size)
        prior, slope.T[:] = covariance.prior_and_slope(positions.T)
        value += prior
        by_effect = np.einsum("abc,abc->ca", root_slope[own, own], root[own, own])
        slope[: covariance.sd_count] += covariance.by_sd(by_effect).T
        slope[covariance.sd_count :] += np.einsum("abc,abc->c", root_slope[own, own], self._by_w)


@dataclass(frozen=True)
class Diagonal(Patterned):
    """Independent effects."""

    name = "diag"
    correlated = False

    def pattern(self, w: Floats) -> Floats:
        return np.multiply.outer(np.ones_like(w), np.eye(self.size))

    def pattern_root(self, w: Floats) -> Floats:
        return self.pattern(w)

    def log_pattern(self, w: Floats) -> Floats:
        return np.zeros_like(w)

    def nearest_rho(self, correlations: Floats) -> Floats:
        return np.zeros(correlations.shape[:-2])


@dataclass(frozen=True)
class CompoundSymmetry(Patterned):
    """One correlation between any two effects."""

    name = "cs"

    @property
    def least_rho(self) -> float:
        return -1 / (self.size - 1)

    def pattern(self, w: Floats) -> Floats:
        return np.where(np.eye(self.size), 1.0, self.rho(w)[..., None, None])

    def _sums(self, w: Floats) -> Floats:
        """(..., r + 1): 1 + j rho for j from -1 on, with no cancellation at either end of rho's range."""
        r, j = self.size, np.arange(-1, self.size)
        above, below = (1 / (1 + np.exp(sign * 2 * w))[..., None] for sign in (-1, 1))
        return above * (1 + j) + below * (r - 1 - j) / (r - 1)

    def pattern_root(self, w: Floats) -> Floats:
        sums = self._sums(w)
        left = sums[..., :1] / sums[..., :-1]
        diagonal = np.sqrt(left * sums[..., 1:])
        below = self.rho(w)[..., None] * left / diagonal
        return np.eye(self.size) * diagonal[..., None, :] + np.tri(self.size, k=-1) * below[..., None, :]

    def log_pattern(self, w: Floats) -> Floats:
        sums = self._sums(w)
        return (self.size - 1) * np.log(sums[..., 0]) + np.log(sums[..., -1])

    def nearest_rho(self, correlations: Floats) -> Floats:
        return (correlations.sum(axis=(-1, -2)) - self.size) / (self.size * (self.size - 1))
