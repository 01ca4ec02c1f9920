"""What a part of the data tells about the whole: its summary, and its share of the fingerprint."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmvb._arrays import Ints
from glmmvb.families.base import Family
from glmmvb.formula.design.arrays import Design
from glmmvb.formula.design.recipe import Recipe
from glmmvb.model.layout import DataSummary, factor_codes, row_sizes
from glmmvb.results.fingerprint import digest_of
from glmmvb.streaming.shelf import narrowed


@dataclass(frozen=True)
class PartCounts:
    """A `DataSummary` whose `unit_rows` count only `levels`, as a part holds few of a large factor's."""

    summary: DataSummary
    levels: tuple[Ints, ...]

    @staticmethod
    def of(design: Design, family: Family) -> PartCounts:
        size, pooled = row_sizes(design, family), np.zeros(len(design.y), dtype=np.intp)
        kept = slice(None) if size.all() else size > 0
        found = [np.unique(narrowed(own[kept]), return_counts=True) for own in factor_codes(design)]
        terms = [replace(term, codes=pooled, levels=pd.RangeIndex(1)) for term in design.terms]
        summary = DataSummary.of(replace(design, terms=terms), family)
        unit_rows = tuple(narrowed(counts) for _, counts in found)
        return PartCounts(replace(summary, unit_rows=unit_rows), tuple(levels for levels, _ in found))


@dataclass(frozen=True)
class PartSummary:
    """Small enough to travel. `counts` is None if no row is complete."""

    size: int
    counts: PartCounts | None
    complete: NDArray[np.uint8]
    """A bit for each row."""
    responses: tuple[NDArray[Any], ...]
    """y, trials and weights; one value stands for a constant."""


def design_of(frame: pd.DataFrame, recipe: Recipe) -> Design | None:
    """None if no row is complete."""
    design = recipe.design(frame) if len(frame) else None
    return design if design is not None and len(design.rows) else None


def summarize(size: int, design: Design | None, family: Family) -> PartSummary:
    complete = np.zeros(size, dtype=bool)
    if design is None:
        return PartSummary(size, None, np.packbits(complete), (np.zeros(0),) * 3)
    complete[design.rows] = True
    vectors = design.y, design.trials, design.weights
    responses = tuple(narrowed(v[:1].copy() if v.min() == v.max() else v) for v in vectors)
    return PartSummary(size, PartCounts.of(design, family), np.packbits(complete), responses)


# Applies a function to each part's summary in turn, wherever those are kept.
EachSummary = Callable[[Callable[[PartSummary], Any]], Iterable[Any]]


def total_summary(each: EachSummary, recipe: Recipe) -> DataSummary:
    sizes = {term.group: len(term.grouping) for term in recipe.terms}
    unit_rows = tuple(np.zeros(size, dtype=np.int64) for size in sizes.values())
    total = None
    for part in filter(None, each(attrgetter("counts"))):
        for rows, levels, counts in zip(unit_rows, part.levels, part.summary.unit_rows):
            rows[levels] += counts
        own = replace(part.summary, unit_rows=())
        total = own if total is None else total + own
    assert total is not None
    return replace(total, unit_rows=unit_rows)


def _fitted_rows(each: EachSummary) -> Iterator[Any]:
    start = 0
    for size, complete, responses in each(attrgetter("size", "complete", "responses")):
        rows = np.flatnonzero(np.unpackbits(complete))
        yield rows + start, *(np.broadcast_to(values, len(rows)) for values in responses)
        start += size


def fingerprint(each: EachSummary) -> str:
    """The digest that the same rows have in memory."""
    return digest_of(_fitted_rows(each))
