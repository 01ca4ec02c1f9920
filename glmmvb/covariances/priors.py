"""The priors of a covariance, on whitened columns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.errors import ArgumentError

HALF_T_SCALE = 2.5
"""In units of eta."""


def log_multigamma(a: float, r: int) -> float:
    return r * (r - 1) / 4 * math.log(math.pi) + sum(math.lgamma(a - k / 2) for k in range(r))


class WishartPrior(ABC):
    """A prior on D that is inverse Wishart, perhaps given auxiliary variables. Lambda is D^-1.

    It sees Lambda through its determinant and through c' Lambda c, for each of the `columns` c.
    """

    df: float
    size: int
    columns: Floats
    nu: float
    """The degrees of freedom of each SD's half-t, or 0 for a plain inverse Wishart."""
    constant: float

    @abstractmethod
    def scale(self, Lambda: Floats) -> Floats:
        """The inverse Wishart's expected scale matrix S, given Lambda."""

    @abstractmethod
    def _log_kernel(self, Lambda: Floats) -> Floats:
        """`log_kernel` without its constant and its term in log |Lambda|. Its derivative is -S / 2."""

    @abstractmethod
    def widened(self, factor: float) -> WishartPrior:
        """The prior of SDs that are so many times as large."""

    def log_kernel(self, Lambda: Floats, log_determinant: Floats | float) -> Floats:
        """The log density of D times |D|^((r + 1) / 2), for Lambda (..., r, r) and log |Lambda|."""
        return 0.5 * self.df * log_determinant + self.constant + self._log_kernel(Lambda)

    def _wishart_constant(self) -> float:
        volume = float(np.linalg.slogdet(self.columns)[1]) - 0.5 * self.size * math.log(2)
        return self.df * volume - log_multigamma(self.df / 2, self.size)


class InverseWishart(WishartPrior):
    """IW(df, scale). Kass and Natarajan's is IW(r, r R)."""

    def __init__(self, df: float, scale: Floats) -> None:
        self.df, self.size, self.nu, self._scale = df, len(scale), 0.0, scale
        self.columns = np.linalg.cholesky(scale)
        self.constant = self._wishart_constant()

    def scale(self, Lambda: Floats) -> Floats:
        return self._scale

    def _log_kernel(self, Lambda: Floats) -> Floats:
        return -0.5 * np.einsum("...ab,ab->...", Lambda, self._scale)

    def widened(self, factor: float) -> InverseWishart:
        return InverseWishart(self.df, factor**2 * self._scale)


class HuangWand(WishartPrior):
    """Each SD is half-t with `nu` degrees of freedom and its own scale. nu = 2 makes correlations uniform.

    The `columns` turn the whitened Lambda into the diagonal of those SDs' own, in units of their scales.
    """

    def __init__(self, nu: float, columns: Floats) -> None:
        r = len(columns)
        self.df, self.size, self.nu, self.columns = nu + r - 1, r, nu, columns
        self._forms = nu * (columns[:, None] * columns).reshape(-1, r)
        each = 0.5 * self.df * math.log(2 * nu) + math.lgamma((nu + r) / 2) - math.lgamma(0.5)
        self.constant = self._wishart_constant() + r * each

    def _rates(self, Lambda: Floats) -> Floats:
        return 1 + Lambda.reshape(*Lambda.shape[:-2], -1) @ self._forms

    def scale(self, Lambda: Floats) -> Floats:
        return self.nu * (self.nu + self.size) * (self.columns / self._rates(Lambda)) @ self.columns.T

    def _log_kernel(self, Lambda: Floats) -> Floats:
        return -0.5 * (self.nu + self.size) * np.log(self._rates(Lambda)) @ np.ones(self.size)

    def widened(self, factor: float) -> HuangWand:
        return HuangWand(self.nu, factor * self.columns)


@dataclass(frozen=True)
class HalfT:
    """Independent SDs, each with its own scale."""

    df: float
    scales: Floats

    def widened(self, factor: float) -> HalfT:
        return HalfT(self.df, factor * self.scales)

    def terms(self, log_sds: Floats) -> Floats:
        """(3, ..., k): each log SD's log density, its slope and its information."""
        df, logs = self.df, log_sds - np.log(self.scales)
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) + 0.5 * math.log(4 / (df * math.pi))
        fall = np.logaddexp(0, 2 * logs - math.log(df))
        tail = -np.expm1(-fall)
        return np.array(
            [constant + logs - (df + 1) / 2 * fall, 1 - (df + 1) * tail, 2 * (df + 1) * tail * (1 - tail)]
        )


def positive_definite(argument: str, value: Any, size: int) -> Floats:
    """The matrix that the user gave as that argument of the prior. A scalar or a vector is the diagonal."""
    matrix = np.asarray(value, dtype=float)
    if matrix.shape not in ((), (size,), (size, size)):
        shapes = f"a number, {size} numbers or a {size} x {size} matrix"
        raise ArgumentError(f"The prior's {argument} must be {shapes}.")
    matrix = matrix if matrix.ndim == 2 else np.eye(size) * matrix
    sd = np.sqrt(np.abs(np.diag(matrix)))
    scaled = matrix / np.where(sd > 0, sd, 1) / np.where(sd > 0, sd, 1)[:, None]
    if not (np.allclose(scaled, scaled.T) and (np.linalg.eigvalsh(scaled) > 0).all()):
        raise ArgumentError(f"The prior's {argument} must be symmetric and positive definite.")
    return matrix


@dataclass(frozen=True)
class PriorChoice:
    """What the user's `Prior` and the data say of one random term."""

    kind: str
    group: str
    df: float | None
    scale: Floats | None
    guess: Floats
    """Kass and Natarajan's R, whitened, which also starts the fit."""
    capped: bool
    """Whether a cap on that guess shapes the prior."""
    sd_scales: Floats
    """The default scale of a half-t prior on each of the user's SDs."""
    unit: float
    """The unit of eta, in which the whitened effects are measured."""

    def half_t(self, to_user: Floats) -> HalfT:
        """As a prior on a pattern's SDs, which those factors take to the user's. It has no other kind."""
        if self.scale is None:
            return HalfT(self.df or 2.0, np.full(len(to_user), HALF_T_SCALE))
        if self.scale.shape not in ((), to_user.shape):
            many = f" or {len(to_user)} numbers" * (len(to_user) > 1)
            raise ArgumentError(
                f"A structured term has half-t SDs, so the scale for {self.group} must be a number{many}."
            )
        return HalfT(self.df or 2.0, self.scale / to_user)

    def wishart(self, to_user: Floats) -> WishartPrior:
        """As a prior on an unstructured D, whose effects that matrix takes to the user's."""
        r, df, group = len(to_user), self.df, self.group
        if self.kind != "kass-natarajan" and self.scale is not None and self.scale.shape not in ((), (r,)):
            raise ArgumentError(f"The {self.kind} scale for {group} must be a number or {r} numbers.")
        if self.kind == "half-t":
            scale = HALF_T_SCALE if self.scale is None else self.scale / self.unit
            return HuangWand(df or 2.0, np.eye(r) * scale)
        if self.kind == "huang-wand":
            scales = self.sd_scales if self.scale is None else self.scale
            return HuangWand(df or 2.0, np.linalg.inv(to_user) * scales)
        if df is not None and df <= r - 1:
            raise ArgumentError(
                f"The prior's df for {group} must be above {r - 1}, as the term has {r} effects."
            )
        if self.scale is None:
            return InverseWishart(df or r, r * self.guess)
        to_white, matrix = np.linalg.inv(to_user), positive_definite(f"scale for {group}", self.scale, r)
        return InverseWishart(df or r, to_white @ matrix @ to_white.T)
