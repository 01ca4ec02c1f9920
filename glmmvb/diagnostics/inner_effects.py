"""Integrating out the further effects that leave with a unit: its own, and those of the units nested in it.

Given the rest, the rows' quadratic approximations make a normal q of these *inner* effects w. At a draw of w
from the posterior, q(w) / p(y_j, w) has the mean 1 / p(y_j), whatever q is (Gelfand and Dey, 1994). So one
evaluation of the likelihood a draw gives an unbiased weight, which for a Gaussian response has no noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import Floats, Ints, batch_inverse, slices
from glmmvb.diagnostics.grouping import UnitGrouping, summing
from glmmvb.diagnostics.inner_terms import InnerTerms
from glmmvb.model.layout import Layout
from glmmvb.samplers.density import Draws

_ENTRIES = 1_000_000
"""Of the precisions that are factorized together."""


class Factorized:
    """A sparse positive definite matrix, in an order that leaves little to fill in."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        # What has overflowed shows in the likelihood, and must not stop the other blocks.
        if not (finite := np.isfinite(matrix.data)).all():
            matrix.data = np.where(finite, matrix.data, np.equal(*matrix.tocoo().coords))
        try:
            self._factors = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
        self.solve = self._factors.solve

    @property
    def log_pivots(self) -> Floats:
        """One for each column. Those of a block add up to its log determinant."""
        return np.log(self._factors.U.diagonal()[self._factors.perm_c])


class InnerOrder:
    """Some of b's columns, with the finest factor's first."""

    def __init__(self, layout: Layout, grouping: UnitGrouping, columns: Ints, units: Ints) -> None:
        chosen = np.zeros(layout.sparse_count, bool)
        chosen[columns] = True
        factors = sorted(layout.further_columns, key=lambda factor: -layout.units[factor])
        each = {f: own[chosen[own[:, 0]]] for f in factors for own in [layout.further_columns[f]]}
        self.columns = np.concatenate([own.ravel() for own in each.values()])
        self.place = np.zeros(layout.sparse_count, np.int64)
        self.place[self.columns] = np.arange(len(self.columns))
        self.factors = {factor: self.place[own] for factor, own in each.items() if len(own)}
        """By factor, (units, r) places."""
        self.holders = np.searchsorted(units, grouping.owners[self.columns])
        """Each column's place among the sorted `units`."""

    def pairs(self, keys: Ints) -> tuple[Ints, Ints]:
        """The places of the pairs of columns that `InnerTerms` has under those keys."""
        return self.place[keys // len(self.place)], self.place[keys % len(self.place)]


class _System(NamedTuple):
    """The normal q at some draws."""

    at: slice
    precision: Factorized
    """The draws' matrices lie along one diagonal."""
    effects: Floats
    """(S, m), like the rest."""
    slope: Floats
    step: Floats
    """From the effects to the mean."""
    log_prior: Floats
    """Twice each column's share of it."""


def _systems(layout: Layout, order: InnerOrder, terms: InnerTerms, draws: Draws) -> Iterator[_System]:
    from scipy.sparse import csc_array

    m, parameters = len(order.columns), layout.parameters
    first, second = order.pairs(terms.precisions.keys)
    by_column = np.argsort(first * m + second)
    keys, columns = (first * m + second)[by_column], np.searchsorted(terms.slopes.keys, order.columns)
    for at in slices(len(draws), _ENTRIES // len(keys)):
        hyper, w = draws.hyper[at], draws.gamma[at, layout.p + order.columns]
        entries, slope = terms.precisions.values[by_column, at].T, terms.slopes.values[columns, at].T
        S, log_prior = len(hyper), np.empty_like(w)
        for factor, places in order.factors.items():
            Lambdas, volume = parameters.precision(hyper, factor), parameters.log_precision(hyper, factor)
            entries[:, np.searchsorted(keys, places[:, :, None] * m + places[:, None])] += Lambdas[:, None]
            slope[:, places] -= (pull := w[:, places] @ Lambdas)
            log_prior[:, places] = volume[:, None, None] / places.shape[1] - pull * w[:, places]
        counts, rows = np.tile(np.bincount(keys // m), S), keys % m + m * np.arange(S)[:, None]
        precision = Factorized(csc_array((entries.ravel(), rows.ravel(), np.append(0, np.cumsum(counts)))))
        yield _System(at, precision, w, slope, precision.solve(slope.ravel()).reshape(S, m), log_prior)


def log_ratios(
    layout: Layout, grouping: UnitGrouping, terms: InnerTerms, draws: Draws, units: Ints
) -> Floats:
    """(units, S): log p(w) - log q(w), for the sorted `units`."""
    order = InnerOrder(layout, grouping, terms.slopes.keys, units)
    by_unit, ratios = summing(order.holders, len(units)), np.empty((len(units), len(draws)))
    for at, precision, w, slope, step, log_prior in _systems(layout, order, terms, draws):
        ratios[:, at] = 0.5 * by_unit @ (log_prior + slope * step - precision.log_pivots.reshape(w.shape)).T
    return ratios


class OwnMessages(NamedTuple):
    """What each unit's rows say of its own effects at each draw: exp(t'u - u'Hu / 2)."""

    H: Floats
    """(units, S, r, r)"""
    t: Floats
    noise: Floats
    """The covariance that crossed clusters give t."""


def own_messages(
    layout: Layout, grouping: UnitGrouping, terms: InnerTerms, draws: Draws, units: Ints
) -> OwnMessages:
    """Of a further factor's sorted `units`, with the effects that are nested in them integrated out."""
    assert grouping.factor is not None
    order, parts = InnerOrder(layout, grouping, terms.slopes.keys, units), []
    own, (first, second) = order.factors[grouping.factor], order.pairs(terms.noises.keys)
    by_unit, r = summing(order.holders[first], len(units)), own.shape[1]
    for at, precision, w, _, step, _ in _systems(layout, order, terms, draws):
        picks = np.zeros((*w.shape, r))
        picks[:, own] = np.eye(r)
        covs = precision.solve(picks.reshape(-1, r)).reshape(picks.shape).swapaxes(0, 1)
        whole = batch_inverse(covs[own].transpose(0, 2, 1, 3))
        shares = (terms.noises.values[:, at, None] * covs[first])[..., None] * covs[second][:, :, None]
        noise = (by_unit @ shares.reshape(len(first), whole[0].size)).reshape(whole.shape)
        t = np.einsum("nsab,snb->nsa", whole, (w + step)[:, own])
        parts.append(
            (whole - layout.parameters.precision(draws.hyper[at], grouping.factor), t, whole @ noise @ whole)
        )
    return OwnMessages(*(np.concatenate(each, axis=1) for each in zip(*parts)))
