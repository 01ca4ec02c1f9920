"""The parts of a sweep that concern further grouping factors.

Their tuning, A = K Z'F W, is never stored: it is rebuilt from K and the rows' F, on the columns that
each cluster touches.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.kernels import sparse
from glmmvb.kernels.matrices import size_tag
from glmmvb.model.layout import Layout
from glmmvb.model.shards import Shard
from glmmvb.variational.messages import Locals, Message
from glmmvb.variational.tuning import joint_tuning, residual_columns


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("nab,nb->na", matrices, vectors)


def absorbed(shard: Shard, f: Floats, cov: Floats, eta: Floats) -> Floats:
    """K Z'F eta: how much of a shift `eta` in the rows each cluster's effects take up."""
    return _times(cov, shard.per_cluster(shard.Z * (f * eta[: shard.rows])[:, None]))


def sparse_tuning(shard: Shard, f: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """W'FZ and A', on each cluster's touched columns in turn."""
    W: Any = shard.sparse
    r = shard.Z.shape[1]
    products, tuning = np.zeros((len(W.touched), r)), np.empty((len(W.touched), r))
    sparse.tune_sparse(
        size_tag(r), shard.starts, shard.Z, W.values, W.slots, W.bounds, f, cov, products, tuning
    )
    return products, tuning


def add_variance(shard: Shard, f: Floats, cov: Floats, message: Message, variance: Floats) -> Floats:
    """Add what b's own spread gives each row's `variance`. Returns what it gives each cluster's effects."""
    W: Any = shard.sparse
    blocks: Any = message.layout.blocks
    tuning, spreads = sparse_tuning(shard, f, cov)[1], np.zeros_like(cov)
    entries = W.columns, W.values, W.slots, W.touched, W.bounds, W.pairs, blocks.first, blocks.base
    outputs = np.zeros_like(tuning), spreads, variance
    sparse.predict_sparse(
        size_tag(cov.shape[1]), shard.starts, shard.Z, *entries, tuning, message.b_cov, *outputs
    )
    return spreads


def sparse_gradient(shard: Shard, g: Floats, f: Floats, cov: Floats, slack: Floats) -> Floats:
    """(W - ZA)'g + A' Lambda u, given each cluster's own gradient, the `slack`."""
    W: Any = shard.sparse
    return W.matrix.T @ (g - f * np.einsum("na,na->n", shard.Z, shard.per_row(_times(cov, slack))))


def sparse_information(
    shard: Shard, layout: Layout, V: Floats, f: Floats, cov: Floats
) -> tuple[Floats, Floats]:
    """The border and the blocks of b's information."""
    W: Any = shard.sparse
    blocks: Any = layout.blocks
    information = np.zeros(blocks.storage)
    entries = W.columns, W.values, W.touched, W.pairs, blocks.first, blocks.base
    sparse.sparse_information(size_tag(layout.r), *entries, f, *sparse_tuning(shard, f, cov), information)
    return W.matrix.T @ (V[:, : layout.p] * f[:, None]), information


def times_information(shard: Shard, locals_: Locals, columns: Floats, blend: float) -> Floats:
    """The whole of b's information, off the blocks too, times `columns` (G, padded)."""
    W: Any = shard.sparse
    eta, product = W.matrix @ columns, np.zeros_like(columns)
    for share, f, cov in (
        (blend, locals_.f, locals_.next_tuning),
        (1 - blend, locals_.tuning_f, locals_.tuning),
    ):
        if share:
            rest = residual_columns(shard, eta, joint_tuning(shard, eta, f, cov))
            rest *= f[:, None]
            product += share * (W.matrix.T @ rest)
    return product
