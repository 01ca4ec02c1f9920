"""The block-diagonal structure of the further factors' effects.

With the clusters integrated out, two effects interact only if a chain of rows or of relatives links them.
Each linked set is a block: nesting gives many small ones, crossing one large one. When the blocks are too
large to factorize, each family of nested units is made a block, as such units depend on each other most. That
leaves the means exact and narrows the variances, by as much as `variational.links` measures.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints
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

    @property
    def dense(self) -> Blocks:
        """The same blocks, with all their entries."""
        return self

    def in_full(self, matrix: Floats) -> Floats:
        """An information matrix, as `dense` holds it."""
        return matrix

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

    def entries_among(self, factor: int, units: Ints) -> Ints | slice:
        """The places of the squares of `units` (count, size), each in one block, end to end."""
        columns = self.unit_columns[factor][units].reshape(len(units), -1)
        starts, width = (self.base[columns] + columns[:, :1]).ravel(), columns.shape[1]
        if (np.diff(columns) == 1).all() and (np.diff(starts) == width).all():
            return slice(starts[0], starts[-1] + width)
        return (self.base[columns][:, :, None] + columns[:, None]).ravel()

    def sparse(self, matrix: Floats) -> Any:
        """A symmetric matrix as a CSR one, from the lower triangles of its blocks."""
        from scipy import sparse

        parts = []
        for at, stack in self.dense.stacks(self.in_full(matrix)):
            block, row, column = np.nonzero(lower := np.tril(stack))
            first = at.start + block * stack.shape[1]
            parts.append((lower[block, row, column], first + row, first + column))
        values, rows, columns = map(np.concatenate, zip(*parts))
        half = sparse.csr_array((values, (rows, columns)), shape=(len(self.first),) * 2)
        return (half + sparse.triu(half.T, 1)).tocsr()


@dataclass(frozen=True)
class Bands(Blocks):
    """Blocks that are each one unit: its series, and then its other effects.

    No row links two times, so a matrix holds only the series' diagonal and the other effects' whole rows.
    """

    order: Ints
    """Of the factor's columns within a block."""
    times: int
    whole: Blocks

    @staticmethod
    def of(blocks: Blocks, series: slice) -> Bands:
        ((factor, columns),), ((width, units),) = blocks.unit_columns.items(), blocks.runs
        order, times = np.r_[series, : series.start, series.stop : width], series.stop - series.start
        columns = np.where(columns < 0, -1, columns[:, :1] + np.argsort(order))
        whole = replace(blocks, unit_columns={factor: columns})
        rows = np.append(np.zeros(times, int), times + width * np.arange(width - times))
        base = np.add.outer(np.arange(units) * (times + (width - times) * width), rows).ravel() - blocks.first
        return Bands(**{**vars(whole), "base": base}, order=order, times=times, whole=whole)

    @property
    def storage(self) -> int:
        ((width, units),) = self.runs
        return units * (self.times + (width - self.times) * width)

    @property
    def dense(self) -> Blocks:
        return self.whole

    def parts(self, matrix: Floats) -> tuple[Floats, Floats]:
        """(units, times) and (units, other effects, width)."""
        ((width, units),) = self.runs
        by_unit = matrix.reshape(units, -1)
        return by_unit[:, : self.times], by_unit[:, self.times :].reshape(units, width - self.times, width)

    def in_full(self, matrix: Floats) -> Floats:
        ((_, stack),), times = self.whole.stacks(np.zeros(self.whole.storage)), np.arange(self.times)
        stack[:, times, times], stack[:, self.times :] = self.parts(matrix)
        return stack.ravel()


def _components(ends: list[tuple[Ints, Ints]], count: int) -> Ints:
    """The linked set of each of so many nodes, given the two ends of each link."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    first, second = map(np.concatenate, zip(*ends, [np.zeros(0, int)] * 2))
    graph = coo_matrix((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _parents(fine: Ints, coarse: Ints, count: int) -> tuple[Ints, Ints] | None:
    """From the rows' nodes: each fine unit, and the coarse one with most of its rows. None if they cross."""
    some, shares = np.zeros(count, coarse.dtype), np.bincount(coarse) / len(coarse)
    some[fine] = coarse
    # Nested, or nearly: two rows of a fine unit share their coarse unit far more often than chance has it.
    if np.mean(some[fine] == coarse) < (1 + shares @ shares) / 2:
        return None
    pairs, rows = np.unique(fine.astype(np.int64) * count + coarse, return_counts=True)
    units, parents = np.divmod(pairs[np.argsort(-rows, kind="stable")], count)
    units, largest = np.unique(units, return_index=True)
    return units, parents[largest]


def _linked_sets(
    nodes: dict[int, Ints], lead: int, widths: Ints, largest: int, links: list[tuple[Ints, Ints]]
) -> tuple[Ints, bool]:
    """Each node's block, and whether those are exact. `nodes` gives each factor's by row, finest first.

    The `links` between relatives are always kept, and so is a unit whole, whatever they cost.
    """
    count, further = len(widths), [rows for factor, rows in nodes.items() if factor != lead]
    sets = _components(links, count)
    budget = max(largest**3, 2 * float(np.sum(np.bincount(sets, widths) ** 3)))

    def affordable(sets: Ints) -> bool:
        return bool(np.sum(np.bincount(sets, widths) ** 3) <= budget)

    by_rows = [(nodes.get(lead, further[0]), rows) for rows in further]
    if affordable(exact := _components([*links, *by_rows], count)):
        return exact, True
    for fine, coarse in sorted(combinations(range(len(further)), 2), key=lambda pair: pair[1]):
        link = _parents(further[fine], further[coarse], count)
        if link is not None and affordable(families := _components([*links, link], count)):
            sets, links = families, [*links, link]
    return sets, False


def arrange_blocks(
    with_effects: Sequence[Bools],
    widths: Sequence[int],
    lead: int,
    codes: list[Ints] | None,
    plan: Plan,
    kindred: Mapping[int, Ints],
) -> Blocks:
    """`kindred` gives each level of a related factor one of its relatives, the same for them all."""
    levels = [len(own) for own in with_effects]
    seen = {factor: np.flatnonzero(own) for factor, own in enumerate(with_effects) if factor != lead}
    if not seen:
        return Blocks({}, np.zeros(0, int), np.zeros(0, int), (), exact=True, by_column=False)
    # All the factors' levels, end to end, are the nodes of a graph.
    offsets = np.cumsum([0, *levels])
    width = np.repeat([widths[f] for f in seen], list(map(len, seen.values())))
    held = np.concatenate([offsets[factor] + units for factor, units in seen.items()])
    if codes is None:
        exact = bool(width.sum() <= plan.largest_block)
        block = np.zeros(len(held), int) if exact else np.arange(len(held))
    else:
        nodes = {
            f: codes[f] + offsets[f] for f in sorted(range(len(levels)), key=lambda f: -len(seen.get(f, ())))
        }
        links = [(offsets[f] + np.arange(len(own)), offsets[f] + own) for f, own in kindred.items()]
        sets, exact = _linked_sets(
            nodes, lead, np.bincount(held, width, offsets[-1]), plan.largest_block, links
        )
        block = sets[held]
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
