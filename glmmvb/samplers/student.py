"""Student t distributions, as proposals."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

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
