"""Condensing large clusters, so that sampling need not visit their rows.

Where a cluster pins its effects down, its log-likelihood is quadratic over the whole posterior; for a
Gaussian response it always is. A QR decomposition then leaves a few rows with the same likelihood.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb._arrays import Bools, Floats, batch_inverse
from glmmvb.kernels import rows
from glmmvb.model.layout import Layout
from glmmvb.model.shards import CondensedShard, Shard, join_shards
from glmmvb.model.source import MemorySource
from glmmvb.samplers.density import Density, Integrand
from glmmvb.variational.clusters import Locals, join_locals, take_clusters
from glmmvb.variational.messages import Message, Scheme
from glmmvb.variational.sweep import visit_clusters

_PINNED = 0.02
"""The most variance that a cluster's own effects may leave its average row's eta."""
_MOST_ROWS = 500_000

_Part = tuple[Shard, Locals]


def pinned(shard: Shard, locals_: Locals, layout: Layout) -> Bools:
    """Which clusters have many rows, and a likelihood that is all but quadratic."""
    large = np.diff(shard.starts) > 2 * (layout.r + layout.p + 1)
    if layout.family.quadratic or not large.any():
        return large
    variances = np.einsum("nab,nab->n", batch_inverse(locals_.precision), shard.mean_squares)
    return large & (variances < _PINNED)


def _rows_left(shard: Shard, locals_: Locals, _: Integrand, message: Message) -> int:
    kept = message.layout.r + message.layout.p + 1
    return int(np.where(pinned(shard, locals_, message.layout), kept, np.diff(shard.starts)).sum())


def _condensed(shard: Shard, locals_: Locals, message: Message) -> _Part:
    family, r, p = message.layout.family, message.layout.r, message.layout.p
    work = visit_clusters(shard, locals_, message, Scheme(steps=0, blend=0.0))[0].work[:, : shard.rows]
    g, f = work[rows.G], np.maximum(work[rows.F], 0 if family.quadratic else 1e-8 * shard.size)
    # A Gaussian response keeps its own sigma, so its rows are scaled by their weights alone.
    sigma, k = float(family.residual_sd(message.psi)), r + p + 1
    columns = np.column_stack([shard.Z, shard.X[:, :p], g / f]) * (sigma * np.sqrt(f))[:, None]
    R = np.vstack([np.linalg.qr(block, mode="r") for block in np.split(columns, shard.starts[1:-1])])
    Z, X, n = np.ascontiguousarray(R[:, :r]), np.zeros((len(R), shard.X.shape[1])), len(R)
    X[:, :p] = R[:, r:-1]
    y = R[:, -1] + X @ message.beta + np.sum(Z * np.repeat(locals_.effects, k, axis=0), axis=1)
    beyond = (work[rows.VALUE] + 0.5 * (f * work[rows.VARIANCE] + g * g / f)) * (not family.quadratic)
    totals = shard.per_cluster(
        np.column_stack([beyond, family.constants(shard.y, shard.size), np.ones(shard.rows)])
    )
    condensed = CondensedShard(
        shard.codes, np.arange(0, n + 1, k), y, np.ones(n), np.zeros(n), X, Z, X[:, :0], totals=totals
    )
    return condensed, replace(locals_, f=np.full(n, sigma**-2), natural_mean=y / sigma**2)


def _split(shard: Shard, locals_: Locals, _: Integrand, message: Message) -> list[_Part]:
    chosen = pinned(shard, locals_, message.layout)
    parts: list[_Part] = []
    for condensed in (False, True):
        if len(at := np.flatnonzero(chosen == condensed)):
            part = take_clusters(shard, locals_, at)
            parts.append(_condensed(*part, message) if condensed else part)
    return parts


def condense(density: Density, message: Message) -> Density | None:
    """The same posterior from far fewer rows, in memory, if there is such. For one factor."""
    family = message.layout.family
    if (family.further or not family.classical) and not family.quadratic:
        return None
    left = density.read(_rows_left, message)
    row_bytes = 8 * (message.layout.width + message.layout.r + 5)
    if left > min(density.model.rows / 2, _MOST_ROWS, density.source.room / row_bytes):
        return None
    found: list[_Part] = density.read(_split, message)
    parts = [part for part in found if not isinstance(part[0], CondensedShard)]
    shards = [shard for shard, _ in found if isinstance(shard, CondensedShard)]
    totals: Floats = np.vstack([shard.totals for shard in shards])
    locals_ = join_locals([locals_ for shard, locals_ in found if isinstance(shard, CondensedShard)])
    parts.append((CondensedShard(**vars(join_shards(list(shards))), totals=totals), locals_))
    source = MemorySource([shard for shard, _ in parts])
    return replace(density, source=source, states=[locals_ for _, locals_ in parts], rows=left)
