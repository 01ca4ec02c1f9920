"""The priors of a covariance, on whitened columns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import cached_property
from glmmvb.errors import ArgumentError


def log_multigamma(a: float, r: int) -> float:
    return r * (r - 1) / 4 * math.log(math.pi) + sum(math.lgamma(a - k / 2) for k in range(r))


class WishartPrior(ABC):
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


class InverseWishart(WishartPrior):
    """IW(df, scale). Kass and Natarajan's is IW(r, r R)."""

    def __init__(self, df: float, scale: Floats) -> None:
        self.df, self.size, self._scale = df, len(scale), scale
        self._constant = self._wishart_constant + 0.5 * df * float(np.linalg.slogdet(scale)[1])

    def scale(self, Lambda: Floats) -> Floats:
        return self._scale

    def _log_kernel(self, Lambda: Floats) -> Floats:
        return self._constant - 0.5 * np.einsum("...ab,ab->...", Lambda, self._scale)


class HuangWand(WishartPrior):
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

    def wishart(self, to_user: Floats) -> WishartPrior:
        """As a prior on an unstructured D, whose effects that matrix takes to the user's."""
        r, df, group = len(to_user), self.df, self.group
        if self.kind == "huang-wand":
            scales = self.sd_scales if self.scale is None else self.scale
            if scales.shape not in ((), (r,)):
                raise ArgumentError(f"The Huang-Wand scale for {group} must be a number or {r} numbers.")
            return HuangWand(df or 2.0, scales * np.ones(r), to_user)
        if df is not None and df <= r - 1:
            raise ArgumentError(
                f"The prior's df for {group} must be above {r - 1}, as the term has {r} effects."
            )
        if self.scale is None:
            return InverseWishart(df or r, r * self.guess)
        to_white, matrix = np.linalg.inv(to_user), positive_definite(f"scale for {group}", self.scale, r)
        return InverseWishart(df or r, to_white @ matrix @ to_white.T)
