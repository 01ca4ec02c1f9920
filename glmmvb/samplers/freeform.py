"""A sweep in which each cluster's q(u) is free in form, found by quadrature around its Gaussian.

Small binary clusters have skewed posteriors, and a Gaussian q(u) puts their SD too low. This lifts that
restriction while gamma stays Gaussian, so it still gives a lower bound.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.kernels import rows
from glmmvb.kernels.quadrature import NO_WEIGHT
from glmmvb.model.shards import Shard
from glmmvb.samplers.density import gamma_gradient
from glmmvb.variational.clusters import Locals
from glmmvb.variational.messages import Message, Scheme, Sums, Visit
from glmmvb.variational.sweep import balanced, collect, visit_clusters


def _at_nodes(shard: Shard, visit: Visit, message: Message, nodes: Floats) -> Floats:
    """(lines, Q, rows): the rows' value, g, excess and derivatives in psi at `nodes` (Q, clusters, r)."""
    loops = message.layout.family.loops
    lines = [rows.VALUE, rows.G, rows.EXCESS, *range(rows.FURTHER, rows.VALUE + loops.terms - loops.further)]
    work, n, psi, found = visit.work, shard.rows, message.row_psi(shard), []
    work[rows.VARIANCE, :n] = work[rows.BASE_VARIANCE, :n]
    for effects in nodes:
        own = np.einsum("na,na->n", shard.Z, shard.per_row(effects))
        work[rows.MEAN, :n] = work[rows.BASE_MEAN, :n] + own
        loops.evaluate(work, n, psi)
        found.append(work[lines, :n])
    return np.stack(found, axis=1)


def free_sweep(
    shard: Shard, locals_: Locals, message: Message, scheme: Scheme, *, rule: Floats
) -> tuple[Locals, Sums]:
    (visit, used), ledger = visit_clusters(shard, locals_, message, scheme), locals_.ledger
    locals_, sums = collect(shard, visit, used, message, scheme)
    gaussian_g = visit.work[rows.G, : shard.rows].copy()
    rule, roots = rule[:, rule[-1] > NO_WEIGHT], np.linalg.cholesky(visit.cov)
    nodes = visit.effects + np.einsum("nab,bq->qna", roots, rule[:-1])
    values, *slopes = _at_nodes(shard, visit, message, nodes)
    log_weights = (
        shard.per_cluster(values.T) + rule[-1] - 0.5 * np.sum(nodes @ message.Lambda * nodes, axis=2).T
    )
    top = log_weights.max(axis=1)
    weights = np.exp(log_weights - top[:, None])
    totals = weights.sum(axis=1)
    weights /= totals[:, None]
    share = np.sum(top + np.log(totals)) + np.log(np.einsum("naa->na", roots)).sum()
    by_row = shard.per_row(weights)
    means = np.array([np.einsum("nq,qn->n", by_row, slope) for slope in slopes])
    g, derivatives = means[0], message.layout.parameters.row_predictors.derivatives
    psi_slope, psi_bend = derivatives(shard.further, message.psi, means[2:])
    if len(visit.ledger):
        # The clusters' own spread is now exact, so only gamma's drifts.
        ledger = balanced(ledger, visit.work[rows.BASE_VARIANCE, : shard.rows], means[1])
    weighted = nodes * weights.T[:, :, None]
    moment = np.tensordot(weighted, nodes, ((0, 1), (0, 1))) + visit.carried
    locals_ = replace(locals_, natural_mean=locals_.natural_mean + g - gaussian_g, ledger=ledger)
    return locals_, replace(
        sums,
        after=share - 0.5 * float(np.vdot(message.Lambda, visit.carried)),
        gradient=gamma_gradient(
            shard, locals_, message.layout.p, g[None], weighted.sum(axis=0)[None] @ message.Lambda
        )[0],
        moments=replace(sums.moments, second=moment),
        psi_slope=psi_slope,
        psi_bend=psi_bend,
        drift=float(ledger[:, 1].sum()),
    )
