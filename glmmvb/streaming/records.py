"""A design's rows as one matrix of doubles, the form in which they are grouped by cluster.

A record is the unit of each factor, y, the size, the offset, X and each term's Z.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.formula.arrays import Design, Term
from glmmvb.model.layout import Layout, row_sizes
from glmmvb.model.shards import Shard, make_shards


def record_width(layout: Layout) -> int:
    return len(layout.units) + 3 + layout.p + sum(layout.widths)


def unit_codes(design: Design, layout: Layout, factor: int) -> Ints:
    return design.terms[layout.terms_of(factor)[0]].codes


def to_records(design: Design, layout: Layout, rows: Ints | slice) -> Floats:
    codes = [unit_codes(design, layout, factor) for factor in range(len(layout.units))]
    vectors = design.y, row_sizes(design, layout.family), design.offset
    columns = [*codes, *vectors, *design.X.T, *(column for term in design.terms for column in term.Z.T)]
    return np.ascontiguousarray(np.array([column[rows] for column in columns], dtype=float).T)


@dataclass(frozen=True)
class Sharding:
    """How records that hold whole clusters become shards. The fields are `make_shards`' arguments."""

    layout: Layout
    shard_rows: int
    seed: int | None

    def shards(self, records: Floats) -> list[Shard]:
        layout = self.layout
        if self.seed is None and len(records):
            # Whole records move faster than their parts, and narrow keys sort faster.
            keys = records[:, layout.lead] - records[:, layout.lead].min()
            records = records.take(
                np.argsort(keys.astype(np.min_scalar_type(int(keys.max()))), kind="stable"), 0
            )
        widths = [len(layout.units), 3, layout.p, *(term.size for term in layout.terms)]
        units, vectors, X, *effects = np.split(records, np.cumsum(widths)[:-1], axis=1)
        codes, (y, size, offset) = units.T.astype(np.int64, order="C"), vectors.T
        unnamed: Any = None  # shards need neither the names nor the recipe
        terms = [Term("", [], Z, unnamed, codes[term.factor]) for term, Z in zip(layout.terms, effects)]
        design = Design(unnamed, y, size, offset, size, X, [], terms, unnamed)
        return make_shards(design, layout, self.shard_rows, self.seed)
