"""The block-diagonal structure of the further factors' effects.

With the clusters integrated out, two effects interact only if a chain of rows links them. Each linked
set is a block: nesting gives many small ones, crossing one large one. When the blocks are too large to
factorize, each unit is made its own block, which leaves the means exact and narrows the variances a little.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.policy import Plan


@dataclass(frozen=True)
class Blocks:
    """G columns in blocks of rising size. A block-diagonal matrix is one flat array of its square blocks."""

    unit_columns: dict[int, Ints]
    """By factor, (levels, r): each effect's column, or -1 for a level with no weight."""
    first: Ints
    """(G,): the first column of each column's block."""
    base: Ints
    """(G,): entry (c, d) is at base[c] + d."""
    runs: tuple[tuple[int, int], ...]
    """The size and number of the blocks of each size."""
    exact: bool
    by_column: bool
    """Whether some block is too large for the cache."""

    @property
    def storage(self) -> int:
        return sum(count * size * size for size, count in self.runs)

    @property
    def work(self) -> int:
        """In proportion to the cost of factorizing them."""
        return sum(count * size**3 for size, count in self.runs)

    def stacks(self, matrix: Floats) -> Iterator[tuple[slice, Floats]]:
        """For each size, its columns and a (..., count, size, size) view of its blocks."""
        column = entry = 0
        for size, count in self.runs:
            stack = matrix[..., entry : entry + count * size * size].reshape(
                *matrix.shape[:-1], count, size, size
            )
            yield slice(column, column + count * size), stack
            column, entry = column + count * size, entry + count * size * size

    def seen_columns(self, factor: int) -> Ints:
        """(units, r) columns of the levels with weight."""
        columns = self.unit_columns[factor]
        return columns[columns[:, 0] >= 0]

    def own_entries(self, factor: int) -> Ints:
        """(units, r, r) places of each unit's own square."""
        columns = self.seen_columns(factor)
        return self.base[columns][:, :, None] + columns[:, None, :]


def _linked_sets(levels: Sequence[int], lead: int, codes: list[Ints]) -> list[Ints]:
    """For each factor, the linked set of each level."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    offsets = np.cumsum([0, *levels])
    others = [codes[factor] + offsets[factor] for factor in range(len(levels)) if factor != lead]
    ends = np.tile(codes[lead] + offsets[lead], len(others)), np.concatenate(others)
    graph = coo_matrix((np.ones(len(ends[0]), dtype=bool), ends), shape=(offsets[-1],) * 2)
    return np.split(connected_components(graph, directed=False)[1], offsets[1:-1])


def arrange_blocks(
    unit_rows: Sequence[Ints], widths: Sequence[int], lead: int, codes: list[Ints] | None, plan: Plan
) -> Blocks:
    if len(unit_rows) < 2:
        return Blocks({}, np.zeros(0, int), np.zeros(0, int), (), exact=True, by_column=False)
    levels = [len(rows) for rows in unit_rows]
    sets = [np.zeros(count, int) for count in levels] if codes is None else _linked_sets(levels, lead, codes)
    seen = {factor: np.flatnonzero(rows) for factor, rows in enumerate(unit_rows) if factor != lead}
    block = np.concatenate([sets[factor][units] for factor, units in seen.items()])
    width = np.concatenate([np.full(len(units), widths[factor]) for factor, units in seen.items()])
    exact = bool(np.sum(np.bincount(block, width) ** 3) <= plan.largest_block**3)
    if not exact:
        block = np.arange(len(block))
    sizes = np.bincount(block, width).astype(np.int64)
    order = np.lexsort((block, sizes[block]))
    unit_first = np.empty_like(order)
    unit_first[order] = np.cumsum(width[order]) - width[order]

    unit_columns = {}
    firsts = np.split(unit_first, np.cumsum([len(units) for units in seen.values()])[:-1])
    for (factor, units), first_columns in zip(seen.items(), firsts):
        unit_columns[factor] = np.full((levels[factor], widths[factor]), -1, dtype=np.int64)
        unit_columns[factor][units] = first_columns[:, None] + np.arange(widths[factor])
    sizes = np.sort(sizes[sizes > 0])
    first, row_length = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(sizes, sizes)
    runs = tuple(zip(*(part.tolist() for part in np.unique(sizes, return_counts=True))))
    base = np.cumsum(row_length) - row_length - first
    return Blocks(unit_columns, first, base, runs, exact, bool(sizes[-1] > plan.cached_block))
