"""The global parameters, by name.

Optimizers and samplers need them as one vector, theta = (beta, h). h holds each random term's covariance
coordinates, then the coefficient psi of each further predictor. Only this module knows that order.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints, batch_inverse
from glmmvb._lazy import cached_property
from glmmvb.covariances.base import Covariance, TermCovariance
from glmmvb.families.further import FurtherPredictor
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

    @staticmethod
    def of(
        fixed: Whitening, terms: Iterable[tuple[int, Covariance]], further: tuple[FurtherPredictor, ...]
    ) -> Parameters:
        """`terms` gives each random term's grouping factor and covariance, in the formula's order."""
        placed: list[TermMap] = []
        for factor, covariance in terms:
            column = sum(term.size for term in placed if term.factor == factor)
            first = placed[-1].coordinates.stop if placed else 0
            places = slice(column, column + covariance.size), slice(first, first + covariance.count)
            placed.append(TermMap(covariance, factor, *places))
        return Parameters(fixed, tuple(placed), further)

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
        return slice(first, first + len(self.further))

    @property
    def hyper_count(self) -> int:
        return int(self.psi.stop)

    def join(self, coordinates: Iterable[Floats], psi: Floats) -> Floats:
        """h, from each term's coordinates and psi."""
        return np.concatenate([*coordinates, psi], axis=-1)

    def further_values(self, hyper: Floats) -> dict[str, Floats]:
        """By name, as a family's methods take them."""
        psi = hyper[..., self.psi]
        return {each.name: each.value(psi[..., at]) for at, each in enumerate(self.further)}

    def names(self, fixed: Sequence[str], terms: Iterable[tuple[list[str], str]]) -> list[str]:
        """The rows of `Fit.posterior`, given each random term's columns and grouping factor."""
        spreads = (name for term, own in zip(self.terms, terms) for name in term.covariance.names(*own))
        return [*fixed, *spreads, *(each.name for each in self.further)]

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
        inverse = batch_inverse(self.root(hyper, factor))
        return np.swapaxes(inverse, -1, -2) @ inverse

    def log_precision(self, hyper: Floats, factor: int) -> Floats:
        """log |Lambda|."""
        each = (term.covariance.log_precision(hyper[..., term.coordinates]) for term in self.terms_of(factor))
        return sum(each, np.zeros(hyper.shape[:-1]))

    def log_covariance_prior(self, hyper: Floats) -> Floats:
        each = (term.covariance.log_prior(hyper[..., term.coordinates]) for term in self.terms)
        return sum(each, np.zeros(hyper.shape[:-1]))

    def scales(self, hyper: Floats) -> Floats:
        """The size of each coordinate of h that makes a change of about one in a log SD or a correlation."""
        each = (term.covariance.scales(hyper[term.coordinates]) for term in self.terms)
        return self.join(each, np.ones(len(self.further)))

    @property
    def log_sds(self) -> Floats:
        """1 for each coordinate of h that is the log of an effect's SD, else 0."""
        return self.join((term.covariance.log_sds for term in self.terms), np.zeros(len(self.further)))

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
