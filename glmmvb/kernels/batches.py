"""Batches: how the cluster kernels fill their lanes.

A batch is eight short clusters of like length, one in each lane, or else one long cluster whose rows are
dealt to the lanes in turn. Its rows are copied into *lines* of eight. A lane that runs out of rows repeats
its last, which is not *live*. So whatever is written back to a row is the same from every lane that has it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from glmmvb._arrays import LANES, Ints
from glmmvb.compiler.memory import allocate
from glmmvb.compiler.values import DOUBLES, INT
from glmmvb.kernels.compiling import inlined
from glmmvb.kernels.lanes import Lanes, joined, load, parted, spread, store, total

_NEIGHBOURS = 32 * LANES
_NONE: tuple[Any, ...] = ()


def batches_of(starts: Ints, r: int) -> Ints:
    """(batches, LANES): the cluster in each lane. The last lanes of the last batch may repeat one."""
    # With more rows, a cluster's own algebra is too small a part of its cost to be worth sharing.
    long = max(64, 16 * r)
    counts = starts[1:] - starts[:-1]
    longs, order = np.flatnonzero(counts > long), np.flatnonzero(counts <= long)
    # Sorted only among their neighbours, the clusters' rows stay in the cache.
    keys, short = np.arange(len(order)) // _NEIGHBOURS * (long + 1) + counts[order], len(order)
    order = np.append(
        order[np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")], longs
    )
    if (spare := short % LANES) and spare * ((rows := counts[order[short - 1]]) / LANES + 2 + r) < rows:
        # So few would leave most lanes idle for longer than they take one by one.
        short -= spare
    filling = order[short - 1 : short].repeat(-short % LANES)
    return np.concatenate([order[short:].repeat(LANES), order[:short], filling]).reshape(-1, LANES)


def lines(*shape: Any) -> Any:
    """Workspace whose elements are `Lanes`."""
    return allocate(DOUBLES, *shape)


def eight(table: Any, index: Any) -> tuple[Any, ...]:
    """A row of a table of clusters or rows."""
    return tuple(table[index, lane] for lane in range(LANES))


def pick(memory: Any, places: tuple[Any, ...], stride: Any = 1, offset: Any = 0) -> Lanes:
    """For each lane, the double at the flat index `place * stride + offset`."""
    return joined([memory.from_flat(offset)[place * stride] for place in places])


def leave(value: Lanes, memory: Any, places: tuple[Any, ...], stride: Any = 1, offset: Any = 0) -> None:
    """The reverse of `pick`."""
    for place, part in zip(places, parted(value)):
        memory.from_flat(offset)[place * stride] = part


@inlined
def draws_from(first: int, count: int) -> tuple[Any, ...]:
    """One of so many for each lane. Those past the last repeat it."""
    draws = _NONE
    for lane in range(LANES):
        draws += (min(first + lane, count - 1),)
    return draws


@inlined
def _depth(batches: Ints, batch: int, starts: Ints) -> int:
    last = batches[batch, LANES - 1]
    rows = starts[last + 1] - starts[last]
    return (rows + LANES - 1) // LANES if batches[batch, 0] == last else rows


@inlined
def row_tables(batches: Ints, starts: Ints) -> tuple[Any, Any]:
    """Room for any batch's rows, and for lines that are positive where those are live."""
    depth = 0
    for batch in range(len(batches)):
        depth = max(depth, _depth(batches, batch, starts))
    return allocate(INT, depth, LANES), lines(depth)


@inlined
def open_batch(batches: Ints, batch: int, starts: Ints, rows: Any, live: Any) -> tuple[Any, int, bool, Lanes]:
    """Fill in the `row_tables`. Gives the clusters, the number of lines, whether it is one cluster, and a 1
    in the first lane of each cluster."""
    clusters, depth = eight(batches, batch), _depth(batches, batch, starts)
    whole = clusters[0] == clusters[LANES - 1]
    nexts = lasts = firsts = _NONE
    for lane in range(LANES):
        nexts += (starts[clusters[lane]] + whole * lane,)
        lasts += (starts[clusters[lane] + 1] - 1,)
        firsts += (lane == 0 or clusters[lane] != clusters[lane - 1],)
    step, left = LANES if whole else 1, joined(lasts) - joined(nexts)
    for j in range(depth):
        for lane in range(LANES):
            rows[j, lane] = min(nexts[lane] + j * step, lasts[lane])
        live[j] = left - j * step + 0.5
    return clusters, depth, whole, joined(firsts)


@inlined
def pick_rows(values: Any, rows: Any, depth: int, whole: bool, into: Any) -> None:
    """Copy the `values` of a batch's rows to lines."""
    first, straight = rows[0, 0], depth - 1 if whole else 0
    for j in range(straight):
        into[j] = load(values, first + j * LANES)
    for j in range(straight, depth):
        into[j] = pick(values, eight(rows, j))


@inlined
def leave_rows(found: Any, rows: Any, depth: int, whole: bool, values: Any) -> None:
    """The reverse."""
    first, straight = rows[0, 0], depth - 1 if whole else 0
    for j in range(straight):
        store(values, first + j * LANES, found[j])
    for j in range(straight, depth):
        leave(found[j], values, eight(rows, j))


@inlined
def over_cluster(sums: Lanes, whole: bool) -> Lanes:
    """From each lane's sum over its own rows."""
    return spread(total(sums)) if whole else sums


@inlined
def pick_matrix(matrices: Any, clusters: Any, into: Any, r: int) -> None:
    for a in range(r):
        for b in range(r):
            into[a, b] = pick(matrices, clusters, r * r, a * r + b)


@inlined
def leave_matrix(matrix: Any, matrices: Any, clusters: Any, r: int) -> None:
    for a in range(r):
        for b in range(r):
            leave(matrix[a, b], matrices, clusters, r * r, a * r + b)
