"""Fewer rows with the same Gaussian likelihood, where many columns make each row dear.

Turning a cluster's rows leaves r that bear on its effects. The others, from all of a shard's clusters, come
to one for each column of X and one for the residual. Those join the last cluster, so the clusters' own
likelihoods are right only in total, though their effects' posteriors are exact.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb._arrays import LANES, Floats, crossprod
from glmmvb.model.layout import Layout
from glmmvb.model.shards import Shard
from glmmvb.variational.clusters import Locals
from glmmvb.variational.tuning import is_wide, joint_tuning, residual_columns


def _inverse_roots(matrices: Floats) -> tuple[Floats, Floats]:
    """R with R'R each positive semidefinite matrix, and S with S'S its pseudo-inverse."""
    values, vectors = np.linalg.eigh(matrices)
    kept = values > 1e-13 * values[..., -1:]
    sizes, axes = np.sqrt(np.where(kept, values, 1.0))[..., None], vectors.swapaxes(-1, -2) * kept[..., None]
    return axes * sizes, axes / sizes


def _reduce(shard: Shard) -> Shard:
    (n, r), width, weights = (shard.clusters, shard.Z.shape[1]), shard.X.shape[1], np.sqrt(shard.size)[:, None]
    Z, halves = _inverse_roots(shard.per_cluster((shard.Z * shard.size[:, None])[:, :, None] * shard.Z[:, None]))
    covs, between, within = halves.swapaxes(1, 2) @ halves, [], []
    for columns in (shard.X, np.repeat((shard.y - shard.offset)[:, None], LANES, axis=1)):
        own = joint_tuning(shard, columns, shard.size, covs)
        between.append((Z @ own).reshape(n * r, -1))
        within.append(residual_columns(shard, columns, own))
        within[-1] *= weights
    X, y = within[0], within[1][:, 0]
    root, half = _inverse_roots(crossprod(X))
    explained = half @ (y @ X)
    # Found from the rows, what is left of y loses no digits to what is explained.
    left = np.linalg.norm(y - X @ (explained @ half))
    y, starts = np.concatenate([between[1][:, 0], explained, [left]]), np.arange(n + 1) * r
    X, starts[-1] = np.vstack([between[0], root, np.zeros(width)]), len(y)
    Z = np.vstack([Z.reshape(-1, r), np.zeros((width + 1, r))])
    return Shard(shard.codes, starts, y, np.ones(len(y)), np.zeros(len(y)), X, Z, X[:, :0])


def fewer_rows(shard: Shard, layout: Layout) -> Shard:
    """The shard itself, unless it can be reduced."""
    suits = layout.family.quadratic and layout.r and not layout.sparse_count and type(shard) is Shard
    if not (suits and is_wide(layout.width) and shard.clusters * layout.r + layout.width < shard.rows / 2):
        return shard
    if not shard.reduced:
        shard.reduced.append(_reduce(shard))
    return shard.reduced[0]


def moved(locals_: Locals, shard: Shard, other: Shard) -> Locals:
    """A shard's locals, for an `other` that has the same likelihood."""
    if other is shard or not len(locals_.f):
        return locals_
    f = locals_.f[0] / shard.size[0] * other.size
    return replace(locals_, f=f, natural_mean=f * other.y)


def reduced(shard: Shard, locals_: Locals, layout: Layout) -> tuple[Shard, Locals]:
    fewer = fewer_rows(shard, layout)
    return fewer, moved(locals_, shard, fewer)
