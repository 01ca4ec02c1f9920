"""The loops over the sparse columns W, which hold the effects of the further grouping factors.

Every row has the same number of entries. Cluster i touches the sorted columns
touched[bounds[i]:bounds[i + 1]], and `slots` gives each entry's place among those. Matrices over the
columns are block diagonal and stored by their lower triangles: (c, d) is at base[c] + d, for
first[c] <= d <= c.

`pairs` has a line for each place s in `touched`: the first place of the same cluster and block, then s.
The lines come in any order. By column, they run through a large block once rather than once a cluster.
"""

from __future__ import annotations

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.kernels.batches import lines
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import load, pointer, spread, store
from glmmvb.kernels.matrices import add_multiple, dot, effect_count, quadratic_form, size_tag, span

Tags = tuple[tuple[int, ...], tuple[int, ...]]


def shape_tags(r: int, entries: int) -> Tags:
    """As `size_tag`, and also a row's entries if they are few."""
    return size_tag(r), (0,) * entries if entries <= 3 else ()


@inlined
def _shape(tags: Tags, Z: Floats, values: Floats) -> tuple[int, int]:
    return effect_count(tags[0], Z.shape[1]), effect_count(tags[1], values.shape[1])


@Kernel
def take_product(columns: Ints, values: Floats, vectors: Floats, X: Floats, rest: Floats) -> None:
    """Write X - W `vectors` to `rest`."""
    for lane in range(0, X.shape[1], LANES):
        for j in range(len(X)):
            own = load(X[j], lane)
            for k in range(values.shape[1]):
                own -= values[j, k] * load(vectors[columns[j, k]], lane)
            store(rest[j], lane, own)


@Kernel
def add_weighted(columns: Ints, values: Floats, f: Floats, V: Floats, products: Floats) -> None:
    """Add W'FV to `products`."""
    for j in range(len(V)):
        for k in range(values.shape[1]):
            add_multiple(products[columns[j, k]], f[j] * values[j, k], V[j], V.shape[1])


@Kernel
def tune_sparse(
    tags: Tags,
    starts: Ints,
    Z: Floats,
    values: Floats,
    slots: Ints,
    bounds: Ints,
    f: Floats,
    cov: Floats,
    products: Floats,
    tuning: Floats,
) -> None:
    """Add W'FZ to `products`, and write W'FZ K to `tuning`: both (len(touched), r)."""
    r, entries = _shape(tags, Z, values)
    for i in range(len(starts) - 1):
        for j in range(*span(starts, i)):
            for k in range(entries):
                for a in range(r):
                    products[bounds[i] + slots[j, k], a] += f[j] * values[j, k] * Z[j, a]
        for s in range(*span(bounds, i)):
            for a in range(r):
                tuning[s, a] = dot(cov[i, a], products[s], r)


@Kernel
def sparse_information(
    tags: Tags,
    columns: Ints,
    values: Floats,
    touched: Ints,
    pairs: Ints,
    first: Ints,
    base: Ints,
    f: Floats,
    products: Floats,
    tuning: Floats,
    blocks: Floats,
) -> None:
    """Add the blocks of W'FW - W'FZ K Z'FW to `blocks`."""
    r, entries = _shape(tags, tuning, values)
    for j in range(len(values)):
        for k in range(entries):
            c = columns[j, k]
            for m in range(entries):
                if first[c] <= columns[j, m] <= c:
                    blocks[base[c] + columns[j, m]] += f[j] * values[j, k] * values[j, m]
    for pair in range(len(pairs)):
        low, s = span(pairs[pair], 0)
        line = pointer(blocks, base[touched[s]])
        for t in range(low, s + 1):
            line[touched[t]] -= dot(tuning[s], products[t], r)


@Kernel
def times_information(
    tags: Tags,
    starts: Ints,
    Z: Floats,
    columns: Ints,
    values: Floats,
    f: Floats,
    cov: Floats,
    vectors: Floats,
    products: Floats,
) -> None:
    """Add all of W'FW - W'FZ K Z'FW, times `vectors` (G, padded), to `products`."""
    (r, entries), width, longest = _shape(tags, Z, values), vectors.shape[1], 0
    for i in range(len(starts) - 1):
        longest = max(longest, starts[i + 1] - starts[i])
    eta, pulls, effects = lines(longest), lines(r), lines(r)
    for lane in range(0, width, LANES):
        for i in range(len(starts) - 1):
            first, last = span(starts, i)
            for a in range(r):
                pulls[a] = 0.0
            for j in range(first, last):
                own = spread(0.0)
                for k in range(entries):
                    own += values[j, k] * load(vectors[columns[j, k]], lane)
                eta[j - first] = own
                for a in range(r):
                    pulls[a] += (f[j] * Z[j, a]) * own
            for a in range(r):
                effects[a] = dot(cov[i, a], pulls, r)
            for j in range(first, last):
                rest = f[j] * (eta[j - first] - dot(Z[j], effects, r))
                for k in range(entries):
                    line = products[columns[j, k]]
                    store(line, lane, load(line, lane) + values[j, k] * rest)


@Kernel
def predict_sparse(
    tags: Tags,
    starts: Ints,
    Z: Floats,
    columns: Ints,
    values: Floats,
    slots: Ints,
    touched: Ints,
    bounds: Ints,
    pairs: Ints,
    first: Ints,
    base: Ints,
    tuning: Floats,
    blocks: Floats,
    mapped: Floats,
    spreads: Floats,
    variance: Floats,
) -> None:
    """Add C A', A C A' and diag (W - ZA) C (W - ZA)' to the last three, with C in `blocks`."""
    r, entries = _shape(tags, Z, values)
    for pair in range(len(pairs)):
        low, s = span(pairs[pair], 0)
        line = pointer(blocks, base[touched[s]])
        for a in range(r):
            own = tuning[s, a]
            running = line[touched[s]] * own
            for t in range(low, s):
                entry = line[touched[t]]
                running += entry * tuning[t, a]
                mapped[t, a] += entry * own
            mapped[s, a] += running
    for i in range(len(starts) - 1):
        for s in range(*span(bounds, i)):
            for a in range(r):
                for b in range(r):
                    spreads[i, a, b] += tuning[s, a] * mapped[s, b]
        for j in range(*span(starts, i)):
            form = quadratic_form(spreads[i], Z[j], r)
            for k in range(entries):
                c = columns[j, k]
                form -= 2.0 * values[j, k] * dot(mapped[bounds[i] + slots[j, k]], Z[j], r)
                for m in range(entries):
                    d = columns[j, m]
                    if first[c] <= d <= c:
                        form += (1.0 if c == d else 2.0) * values[j, k] * values[j, m] * blocks[base[c] + d]
            variance[j] += max(form, 0.0)
