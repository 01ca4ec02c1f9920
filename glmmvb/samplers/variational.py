"""The plain variational fit as a `Posterior`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb._arrays import Floats, Ints, batch_inverse
from glmmvb.model.shards import Shard
from glmmvb.model.source import Source
from glmmvb.montecarlo.noise import exact_normals
from glmmvb.posterior.draws import Posterior
from glmmvb.posterior.units import UnitBatch, further_batch, gather_units
from glmmvb.variational.clusters import Locals
from glmmvb.variational.messages import Message
from glmmvb.variational.state import VariationalState
from glmmvb.variational.updates import Globals


def variational_globals(state: VariationalState, seed: int) -> Posterior:
    globals_, parameters = state.globals, state.globals.model.parameters
    k, psi = parameters.hyper_count, parameters.psi
    normals = exact_normals(k + parameters.p, seed)
    hyper = np.empty((len(normals), k))
    for term, at, units in globals_.each_term():
        own = term.coordinates
        hyper[:, own] = term.covariance.variational_draws(at, units, normals[:, own])
    psi_root = np.linalg.cholesky(np.linalg.inv(globals_.psi_derivatives(state.sums)[1]))
    hyper[:, psi] = globals_.psi + normals[:, psi] @ psi_root.T
    beta = globals_.beta + normals[:, k:] @ np.linalg.cholesky(globals_.gaussian.beta_cov).T
    return Posterior.evenly_weighted(np.hstack([beta, hyper]), parameters, normal=True)


def _cluster_batch(shard: Shard, locals_: Locals, message: Message) -> list[UnitBatch]:
    """The clusters' Gaussians, with their slopes on beta."""
    p, own_cov = message.layout.p, batch_inverse(locals_.precision)
    # A stored tuning is the one that the sweep used. One that is rebuilt from the rows takes their latest.
    coupling = locals_.coupling if locals_.coupling.keeps_rows else locals_.last_coupling
    slope = np.zeros((*locals_.effects.shape, p + message.layout.parameters.hyper_count))
    slope[:, :, :p] = -coupling.on_beta(shard, message)[1][:, :, :p]
    shared = coupling.add_further_variance(shard, message, np.zeros(shard.rows)), coupling.loading(shard)
    return [UnitBatch(shard.codes, locals_.effects, own_cov, slope, None, *shared)]


def cluster_batches(source: Source, state: VariationalState) -> list[UnitBatch]:
    """None where the clusters are just rows beside the further factors."""
    layout = state.globals.model.layout
    bare = layout.sparse_count and not layout.r
    return [] if bare else source.read(_cluster_batch, state.states, state.globals.message)


def with_units(
    posterior: Posterior,
    globals_: Globals,
    clusters: list[UnitBatch],
    unit_rows: tuple[Ints, ...],
    b: Floats,
    b_slope: Floats,
) -> Posterior:
    """Add all factors' effects. b has that mean, `b_slope` (G, k) on h, and the spread of `globals_`."""
    layout, gaussian, theta_cov = globals_.model.layout, globals_.gaussian, posterior.moments[1]
    factors = []
    for factor, rows in enumerate(unit_rows):
        batches = clusters
        if factor != layout.lead:
            slope = np.hstack([-gaussian.b_on_beta, b_slope])
            shared_cov = gaussian.unit_covs(factor, given_beta=True)
            batches = [further_batch(layout.blocks.unit_columns[factor], b, slope, shared_cov)]
        factors.append(gather_units(batches, layout.with_effects(factor, rows), theta_cov))
    return replace(posterior, factors=tuple(factors), shared_root=gaussian.b_root())


def variational_posterior(
    source: Source, state: VariationalState, posterior: Posterior, unit_rows: tuple[Ints, ...]
) -> Posterior:
    """`variational_globals`, with the units' effects."""
    globals_ = state.globals
    clusters = cluster_batches(source, state)
    return with_units(
        posterior, globals_, clusters, unit_rows, globals_.b, np.zeros((len(globals_.b), len(globals_.hyper)))
    )
