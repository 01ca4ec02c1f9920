"""How the rows fall into the units that are left out in turn, and which effects leave with each."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Bools, Ints
from glmmvb.model.layout import Layout
from glmmvb.model.shards import Shard
from glmmvb.model.source import Source
from glmmvb.outcome import RowUnits
from glmmvb.variational.clusters import Locals, take_clusters

_UNSEEN, _SHARED = -2, -1


@dataclass(frozen=True)
class _Owners:
    """For each of b's columns, the one unit that has all its rows so far."""

    units: Ints

    def __add__(self, other: _Owners) -> _Owners:
        a, b = self.units, other.units
        return _Owners(np.where((a == b) | (np.minimum(a, b) == _UNSEEN), np.maximum(a, b), _SHARED))


def _owners(shard: Shard, _: object, grouping: UnitGrouping) -> _Owners:
    W: Any = shard.sparse
    units, owners = grouping.units_of(shard)[:, None], np.full(W.count, _UNSEEN)
    owners[W.columns] = units
    owners[W.columns[owners[W.columns] != units]] = _SHARED
    return _Owners(owners)


@dataclass(frozen=True, eq=False)
class UnitGrouping:
    """The levels of one of the model's grouping factors, or any other division of its rows."""

    name: str
    seen: Bools
    """(levels,): which have a row with weight."""
    factor: int | None = None
    place: int | None = None
    """Of a further factor: where its columns start among a row's."""
    levels: Ints | None = None
    """The level of each of b's columns if there is a `place`, and otherwise of each row in the clusters'
    order. None if the units are the clusters."""
    firsts: Ints | None = None
    """Each cluster's first row in that order."""
    owners: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """For each of b's columns, the unit that has all its rows, else -1. Those are its *inner* effects."""

    @staticmethod
    def of_factor(layout: Layout, factor: int, name: str, unit_rows: Ints) -> UnitGrouping:
        grouping = UnitGrouping(name, unit_rows > 0, factor)
        if factor != layout.lead:
            levels = np.zeros(layout.sparse_count, np.int64)
            levels[layout.further_columns[factor]] = np.flatnonzero(layout.with_effects(factor, unit_rows))[
                :, None
            ]
            place = next(at.start for term, at in layout.entries if term.factor == factor)
            grouping = replace(grouping, place=place, levels=levels)
        return grouping

    @staticmethod
    def of_rows(layout: Layout, units: RowUnits) -> UnitGrouping:
        name, weighted, codes, factors = units
        clusters = factors[layout.lead][weighted] if layout.r else weighted
        counts, levels = np.bincount(clusters), codes[weighted[np.argsort(clusters, kind="stable")]]
        seen = np.bincount(levels, minlength=codes.max() + 1) > 0
        return UnitGrouping(name, seen, levels=levels.astype(np.int64), firsts=np.cumsum(counts) - counts)

    def with_owners(self, source: Source, layout: Layout) -> UnitGrouping:
        if not layout.sparse_count:
            return self
        owners = source.read(_owners, None, self).units
        for factor in layout.linked:
            # A series leaves whole, with the times that it missed.
            own = owners[columns := layout.further_columns[factor]]
            units = own.max(axis=1)
            units[((own != units[:, None]) & (own != _UNSEEN)).any(axis=1)] = _SHARED
            if factor in layout.parameters.relations and factor != self.factor:
                # A related unit leaves given all its relatives, so no two can leave together.
                alone = np.bincount(units[units >= 0], minlength=len(self.seen))[units.clip(0)] == 1
                units[~alone | (self.place is not None)] = _SHARED
            owners[columns] = units[:, None]
        return replace(self, owners=owners)

    @property
    def of_clusters(self) -> bool:
        return self.levels is None

    def units_of(self, shard: Shard) -> Ints:
        """Each row's."""
        W: Any = shard.sparse
        if self.levels is None:
            return shard.per_row(shard.codes)
        if self.firsts is None:
            return self.levels[W.columns[:, self.place]]
        return self.levels[
            shard.per_row(self.firsts[shard.codes] - shard.starts[:-1]) + np.arange(shard.rows)
        ]

    def marking(self, codes: Ints) -> Bools:
        wanted = np.zeros_like(self.seen)
        wanted[codes] = True
        return wanted

    def inner(self, wanted: Bools, columns: Ints | slice = slice(None)) -> Bools:
        """Which of those `columns` of b are inner to a `wanted` unit."""
        return (self.owners[columns] >= 0) & wanted[self.owners[columns].clip(0)]


def touching(
    shard: Shard, locals_: Locals, _: object, grouping: UnitGrouping, wanted: Bools
) -> list[tuple[Shard, Locals]]:
    """The shard's clusters that have a row of a `wanted` unit, if there are any."""
    places = np.flatnonzero(shard.per_cluster(wanted[grouping.units_of(shard)]))
    if len(places) == shard.clusters:
        return [(shard, locals_)]
    return [take_clusters(shard, locals_, places)] if len(places) else []
