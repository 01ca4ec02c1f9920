"""A model: its layout, its priors and the part of its likelihood that needs no pass over the rows."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import cached_property
from glmmvb.model.layout import Layout
from glmmvb.model.parameters import Parameters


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
        distance = np.square((beta - self.mean) @ self.root.T) @ np.ones(len(self.root))
        return 0.5 * (self.log_determinant - len(self.mean) * math.log(2 * math.pi) - distance)

    def gradient(self, beta: Floats) -> Floats:
        return (self.mean - beta) @ self.root.T @ self.root


@dataclass(frozen=True)
class Model:
    layout: Layout
    """Its covariances have their priors."""
    beta_prior: BetaPrior
    further_scale: float
    """Of the further predictors' priors."""
    rows: int
    constant: float
    tally: Floats
    least_precision: float = 0.0
    """A floor on q(beta)'s precision. Under separation a free one swings between overflow and underflow."""

    @property
    def parameters(self) -> Parameters:
        return self.layout.parameters

    def with_priors(self, priors: Iterable[Any]) -> Model:
        """With those priors on its covariances."""
        return replace(self, layout=replace(self.layout, parameters=self.parameters.with_priors(priors)))

    def psi(self, hyper: Floats) -> Floats:
        return hyper[..., self.parameters.psi]

    def row_psi(self, columns: Floats, hyper: Floats) -> Floats:
        """(..., rows or 1, m): what the row function takes, for a shard with those `further` columns."""
        return self.parameters.row_predictors.values(columns, self.psi(hyper))

    def curvature_scale(self, hyper: Floats, psi: Floats) -> Floats:
        """About the rows' curvature under `hyper` over that under `psi`. For a Gaussian response, exactly."""
        return np.exp(np.dot(self.psi(hyper) - psi, self.parameters.stiffness))

    def _further_priors(self, psi: Floats) -> Floats:
        """(3, S, K)"""
        priors = (each.log_prior(own, self.further_scale) for each, own in self.parameters.each_further(psi))
        return np.concatenate([np.zeros((3, len(psi), 0)), *priors], axis=2)

    def further_value(self, psi: Floats) -> Floats:
        """(S,): the family's normalizer plus the log prior of psi (S, K)."""
        return self.layout.family.normalizer(self.tally, psi) + self._further_priors(psi)[0].sum(axis=1)

    def further_slopes(self, psi: Floats) -> Floats:
        """Its slopes (S, K)."""
        priors = [
            each.prior_slope(own, self.further_scale) for each, own in self.parameters.each_further(psi)
        ]
        return self.layout.family.normalizer_slopes(self.tally, psi) + np.concatenate(priors, axis=1)

    def further_derivatives(self, psi: Floats) -> tuple[Floats, Floats]:
        """Its slopes (S, K) and second derivatives (S, K, K)."""
        slopes, bends = self.layout.family.normalizer_derivatives(self.tally, psi)
        priors = self._further_priors(psi)
        return slopes + priors[1], bends + priors[2][:, :, None] * np.eye(psi.shape[1])
