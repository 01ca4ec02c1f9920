"""A design's rows as one matrix of doubles, the form in which they are grouped by cluster."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints, slices, stable_sort
from glmmvb.families.base import Family
from glmmvb.families.further import Regression
from glmmvb.formula.design.arrays import Design, FurtherDesign, Term
from glmmvb.formula.design.recipe import Recipe
from glmmvb.model.layout import Layout, factor_codes, row_sizes
from glmmvb.model.shards import Shard, make_shards

_CACHED_ROWS = 2048


def _further(layout: Layout) -> dict[str, int]:
    """By part, a further formula's columns with its offset."""
    parts = {
        str(each.part): each.count + 1 for each in layout.parameters.further if isinstance(each, Regression)
    }
    return dict(sorted(parts.items()))


def column_count(layout: Layout) -> int:
    """A row has each factor's unit, y, the size, the offset, X, each Z and the further formulas' columns."""
    return (
        len(layout.units)
        + 3
        + layout.p
        + sum(term.size for term in layout.terms)
        + sum(_further(layout).values())
    )


@dataclass(frozen=True)
class RecordForm:
    """A record is a row's columns, less those that the formula fixes, such as an intercept."""

    fills: tuple[float | None, ...]
    """Each column's value in every row, or None if it is stored."""

    @staticmethod
    def of(recipe: Recipe) -> RecordForm:
        def matrix(width: int, intercept: bool) -> list[float | None]:
            return [1.0 if intercept and at == 0 else None for at in range(width)]

        model = recipe.model
        has_trials = recipe.family.has_trials and model.response.kind != "name"
        fills: list[float | None] = [None] * (max(len(recipe.groupings), 1) + 1)
        fills.append(None if has_trials or recipe.weights_argument is not None else 1.0)
        fills.append(None if model.offsets or recipe.offset_argument is not None else 0.0)
        fills += matrix(len(recipe.kept), model.fixed.intercept)
        for term in recipe.terms:
            fills += matrix(len(term.columns), model.bars[term.bar].block.intercept and term.span.start == 0)
        for part, names in sorted(recipe.further_names.items()):
            side = model.further[part]
            fills += [*matrix(len(names), side.block.intercept), None if side.offsets else 0.0]
        return RecordForm(tuple(fills))

    @property
    def stored(self) -> list[int]:
        return [at for at, fill in enumerate(self.fills) if fill is None]

    @property
    def width(self) -> int:
        return len(self.stored)

    def records(self, design: Design, family: Family) -> Floats:
        # With no factor the rows are the clusters, and any number will do to deal them out.
        codes = factor_codes(design) or [design.rows]
        vectors = design.y, row_sizes(design, family), design.offset
        columns = [*codes, *vectors, *design.X.T, *(column for term in design.terms for column in term.Z.T)]
        columns += [column for _, own in sorted(design.further.items()) for column in (*own.X.T, own.offset)]
        columns = [column for column, fill in zip(columns, self.fills, strict=True) if fill is None]
        records = np.empty((len(design.y), len(columns)))
        for block in slices(len(records), _CACHED_ROWS):
            records[block] = np.array([column[block] for column in columns], dtype=float).T
        return records

    def columns(self, records: Floats, order: Ints) -> Floats:
        """(columns, rows): all the columns of the records, with the rows in that order."""
        columns, stored = np.empty((len(self.fills), len(order))), self.stored
        for column, fill in zip(columns, self.fills):
            if fill is not None:
                column[:] = fill
        for block in slices(len(order), _CACHED_ROWS):
            columns[stored, block] = records.take(order[block], axis=0).T
        return columns


@dataclass(frozen=True)
class Sharding:
    """How records that hold whole clusters become shards. The last fields are `make_shards`' arguments."""

    form: RecordForm
    layout: Layout
    shard_rows: int
    seed: int | None

    def shards(self, records: Floats) -> list[Shard]:
        layout = self.layout
        if self.seed is None:
            order = stable_sort(records[:, layout.lead].astype(np.int64))[1]
        else:
            # The shards are dealt at random, so the records' order will do.
            order = np.arange(len(records))
        widths = [
            len(layout.units),
            3,
            layout.p,
            *(term.size for term in layout.terms),
            *_further(layout).values(),
        ]
        columns = self.form.columns(records, order)
        units, (y, size, offset), *matrices = np.split(columns, np.cumsum(widths)[:-1])
        X, *effects = (matrix.T for matrix in matrices)
        codes = units.astype(np.int64)
        unnamed: Any = None  # shards need neither the labels nor the rows' positions
        terms = [
            Term(str(term.factor), [], Z, unnamed, codes[term.factor])
            for term, Z in zip(layout.terms, effects)
        ]
        parts = zip(_further(layout), effects[len(terms) :])
        further = {part: FurtherDesign([], own[:, :-1], own[:, -1]) for part, own in parts}
        design = Design(unnamed, y, size, offset, size, X, [], terms, further)
        return make_shards(design, layout, self.shard_rows, self.seed)
