"""A covariance with every variance and correlation free.

Its coordinates are log-Cholesky: with D = L L', L's lower triangle, row by row, with the log of each diagonal
entry. Its priors are inverse Wishart, perhaps given auxiliary variables. So q(D) is IW(nu_q, S_q), with
nu_q = nu + n, and is kept as the coordinates of S_q / nu_q.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints, batch_inverse, batch_outer
from glmmvb.covariances.base import ChainedCovariance, Covariance, Report, TermCovariance
from glmmvb.covariances.priors import InverseWishart, PriorChoice, WishartPrior, log_multigamma
from glmmvb.montecarlo.noise import chi_square

_FAINT = 0.01
# One step changes no variance by more than these factors.
_SHRINK, _GROW = 0.1, 20.0


@cache
def _triangle(r: int) -> tuple[Ints, Ints, Bools]:
    """Each coordinate's row and column in L, and whether it lies on the diagonal."""
    rows, columns = np.tril_indices(r)
    return rows, columns, rows == columns


@cache
def _flat_places(r: int) -> Ints:
    rows, columns, _ = _triangle(r)
    return rows * r + columns


@cache
def _directions(r: int) -> Floats:
    return np.eye(r * r)[_flat_places(r)].reshape(-1, r, r)


def _from_root(root: Floats) -> Floats:
    rows, columns, diagonal = _triangle(root.shape[-1])
    coordinates = root[..., rows, columns]
    coordinates[..., diagonal] = np.log(coordinates[..., diagonal])
    return coordinates


def _pairs(r: int) -> list[tuple[int, int]]:
    """The (row, column) of each correlation, in lme4's order: down each column in turn."""
    return [(row, column) for column in range(r) for row in range(column + 1, r)]


@dataclass(frozen=True)
class Unstructured(Covariance):
    conjugate = True

    @property
    def count(self) -> int:
        return self.size * (self.size + 1) // 2

    def root(self, coordinates: Floats) -> Floats:
        if (r := self.size) == 1:
            return np.exp(coordinates[..., None])
        flat = np.zeros((*coordinates.shape[:-1], r * r))
        flat.T[_flat_places(r)] = coordinates.T
        flat.T[:: r + 1] = np.exp(np.ascontiguousarray(flat.T[:: r + 1]))
        return flat.reshape(*flat.shape[:-1], r, r)

    def coordinates(self, D: Floats) -> Floats:
        return _from_root(np.linalg.cholesky(D))

    def log_precision(self, coordinates: Floats) -> Floats:
        return np.dot(np.ascontiguousarray(coordinates), -2.0 * self.log_sds)

    def tangents(self, at: TermCovariance) -> Floats:
        half = (_directions(self.size) * np.where(np.eye(self.size), at.root, 1.0)) @ at.root.T
        return half + half.transpose(0, 2, 1)

    def scales(self, coordinates: Floats) -> Floats:
        rows, _, diagonal = _triangle(self.size)
        return np.where(diagonal, 1.0, np.exp(coordinates[diagonal])[rows])

    @property
    def log_sds(self) -> Floats:
        return _triangle(self.size)[2]

    def elicit(self, choice: PriorChoice) -> WishartPrior:
        return choice.wishart(self.whitening.to_user)

    def faint_prior(self, coordinates: Floats) -> WishartPrior:
        root = self.root(coordinates)
        return InverseWishart(_FAINT, _FAINT * root @ root.T)

    def log_prior(self, coordinates: Floats) -> Floats:
        Lambda = self.precision(coordinates)
        return self.prior.log_kernel(Lambda, self.log_precision(coordinates)) + self.prior_gap(coordinates)[0]

    def positions(self, coordinates: Floats) -> Floats:
        """Log SDs on the diagonal, and below it the inverse tanh of partial correlations."""
        rows, columns, diagonal = _triangle(self.size)
        root = self.root(coordinates)
        rest = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1])
        partial = np.arcsinh(root[..., rows, columns] / rest[..., rows, np.minimum(columns + 1, rows)])
        return np.where(diagonal, np.log(rest[..., rows, 0]), partial)

    def from_positions(self, positions: Floats) -> tuple[Floats, Floats]:
        rows, columns, diagonal = _triangle(self.size)
        log_cosh = np.where(diagonal, 0.0, np.logaddexp(positions, -positions) - math.log(2))
        before = (rows[:, None] == rows) & (columns[:, None] < columns)
        log_rest = positions[..., diagonal][..., rows] - log_cosh @ before
        volume = log_rest @ (rows * diagonal) + log_cosh @ (columns + 1)
        return np.where(diagonal, log_rest, np.exp(log_rest) * np.tanh(positions)), volume

    def in_chains(self) -> ChainedCovariance:
        # Only the chains need its kernels.
        from glmmvb.covariances.partial_correlations import PartialCorrelations

        return PartialCorrelations(self.prior)

    def start(self, guess: Floats, units: int) -> Floats:
        """The paper's S_q = (nu_q - r - 1) R."""
        df = self.prior.df + units
        return self.coordinates(guess * max(df - self.size - 1, df / 2) / df)

    def update(self, at: TermCovariance, moment: Floats, units: int, share: float) -> Floats:
        goal = (self.prior.scale(at.Lambda) + moment) / (self.prior.df + units)
        return self.coordinates((1 - share) * at.root @ at.root.T + share * goal)

    def step(self, at: TermCovariance, direction: Floats) -> tuple[Floats, Floats]:
        """The step is straight in D."""
        change = at.tangents.T @ direction
        relative = at.inverse_root @ change @ at.inverse_root.T
        if np.vdot(relative, relative) > (1 - _SHRINK) ** 2:
            values, vectors = np.linalg.eigh(relative)
            vectors = at.root @ vectors
            change = (vectors * np.clip(values, _SHRINK - 1, _GROW - 1)) @ vectors.T
        return self.coordinates(at.root @ at.root.T + change), change

    def prior_share(self, at: TermCovariance) -> float:
        return float(self.prior.log_kernel(at.Lambda, self.log_precision(at.coordinates)))

    def prior_score(self, at: TermCovariance) -> tuple[Floats, Floats]:
        df, pressure = self.prior.df, at.Lambda @ self.prior.scale(at.Lambda)
        across = at.relative.transpose(0, 2, 1).reshape(self.count, -1)
        gradient = 0.5 * across @ (pressure - df * np.eye(self.size)).ravel()
        weighted = df * at.relative
        # Far below its scale an inverse Wishart is a wall, and much steeper than its average.
        if pressure.trace() > 2 * self.size * df:
            weighted += pressure @ at.relative
        outer = weighted.reshape(self.count, -1) @ across.T
        return gradient, 0.25 * (outer + outer.T)

    def prior_gap(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """The Jacobian of the coordinates, over |D|^((r + 1) / 2)."""
        rows, _, diagonal = _triangle(self.size)
        slope = -1.0 * rows * diagonal
        return self.size * math.log(2) + coordinates @ slope, slope

    def spread_share(self, at: TermCovariance, units: int) -> float:
        df = self.prior.df + units
        return log_multigamma(df / 2, self.size) + 0.5 * df * self.size * (1 - math.log(df / 2))

    def variational_draws(self, at: TermCovariance, units: int, normals: Floats) -> Floats:
        """By Bartlett's decomposition."""
        r, df, (rows, columns, _) = self.size, self.prior.df + units, _triangle(self.size)
        lower = np.zeros((len(normals), r, r))
        lower[:, rows, columns] = normals
        for a in range(r):
            lower[:, a, a] = np.sqrt(chi_square(lower[:, a, a], df - r + a + 1))
        return _from_root(np.tensordot(batch_inverse(lower), np.sqrt(df) * at.root, (1, 1)).swapaxes(1, 2))

    def names(self, columns: list[str], group: str) -> list[str]:
        correlations = [f"cor_{columns[i]}.{columns[j]}|{group}" for i, j in _pairs(self.size)]
        return [f"sd_{column}|{group}" for column in columns] + correlations

    def report(self, coordinates: Floats) -> Report:
        root = np.tensordot(self.root(coordinates), self.whitening.to_user, (1, 1)).swapaxes(1, 2)
        D = batch_outer(root, root)
        sd = np.sqrt(np.einsum("sii->si", D))
        correlations = {
            (i, j): np.clip(D[:, i, j] / sd[:, i] / sd[:, j], -1, 1) for i, j in _pairs(self.size)
        }
        return Report(sd, correlations, sd[:, :0])
