"""Conflict p-values from the variational messages: each unit's likelihood against its prior."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from glmmvb._arrays import Floats, Ints
from glmmvb.diagnostics import few_events
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.families.base import Family
from glmmvb.model.blocks import Bands
from glmmvb.model.shards import Shard
from glmmvb.model.source import Source
from glmmvb.outcome import Conflicts
from glmmvb.variational.clusters import Locals
from glmmvb.variational.messages import Message
from glmmvb.variational.state import VariationalState
from glmmvb.variational.updates import Globals

_UNTOLD = 1e-9
"""Along an axis where the data take a smaller share of the prior's variance, they say nothing."""


def chi_square_conflicts(statistic: Floats, df: Floats | int) -> Conflicts:
    """p from a chi-square, and z as the normal quantile of 1 - p/2."""
    statistic, df = np.broadcast_arrays(statistic, df)
    # Two degrees of freedom are the commonest, and have a formula.
    p, others = np.where(df == 0, 1.0, np.exp(-0.5 * statistic)), (df != 0) & (df != 2)
    p[others] = chdtrc(df[others], statistic[others])
    z = np.where(p > 1e-300, ndtri(p / 2), np.sqrt(statistic))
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


def _found(codes: Ints, conflicts: Conflicts, totals: Floats | None, family: Family | None) -> _Found:
    if totals is None or family is None:
        return _Found(codes, conflicts, codes[:0], np.zeros((0, 4)))
    at, small = few_events.in_doubt(conflicts, totals, family), few_events.too_small(totals, family)
    return _Found(codes, replace(conflicts, too_small=small), codes[at], totals[at])


def _of_clusters(shard: Shard, locals_: Locals, message: Message) -> list[_Found]:
    family, D = message.layout.family.of_events, np.linalg.inv(message.Lambda)
    natural_mean = np.einsum("nab,nb->na", locals_.site, locals_.effects) + locals_.score
    totals = few_events.cluster_totals(shard, message, D) if family else None
    return [_found(shard.codes, message_conflicts(locals_.site, natural_mean, D), totals, family)]


def _of_further(source: Source, state: VariationalState, factor: int, rows: Ints) -> _Found:
    """Its likelihood message is its posterior divided by its prior."""
    globals_, layout, codes, totals = state.globals, state.globals.model.layout, np.flatnonzero(rows), None
    precision, Lambda = np.linalg.inv(globals_.gaussian.unit_covs(factor)), globals_.Lambdas[factor]
    natural_mean = np.einsum("nab,nb->na", precision, globals_.b[layout.further_columns[factor]])
    D = np.linalg.inv(Lambda)
    if layout.family.of_events:
        grouping = UnitGrouping.of_factor(layout, factor, "", rows)
        totals = source.read(few_events.further_totals, state.states, globals_.bare_message, grouping, D)[
            codes
        ]
    return _found(
        codes, message_conflicts(precision - Lambda, natural_mean, D), totals, layout.family.of_events
    )


def _given_relatives(globals_: Globals, factor: int) -> tuple[Floats, Floats]:
    """The posterior means and covariances of what sets each unit apart from its relatives, scaled to have
    the prior D."""
    layout, gaussian = globals_.model.layout, globals_.gaussian
    relation, columns = layout.parameters.relations[factor], layout.further_columns[factor]
    on_beta = relation.solve(gaussian.b_on_beta[columns])
    covs = on_beta @ gaussian.beta_cov @ on_beta.swapaxes(1, 2)
    for units, P, lower in zip(relation.members, relation.precisions, gaussian.kindred_covs(factor)):
        np.einsum("niaia->nia", lower)[:] /= 2
        half = np.einsum("niajb,nij->niab", (P @ lower.reshape(*units.shape, -1)).reshape(lower.shape), P)
        covs[units] += half + half.swapaxes(2, 3)
    tightness = relation.own_precisions[:, None]
    return relation.solve(globals_.b[columns]) / np.sqrt(tightness), covs / tightness[:, :, None]


def _by_bands(globals_: Globals, blocks: Bands) -> tuple[Floats, Ints]:
    """`_of_linked`'s statistics and their degrees of freedom, at a cost in line with the times.

    Given beta, Lambda times a unit's mean has the precision D + H^-1, where H is its rows' information.
    Woodbury's identity then takes in beta's spread.
    """
    (sites, border), T, gaussian = blocks.parts(globals_.information.blocks), blocks.times, globals_.gaussian
    Lambda = globals_.Lambdas[0][np.ix_(blocks.order, blocks.order)]
    columns = np.column_stack([globals_.b, gaussian.b_on_beta @ np.linalg.cholesky(gaussian.beta_cov)])
    pulls = Lambda @ (columns := columns.reshape(len(sites), len(Lambda), -1))
    told = sites > _UNTOLD * Lambda.diagonal()[:T]
    sites = np.where(told, sites, np.inf)
    series, links = pulls[:, :T] / sites[:, :, None], border[:, :, :T] / sites[:, None]
    values, axes = np.linalg.eigh(border[:, :, T:] - links @ border[:, :, :T].swapaxes(1, 2))
    own_told = values > _UNTOLD * np.einsum("naa->n", border[:, :, T:])[:, None]
    own = axes.swapaxes(1, 2) @ (pulls[:, T:] - links @ pulls[:, :T])
    forms = pulls.swapaxes(1, 2) @ columns + pulls[:, :T].swapaxes(1, 2) @ series
    forms += own.swapaxes(1, 2) @ (own / np.where(own_told, values, np.inf)[:, :, None])
    # A direction of beta that only this unit tells of takes one of its degrees of freedom.
    left, axes = np.linalg.eigh(np.eye(forms.shape[1] - 1) - forms[:, 1:, 1:])
    scores, lost = np.einsum("nab,na->nb", axes, forms[:, 0, 1:]), left < _UNTOLD
    squares = forms[:, 0, 0] + np.sum(scores**2 / np.where(lost, np.inf, left), axis=1)
    return squares, told.sum(axis=1) + own_told.sum(axis=1) - lost.sum(axis=1)


def _of_linked(globals_: Globals, factor: int, rows: Ints) -> _Found:
    """The same statistic, as each mean against the variance that the data took from its prior's."""
    layout, codes = globals_.model.layout, np.flatnonzero(rows)
    if len(codes) == 1:
        return _found(codes, Conflicts(np.full(1, np.nan), np.full(1, np.nan)), None, None)
    if isinstance(layout.blocks, Bands):
        return _found(codes, chi_square_conflicts(*_by_bands(globals_, layout.blocks)), None, None)
    if factor in layout.parameters.relations:
        means, covs = (part[rows > 0] for part in _given_relatives(globals_, factor))
    else:
        means, covs = globals_.b[layout.further_columns[factor]], globals_.gaussian.unit_covs(factor)
    root = np.linalg.cholesky(globals_.Lambdas[factor])
    left, axes = np.linalg.eigh(root.T @ covs @ root)
    told = 1 - left > _UNTOLD
    scores = np.einsum("nab,na->nb", axes, means @ root) / np.sqrt(np.where(told, 1 - left, np.inf))
    if len(root) == 1:
        z = scores[:, 0] * axes[:, 0, 0]
        found = Conflicts(z, 2 * ndtr(-np.abs(z)))
    else:
        found = chi_square_conflicts(np.sum(scores**2, axis=1), told.sum(axis=1))
    return _found(codes, found, None, None)


def all_messages(
    source: Source, state: VariationalState, unit_rows: tuple[Ints, ...]
) -> tuple[Conflicts, ...]:
    """Every factor's conflicts, by level."""
    globals_, layout, tables = state.globals, state.globals.model.layout, []
    for factor, rows in enumerate(unit_rows):
        if factor == layout.lead:
            parts = source.read(_of_clusters, state.states, globals_.bare_message)
        elif factor in layout.linked:
            parts = [_of_linked(globals_, factor, rows)]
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
        if family := layout.family.of_events:
            few_events.raise_p(
                table, doubtful, totals, family, layout.parameters.further_values(globals_.hyper)
            )
        tables.append(replace(table, too_small=small) if small.any() else table)
    return tuple(tables)
