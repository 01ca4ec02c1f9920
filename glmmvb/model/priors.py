"""The prior densities, on whitened columns. A new covariance prior is one class here."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import cached_property
from glmmvb.model.covariance import jacobian_slope, to_root, triangle


def log_multigamma(a: float, r: int) -> float:
    return r * (r - 1) / 4 * math.log(math.pi) + sum(math.lgamma(a - k / 2) for k in range(r))


@dataclass(frozen=True)
class BetaPrior:
    """N(mean, (root' root)^-1)."""

    mean: Floats
    root: Floats

    @cached_property
    def precision(self) -> Floats:
        return self.root.T @ self.root

    @cached_property
    def log_determinant(self) -> float:
        """Of the precision."""
        return 2 * float(np.linalg.slogdet(self.root)[1])

    def log_density(self, beta: Floats) -> Floats:
        """For beta (..., p)."""
        distance = np.sum(((beta - self.mean) @ self.root.T) ** 2, axis=-1)
        return 0.5 * (self.log_determinant - len(self.mean) * math.log(2 * math.pi) - distance)

    def gradient(self, beta: Floats) -> Floats:
        return (self.mean - beta) @ self.root.T @ self.root


class CovariancePrior(ABC):
    """A prior on D that is inverse Wishart, perhaps given auxiliary variables. Lambda is D^-1."""

    df: float
    size: int

    @abstractmethod
    def scale(self, Lambda: Floats) -> Floats:
        """The inverse Wishart's expected scale matrix S, given Lambda."""

    @abstractmethod
    def _log_kernel(self, Lambda: Floats) -> Floats:
        """`log_kernel` without its term in log |Lambda|. Its derivative in Lambda is -S / 2."""

    def log_kernel(self, Lambda: Floats, log_determinant: Floats | float) -> Floats:
        """The log density of D times |D|^((r + 1) / 2), for Lambda (..., r, r) and log |Lambda|."""
        return 0.5 * self.df * log_determinant + self._log_kernel(Lambda)

    @cached_property
    def _wishart_constant(self) -> float:
        return -0.5 * self.df * self.size * math.log(2) - log_multigamma(self.df / 2, self.size)

    def log_density(self, coordinates: Floats) -> Floats:
        """The log density of the log-Cholesky coordinates, (..., r (r + 1) / 2)."""
        r = self.size
        inverse = np.linalg.inv(to_root(coordinates, r))
        log_determinant = -2 * coordinates[..., triangle(r)[2]].sum(axis=-1)
        kernel = self.log_kernel(np.swapaxes(inverse, -1, -2) @ inverse, log_determinant)
        return kernel + 0.5 * (r + 1) * log_determinant + r * math.log(2) + coordinates @ jacobian_slope(r)


class InverseWishart(CovariancePrior):
    """IW(df, scale). Kass and Natarajan's is IW(r, r R)."""

    def __init__(self, df: float, scale: Floats) -> None:
        self.df, self.size, self._scale = df, len(scale), scale
        self._constant = self._wishart_constant + 0.5 * df * float(np.linalg.slogdet(scale)[1])

    def scale(self, Lambda: Floats) -> Floats:
        return self._scale

    def _log_kernel(self, Lambda: Floats) -> Floats:
        return self._constant - 0.5 * np.einsum("...ab,ab->...", Lambda, self._scale)


class HuangWand(CovariancePrior):
    """Each SD is half-t with `nu` degrees of freedom and its own scale. nu = 2 makes correlations uniform."""

    def __init__(self, nu: float, scales: Floats, to_user: Floats) -> None:
        r = len(scales)
        self.df, self.size, self._nu = nu + r - 1, r, nu
        # Its columns turn the whitened Lambda into the diagonal of the user's, in units of the scales.
        self._columns = np.linalg.inv(to_user) * scales
        each = 0.5 * self.df * math.log(2 * nu) + math.lgamma((nu + r) / 2) - math.lgamma(0.5)
        self._constant = (
            self._wishart_constant + r * each + self.df * float(np.linalg.slogdet(self._columns)[1])
        )

    def _rates(self, Lambda: Floats) -> Floats:
        return 1 + self._nu * np.sum(Lambda @ self._columns * self._columns, axis=-2)

    def scale(self, Lambda: Floats) -> Floats:
        return self._nu * (self._nu + self.size) * (self._columns / self._rates(Lambda)) @ self._columns.T

    def _log_kernel(self, Lambda: Floats) -> Floats:
        return self._constant - 0.5 * (self._nu + self.size) * np.log(self._rates(Lambda)).sum(axis=-1)


@dataclass(frozen=True)
class DispersionPrior:
    """The dispersion to this `power` is exponential with this `mean`."""

    mean: float
    power: float

    def log_density(self, psi: Floats) -> Floats:
        """The log density of the log dispersion (S,) and two derivatives: (3, S)."""
        ratio = np.exp(self.power * psi) / self.mean
        value = math.log(abs(self.power) / self.mean) + self.power * psi - ratio
        return np.stack([value, self.power * (1 - ratio), -(self.power**2) * ratio])
