"""Shards: whole clusters' rows, whitened and laid out for the kernels."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb._lazy import cached_property
from glmmvb._threads import threaded_map
from glmmvb.formula.design.arrays import Design, Term
from glmmvb.kernels.batches import batches_of
from glmmvb.model.blocks import Blocks
from glmmvb.model.layout import Layout, factor_codes, row_sizes
from glmmvb.model.parameters import TermMap
from glmmvb.policy import WORK_A_SECOND

_RUN_WORK = WORK_A_SECOND / 10


@dataclass(frozen=True)
class SparseColumns:
    """W, with k entries a row. `kernels.sparse` describes the fields."""

    columns: Ints
    values: Floats
    slots: Ints
    touched: Ints
    bounds: Ints
    pairs: Ints
    first: Ints
    by_column: bool

    @staticmethod
    def of(like: Blocks | SparseColumns, columns: Ints, values: Floats, starts: Ints) -> SparseColumns:
        first, count, clusters = like.first, len(like.first), len(starts) - 1
        cluster = np.repeat(np.arange(clusters), np.diff(starts))[:, None]
        keys, place = np.unique((cluster * count + columns).ravel(), return_inverse=True)
        bounds = np.searchsorted(keys, np.arange(clusters + 1) * count)
        slots = (place.reshape(columns.shape) - bounds[cluster]).astype(np.int32)
        touched = (keys % count).astype(np.int32)
        places = np.arange(len(keys), dtype=np.int32)
        opens_block = np.diff(keys - touched + first[touched], prepend=-1) > 0
        pairs = np.column_stack([np.maximum.accumulate(places * opens_block), places])
        if like.by_column:
            pairs = pairs[np.argsort(touched.astype(np.min_scalar_type(count)), kind="stable")]
        return SparseColumns(
            columns.astype(np.int32), values, slots, touched, bounds, pairs, first, like.by_column
        )

    @property
    def count(self) -> int:
        return len(self.first)

    @cached_property
    def matrix(self) -> Any:
        from scipy.sparse import csr_array

        rows, k = self.values.shape
        pointers = np.arange(0, rows * k + 1, k, dtype=np.int32)
        # The copies keep scipy from sorting our own arrays in place.
        return csr_array((self.values.flatten(), self.columns.flatten(), pointers), shape=(rows, self.count))

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T


@dataclass(frozen=True)
class Shard:
    """Cluster i is level codes[i] of the lead factor, and has rows starts[i]:starts[i + 1]."""

    codes: Ints
    starts: Ints
    y: Floats
    size: Floats
    offset: Floats
    X: Floats
    """(rows, P)"""
    Z: Floats
    """(rows, r)"""
    further: Floats
    """(rows, C): the columns from which each row gets its own further predictors, if it does."""
    sparse: SparseColumns | None = None

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def clusters(self) -> int:
        return len(self.codes)

    @cached_property
    def cells(self) -> Ints:
        """For each row, a number that it shares with those that have the same effects and columns."""
        keys = [self.per_row(self.codes) * bool(self.Z.shape[1]), *self.Z.T]
        if self.sparse is not None:
            keys += [*self.sparse.columns.T, *self.sparse.values.T]
        order, cells = np.lexsort(keys), np.zeros(self.rows, np.intp)
        cells[order[1:]] = np.cumsum(np.any([np.diff(key[order]) for key in keys], axis=0))
        return cells

    @cached_property
    def batches(self) -> Ints:
        return batches_of(self.starts, self.Z.shape[1])

    def runs(self, row_work: float, cluster_work: float) -> list[Ints]:
        """The `batches`, in runs that a kernel gets through soon enough to answer Ctrl-C."""
        count = int((self.rows * row_work + self.clusters * cluster_work) / _RUN_WORK)
        return np.array_split(self.batches, min(count + 1, len(self.batches))) if count else [self.batches]

    @cached_property
    def mean_squares(self) -> Floats:
        """(clusters, r, r): the mean of z z' over each cluster's rows."""
        sums = [self.per_cluster(self.Z * column[:, None]) for column in self.Z.T]
        return (
            np.reshape(sums, (len(sums), self.clusters, len(sums))).swapaxes(0, 1)
            / np.diff(self.starts)[:, None, None]
        )

    @cached_property
    def reduced(self) -> list[Shard]:
        """Where `variational.reduction` keeps its result."""
        return []

    def per_row(self, values: Floats) -> Floats:
        """Each cluster's value, repeated for its rows."""
        return np.repeat(values, np.diff(self.starts), axis=0)

    def per_cluster(self, values: Floats) -> Floats:
        """The sum over each cluster's rows."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def base_mean(self, beta: Floats, b: Floats) -> Floats:
        """offset + X beta + W b, for a padded beta."""
        mean = self.X @ beta
        mean += self.offset
        return mean if self.sparse is None else mean + self.sparse.matrix @ b

    def base_means(self, gamma: Floats, p: int) -> Floats:
        """The same for S draws of (beta, b): (S, rows)."""
        means = gamma[:, :p] @ self.X[:, :p].T
        means += self.offset
        if self.sparse is not None:
            means += (self.sparse.matrix @ gamma[:, p:].T).T
        return means

    def times_columns(self, values: Floats, p: int) -> Floats:
        """`values` (k, rows) times (X, W)."""
        dense = values @ self.X[:, :p]
        return dense if self.sparse is None else np.hstack([dense, (self.sparse.transposed @ values.T).T])

    @property
    def effect_columns(self) -> tuple[Floats, Floats]:
        """Z, and the further factors' side by side."""
        return self.Z, self.Z[:, :0] if self.sparse is None else self.sparse.values

    def rows_of(self, clusters: Ints | slice) -> Ints | slice:
        if isinstance(clusters, slice):
            return slice(self.starts[clusters.start], self.starts[clusters.stop])
        counts = np.diff(self.starts)[clusters]
        shifts = self.starts[clusters] - (np.cumsum(counts) - counts)
        return np.repeat(shifts, counts) + np.arange(counts.sum())

    def take(self, clusters: Ints | slice) -> Shard:
        """Those clusters, in that order. A slice gives views."""
        rows = self.rows_of(clusters)
        if isinstance(clusters, slice):
            starts = self.starts[clusters.start : clusters.stop + 1] - self.starts[clusters.start]
        else:
            starts = np.concatenate([[0], np.cumsum(np.diff(self.starts)[clusters])])
        return self.regrouped(rows, self.codes[clusters], starts)

    def keeping(self, rows: Bools) -> Shard:
        """Those rows, in the clusters that have any."""
        counts = self.per_cluster(rows.astype(np.int64))
        starts = np.concatenate([[0], np.cumsum(counts[counts > 0])])
        return self.regrouped(np.flatnonzero(rows), self.codes[counts > 0], starts)

    def regrouped(self, rows: Ints | slice, codes: Ints, starts: Ints) -> Shard:
        """Those rows, as those clusters."""
        sparse = self.sparse
        if sparse is not None:
            sparse = SparseColumns.of(sparse, sparse.columns[rows], sparse.values[rows], starts)
        y, size, offset, X, Z, further = (
            pick(part, rows) for part in (self.y, self.size, self.offset, self.X, self.Z, self.further)
        )
        return Shard(codes, starts, y, size, offset, X, Z, further, sparse)


@dataclass(frozen=True, kw_only=True)
class CondensedShard(Shard):
    """A few Gaussian rows a cluster, whose likelihood stands for that of its many real ones."""

    totals: Floats
    """(clusters, 3): the real rows' further log-likelihood, their constant and their number."""

    def take(self, clusters: Ints | slice) -> CondensedShard:
        return CondensedShard(**vars(super().take(clusters)), totals=self.totals[clusters])


def pick(array: Floats, index: Ints | slice) -> Floats:
    """array[index], by the faster route."""
    return array[index] if isinstance(index, slice) else array.take(index, axis=0)


def join_shards(shards: list[Shard]) -> Shard:
    def joined(name: str, parts: list[Any] = shards) -> Floats:
        return np.concatenate([getattr(part, name) for part in parts])

    starts = np.cumsum(np.concatenate([[0], *(np.diff(shard.starts) for shard in shards)]))
    parts, sparse = [shard.sparse for shard in shards if shard.sparse is not None], None
    if parts:
        sparse = SparseColumns.of(parts[0], joined("columns", parts), joined("values", parts), starts)
    return Shard(
        joined("codes"),
        starts,
        joined("y"),
        joined("size"),
        joined("offset"),
        joined("X"),
        joined("Z"),
        joined("further"),
        sparse,
    )


def _columns(matrix: Floats, rows: Ints | slice) -> Floats:
    if matrix.strides[0] == 0 and not isinstance(rows, slice):
        return matrix[: len(rows)]
    if isinstance(rows, slice) or not matrix.flags.f_contiguous:
        return matrix[rows]
    return matrix.T.take(rows, axis=1).T


def _entries(layout: Layout, place: TermMap, term: Term, rows: Ints | slice) -> tuple[Ints, Floats]:
    """The rows' columns of b for a further factor's term, and their values."""
    columns, codes = layout.blocks.unit_columns[place.factor][:, place.columns], term.codes[rows]
    if not layout.is_series(place):
        return columns[codes], place.covariance.whitening.apply(_columns(term.Z, rows))
    times = (term.Z @ np.arange(place.size)).astype(np.intp)[rows, None]
    return columns[codes[:, None], times], place.to_user.diagonal()[times]


def _make_shard(design: Design, layout: Layout, rows: Ints | slice, codes: Ints, starts: Ints) -> Shard:
    def terms_of(factor: int) -> list[tuple[TermMap, Term]]:
        return [(place, term) for place, term in zip(layout.terms, design.terms) if place.factor == factor]

    parts = [
        place.covariance.whitening.apply(_columns(term.Z, rows)) for place, term in terms_of(layout.lead)
    ]
    Z, sparse = parts[0] if len(parts) == 1 else np.hstack([np.zeros((starts[-1], 0)), *parts]), None
    if entries := [
        _entries(layout, *pair, rows) for factor in layout.further_columns for pair in terms_of(factor)
    ]:
        columns, values = map(np.hstack, zip(*entries))
        sparse = SparseColumns.of(layout.blocks, columns, values, starts)
    vectors = design.y, row_sizes(design, layout.family), design.offset
    y, size, offset = (np.array(vector[rows], dtype=float) for vector in vectors)
    X = layout.fixed.apply(_columns(design.X, rows), layout.width)
    y, further = layout.family.working(y), [np.zeros((len(y), 0))]
    if layout.family.by_row:
        columns_of = {part: (_columns(own.X, rows), own.offset[rows]) for part, own in design.further.items()}
        further = [
            each.shard_columns(y, columns_of.get(each.part or "")) for each in layout.parameters.further
        ]
    return Shard(codes, starts, y, size, offset, X, Z, np.hstack(further), sparse)


def make_shards(
    design: Design, layout: Layout, shard_rows: int, seed: int | None = None, threads: int = 1
) -> list[Shard]:
    """The rows with weight, in shards of about `shard_rows`. A `seed` deals the clusters at random."""
    size = row_sizes(design, layout.family)
    codes = factor_codes(design)[layout.lead] if layout.r else np.arange(len(size))
    order = None if size.all() else np.flatnonzero(size)
    keys = codes if order is None else codes[order]
    if len(keys) == 0:
        return []
    if seed is not None and len(keys) > shard_rows:
        keys = np.random.default_rng([seed, 1]).permutation(int(keys.max()) + 1)[keys]
    if (keys[1:] < keys[:-1]).any():
        by_cluster = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
        order, keys = by_cluster if order is None else order[by_cluster], keys[by_cluster]
    starts = np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(keys)]])
    levels = codes[starts[:-1] if order is None else order[starts[:-1]]].astype(np.int64)
    # Each shard returns sums as large as the blocks, which must not dwarf its rows.
    shard_rows = max(shard_rows, layout.blocks.storage // 8, layout.sparse_count * 8)
    if layout.linked:
        # A cell's rows must lie in one shard.
        shard_rows = len(keys)
    cuts = np.unique(np.searchsorted(starts, np.linspace(0, len(keys), -(-len(keys) // shard_rows) + 1)))

    def build(cut: tuple[int, int]) -> Shard:
        first, last = cut
        rows, own_starts = slice(starts[first], starts[last]), starts[first : last + 1] - starts[first]
        return _make_shard(
            design, layout, rows if order is None else order[rows], levels[first:last], own_starts
        )

    return list(threaded_map(build, list(pairwise(cuts)), threads))
