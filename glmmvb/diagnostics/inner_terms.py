"""What the rows' quadratic approximations say of the units' inner effects, at each draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints, batch_inverse, slices
from glmmvb.diagnostics.grouping import Cells, summing
from glmmvb.model.shards import Shard
from glmmvb.model.source import Additive
from glmmvb.samplers.density import Draws, Integrand
from glmmvb.variational.clusters import Locals

_AT_ONCE = 400_000
"""Rows times draws."""


@dataclass(frozen=True)
class Keyed:
    """A line of `values` for each of some sorted `keys`. Adding joins them."""

    keys: Ints
    values: Floats

    @staticmethod
    def nothing(draws: int) -> Keyed:
        return Keyed(np.zeros(0, np.int64), np.zeros((0, draws)))

    def __add__(self, other: Keyed) -> Keyed:
        keys = np.union1d(self.keys, other.keys)
        values = np.zeros((len(keys), *self.values.shape[1:]))
        for part in (self, other):
            values[np.searchsorted(keys, part.keys)] += part.values
        return Keyed(keys, values)


@dataclass(frozen=True)
class InnerTerms(Additive):
    """The log-likelihood's slope and curvature in the inner effects."""

    slopes: Keyed
    """By column of b."""
    precisions: Keyed
    """By a pair of them, as first G + second."""
    noises: Keyed
    """The slopes' covariances, where crossed clusters' effects are drawn."""

    @staticmethod
    def nothing(draws: int) -> InnerTerms:
        return InnerTerms(*[Keyed.nothing(draws)] * 3)


def inner_columns(shard: Shard, inner: Bools) -> Any:
    """W as a CSR matrix, with only those columns filled. It keeps their zeros."""
    from scipy.sparse import csr_array

    W: Any = shard.sparse
    kept = inner[W.columns]
    pointers = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    return csr_array((W.values[kept], W.columns[kept], pointers), shape=(shard.rows, W.count))


def _pairs(matrix: Any) -> tuple[Ints, Ints, Ints, Floats]:
    """For each two entries in one row of a CSR matrix: that row, their columns and their product."""
    widths = np.diff(matrix.indptr).astype(np.int64)
    row = np.repeat(np.arange(len(widths)), widths**2)
    places = np.divmod(np.arange(len(row)) - (np.cumsum(widths**2) - widths**2)[row], widths[row])
    left, right = (place + matrix.indptr[row] for place in places)
    columns = matrix.indices.astype(np.int64)
    return row, columns[left], columns[right], matrix.data[left] * matrix.data[right]


class InnerRows:
    """A shard, set up for some `inner` columns of b, of which it has one at least."""

    def __init__(
        self, shard: Shard, locals_: Locals, integrand: Integrand, cells: Cells, inner: Bools
    ) -> None:
        self._shard, self._locals, self._integrand, self._cells = shard, locals_, integrand, cells
        W, f, r, G = inner_columns(shard, inner), locals_.f, shard.Z.shape[1], len(inner)
        self._columns = np.unique(W.indices).astype(np.int64)
        self._totals = W.T.tocsr()[self._columns]
        # Z'FW by cell, as a cluster links only those effects that leave together.
        self._links = (summing(cells.of_rows, len(cells), shard.Z * f[:, None]) @ W).tocoo()
        row, first, second, products = _pairs(W)
        self._cell, left, right, self._linked = _pairs(self._links.reshape((len(cells), r * G)).tocsr())
        self._keys, place = np.unique(
            np.append(first * G + second, left % G * G + right % G), return_inverse=True
        )
        self._plain = np.bincount(place[: len(row)], f[row] * products, len(self._keys))[:, None]
        self._place, self._entry = place[len(row) :], left // G * r + right // G
        self._by_cluster = summing(shard.per_row(np.arange(shard.clusters)), shard.clusters, shard.Z)

    def _terms(self, draws: Draws, nodes: Ints, sites: Floats, pulls: Any, drawn: Bools) -> InnerTerms:
        """Each cell's cluster has the normal of one of the `nodes`, which is integrated out unless `drawn`.

        `sites` are the nodes' curvatures, and `pulls` gives their slopes from the rows'.
        """
        from scipy.sparse import csr_array

        shard, layout, f, links = self._shard, self._integrand.model.layout, self._locals.f, self._links
        (n, r, _), S, count = sites.shape, len(draws), len(self._keys)
        lines = self._place + count * drawn[nodes[self._cell]], nodes[self._cell] * r * r + self._entry
        squares = csr_array((self._linked, lines), shape=(2 * count, n * r * r))
        lines = np.searchsorted(self._columns, links.col), nodes[links.row // r] * r + links.row % r
        through = csr_array((links.data, lines), shape=(len(self._columns), n * r))
        slopes, taken = np.empty((len(self._columns), S)), np.empty((2 * count, S))
        scales = self._integrand.curvature_scale(draws.hyper)
        Lambdas = layout.parameters.precision(draws.hyper, layout.lead) / scales[:, None, None]
        for at in slices(S, _AT_ONCE // (shard.rows + n * r * r)):
            covs = batch_inverse(sites[:, None] + Lambdas[at])
            slope = np.multiply(shard.base_means(draws.gamma[at], layout.p).T, -f[:, None], order="C")
            slope += self._locals.natural_mean[:, None]
            effects = np.einsum("nsab,nbs->nas", covs, pulls(slope).reshape(n, r, slope.shape[1]))
            slopes[:, at] = self._totals @ slope - through @ effects.reshape(n * r, slope.shape[1])
            taken[:, at] = squares @ covs.transpose(0, 2, 3, 1).reshape(n * r * r, slope.shape[1])
        precisions, noises = scales * (self._plain - taken[:count]), scales * taken[count:]
        return InnerTerms(
            Keyed(self._columns, scales * slopes), *(Keyed(self._keys, each) for each in (precisions, noises))
        )

    def integrated(self, draws: Draws) -> InnerTerms:
        """With all the clusters integrated out."""
        nodes, none = self._cells.clusters, np.zeros(self._shard.clusters, bool)
        found = self._terms(draws, nodes, self._locals.site, self._by_cluster.dot, none)
        return replace(found, noises=Keyed.nothing(len(draws)))

    def replicated(self, draws: Draws) -> InnerTerms:
        """As a unit's replicate has them: a cluster with other rows is an offset, drawn given those."""
        shard, cells, r = self._shard, self._cells, self._shard.Z.shape[1]
        used, nodes = np.unique(self._cell), np.zeros(len(cells), np.int64)
        nodes[used], split = np.arange(len(used)), cells.split[used]
        Z = shard.Z * cells.split[cells.of_rows, None]
        own = summing(cells.of_rows, len(cells), Z).tocsr()[(used[:, None] * r + np.arange(r)).ravel()]
        sites = self._locals.site[cells.clusters[used]] - (own @ (Z * self._locals.f[:, None])).reshape(
            len(used), r, r
        )
        lines = (cells.clusters[used, None] * r + np.arange(r)).ravel()
        return self._terms(
            draws, nodes, sites, lambda slope: (self._by_cluster @ slope)[lines] - own @ slope, split
        )
