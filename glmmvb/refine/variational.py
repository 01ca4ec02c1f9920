"""The plain variational fit as a `Posterior`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints, batch_inverse
from glmmvb.engine import crossed
from glmmvb.engine.position import Position
from glmmvb.engine.source import Source
from glmmvb.engine.state import Locals, Message
from glmmvb.engine.tuning import joint_tuning
from glmmvb.engine.updates import Globals, posterior_df
from glmmvb.model.covariance import from_root, to_root, triangle
from glmmvb.model.shards import Shard
from glmmvb.refine.noise import chi_square, exact_normals
from glmmvb.refine.posterior import Posterior
from glmmvb.refine.units import UnitBatch, further_batch, gather_units


def _inverse_wishart(coordinates: Floats, r: int, df: float, normals: Floats) -> Floats:
    """The coordinates of draws from IW(df, df D), by Bartlett's decomposition."""
    rows, columns, _ = triangle(r)
    lower = np.zeros((len(normals), r, r))
    lower[:, rows, columns] = normals
    for a in range(r):
        lower[:, a, a] = np.sqrt(chi_square(lower[:, a, a], df - r + a + 1))
    return from_root(np.sqrt(df) * to_root(coordinates, r) @ batch_inverse(lower))


def equally_weighted(state: Globals, theta: Floats, *, normal: bool) -> Posterior:
    layout = state.model.layout
    return Posterior(theta, layout.fixed.to_user, layout.terms, np.full(len(theta), 1 / len(theta)), normal)


def variational_globals(position: Position, seed: int) -> Posterior:
    state, model = position.state, position.state.model
    layout, k = model.layout, model.layout.hyper_count
    normals = exact_normals(k + layout.p, seed)
    hyper = np.empty((len(normals), k))
    for t, at in enumerate(layout.coordinates):
        hyper[:, at] = _inverse_wishart(
            state.hyper[at], layout.terms[t].size, posterior_df(model, t), normals[:, at]
        )
    if model.dispersion_prior is not None:
        hyper[:, -1] = state.psi + normals[:, k - 1] / np.sqrt(state.psi_derivatives(position.sums)[1])
    beta = state.beta + normals[:, k:] @ np.linalg.cholesky(state.gaussian.beta_cov).T
    return equally_weighted(state, np.hstack([beta, hyper]), normal=True)


def sparse_loading(shard: Shard, state: Locals) -> Any:
    """-A on the sparse columns: a CSR matrix (clusters r, G)."""
    from scipy import sparse

    W: Any = shard.sparse
    tuning, r = crossed.sparse_tuning(shard, state.f, state.next_tuning)[1], shard.Z.shape[1]
    rows = np.repeat(np.arange(shard.clusters) * r, np.diff(W.bounds))[:, None] + np.arange(r)
    return sparse.csr_matrix(
        (-tuning.ravel(), (rows.ravel(), np.repeat(W.touched, r))), (shard.clusters * r, W.count)
    )


def cluster_batch(shard: Shard, state: Locals, message: Message) -> list[UnitBatch]:
    """The clusters' Gaussians, with their slopes on beta."""
    p, own_cov = message.layout.p, batch_inverse(state.precision)
    slope = np.zeros((*state.effects.shape, p + message.layout.hyper_count))
    if shard.sparse is None:
        slope[:, :, :p] = -state.tuning[:, :, :p]
        return [UnitBatch(shard.codes, state.effects, own_cov, slope)]
    X = shard.X - shard.sparse.matrix @ message.coupling
    slope[:, :, :p] = -joint_tuning(shard, X, state.f, state.next_tuning)[:, :, :p]
    shared_cov = crossed.add_variance(shard, state.f, state.next_tuning, message, np.zeros(shard.rows))
    return [
        UnitBatch(shard.codes, state.effects, own_cov, slope, None, shared_cov, sparse_loading(shard, state))
    ]


def with_units(
    posterior: Posterior,
    state: Globals,
    clusters: list[UnitBatch],
    unit_rows: tuple[Ints, ...],
    b: Floats,
    b_slope: Floats,
) -> Posterior:
    """Add all factors' effects. b has that mean, `b_slope` (G, k) on h, and the spread of `state`."""
    layout, gaussian, theta_cov = state.model.layout, state.gaussian, posterior.moments[1]
    factors = []
    for factor, rows in enumerate(unit_rows):
        batches = clusters
        if layout.blocks is not None and factor != layout.lead:
            slope, shared_cov = (
                np.hstack([-gaussian.coupling, b_slope]),
                gaussian.unit_covs(factor, given_beta=True),
            )
            batches = [further_batch(layout.blocks.unit_columns[factor], b, slope, shared_cov)]
        factors.append(gather_units(batches, rows, theta_cov))
    return replace(
        posterior, factors=tuple(factors), shared_root=gaussian.b_root() if layout.blocks else None
    )


def variational_posterior(
    source: Source, position: Position, posterior: Posterior, unit_rows: tuple[Ints, ...]
) -> Posterior:
    """`variational_globals`, with the units' effects."""
    state = position.state
    clusters = source.read(cluster_batch, position.states, state.message)
    return with_units(
        posterior, state, clusters, unit_rows, state.b, np.zeros((len(state.b), len(state.hyper)))
    )
