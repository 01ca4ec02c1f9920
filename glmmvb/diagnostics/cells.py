"""The rows that some units have in a shard, and what they and their clusters' other rows say at each draw.

A *cell* is the rows that one cluster and one of those units have in common. The slopes of the rows'
quadratic approximations are linear in gamma, so the sums over a cluster's rows are set up once for all draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glmmvb._arrays import LANES, Bools, Floats, Ints, slices
from glmmvb._lazy import cached_property
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.diagnostics.lines import SparseSums
from glmmvb.kernels.cells import condition
from glmmvb.kernels.matrices import size_tag
from glmmvb.model.shards import Shard
from glmmvb.samplers.density import Draws, Integrand
from glmmvb.variational.clusters import Locals

_AT_ONCE = 250_000
"""Numbers in an array, which then stays in the cache."""


class Linear(NamedTuple):
    """Some linear functions of gamma."""

    constant: Floats
    on_beta: Floats
    on_effects: SparseSums

    def at(self, gamma: Floats) -> Floats:
        """For one of `Cells.runs`."""
        values = self.on_effects @ gamma
        values += self.on_beta @ gamma[: self.on_beta.shape[1]]
        values += self.constant[:, None]
        return values


class DrawRun(NamedTuple):
    """A few of the draws, along the last axis."""

    at: slice
    gamma: Floats
    """beta, and the further effects that the rows have."""
    Lambdas: Floats
    """Over the `scales`."""
    scales: Floats
    """Of the rows' approximations."""


class ClusterNormals(NamedTuple):
    """Some clusters' effects, given some of their rows."""

    pulls: Floats
    """(n, r, S): the slope of those rows' approximations where the effects are 0."""
    means: Floats
    covs: Floats
    """(n, r, r, S), times the scales."""
    gains: Floats
    """(n, S), if asked for: twice what their integral adds to the log-likelihood, but for log |Lambda|."""

    @staticmethod
    def of(sites: Floats, pulls: Floats, run: DrawRun, gains: bool) -> ClusterNormals:
        n, r, S = pulls.shape
        means, covs, logs = np.empty((n, r, S)), np.empty((n, r, r, S)), np.empty((n * gains, S))
        if r:
            condition(size_tag(r), sites, pulls, run.Lambdas, means, covs, logs)
        if gains:
            logs = run.scales * np.einsum("nas,nas->ns", pulls, means) - logs
        return ClusterNormals(pulls, means, covs, logs)


class Cells:
    """Those of the `wanted` units. There may be none."""

    def __init__(
        self, shard: Shard, locals_: Locals, integrand: Integrand, grouping: UnitGrouping, wanted: Bools
    ) -> None:
        self.shard, self.locals, self.integrand = shard, locals_, integrand
        units, levels = grouping.units_of(shard), len(wanted)
        rows = np.flatnonzero(wanted[units])
        keys = (np.searchsorted(shard.starts, rows, "right") - 1) * levels + units[rows]
        order = np.argsort(keys, kind="stable")
        keys, self.rows = keys[order], rows[order]
        """The units' own, cell after cell."""
        opens = np.diff(keys, prepend=-1) > 0
        self.starts, self.of_rows = np.append(np.flatnonzero(opens), len(rows)), np.cumsum(opens) - 1
        places, self.units = np.divmod(keys[opens], levels)
        self.touched, self.clusters = np.unique(places, return_inverse=True)
        """The places in the shard of the clusters that have a cell, and each cell's place among those."""
        self.sizes = np.diff(shard.starts)[self.touched]
        self.split = np.diff(self.starts) < self.sizes[self.clusters]
        """Which cells are not all of their cluster."""

    def __len__(self) -> int:
        return len(self.units)

    @cached_property
    def Z(self) -> Floats:
        return self.shard.Z[self.rows]

    @cached_property
    def f(self) -> Floats:
        return self.locals.f[self.rows]

    @cached_property
    def all_rows(self) -> Ints:
        """Of the `touched` clusters."""
        return np.asarray(self.shard.rows_of(self.touched))

    @cached_property
    def _kept(self) -> Bools:
        """The entries of gamma that those rows have."""
        p, W = self.integrand.model.layout.p, self.shard.sparse
        kept = np.arange(p + (0 if W is None else W.count)) < p
        if W is not None:
            kept[p + W.columns[self.all_rows]] = True
        return kept

    def entries(self, rows: Ints) -> tuple[Ints, Floats]:
        """(rows, k) each: their columns of b, and the values there."""
        if (W := self.shard.sparse) is None:
            return np.zeros((len(rows), 0), np.int64), np.zeros((len(rows), 0))
        return W.columns.take(rows, axis=0).astype(np.int64), W.values.take(rows, axis=0)

    def _weighted(self, rows: Ints, starts: Ints, weights: Floats) -> Linear:
        """For each run of `rows` and column of `weights`, the weighted sum of their `bases`."""
        p, (columns, values) = self.integrand.model.layout.p, self.entries(rows)
        n, r = len(starts) - 1, weights.shape[1]
        targets = np.repeat(np.arange(n), np.diff(starts))[:, None] * r + np.arange(r)
        sums = SparseSums.of(n * r, targets, rows[:, None], weights)
        sources = (np.cumsum(self._kept) - 1)[p + columns]
        return Linear(
            np.bincount(sums.targets, (weights * self.shard.offset[rows, None]).ravel(), n * r),
            np.ascontiguousarray((sums @ self.shard.X)[:, :p]),
            SparseSums.of(
                n * r, targets[:, :, None], sources[:, None], weights[:, :, None] * values[:, None]
            ),
        )

    def bases(self, rows: Ints) -> Linear:
        """The eta of some of `all_rows`, without their clusters' effects."""
        return self._weighted(rows, np.arange(len(rows) + 1), np.ones((len(rows), 1)))

    def _slopes(self, rows: Ints, starts: Ints, weights: Floats) -> Linear:
        """Weighted sums of the approximations' slopes at those `bases`."""
        found = self._weighted(rows, starts, -self.locals.f[rows, None] * weights)
        free = np.add.reduceat(weights * self.locals.natural_mean[rows, None], starts[:-1]).ravel()
        return found._replace(constant=found.constant + free)

    @cached_property
    def slopes(self) -> Linear:
        """Of each of the units' own rows."""
        return self._slopes(self.rows, np.arange(len(self.rows) + 1), np.ones((len(self.rows), 1)))

    @cached_property
    def _pulls(self) -> Linear:
        return self._slopes(self.all_rows, np.append(0, np.cumsum(self.sizes)), self.shard.Z[self.all_rows])

    @cached_property
    def _own_pulls(self) -> SparseSums:
        r = self.Z.shape[1]
        targets = self.of_rows[:, None] * r + np.arange(r)
        return SparseSums.of(len(self) * r, targets, np.arange(len(self.rows))[:, None], self.Z)

    @cached_property
    def own_sites(self) -> Floats:
        """(cells, r, r): Z'FZ."""
        r = self.Z.shape[1]
        return (self._own_pulls @ (self.Z * self.f[:, None])).reshape(len(self), r, r)

    def runs(self, draws: Draws, width: int = 0) -> Iterator[DrawRun]:
        """The draws in runs, for arrays of `width` lines besides the cells' own."""
        layout, scales = self.integrand.model.layout, self.integrand.curvature_scale(draws.hyper)
        Lambdas = layout.parameters.precision(draws.hyper, layout.lead).transpose(1, 2, 0) / scales
        kept = np.flatnonzero(self._kept)
        width = max(width, len(kept), len(self.rows), len(self) * layout.r**2)
        for at in slices(len(draws), max(_AT_ONCE // width // LANES, 2) * LANES):
            gamma = np.ascontiguousarray(draws.gamma[at].T[kept])
            yield DrawRun(at, gamma, np.ascontiguousarray(Lambdas[..., at]), scales[at])

    def pulls(self, run: DrawRun) -> Floats:
        """`ClusterNormals.pulls` of all the rows of each touched cluster."""
        return self._pulls.at(run.gamma).reshape(len(self.touched), self.Z.shape[1], len(run.scales))

    def given_all(self, run: DrawRun, *, gains: bool = False) -> ClusterNormals:
        """For each touched cluster."""
        return ClusterNormals.of(self.locals.site[self.touched], self.pulls(run), run, gains)

    def given_others(
        self, run: DrawRun, pulls: Floats, slopes: Floats, cells: Bools, *, gains: bool = False
    ) -> ClusterNormals:
        """For each cell, its cluster's, which for those `cells` are without their rows.

        It takes the `pulls` and the `slopes` at that run.
        """
        pulls, without = pulls[self.clusters], cells[:, None, None]
        pulls -= (self._own_pulls @ slopes).reshape(pulls.shape) * without
        sites = self.locals.site[self.touched[self.clusters]] - self.own_sites * without
        # Where no rows are left, rounding must leave nothing either.
        empty = cells & ~self.split
        pulls[empty], sites[empty] = 0.0, 0.0
        return ClusterNormals.of(sites, pulls, run, gains)
