"""Moving normal draws to where they would lie without one cluster, as its message has it.

A cluster that is one of two or three in its family says so much of the family's effect that few draws reach
where the others put it. Where the posterior is taken as normal, the draws can be moved there at a known cost
in weight.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb._arrays import Bools, Floats
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.diagnostics.unit_likelihood import unit_terms, with_columns
from glmmvb.model.shards import Shard
from glmmvb.montecarlo.weighted import log_mean_exp
from glmmvb.samplers.density import Draws, Integrand, Sampled, finite_or_lowest
from glmmvb.variational.clusters import Locals, take_clusters

_LEAST_LEFT = 0.05
"""Of the posterior's precision in any direction."""


def _narrowed(unit: Shard) -> Shard:
    W = unit.sparse
    return unit if W is None else replace(unit, sparse=replace(W, columns=W.slots, first=W.first[W.touched]))


def each_cluster(shard: Shard, locals_: Locals, _: object, wanted: Bools) -> list[tuple[Shard, Locals]]:
    """As shards whose W has just the columns that they touch."""
    units = [take_clusters(shard, locals_, at) for at in np.flatnonzero(wanted[shard.codes])[:, None]]
    return [(_narrowed(unit), own) for unit, own in units]


def touched_draws(unit: Shard, draws: Draws, p: int) -> Draws:
    """For one of `each_cluster`."""
    return draws if unit.sparse is None else with_columns(draws, p, unit.sparse.touched)


def cluster_slopes(unit: Shard, locals_: Locals, draws: Draws, p: int) -> Floats:
    """(S, r): the t of its message at each draw, under the psi of its rows' approximations."""
    at_offset = unit.Z.T @ (locals_.natural_mean - locals_.f * unit.offset)
    return at_offset - draws.gamma @ unit.times_columns(unit.Z.T * locals_.f, p).T


def moved_draws(
    unit: Shard, locals_: Locals, integrand: Integrand, draws: Draws, grouping: UnitGrouping
) -> tuple[Sampled, float] | None:
    """From even `touched_draws`: those without the cluster, and its log density given the others."""
    layout, H = integrand.model.layout, locals_.site[0]
    if unit.sparse is None or (grouping.owners[unit.sparse.touched] >= 0).any():
        return None
    t, S = cluster_slopes(unit, locals_, draws, layout.p), len(draws)
    scores, sds, axes = np.linalg.svd((t - t.mean(axis=0)) / np.sqrt(S), full_matrices=False)
    varying = sds > 1e-8 * sds[0]
    z, root = scores[:, varying] * np.sqrt(S), (axes.T * sds)[:, varying]
    D = np.linalg.inv(layout.parameters.precision(draws.hyper.mean(axis=0), layout.lead))
    message = np.linalg.pinv(H + H @ D @ H)
    left, turn = np.linalg.eigh(np.eye(len(z.T)) - root.T @ message @ root)
    left = np.maximum(left, _LEAST_LEFT)
    moved = (t.mean(axis=0) @ message @ root @ turn / left + z @ turn / np.sqrt(left)) @ turn.T
    draws = Draws(draws.gamma + (moved - z) @ (z.T @ draws.gamma / S), draws.hyper)
    log_weights = 0.5 * (np.sum(z * z - moved * moved, axis=1) - np.log(left).sum())
    values = unit_terms(unit, locals_, integrand, draws, grouping, grouping.seen).values.values[0]
    without = Sampled(draws, finite_or_lowest(log_weights - values))
    return without, -float(log_mean_exp(without.log_weights))
