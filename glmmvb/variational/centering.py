"""The matrices C_i of the centered and partially noncentered parametrizations.

C_i moves into the cluster's effects each column of X that is also in Z, and each that is constant
within every cluster.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.layout import Layout
from glmmvb.model.parameters import block_diagonal
from glmmvb.model.shards import Shard
from glmmvb.model.source import Source


@dataclass(frozen=True)
class Centering:
    """On whitened columns, C_i = common + intercept (x_i' constant), with x_i any of the cluster's rows."""

    common: Floats
    intercept: Floats
    constant: Floats

    def matrices(self, shard: Shard) -> Floats:
        """(clusters, r, P)"""
        return (
            self.common + self.intercept[:, None] * (shard.X[shard.starts[:-1]] @ self.constant)[:, None, :]
        )


def _gaps(shard: Shard, _: None, x_to_raw: Floats, z_to_raw: Floats) -> Floats:
    """Squared distances of X's raw columns and a 1 from Z's, from their cluster's first row, and from 0."""
    X = np.column_stack([shard.X[:, : len(x_to_raw)] @ x_to_raw, np.ones(shard.rows)])
    others = [*(z[:, None] for z in (shard.Z @ z_to_raw).T), shard.per_row(X[shard.starts[:-1]]), 0.0]
    return np.array([np.sum((X - other) ** 2, axis=0) for other in others])


def find_centering(source: Source, layout: Layout) -> Centering:
    p, r, x_to_user = layout.p, layout.r, layout.fixed.to_user
    x_to_raw = np.linalg.inv(x_to_user)
    z_to_raw = np.linalg.inv(block_diagonal([term.to_user for term in layout.terms]))
    gaps = source.read(_gaps, None, x_to_raw, z_to_raw)
    same = gaps[:-1] <= 1e-22 * gaps[-1]
    in_z = same[:r, :p] & (np.cumsum(same[:r, :p], axis=0) == 1)
    intercept = np.eye(r)[same[:r, p].argmax()] * same[:r, p].any()
    common, constant = np.zeros((r, layout.width)), np.zeros((layout.width, layout.width))
    common[:, :p] = z_to_raw @ in_z @ x_to_user
    constant[:p, :p] = (x_to_raw * (same[r, :p] & ~in_z.any(axis=0))) @ x_to_user
    return Centering(common, z_to_raw @ intercept, constant)
