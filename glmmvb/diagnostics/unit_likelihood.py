"""Each unit's likelihood at draws of the globals, given the other units' rows.

The clusters' effects are integrated out, those that the unit shares with others too, and so are its inner
effects. The other crossed and enclosing effects stay as they were drawn.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Bools, Floats
from glmmvb.diagnostics.grouping import Cells, UnitGrouping, summing, touching
from glmmvb.diagnostics.inner_effects import log_ratios
from glmmvb.diagnostics.inner_terms import InnerRows, InnerTerms, Keyed
from glmmvb.families.base import Family
from glmmvb.kernels.cells import integrate_cells
from glmmvb.kernels.quadrature import VALUES
from glmmvb.model.layout import Layout
from glmmvb.model.shards import CondensedShard, Shard
from glmmvb.model.source import Additive
from glmmvb.samplers.density import Draws, Integrand, cluster_values
from glmmvb.variational.clusters import Locals


@dataclass(frozen=True)
class UnitTerms(Additive):
    """What some shards hold of some units."""

    values: Keyed
    """By unit, log p(y_j | the other rows, the globals)."""
    inner: InnerTerms

    def log_likelihoods(self, layout: Layout, grouping: UnitGrouping, draws: Draws) -> Floats:
        """The values without the inner effects, once all the units' shards have been added."""
        if not len(self.inner.slopes.keys):
            return self.values.values
        return self.values.values + log_ratios(layout, grouping, self.inner, draws, self.values.keys)


def _cell_values(shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws, cells: Cells) -> Floats:
    """(S, cells)"""
    if len(cells) == shard.clusters:
        return cluster_values(shard, locals_, integrand, draws)
    model, layout, rule = integrand.model, integrand.model.layout, integrand.rule_for(VALUES)
    r, Q, bounds = layout.r, rule.shape[1], np.searchsorted(cells.clusters, np.arange(shard.clusters + 1))
    rows = (part[cells.order] for part in (shard.y, shard.size, shard.Z, locals_.f, locals_.natural_mean))
    bases = shard.base_means(draws.gamma, layout.p).take(cells.order, axis=1)
    Lambdas = model.parameters.precision(draws.hyper, layout.lead)
    psis = model.row_psi(shard.further[cells.order], draws.hyper)
    globals_ = bases, Lambdas, psis, integrand.curvature_scale(draws.hyper)
    nodes = rule, rule[r] - 0.5 * np.sum(rule[:r] ** 2, axis=0), layout.family.loops.at_nodes
    values, most = np.empty((len(draws), len(cells))), np.diff(bounds).max()
    workspace = map(np.zeros, [(most, Q), (most, Q), (r, Q), (2, Q), 64 * Q, (6, r, r)])
    integrate_cells(bounds, cells.starts, *rows, locals_.site, *globals_, *nodes, values, *workspace)
    return values


def _constants(shard: Shard, family: Family, psi: Floats, cells: Cells, by_unit: Floats) -> Floats:
    """(units, S), or a column: the part of their log-likelihood that is free of eta."""
    if isinstance(shard, CondensedShard):
        totals = by_unit @ shard.totals
        return totals[:, [1]] + totals[:, [2]] * family.normalizer(np.array([[0], [1]]), psi)
    own = cells.of_rows
    values = by_unit @ np.bincount(own, family.constants(shard.y, shard.size))[:, None]
    if not family.further:
        return values
    entries, weights = np.broadcast_arrays(*family.tally_entries(shard.y, shard.size))
    used = weights > 0
    distinct, place = np.unique(entries[used], return_inverse=True)
    each = np.reshape([family.normalizer(np.array([[y], [1]]), psi) for y in distinct], (-1, len(psi)))
    tallies = summing(own[used], len(cells), weights[used, None]) @ summing(place, len(distinct)).T
    return values + by_unit @ tallies @ each


def unit_terms(
    shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws, grouping: UnitGrouping, wanted: Bools
) -> UnitTerms:
    """For the `wanted` units that have rows here."""
    inner = InnerTerms.nothing(len(draws))
    if not (touched := touching(shard, locals_, None, grouping, wanted)):
        return UnitTerms(Keyed.nothing(len(draws)), inner)
    (shard, locals_), model = touched[0], integrand.model
    cells = Cells.of(shard, grouping)
    present, place = np.unique(cells.units, return_inverse=True)
    by_unit = summing(place, len(present)).tocsr()[wanted[present]]
    chunks = integrand.chunks(shard, len(draws))
    values = np.hstack(
        [by_unit @ _cell_values(shard, locals_, integrand, draws[at], cells).T for at in chunks]
    )
    values += _constants(shard, model.layout.family, model.psi(draws.hyper), cells, by_unit)
    if shard.sparse is not None and grouping.inner(wanted, shard.sparse.touched).any():
        inner = InnerRows(shard, locals_, integrand, cells, grouping.inner(wanted)).integrated(draws)
    return UnitTerms(Keyed(present[wanted[present]], values), inner)


def replicate_terms(
    shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws, grouping: UnitGrouping, wanted: Bools
) -> InnerTerms:
    """What the replicates of a further factor's `wanted` units need."""
    for own, own_locals in touching(shard, locals_, None, grouping, wanted):
        rows = InnerRows(own, own_locals, integrand, Cells.of(own, grouping), grouping.inner(wanted))
        return rows.replicated(draws)
    return InnerTerms.nothing(len(draws))
