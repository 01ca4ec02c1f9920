"""The plain variational fit as a `Posterior`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints, batch_inverse
from glmmvb.model.covariance import from_root, to_root, triangle
from glmmvb.model.shards import Shard
from glmmvb.model.source import Source
from glmmvb.posterior.draws import Posterior
from glmmvb.posterior.noise import chi_square, exact_normals
from glmmvb.posterior.units import UnitBatch, further_batch, gather_units
from glmmvb.variational import crossed
from glmmvb.variational.messages import Locals, Message
from glmmvb.variational.state import VariationalState
from glmmvb.variational.tuning import joint_tuning
from glmmvb.variational.updates import Globals, posterior_df


def _inverse_wishart(coordinates: Floats, r: int, df: float, normals: Floats) -> Floats:
    """The coordinates of draws from IW(df, df D), by Bartlett's decomposition."""
    rows, columns, _ = triangle(r)
    lower = np.zeros((len(normals), r, r))
    lower[:, rows, columns] = normals
    for a in range(r):
        lower[:, a, a] = np.sqrt(chi_square(lower[:, a, a], df - r + a + 1))
    return from_root(np.sqrt(df) * to_root(coordinates, r) @ batch_inverse(lower))


def equally_weighted(globals_: Globals, theta: Floats, *, normal: bool) -> Posterior:
    layout = globals_.model.layout
    return Posterior(theta, layout.fixed.to_user, layout.terms, np.full(len(theta), 1 / len(theta)), normal)


def variational_globals(state: VariationalState, seed: int) -> Posterior:
    globals_, model = state.globals, state.globals.model
    layout, k = model.layout, model.layout.hyper_count
    normals = exact_normals(k + layout.p, seed)
    hyper = np.empty((len(normals), k))
    for t, at in enumerate(layout.coordinates):
        hyper[:, at] = _inverse_wishart(
            globals_.hyper[at], layout.terms[t].size, posterior_df(model, t), normals[:, at]
        )
    if model.dispersion_prior is not None:
        hyper[:, -1] = globals_.psi + normals[:, k - 1] / np.sqrt(globals_.psi_derivatives(state.sums)[1])
    beta = globals_.beta + normals[:, k:] @ np.linalg.cholesky(globals_.gaussian.beta_cov).T
    return equally_weighted(globals_, np.hstack([beta, hyper]), normal=True)


def sparse_loading(shard: Shard, locals_: Locals) -> Any:
    """-A on the sparse columns: a CSR matrix (clusters r, G)."""
    from scipy import sparse

    W: Any = shard.sparse
    tuning, r = crossed.sparse_tuning(shard, locals_.f, locals_.next_tuning)[1], shard.Z.shape[1]
    rows = np.repeat(np.arange(shard.clusters) * r, np.diff(W.bounds))[:, None] + np.arange(r)
    return sparse.csr_matrix(
        (-tuning.ravel(), (rows.ravel(), np.repeat(W.touched, r))), (shard.clusters * r, W.count)
    )


def cluster_batch(shard: Shard, locals_: Locals, message: Message) -> list[UnitBatch]:
    """The clusters' Gaussians, with their slopes on beta."""
    p, own_cov = message.layout.p, batch_inverse(locals_.precision)
    slope = np.zeros((*locals_.effects.shape, p + message.layout.hyper_count))
    if shard.sparse is None:
        slope[:, :, :p] = -locals_.tuning[:, :, :p]
        return [UnitBatch(shard.codes, locals_.effects, own_cov, slope)]
    X = shard.X - shard.sparse.matrix @ message.coupling
    slope[:, :, :p] = -joint_tuning(shard, X, locals_.f, locals_.next_tuning)[:, :, :p]
    shared_cov = crossed.add_variance(shard, locals_.f, locals_.next_tuning, message, np.zeros(shard.rows))
    return [
        UnitBatch(
            shard.codes, locals_.effects, own_cov, slope, None, shared_cov, sparse_loading(shard, locals_)
        )
    ]


def with_units(
    posterior: Posterior,
    globals_: Globals,
    clusters: list[UnitBatch],
    unit_rows: tuple[Ints, ...],
    b: Floats,
    b_slope: Floats,
) -> Posterior:
    """Add all factors' effects. b has that mean, `b_slope` (G, k) on h, and the spread of `state`."""
    layout, gaussian, theta_cov = globals_.model.layout, globals_.gaussian, posterior.moments[1]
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
    source: Source, state: VariationalState, posterior: Posterior, unit_rows: tuple[Ints, ...]
) -> Posterior:
    """`variational_globals`, with the units' effects."""
    globals_ = state.globals
    clusters = source.read(cluster_batch, state.states, globals_.message)
    return with_units(
        posterior, globals_, clusters, unit_rows, globals_.b, np.zeros((len(globals_.b), len(globals_.hyper)))
    )
