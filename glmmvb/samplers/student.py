"""Student t distributions and mixtures of them, as proposals."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from glmmvb._arrays import Floats
from glmmvb.montecarlo.noise import chi_square
from glmmvb.montecarlo.weighted import effective_size, weighted_moments


def matrix_power(matrix: Floats, power: float, low: float, high: float) -> Floats:
    """A symmetric matrix to that power, with its eigenvalues first held between `low` and `high`."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.clip(values, low, high) ** power) @ vectors.T


@dataclass(frozen=True)
class Student:
    centre: Floats
    root: Floats
    """Of the scale matrix."""
    df: float

    def draw(self, normals: Floats) -> Floats:
        """Points from (S, 1 + d) standard normals."""
        stretch = np.sqrt(self.df / chi_square(normals[:, 0], self.df))
        return self.centre + (normals[:, 1:] * stretch[:, None]) @ self.root.T

    def standardize(self, points: Floats) -> Floats:
        return (points - self.centre) @ np.linalg.inv(self.root).T

    def log_density(self, points: Floats) -> Floats:
        d, df = len(self.centre), self.df
        constant = math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(df * math.pi)
        distances = np.sum(self.standardize(points) ** 2, axis=1)
        return constant - np.linalg.slogdet(self.root)[1] - (df + d) / 2 * np.log1p(distances / df)

    def moved(self, points: Floats, weights: Floats) -> Student:
        """Moved to the weighted moments, as far as their sample size warrants."""
        d, size = len(self.centre), effective_size(weights)
        mean, cov = weighted_moments(self.standardize(points), weights)
        trust = size / (size + d * (d + 1) / 2)
        reshaping = matrix_power(trust * cov + (1 - trust) * np.eye(d), 0.5, 0.1, 20)
        return Student(self.centre + self.root @ mean * size / (size + d), self.root @ reshaping, self.df)


@dataclass(frozen=True)
class Mixture:
    """The first part spans the whole distribution. Any others follow its bends."""

    parts: tuple[Student, ...]
    shares: tuple[float, ...] = (1.0,)

    def draw(self, normals: Floats) -> Floats:
        """Points from (S, 2 + d) standard normals."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(normals[:, 0]))
        return np.array([part.draw(normals[:, 1:]) for part in self.parts])[chosen, np.arange(len(normals))]

    def _log_parts(self, points: Floats) -> Floats:
        return np.array(
            [math.log(share) + part.log_density(points) for part, share in zip(self.parts, self.shares)]
        )

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self._log_parts(points), axis=0)

    def guarded(self, stretch: float) -> Mixture:
        """With a wider and heavier copy of the first part, which keeps the largest weights down."""
        wide = Student(self.parts[0].centre, stretch * self.parts[0].root, 5)
        return Mixture((*self.parts, wide), (*(0.75 * share for share in self.shares), 0.25))

    def moved(self, points: Floats, weights: Floats, pieces: int = 0) -> Mixture:
        """Fitted to weighted points, with that many further parts, by a few steps of EM."""
        whole = self.parts[0].moved(points, weights)
        if pieces == 0 or points.size == 0:
            return Mixture((whole,))
        # The first cut runs across the coordinate that is least like a normal.
        x = (points - weights @ points) / np.sqrt(np.diag(whole.root @ whole.root.T))
        order = np.argsort(x[:, np.argmax((weights @ x**3) ** 2 + (weights @ x**4 - 3) ** 2 / 4)])
        piece = np.empty(len(points), dtype=int)
        piece[order] = np.minimum(np.cumsum(weights[order]) * pieces, pieces - 1)
        members = np.eye(pieces)[piece].T * weights + 1e-3 * weights
        for _ in range(8):
            shares = members.sum(axis=1)
            fitted = Mixture(
                tuple(whole.moved(points, w / w.sum()) for w in members), tuple(shares / shares.sum())
            )
            log_parts = fitted._log_parts(points)
            members = (np.exp(log_parts - np.logaddexp.reduce(log_parts, axis=0)) + 1e-3) * weights
        return Mixture((whole, *fitted.parts), (0.2, *(0.8 * share for share in fitted.shares)))
