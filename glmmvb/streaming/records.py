"""A design's rows as one matrix of doubles, the form in which they are grouped by cluster.

A record is the unit of each factor, y, the size, the offset, X and each term's Z.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.formula.arrays import Design, Term
from glmmvb.model.families import Family
from glmmvb.model.layout import Layout, row_sizes
from glmmvb.model.shards import Shard, make_shards

_CACHED_ROWS = 2048


def record_width(layout: Layout) -> int:
    return len(layout.units) + 3 + layout.p + sum(layout.widths)


def to_records(design: Design, family: Family) -> Floats:
    codes = {term.group: term.codes for term in design.terms}.values()
    vectors = design.y, row_sizes(design, family), design.offset
    columns = [*codes, *vectors, *design.X.T, *(column for term in design.terms for column in term.Z.T)]
    records = np.empty((len(design.y), len(columns)))
    for start in range(0, len(records), _CACHED_ROWS):
        block = slice(start, start + _CACHED_ROWS)
        records[block] = np.array([column[block] for column in columns], dtype=float).T
    return records


def stable_order(keys: Floats) -> Ints:
    """Sorts whole numbers. With each row's position folded into its key, the fastest sort will do."""
    shift = len(keys).bit_length()
    return np.sort(keys.astype(np.int64) << shift | np.arange(len(keys))) & ((1 << shift) - 1)


@dataclass(frozen=True)
class Sharding:
    """How records that hold whole clusters become shards. The fields are `make_shards`' arguments."""

    layout: Layout
    shard_rows: int
    seed: int | None

    def shards(self, records: Floats) -> list[Shard]:
        layout = self.layout
        if self.seed is None:
            # Whole records move faster than their parts.
            records = records.take(stable_order(records[:, layout.lead]), axis=0)
        widths = [len(layout.units), 3, layout.p, *(term.size for term in layout.terms)]
        units, vectors, X, *effects = np.split(records, np.cumsum(widths)[:-1], axis=1)
        codes, (y, size, offset) = units.T.astype(np.int64, order="C"), vectors.T
        unnamed: Any = None  # shards need neither the names nor the recipe
        terms = [Term("", [], Z, unnamed, codes[term.factor]) for term, Z in zip(layout.terms, effects)]
        design = Design(unnamed, y, size, offset, size, X, [], terms, unnamed)
        return make_shards(design, layout, self.shard_rows, self.seed)
