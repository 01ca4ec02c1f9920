"""Integrating out the further effects that leave with a unit: its own, and those of the units nested in it.

Given the rest, the rows' quadratic approximations make a normal q of these *inner* effects w. At a draw of w
from the posterior, q(w) / p(y_j, w) has the mean 1 / p(y_j), whatever q is (Gelfand and Dey, 1994). So one
evaluation of the likelihood a draw gives an unbiased weight, which for a Gaussian response has no noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glmmvb._arrays import LANES, Floats, Ints, batch_inverse, slices
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.diagnostics.inner_terms import InnerTerms
from glmmvb.diagnostics.lines import Factorized, Pattern, SparseSums
from glmmvb.model.layout import Layout
from glmmvb.samplers.density import Draws

_ENTRIES = 500_000
"""Of the precisions that are factorized together."""


class InnerOrder:
    """The columns of b of the units that have some of those `columns`. The finest factor's come first."""

    def __init__(self, layout: Layout, grouping: UnitGrouping, columns: Ints, units: Ints) -> None:
        self._parameters, chosen = layout.parameters, np.zeros(layout.sparse_count, bool)
        chosen[columns] = True
        factors = sorted(layout.further_columns, key=lambda factor: -layout.units[factor])
        self.members = {f: np.flatnonzero(chosen[layout.further_columns[f]].any(axis=1)) for f in factors}
        """By factor, their places among its `Layout.units`."""
        each = {f: layout.further_columns[f][own] for f, own in self.members.items() if len(own)}
        # With a series first, eliminating it fills nothing in.
        series = [each[term.factor][:, term.columns] for term in layout.series if term.factor in each]
        ordered = np.concatenate([own.ravel() for own in (*series, *each.values())])
        self.columns = ordered[np.sort(np.unique(ordered, return_index=True)[1])]
        self.place = np.zeros(layout.sparse_count, np.int64)
        self.place[self.columns] = np.arange(len(self.columns))
        self.factors = {factor: self.place[own] for factor, own in each.items()}
        """By factor, (units, r) places."""
        self.holders = np.searchsorted(units, grouping.owners[self.columns])
        """Each column's place among the sorted `units`."""

    def pairs(self, keys: Ints) -> tuple[Ints, Ints]:
        """The places of the pairs of columns that `InnerTerms` has under those keys."""
        return self.place[keys // len(self.place)], self.place[keys % len(self.place)]

    def tightness(self, factor: int) -> Floats:
        """(units,): how many times Lambda each one's prior precision is, given its relatives."""
        relation, members = self._parameters.relations.get(factor), self.members[factor]
        return np.ones(len(members)) if relation is None else relation.own_precisions[members]

    def prior(self, factor: int, hyper: Floats) -> tuple[Ints, Ints, Floats]:
        """The places and the values (..., entries) of a factor's prior precision."""
        (rows, columns, values), places = (
            self._parameters.precision_entries(hyper, factor),
            self.factors[factor],
        )
        values = self.tightness(factor)[:, None] * values[..., None, :]
        return places[:, rows].ravel(), places[:, columns].ravel(), values.reshape(*hyper.shape[:-1], -1)


def own_parts(layout: Layout, factor: int, draws: Draws) -> Floats:
    """(S, units, r): a factor's effects, less what each unit's relatives predict of them."""
    effects = draws.gamma[:, layout.p + layout.further_columns[factor]]
    if (relation := layout.parameters.relations.get(factor)) is None:
        return effects
    return relation.solve(effects.swapaxes(0, 1)).swapaxes(0, 1) / relation.own_precisions[:, None]


class _System(NamedTuple):
    """The normal q at some draws."""

    at: slice
    precision: Factorized
    effects: Floats
    """(m, S), like the rest. They are measured from their prior's mean."""
    slope: Floats
    step: Floats
    """From the effects to the mean."""
    log_prior: Floats
    """Twice each column's share of it."""


def _systems(layout: Layout, order: InnerOrder, terms: InnerTerms, draws: Draws) -> Iterator[_System]:
    m, parameters = len(order.columns), layout.parameters
    pairs = [order.pairs(terms.precisions.keys), *(order.prior(f, draws.hyper[0])[:2] for f in order.factors)]
    first, second = map(np.concatenate, zip(*pairs))
    pattern = Pattern(first, second, m)
    of_rows, *of_priors = (pattern.placing(*own) for own in pairs)
    totals = [SparseSums.by_group(rows, m) for rows, _ in pairs[1:]]
    for at in slices(len(draws), max(_ENTRIES // len(pattern) // LANES, 1) * LANES):
        hyper, w = draws.hyper[at], np.ascontiguousarray(draws.gamma[at].T[layout.p + order.columns])
        entries, slope, log_prior = (
            of_rows @ terms.precisions.values[:, at],
            np.zeros_like(w),
            np.empty_like(w),
        )
        slope[order.place[terms.slopes.keys]] = terms.slopes.values[:, at]
        for (factor, places), own, total in zip(order.factors.items(), of_priors, totals):
            if factor in parameters.relations:
                w[places] = own_parts(layout, factor, draws[at])[:, order.members[factor]].transpose(1, 2, 0)
            _, columns, values = order.prior(factor, hyper)
            entries += own @ values.T
            slope -= (pull := total @ (values.T * w[columns]))
            volume = parameters.log_precision(hyper, factor) / places.shape[1]
            log_prior[places] = volume + np.log(order.tightness(factor))[:, None, None] - (pull * w)[places]
        precision = Factorized(pattern, entries)
        yield _System(at, precision, w, slope, precision.solve(slope), log_prior)


def log_ratios(
    layout: Layout, grouping: UnitGrouping, terms: InnerTerms, draws: Draws, units: Ints
) -> Floats:
    """(units, S): log p(w) - log q(w), for the sorted `units`."""
    order = InnerOrder(layout, grouping, terms.slopes.keys, units)
    by_unit, ratios = SparseSums.by_group(order.holders, len(units)), np.empty((len(units), len(draws)))
    for at, precision, _, slope, step, log_prior in _systems(layout, order, terms, draws):
        ratios[:, at] = 0.5 * (by_unit @ (log_prior + slope * step - precision.log_pivots))
    return ratios


class OwnMessages(NamedTuple):
    """What each unit's rows say of its own effects at each draw: exp(t'u - u'Hu / 2).

    A related unit's u is measured from what its relatives predict.
    """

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
    own, noisy = order.factors[grouping.factor], terms.noises.values.any(axis=1)
    first, second = order.pairs(terms.noises.keys[noisy])
    r = own.shape[1]
    by_unit = SparseSums.by_group(order.holders[first, None] * r * r + np.arange(r * r), len(units) * r * r)
    for at, precision, w, _, step, _ in _systems(layout, order, terms, draws):
        picks = np.zeros((len(w), r, w.shape[1]))
        picks[own] = np.eye(r)[:, :, None]
        covs = precision.solve(picks)
        whole = batch_inverse(covs[own].transpose(0, 3, 1, 2))
        noise = np.zeros_like(whole)
        if len(first):
            shares = (terms.noises.values[noisy, None, at] * covs[first])[:, :, None] * covs[second, None]
            noise = whole @ (by_unit @ shares).reshape(len(units), r, r, -1).transpose(0, 3, 1, 2) @ whole
        t = np.einsum("nsab,nbs->nsa", whole, (w + step)[own])
        Lambdas = layout.parameters.precision(draws.hyper[at], grouping.factor)
        parts.append((whole - np.multiply.outer(order.tightness(grouping.factor), Lambdas), t, noise))
    return OwnMessages(*(np.concatenate(each, axis=1) for each in zip(*parts)))
