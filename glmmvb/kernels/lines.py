"""Sparse algebra in which every number is a *line*: one value for each draw. Lanes run over draws.

A lower triangle is stored by column. Column j has the sorted rows[starts[j]:starts[j + 1]], from j itself on.
"""

from __future__ import annotations

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import load, store
from glmmvb.kernels.matrices import add_multiple, span


@Kernel
def add_products(targets: Ints, sources: Ints, weights: Floats, lines: Floats, sums: Floats) -> None:
    """Add each weight times its source among the `lines` to its target among the `sums`."""
    S = lines.shape[1]
    whole = S // LANES * LANES
    for at in range(len(targets)):
        target, weight, line = sums[targets[at]], weights[at], lines[sources[at]]
        add_multiple(target, weight, line, whole)
        for s in range(whole, S):
            target[s] += weight * line[s]


@Kernel
def fill_in(bounds: Ints, columns: Ints, parents: Ints, marks: Ints, ends: Ints, rows: Ints) -> None:
    """Find the pattern of a Cholesky factor, where row i of the matrix has columns[bounds[i]:bounds[i + 1]].

    Each entry moves its column's place in `ends` on by one, and is written there unless `rows` is empty.
    """
    for i in range(len(ends)):
        parents[i], marks[i] = i, -1
        for at in range(*span(bounds, i)):
            j = columns[at]
            # The row also has all that lies between j and i in the elimination tree.
            while marks[j] != i:
                if len(rows):
                    rows[ends[j]] = i
                marks[j], ends[j] = i, ends[j] + 1
                if parents[j] == j:
                    parents[j] = i
                j = parents[j]


@inlined
def _take_product(target: Floats, a: Floats, b: Floats) -> None:
    whole = len(target) // LANES * LANES
    for s in range(0, whole, LANES):
        store(target, s, load(target, s) - load(a, s) * load(b, s))
    for s in range(whole, len(target)):
        target[s] -= a[s] * b[s]


@inlined
def _divide(target: Floats, a: Floats, b: Floats) -> None:
    whole = len(target) // LANES * LANES
    for s in range(0, whole, LANES):
        store(target, s, load(a, s) / load(b, s))
    for s in range(whole, len(target)):
        target[s] = a[s] / b[s]


@Kernel
def eliminate(starts: Ints, rows: Ints, first: int, last: int, entries: Floats, ratio: Floats) -> None:
    """Turn the columns first:last of the `entries` into those of L D L', with D on L's diagonal."""
    for j in range(first, last):
        pivot, end = span(starts, j)
        for a in range(pivot + 1, end):
            _divide(ratio, entries[a], entries[pivot])
            at = starts[rows[a]]
            for b in range(a, end):
                while rows[at] < rows[b]:
                    at += 1
                _take_product(entries[at], ratio, entries[b])
            _divide(entries[a], entries[a], entries[pivot])


@Kernel
def substitute(starts: Ints, rows: Ints, entries: Floats, right: Floats) -> None:
    """Replace `right` (m, k, S) by the inverse of L D L' times it."""
    for j in range(len(right)):
        for c in range(right.shape[1]):
            for a in range(starts[j] + 1, starts[j + 1]):
                _take_product(right[rows[a], c], entries[a], right[j, c])
            _divide(right[j, c], right[j, c], entries[starts[j]])
    for j in range(len(right) - 1, -1, -1):
        for c in range(right.shape[1]):
            for a in range(starts[j] + 1, starts[j + 1]):
                _take_product(right[j, c], entries[a], right[rows[a], c])
