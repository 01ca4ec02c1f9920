"""Several grouping factors, under the joint parametrization.

A = K Z'F (X, W) is never stored. It is rebuilt from K and the rows' F, on the columns that each cluster
touches.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.kernels import rows, sparse
from glmmvb.model.shards import Shard, pick
from glmmvb.variational.coupling.base import Coupling
from glmmvb.variational.messages import NOTHING, Message, Scheme, Visit
from glmmvb.variational.tuning import joint_tuning


def _tags(shard: Shard) -> sparse.Tags:
    return sparse.shape_tags(*(columns.shape[1] for columns in shard.effect_columns))


@dataclass(frozen=True)
class SparseCoupling(Coupling):
    K: Floats
    """(clusters, r, r)"""
    f: Floats
    """(rows,)"""

    keeps_rows = True

    @classmethod
    def zero(cls, shard: Shard) -> SparseCoupling:
        r = shard.Z.shape[1]
        return cls(np.zeros((shard.clusters, r, r)), np.zeros(shard.rows))

    def take(self, clusters: Ints | slice, rows: Ints | slice) -> SparseCoupling:
        return SparseCoupling(pick(self.K, clusters), pick(self.f, rows))

    def _on_b(self, shard: Shard) -> tuple[Floats, Floats]:
        """W'FZ and A', on each cluster's touched columns in turn."""
        W: Any = shard.sparse
        r = shard.Z.shape[1]
        found = np.zeros((len(W.touched), r)), np.empty((len(W.touched), r))
        sparse.tune_sparse(
            _tags(shard), shard.starts, shard.Z, W.values, W.slots, W.bounds, self.f, self.K, *found
        )
        return found

    def absorbed(self, shard: Shard, message: Message, base: Floats) -> Floats:
        return np.einsum("nab,nb->na", self.K, shard.per_cluster(shard.Z * (self.f * base)[:, None]))

    def on_beta(self, shard: Shard, message: Message) -> tuple[Floats, Floats]:
        W: Any = shard.sparse
        sparse.take_product(W.columns, W.values, message.b_on_beta, shard.X, X := np.empty_like(shard.X))
        return X, joint_tuning(shard, X, self.f, self.K)

    def on_gamma(self, shard: Shard, p: int) -> Floats:
        dense = joint_tuning(shard, shard.X, self.f, self.K)[:, :, :p]
        return np.concatenate([dense, -self.loading(shard).toarray().reshape(*dense.shape[:2], -1)], axis=2)

    def loading(self, shard: Shard) -> Any:
        from scipy.sparse import csr_matrix

        W: Any = shard.sparse
        r = shard.Z.shape[1]
        effects = np.repeat(np.arange(shard.clusters) * r, np.diff(W.bounds))[:, None] + np.arange(r)
        places = effects.ravel(), np.repeat(W.touched, r)
        return csr_matrix((-self._on_b(shard)[1].ravel(), places), (shard.clusters * r, W.count))

    def add_further_variance(self, shard: Shard, message: Message, variance: Floats) -> Floats:
        W: Any = shard.sparse
        tuning, spreads, blocks = self._on_b(shard)[1], np.zeros_like(self.K), message.layout.blocks
        entries = W.columns, W.values, W.slots, W.touched, W.bounds, W.pairs, blocks.first, blocks.base
        tag, outputs = _tags(shard), (np.zeros_like(tuning), spreads, variance)
        sparse.predict_sparse(tag, shard.starts, shard.Z, *entries, tuning, message.b_cov, *outputs)
        return spreads

    def retuned(
        self, shard: Shard, visit: Visit, message: Message, scheme: Scheme
    ) -> tuple[SparseCoupling, Floats]:
        return SparseCoupling(visit.next_cov, visit.f), joint_tuning(shard, shard.X, visit.f, visit.next_cov)

    def sums(
        self, shard: Shard, visit: Visit, V: Floats, cross: Floats, message: Message, scheme: Scheme
    ) -> tuple[Floats, Floats, Floats, Floats]:
        W: Any = shard.sparse
        layout, f, blocks = message.layout, self.f, message.layout.blocks
        # (W - ZA)'g + A' Lambda u, from each cluster's own gradient.
        moves = np.einsum("nab,nb->na", self.K, visit.score - visit.effects @ message.Lambda)
        taken = f * np.einsum("na,na->n", shard.Z, shard.per_row(moves))
        gradient = W.transposed @ (visit.work[rows.G, : shard.rows] - taken)
        if not scheme.inform:
            return gradient, np.zeros((0, layout.p)), NOTHING, NOTHING
        information = np.zeros(blocks.storage)
        entries = W.columns, W.values, W.touched, W.pairs, blocks.first, blocks.base
        sparse.sparse_information(_tags(shard), *entries, f, *self._on_b(shard), information)
        sparse.add_weighted(W.columns, W.values, f, V, border := np.zeros((W.count, V.shape[1])))
        return gradient, border[:, : layout.p], information, NOTHING

    def times_information(self, shard: Shard, columns: Floats) -> Floats:
        """The whole of b's information, off the blocks too, times `columns` (G, padded)."""
        W: Any = shard.sparse
        tag, products = _tags(shard), np.zeros_like(columns)
        sparse.times_information(
            tag, shard.starts, shard.Z, W.columns, W.values, self.f, self.K, columns, products
        )
        return products
