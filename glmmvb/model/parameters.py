"""The global parameters, by name.

Optimizers and samplers need them as one vector, theta = (beta, h). h holds each random term's covariance
coordinates, then the coefficients psi of the further predictors. Only this module knows that order.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb._lazy import cached_property
from glmmvb.covariances.base import Covariance, TermCovariance
from glmmvb.covariances.relation import Relation
from glmmvb.families.further import Columns, FurtherPredictor, Regression, Scalar, Thresholds
from glmmvb.model.row_predictors import SharedPredictors, row_predictors
from glmmvb.whitening import Whitening


@dataclass(frozen=True)
class TermMap:
    """A random term's covariance, and where the term sits."""

    covariance: Covariance
    factor: int
    columns: slice
    """Among its factor's effects."""
    coordinates: slice
    """In h."""

    @property
    def size(self) -> int:
        return self.covariance.size

    @property
    def to_user(self) -> Floats:
        """(r, r): takes whitened effects to the user's."""
        return self.covariance.whitening.to_user


@dataclass(frozen=True)
class Parameters:
    fixed: Whitening
    terms: tuple[TermMap, ...]
    further: tuple[FurtherPredictor, ...]
    relations: Mapping[int, Relation]
    """By factor, the known covariance between its units, unless they are independent and alike."""

    @staticmethod
    def of(
        fixed: Whitening,
        terms: Iterable[tuple[int, Covariance]],
        further: tuple[FurtherPredictor, ...],
        relations: Mapping[int, Relation] | None = None,
    ) -> Parameters:
        """`terms` gives each random term's grouping factor and covariance, in the formula's order."""
        placed: list[TermMap] = []
        for factor, covariance in terms:
            column = sum(term.size for term in placed if term.factor == factor)
            first = placed[-1].coordinates.stop if placed else 0
            places = slice(column, column + covariance.size), slice(first, first + covariance.count)
            placed.append(TermMap(covariance, factor, *places))
        related = {factor: own for factor, own in (relations or {}).items() if not own.is_identity}
        return Parameters(fixed, tuple(placed), further, related)

    def with_priors(self, priors: Iterable[Any]) -> Parameters:
        pairs = zip(self.terms, priors, strict=True)
        terms = (replace(term, covariance=term.covariance.with_prior(prior)) for term, prior in pairs)
        return replace(self, terms=tuple(terms))

    @property
    def p(self) -> int:
        return len(self.fixed.to_user)

    @cached_property
    def psi(self) -> slice:
        """The further predictors' place in h."""
        first = sum(term.covariance.count for term in self.terms)
        return slice(first, first + self.psi_count)

    @cached_property
    def psi_count(self) -> int:
        return sum(each.count for each in self.further)

    @cached_property
    def stiffness(self) -> Floats:
        """`FurtherPredictor.stiffness`, for all of psi."""
        return np.concatenate([[], *(each.stiffness for each in self.further)])

    @cached_property
    def row_predictors(self) -> SharedPredictors:
        return row_predictors(self.further)

    @cached_property
    def hidden(self) -> int:
        """How many of beta's first entries users do not see: the intercept, if it stands for thresholds."""
        return int(any(isinstance(each, Thresholds) for each in self.further))

    def each_further(self, psi: Floats) -> Iterator[tuple[FurtherPredictor, Floats]]:
        """With its own part of psi (..., K)."""
        first = 0
        for each in self.further:
            yield each, psi[..., first : (first := first + each.count)]

    @property
    def hyper_count(self) -> int:
        return int(self.psi.stop)

    def join(self, coordinates: Iterable[Floats], psi: Floats) -> Floats:
        """h, from each term's coordinates and psi."""
        return np.concatenate([*coordinates, psi], axis=-1)

    def further_values(
        self, hyper: Floats, columns: Mapping[str, Columns] | None = None
    ) -> dict[str, Floats]:
        """By name, as a family's methods take them: at the mean row, or at the `columns` of each formula."""
        pairs = self.each_further(hyper[..., self.psi])
        return {each.name: each.value(own, (columns or {}).get(each.part or "")) for each, own in pairs}

    def row_values(self, hyper: Floats, row_psi: Floats) -> dict[str, Floats]:
        """The same for one h, at the rows whose row function takes `row_psi` (rows or 1, m)."""
        scalars = (each.scalar if isinstance(each, Regression) else each for each in self.further)
        own = {
            each.name: each.inverse_link(line)
            for each, line in zip(scalars, row_psi.T)
            if isinstance(each, Scalar)
        }
        return self.further_values(hyper) | own

    def names(self, fixed: Sequence[str], terms: Iterable[tuple[list[str], str]]) -> list[str]:
        """The rows of `Fit.posterior`, given each random term's columns and grouping factor."""
        spreads = (name for term, own in zip(self.terms, terms) for name in term.covariance.names(*own))
        return [*fixed[self.hidden :], *spreads, *(name for each in self.further for name in each.names)]

    def terms_of(self, factor: int) -> list[TermMap]:
        return [term for term in self.terms if term.factor == factor]

    def width(self, factor: int) -> int:
        """A unit's effects."""
        return sum(term.size for term in self.terms_of(factor))

    def root(self, hyper: Floats, factor: int) -> Floats:
        """The Cholesky factor of a factor's block-diagonal D, (..., r, r)."""
        roots = [term.covariance.root(hyper[..., term.coordinates]) for term in self.terms_of(factor)]
        return block_diagonal(roots, hyper.shape[:-1])

    def precision(self, hyper: Floats, factor: int) -> Floats:
        """A factor's Lambda = D^-1, (..., r, r)."""
        each = [term.covariance.precision(hyper[..., term.coordinates]) for term in self.terms_of(factor)]
        return block_diagonal(each, hyper.shape[:-1])

    def precision_entries(self, hyper: Floats, factor: int) -> tuple[Ints, Ints, Floats]:
        """`Covariance.precision_entries`, for all of a factor's terms."""
        parts = []
        for term in self.terms_of(factor):
            rows, columns, values = term.covariance.precision_entries(hyper[..., term.coordinates])
            parts.append((term.columns.start + rows, term.columns.start + columns, values))
        rows, columns, values = (np.concatenate(each, axis=-1) for each in zip(*parts))
        return rows, columns, values

    def across_units(self, factor: int, values: Floats) -> Floats:
        """The inverse of the factor's A times `values` (units, ...)."""
        return self.relations[factor].solve(values) if factor in self.relations else values

    def unit_variances(self, factor: int, codes: Ints) -> Floats:
        """How many times D those units' covariance is."""
        return self.relations[factor].variances(codes) if factor in self.relations else np.ones(len(codes))

    def log_precision(self, hyper: Floats, factor: int) -> Floats:
        """log |Lambda|."""
        each = (term.covariance.log_precision(hyper[..., term.coordinates]) for term in self.terms_of(factor))
        return sum(each, np.zeros(hyper.shape[:-1]))

    @property
    def related_log_precision(self) -> float:
        """What the known covariances between units add to the log determinant of all effects' precision."""
        return sum(self.width(factor) * own.log_precision for factor, own in self.relations.items())

    def log_covariance_prior(self, hyper: Floats) -> Floats:
        each = (term.covariance.log_prior(hyper[..., term.coordinates]) for term in self.terms)
        return sum(each, np.zeros(hyper.shape[:-1]))

    def scales(self, hyper: Floats) -> Floats:
        """The size of each coordinate of h that makes a change of about one in a log SD or a correlation."""
        each = (term.covariance.scales(hyper[term.coordinates]) for term in self.terms)
        return self.join(each, np.ones(self.psi_count))

    @property
    def log_sds(self) -> Floats:
        """1 for each coordinate of h that is the log of an effect's SD, else 0."""
        return self.join((term.covariance.log_sds for term in self.terms), np.zeros(self.psi_count))

    @property
    def log_scales(self) -> Floats:
        """The same for all that are logs of something in the units of eta: the thresholds' gaps too."""
        gaps = [float(each.exponential) for each in self.further for _ in range(each.count)]
        return np.append(self.log_sds[: self.psi.start], gaps)

    def positions(self, hyper: Floats) -> Floats:
        """`Covariance.positions`, for all of h."""
        each = (term.covariance.positions(hyper[..., term.coordinates]) for term in self.terms)
        return self.join(each, hyper[..., self.psi])

    def from_positions(self, positions: Floats) -> tuple[Floats, Floats]:
        """h, and the log of its Jacobian."""
        each = [term.covariance.from_positions(positions[..., term.coordinates]) for term in self.terms]
        volume = sum((volume for _, volume in each), np.zeros(positions.shape[:-1]))
        return self.join((coordinates for coordinates, _ in each), positions[..., self.psi]), volume


def block_diagonal(blocks: Sequence[Floats], leading: tuple[int, ...] = ()) -> Floats:
    """Of square blocks that have those `leading` axes."""
    if len(blocks) == 1:
        return blocks[0]
    size, start = sum(block.shape[-1] for block in blocks), 0
    whole = np.zeros((*leading, size, size))
    for block in blocks:
        own = slice(start, start := start + block.shape[-1])
        whole[..., own, own] = block
    return whole


class FactorCovariance:
    """One factor's block-diagonal D at one h."""

    def __init__(self, parameters: Parameters, hyper: Floats, factor: int) -> None:
        self.terms = [
            (term, TermCovariance(term.covariance, hyper[term.coordinates]))
            for term in parameters.terms_of(factor)
        ]
        self.Lambda = block_diagonal([at.Lambda for _, at in self.terms])

    @cached_property
    def places(self) -> Ints:
        """Of the factor's coordinates in h."""
        spans = (term.coordinates for term, _ in self.terms)
        return np.array([k for span in spans for k in range(span.start, span.stop)], dtype=np.intp)

    @cached_property
    def tangents(self) -> Floats:
        """(k, r, r): the derivative of D in each of those coordinates."""
        if len(self.terms) == 1:
            return self.terms[0][1].tangents
        tangents, first = np.zeros((len(self.places), *self.Lambda.shape)), 0
        for term, at in self.terms:
            tangents[first : (first := first + len(at.tangents)), term.columns, term.columns] = at.tangents
        return tangents

    @cached_property
    def relative(self) -> Floats:
        """Lambda times each of the `tangents`."""
        return self.Lambda @ self.tangents
