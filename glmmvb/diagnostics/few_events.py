"""Conflicts of units that expect hardly any events, where a normal message makes one event look too rare.

Such a unit's p is raised, if need be, to the mid-p of its total under the other units' distribution.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.families.base import Family, Further
from glmmvb.model.shards import Shard
from glmmvb.outcome import Conflicts
from glmmvb.variational.clusters import Locals
from glmmvb.variational.messages import Message

_SUSPECT = 0.2
"""A larger p is no finding under any alternative, and is left as it is."""
_TOO_SMALL = 2
"""Trials."""
_SCORES = np.linspace(-6, 6, 49)


def _row_totals(shard: Shard, family: Family, eta: Floats, Z: Floats, D: Floats) -> tuple[Floats, ...]:
    """Each row's size, events, those expected at `eta`, and size times the variance that Z's effects add."""
    size, variance = shard.size, np.einsum("na,na->n", np.dot(Z, D), Z)
    return (
        size,
        shard.y if family.has_trials else size * shard.y,
        size * family.link.mean(eta),
        size * variance,
    )


def cluster_totals(shard: Shard, message: Message, D: Floats) -> Floats:
    """(clusters, 4)"""
    rows = _row_totals(shard, message.layout.family, shard.base_mean(message.beta, message.b), shard.Z, D)
    return np.transpose([shard.per_cluster(each) for each in rows])


def further_totals(
    shard: Shard, locals_: Locals, message: Message, grouping: UnitGrouping, D: Floats
) -> Floats:
    """(levels, 4), with the other factors' effects at their means."""
    assert shard.sparse is not None and grouping.place is not None
    own = slice(grouping.place, grouping.place + len(D))
    Z, effects = shard.sparse.values[:, own], message.b[shard.sparse.columns[:, own]]
    eta = shard.base_mean(message.beta, message.b) - np.sum(Z * effects, axis=1)
    eta += np.sum(shard.Z * shard.per_row(locals_.effects), axis=1)
    units, rows = grouping.units_of(shard), _row_totals(shard, message.layout.family, eta, Z, D)
    return np.column_stack([np.bincount(units, column, len(grouping.seen)) for column in rows])


def in_doubt(found: Conflicts, totals: Floats, family: Family) -> Ints:
    """The suspects among some units that expect at most one event, or one failure."""
    size, _, expected, _ = totals.T
    rarer = np.minimum(expected, size - expected) if family.has_trials else expected
    return np.flatnonzero((found.p < _SUSPECT) & (rarer <= 1))


def too_small(totals: Floats, family: Family) -> Bools:
    return (totals[:, 0] <= _TOO_SMALL) & (totals[:, 0] > 0) & family.has_trials


def _mid_p(totals: Floats, family: Family, further: Further) -> Floats:
    size, events, expected, variance = totals.T
    trials = size if family.has_trials else np.ones(len(size))
    eta = family.link.eta(np.clip(expected / trials, 1e-15, 1 - 1e-15 if family.has_trials else None))
    # Rounded so, a million units come to some thousands of kinds.
    kinds = np.column_stack([size, events, np.round(eta, 2), np.round(np.sqrt(variance / size), 2)])
    kinds, kind = _distinct(kinds)
    size, events, eta, sd = kinds.T[:, :, None]
    mean, weights = family.link.mean(eta + sd * _SCORES), np.exp(-(_SCORES**2) / 2)
    shape = size if family.has_trials else np.ones(1), family.of_total(further, size)  # type: ignore[arg-type]
    below = (
        (family.cdf(events - 1, mean, *shape) + family.cdf(events, mean, *shape)) @ weights / weights.sum()
    )
    return np.minimum(below, 2 - below)[kind]


def _distinct(rows: Floats) -> tuple[Floats, Ints]:
    order = np.lexsort(rows.T)
    opens, kind = np.append(True, np.diff(rows[order], axis=0).any(axis=1)), np.empty(len(rows), np.int64)
    kind[order] = np.cumsum(opens) - 1
    return rows[order[opens]], kind


def raise_p(found: Conflicts, codes: Ints, totals: Floats, family: Family, further: Further) -> None:
    """In place, for those units."""
    if len(codes):
        p = _mid_p(totals, family, further)
        codes, p = codes[p > found.p[codes]], p[p > found.p[codes]]
        found.z[codes], found.p[codes] = np.copysign(ndtri(p / 2), found.z[codes]), p
