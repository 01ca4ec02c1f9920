"""A model: its layout, its priors and the part of its likelihood that needs no pass over the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, batch_inverse
from glmmvb._lazy import cached_property
from glmmvb.model.covariance import tangents, to_root, triangle
from glmmvb.model.layout import Layout
from glmmvb.model.priors import BetaPrior, CovariancePrior, DispersionPrior


@dataclass(frozen=True)
class Model:
    layout: Layout
    beta_prior: BetaPrior
    covariance_priors: tuple[CovariancePrior, ...]
    dispersion_prior: DispersionPrior | None
    rows: int
    constant: float
    tally: Floats
    least_precision: float = 0.0
    """A floor on q(beta)'s precision. Under separation a free one swings between overflow and underflow."""

    def psi(self, hyper: Floats) -> Floats:
        """The log dispersion in `hyper` (..., k), or 0."""
        return hyper[..., -1] if self.dispersion_prior else np.zeros(hyper.shape[:-1])

    def curvature_scale(self, hyper: Floats, psi: float) -> Floats:
        """How much the dispersion in `hyper` scales the rows' curvature under `psi`, where that is exact."""
        return np.exp(-2 * (self.psi(hyper) - psi) * self.layout.family.quadratic)

    def root(self, hyper: Floats, factor: int) -> Floats:
        """The Cholesky factor of a factor's block-diagonal D, (..., r, r)."""
        layout = self.layout
        if len(terms := layout.terms_of(factor)) == 1:
            return to_root(hyper[..., layout.coordinates[terms[0]]], layout.widths[factor])
        root = np.zeros((*hyper.shape[:-1], layout.widths[factor], layout.widths[factor]))
        for t in terms:
            term = layout.terms[t]
            root[..., term.columns, term.columns] = to_root(hyper[..., layout.coordinates[t]], term.size)
        return root

    def precision(self, hyper: Floats, factor: int) -> Floats:
        """A factor's Lambda = D^-1, (..., r, r)."""
        inverse = batch_inverse(self.root(hyper, factor))
        return np.swapaxes(inverse, -1, -2) @ inverse

    def log_precision(self, hyper: Floats, term: int) -> Floats:
        """log |Lambda| of one term."""
        diagonal = triangle(self.layout.terms[term].size)[2]
        return -2 * hyper[..., self.layout.coordinates[term]] @ diagonal

    def dispersion_terms(self, psi: Floats | float) -> Floats:
        """The family's normalizer plus the log prior of psi, and two derivatives: (3, S)."""
        psi = np.atleast_1d(psi)
        if self.dispersion_prior is None:
            return np.zeros((3, len(psi)))
        return self.layout.family.normalizer(self.tally, psi) + self.dispersion_prior.log_density(psi)

    def dispersion_value(self, psi: Floats) -> Floats | float:
        """The first of `dispersion_terms`, at less cost."""
        if self.dispersion_prior is None:
            return 0.0
        return (
            self.layout.family.normalizer_value(self.tally, psi) + self.dispersion_prior.log_density(psi)[0]
        )

    def log_hyperprior(self, hyper: Floats) -> Floats:
        """The log prior of the covariances' coordinates in `hyper` (..., k)."""
        places = self.layout.coordinates
        return np.sum(
            [prior.log_density(hyper[..., at]) for prior, at in zip(self.covariance_priors, places)], 0
        )


class Shape:
    """One factor's D at one h: its Cholesky factor, its inverse and its derivatives."""

    def __init__(self, model: Model, hyper: Floats, factor: int) -> None:
        self._layout, self._factor = model.layout, factor
        self.root = model.root(hyper, factor)
        self.inverse_root = batch_inverse(self.root)
        self.Lambda = self.inverse_root.T @ self.inverse_root

    @cached_property
    def places(self) -> slice | list[int]:
        """Of the factor's coordinates in h."""
        spans = [self._layout.coordinates[t] for t in self._layout.terms_of(self._factor)]
        return spans[0] if len(spans) == 1 else [k for span in spans for k in range(span.start, span.stop)]

    @cached_property
    def tangents(self) -> Floats:
        """(k, r, r): the derivative of D in each of those coordinates."""
        terms, parts = [self._layout.terms[t] for t in self._layout.terms_of(self._factor)], []
        if len(terms) == 1:
            return tangents(self.root)
        for term in terms:
            own = tangents(self.root[term.columns, term.columns])
            parts.append(np.zeros((len(own), *self.root.shape)))
            parts[-1][:, term.columns, term.columns] = own
        return np.concatenate(parts)

    @cached_property
    def relative(self) -> Floats:
        """Lambda times each of the `tangents`."""
        return self.Lambda @ self.tangents

    @property
    def square(self) -> Any:
        """The index of the factor's own part of a k x k matrix."""
        return (self.places,) * 2 if isinstance(self.places, slice) else np.ix_(self.places, self.places)
