"""Conflict p-values from the variational messages: each unit's likelihood against its prior."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri_exp

from glmmvb._arrays import Floats, Ints
from glmmvb.model.shards import Shard
from glmmvb.model.source import Source
from glmmvb.outcome import Conflicts
from glmmvb.variational.clusters import Locals
from glmmvb.variational.state import VariationalState


def chi_square_conflicts(statistic: Floats, df: Floats | int) -> Conflicts:
    """p from a chi-square, and z as the normal quantile of 1 - p/2."""
    p = np.where(np.equal(df, 0), 1.0, chdtrc(np.maximum(df, 1), statistic))
    z = np.where(p > 1e-300, -ndtri_exp(np.log(np.maximum(p, 1e-300) / 2)), np.sqrt(statistic))
    return Conflicts(np.abs(z), p)


def message_conflicts(site: Floats, natural_mean: Floats, D: Floats) -> Conflicts:
    """The statistic t'(H D H + H)^+ t on rank(H) degrees of freedom, for H (n, r, r) and t (n, r)."""
    r = len(D)
    if r == 1:
        H = np.maximum(site[:, 0, 0], 0)
        z = natural_mean[:, 0] / np.sqrt(np.where(H > 0, H * (H * D[0, 0] + 1), np.inf))
        return Conflicts(z, 2 * ndtr(-np.abs(z)))
    H, t = site.transpose(1, 2, 0).copy(), natural_mean.T.copy()
    N = np.einsum("abn,bcn->acn", H, np.tensordot(D, H, 1)) + H
    floors = 1e-9 * np.einsum("aan->an", H) + 1e-12 / np.diag(D)[:, None]
    statistic, rank = np.zeros(len(natural_mean)), np.zeros(len(natural_mean))
    # Elimination that skips the columns in which H depends on earlier ones.
    for a in range(r):
        free = (H[a, a] > floors[a]) & (N[a, a] > 0)
        by_H, by_N = (free / np.where(free, matrix[a, a], 1.0) for matrix in (H, N))
        statistic, rank = statistic + t[a] ** 2 * by_N, rank + free
        t = t - N[a] * (t[a] * by_N)
        H, N = H - H[a] * (H[a] * by_H)[:, None], N - N[a] * (N[a] * by_N)[:, None]
    return chi_square_conflicts(statistic, rank)


def _cluster_conflicts(shard: Shard, locals_: Locals, D: Floats) -> list[tuple[Ints, Conflicts]]:
    natural_mean = np.einsum("nab,nb->na", locals_.site, locals_.effects) + locals_.score
    return [(shard.codes, message_conflicts(locals_.site, natural_mean, D))]


def all_messages(
    source: Source, state: VariationalState, unit_rows: tuple[Ints, ...]
) -> tuple[Conflicts, ...]:
    """Every factor's conflicts, by level."""
    globals_, layout = state.globals, state.globals.model.layout
    tables = []
    for factor, (rows, Lambda) in enumerate(zip(unit_rows, globals_.Lambdas)):
        D = np.linalg.inv(Lambda)
        if factor == layout.lead:
            parts = source.read(_cluster_conflicts, state.states, D)
        else:
            # A further factor's likelihood message is its posterior divided by its prior.
            precision = np.linalg.inv(globals_.gaussian.unit_covs(factor))
            natural_mean = np.einsum("nab,nb->na", precision, globals_.b[layout.blocks.seen_columns(factor)])
            parts = [(np.flatnonzero(rows), message_conflicts(precision - Lambda, natural_mean, D))]
        tables.append(Conflicts(np.full(len(rows), np.nan), np.full(len(rows), np.nan)))
        for codes, part in parts:
            tables[-1].z[codes], tables[-1].p[codes] = part.z, part.p
    return tuple(tables)
