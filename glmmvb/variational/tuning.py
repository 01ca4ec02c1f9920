"""The tuning matrices A, and products of the columns V = X - Z A that they leave."""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import LANES, Floats, crossprod
from glmmvb.kernels import dense
from glmmvb.model.shards import Shard


def is_wide(width: int) -> bool:
    """Whether products of so many columns are quicker by BLAS than by the kernels."""
    return width > 4 * LANES


def joint_tuning(shard: Shard, X: Floats, f: Floats, cov: Floats) -> Floats:
    """A = K Z'F X, (clusters, r, P)."""
    r = shard.Z.shape[1]
    tuning = np.empty((shard.clusters, r, X.shape[1]))
    dense.tune(dense.shape_tags(r, X.shape[1]), shard.starts, X, shard.Z, f, cov, tuning, np.empty(r * LANES))
    return tuning


def residual_columns(shard: Shard, X: Floats, tuning: Floats) -> Floats:
    V = np.empty_like(X)
    dense.residualize(dense.shape_tags(shard.Z.shape[1], X.shape[1]), shard.starts, X, shard.Z, tuning, V)
    return V


def row_variances(shard: Shard, X: Floats, tuning: Floats, beta_cov: Floats, into: Floats) -> None:
    """Write the diagonal of V `beta_cov` V'."""
    if is_wide(X.shape[1]):
        V = residual_columns(shard, X, tuning)
        np.einsum("np,np->n", V @ beta_cov, V, out=into)
    else:
        tags = dense.shape_tags(shard.Z.shape[1], X.shape[1])
        dense.predict(tags, shard.starts, X, shard.Z, tuning, beta_cov, into, np.empty(X.shape[1]))


def weighted_products(V: Floats, g: Floats, f: Floats) -> tuple[Floats, Floats]:
    """V'g and V'FV."""
    width = V.shape[1]
    if is_wide(width):
        information = crossprod(V * np.sqrt(np.maximum(f, 0))[:, None])
        if (convex := f < 0).any():
            information -= crossprod(V[convex] * np.sqrt(-f[convex])[:, None])
        return crossprod(V, g), information
    gradient, information = np.zeros(width), np.zeros((width, width))
    dense.cross_products(V, g, f, gradient, information)
    return gradient, information
