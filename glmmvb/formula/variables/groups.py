"""Grouping factors. Only the combinations of `a:b` that occur become levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmvb._lazy import cached_property
from glmmvb.formula.variables.levels import Levels, Tally, searchable
from glmmvb.formula.variables.values import Array, Factor, as_labels


def distinct_cells(codes: Sequence[Array]) -> tuple[Array, Array]:
    """Each row's cell, and the cells (cells, parts) in order, with the first part slowest."""
    key, span = np.zeros(len(codes[0]), dtype=np.int64), 1
    for part in codes:
        size = int(part.max(initial=0)) + 1
        if span * size >= 2**62:
            key, span = np.unique(key, return_inverse=True)[1], len(key)
        key, span = key * size + part, span * size
    inverse, keys = pd.factorize(key, sort=True)
    example = np.empty(len(keys), dtype=np.intp)
    example[inverse] = np.arange(len(key))
    return inverse, np.column_stack([part[example].astype(np.intp) for part in codes])


def cell_labels(levels: Sequence[Array], cells: Array, separator: str) -> Array:
    parts = [as_labels(part)[column].tolist() for part, column in zip(levels, cells.T, strict=True)]
    return np.array(list(map(separator.join, zip(*parts, strict=True))), dtype=object)


@dataclass(frozen=True, eq=False)
class Grouping:
    """The levels of each part and, with several parts, the known cells."""

    parts: tuple[Levels, ...]
    cells: Array | None = None

    def __len__(self) -> int:
        return len(self.parts[0] if self.cells is None else self.cells)

    @cached_property
    def labels(self) -> pd.Index:
        if self.cells is None:
            return self.parts[0].index
        levels = [as_labels(part.values) for part in self.parts]
        if any(":" in word for part in levels for word in part):
            # Quotes keep ("a:b", "c") apart from ("a", "b:c").
            plain = pd.Index(cell_labels(levels, self.cells, ":"))
            if plain.is_unique:
                return plain
            levels = [np.array([repr(word) for word in part], dtype=object) for part in levels]
        return pd.Index(cell_labels(levels, self.cells, ":"))

    @cached_property
    def _lookup(self) -> pd.MultiIndex:
        return searchable(pd.MultiIndex.from_arrays(list(np.transpose(self.cells))))  # type: ignore[arg-type]

    def codes(self, factors: Sequence[Factor]) -> Array:
        """Each row's level. New labels count on from the last level."""
        codes = [part.codes_or_new(factor) for part, factor in zip(self.parts, factors, strict=True)]
        if self.cells is None or not len(codes[0]):
            return codes[0]
        inverse, cells = distinct_cells(codes)
        if np.array_equal(cells, self.cells):
            return inverse
        found = self._lookup.get_indexer(pd.MultiIndex.from_arrays(list(cells.T)))
        found[found < 0] = len(self) + np.arange((found < 0).sum())
        return np.asarray(found[inverse])


@dataclass(frozen=True, eq=False)
class GroupTally:
    """What some rows show of a grouping factor. `live` counts each cell's rows with weight."""

    parts: tuple[Tally, ...]
    cells: Array | None
    live: Array

    @classmethod
    def of(cls, factors: Sequence[Factor], live: Array | None) -> GroupTally:
        parts = tuple(Tally.of(factor, live) for factor in factors)
        if len(parts) == 1:
            return cls(parts, None, parts[0].live)
        inverse, cells = distinct_cells([factor.codes for factor in factors])
        return cls(parts, cells, np.bincount(inverse, live))

    @classmethod
    def merge(cls, tallies: Sequence[GroupTally], name: str) -> GroupTally:
        parts = tuple(Tally.merge(part, name) for part in zip(*(t.parts for t in tallies), strict=True))
        if len(parts) == 1:
            return cls(parts, None, parts[0].live)
        pooled = [Levels(part.factor.levels) for part in parts]
        inverse, cells = distinct_cells(list(np.hstack([tally._cells_in(pooled) for tally in tallies])))
        return cls(parts, cells, np.bincount(inverse, np.concatenate([t.live for t in tallies])))

    def _cells_in(self, levels: Sequence[Levels]) -> Array:
        """The cells (parts, cells) as positions in other levels."""
        assert self.cells is not None
        triples = zip(levels, self.parts, self.cells.T, strict=True)
        return np.array([known.find(part.factor.levels)[column] for known, part, column in triples])

    def grouping(self, name: str) -> Grouping:
        levels = tuple(part.levels(name) for part in self.parts)
        if self.cells is None:
            return Grouping(levels)
        return Grouping(levels, distinct_cells(list(self._cells_in(levels)))[1])
