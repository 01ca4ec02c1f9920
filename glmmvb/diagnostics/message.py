"""Conflict p-values from the variational messages: each unit's likelihood against its prior."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri_exp

from glmmvb._arrays import Floats, Ints
from glmmvb.diagnostics import few_events
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.families.base import Family
from glmmvb.model.shards import Shard
from glmmvb.model.source import Source
from glmmvb.outcome import Conflicts
from glmmvb.variational.clusters import Locals
from glmmvb.variational.messages import Message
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


class _Found(NamedTuple):
    """Of some of a factor's units."""

    codes: Ints
    conflicts: Conflicts
    doubtful: Ints
    """The codes of those with too few events for a message."""
    totals: Floats
    """Theirs."""


def _found(codes: Ints, conflicts: Conflicts, totals: Floats | None, family: Family) -> _Found:
    if totals is None:
        return _Found(codes, conflicts, codes[:0], np.zeros((0, 4)))
    at, small = few_events.in_doubt(conflicts, totals, family), few_events.too_small(totals, family)
    return _Found(codes, replace(conflicts, too_small=small), codes[at], totals[at])


def _of_clusters(shard: Shard, locals_: Locals, message: Message) -> list[_Found]:
    family, D = message.layout.family, np.linalg.inv(message.Lambda)
    natural_mean = np.einsum("nab,nb->na", locals_.site, locals_.effects) + locals_.score
    totals = few_events.cluster_totals(shard, message, D) if family.discrete else None
    return [_found(shard.codes, message_conflicts(locals_.site, natural_mean, D), totals, family)]


def _of_further(source: Source, state: VariationalState, factor: int, rows: Ints) -> _Found:
    """Its likelihood message is its posterior divided by its prior."""
    globals_, layout, codes, totals = state.globals, state.globals.model.layout, np.flatnonzero(rows), None
    precision, Lambda = np.linalg.inv(globals_.gaussian.unit_covs(factor)), globals_.Lambdas[factor]
    natural_mean = np.einsum("nab,nb->na", precision, globals_.b[layout.further_columns[factor]])
    D = np.linalg.inv(Lambda)
    if layout.family.discrete:
        grouping = UnitGrouping.of_factor(layout, factor, "", rows)
        totals = source.read(few_events.further_totals, state.states, globals_.bare_message, grouping, D)[
            codes
        ]
    return _found(codes, message_conflicts(precision - Lambda, natural_mean, D), totals, layout.family)


def all_messages(
    source: Source, state: VariationalState, unit_rows: tuple[Ints, ...]
) -> tuple[Conflicts, ...]:
    """Every factor's conflicts, by level."""
    globals_, layout, tables = state.globals, state.globals.model.layout, []
    for factor, rows in enumerate(unit_rows):
        if factor == layout.lead:
            parts = source.read(_of_clusters, state.states, globals_.bare_message)
        else:
            parts = [_of_further(source, state, factor, rows)]
        table, small = (
            Conflicts(np.full(len(rows), np.nan), np.full(len(rows), np.nan)),
            np.zeros(len(rows), bool),
        )
        for codes, part, *_ in parts:
            table.z[codes], table.p[codes] = part.z, part.p
            small[codes] = False if part.too_small is None else part.too_small
        doubtful, totals = (np.concatenate(each) for each in list(zip(*parts))[2:])
        further = layout.parameters.further_values(globals_.hyper)
        few_events.raise_p(table, doubtful, totals, layout.family, further)
        tables.append(replace(table, too_small=small) if small.any() else table)
    return tuple(tables)
