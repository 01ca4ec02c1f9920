"""Each unit's likelihood at draws of the globals, given the other units' rows.

The clusters' effects are integrated out, those that the unit shares with others too, and so are its inner
effects. The other crossed and enclosing effects stay as they were drawn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb.diagnostics.cells import Cells
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.diagnostics.inner_effects import log_ratios
from glmmvb.diagnostics.inner_terms import InnerRows, InnerTerms, Keyed
from glmmvb.diagnostics.lines import SparseSums
from glmmvb.kernels.cells import integrate_cells
from glmmvb.kernels.matrices import size_tag
from glmmvb.kernels.quadrature import NO_WEIGHT, VALUES
from glmmvb.model.layout import Layout
from glmmvb.model.shards import CondensedShard, Shard
from glmmvb.model.source import Additive
from glmmvb.samplers.density import Draws, Integrand, cluster_values
from glmmvb.variational.clusters import Locals, take_clusters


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


def with_columns(draws: Draws, p: int, columns: Ints) -> Draws:
    """With only those of b."""
    return Draws(draws.gamma[:, np.append(np.arange(p), p + columns)], draws.hyper)


def _whole_values(cells: Cells, draws: Draws) -> Floats:
    """(cells, S), where each is all of its cluster."""
    shard, locals_ = cells.shard, cells.locals
    if len(cells) < shard.clusters:
        shard, locals_ = take_clusters(shard, locals_, cells.touched)
    if (W := shard.sparse) is not None:
        p, (used, columns) = cells.integrand.model.layout.p, np.unique(W.columns, return_inverse=True)
        narrow = replace(W, columns=columns.reshape(W.columns.shape).astype(np.int32), first=W.first[used])
        shard, draws = replace(shard, sparse=narrow), with_columns(draws, p, used)
    return cluster_values(shard, locals_, cells.integrand, draws).T


def _normal_values(cells: Cells, draws: Draws) -> Floats:
    """The same for any cells of a Gaussian response, whose approximations are exact."""
    values, every = np.empty((len(cells), len(draws))), np.ones(len(cells), bool)
    squares = SparseSums.of(len(cells), cells.of_rows, np.arange(len(cells.rows)), 1 / cells.f)
    for run in cells.runs(draws):
        slopes, whole = cells.slopes.at(run.gamma), cells.given_all(run, gains=True)
        others = cells.given_others(run, whole.pulls, slopes, every, gains=True)
        gains = whole.gains[cells.clusters] - others.gains
        values[:, run.at] = 0.5 * (gains - run.scales * (squares @ (slopes * slopes)))
    return values


def _quadrature_values(cells: Cells, draws: Draws) -> Floats:
    """The same for any response."""
    shard, locals_, integrand = cells.shard, cells.locals, cells.integrand
    model, rule, r = integrand.model, integrand.rule_for(VALUES), cells.Z.shape[1]
    # A cluster has its cells' rows first, and then its others.
    others = np.setdiff1d(cells.all_rows, cells.rows, assume_unique=True)
    owners = np.searchsorted(shard.starts, rows := np.append(cells.rows, others), "right")
    rows, firsts = rows[np.argsort(owners, kind="stable")], np.append(0, np.cumsum(cells.sizes))
    bounds, further, bases = (
        np.searchsorted(cells.clusters, np.arange(len(firsts))),
        shard.further[rows],
        cells.bases(rows),
    )
    spans = firsts, bounds, np.diff(cells.starts), cells.own_sites, locals_.site[cells.touched]
    own = tuple(part[rows] for part in (shard.y, shard.size, shard.Z, locals_.f, locals_.natural_mean))
    rule = rule.T[rule[r] > NO_WEIGHT]
    nodes = (
        rule[:, :r].copy(),
        rule[:, r] - 0.5 * np.sum(rule[:, :r] ** 2, axis=1),
        model.layout.family.loops.at_batch,
    )
    values = []
    for run in cells.runs(draws, len(rows) * max(len(rule) // 16, 1)):
        whole, psis = cells.given_all(run), model.row_psi(further, draws.hyper[run.at])
        given = bases.at(run.gamma), whole.means, whole.covs, run.Lambdas, run.scales, psis
        values.append(np.empty((len(cells), len(run.scales))))
        integrate_cells(size_tag(r), *spans, *own, *given, *nodes, np.diff(bounds).max(), values[-1])
    return np.hstack(values)


def _constants(cells: Cells, psi: Floats, place: Ints, count: int) -> Floats:
    """(units, S), or a column: the part of their log-likelihood that is free of eta.

    Each cell has a `place` among so many units.
    """
    shard, family = cells.shard, cells.integrand.model.layout.family
    if isinstance(shard, CondensedShard):
        totals = SparseSums.by_group(place, count) @ shard.totals[cells.touched]
        return totals[:, [1]] + totals[:, [2]] * family.normalizer(np.array([[0], [1]]), psi)
    own, y, size = place[cells.of_rows], shard.y[cells.rows], shard.size[cells.rows]
    values = np.bincount(own, family.constants(y, size))[:, None]
    if not family.further:
        return values
    entries, weights = np.broadcast_arrays(*family.tally_entries(y, size))
    used = weights > 0
    distinct, kind = np.unique(entries[used], return_inverse=True)
    each = np.reshape([family.normalizer(np.array([[y], [1]]), psi) for y in distinct], (-1, len(psi)))
    return values + SparseSums.of(count, own[used], kind, weights[used]) @ each


def unit_terms(
    shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws, grouping: UnitGrouping, wanted: Bools
) -> UnitTerms:
    """For the `wanted` units that have rows here."""
    inner, model = InnerTerms.nothing(len(draws)), integrand.model
    if not len(cells := Cells(shard, locals_, integrand, grouping, wanted)):
        return UnitTerms(Keyed.nothing(len(draws)), inner)
    present, place = np.unique(cells.units, return_inverse=True)
    of_parts = _normal_values if model.layout.family.quadratic else _quadrature_values
    values = SparseSums.by_group(place, len(present)) @ (of_parts if cells.split.any() else _whole_values)(
        cells, draws
    )
    values += _constants(cells, model.psi(draws.hyper), place, len(present))
    if shard.sparse is not None and grouping.inner(wanted, shard.sparse.touched).any():
        inner = InnerRows(cells, grouping.inner(wanted)).integrated(draws)
    return UnitTerms(Keyed(present, values), inner)


def replicate_terms(
    shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws, grouping: UnitGrouping, wanted: Bools
) -> InnerTerms:
    """What the replicates of a further factor's `wanted` units need."""
    if not len(cells := Cells(shard, locals_, integrand, grouping, wanted)):
        return InnerTerms.nothing(len(draws))
    return InnerRows(cells, grouping.inner(wanted)).replicated(draws)
