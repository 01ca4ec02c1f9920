"""The loops over the sparse columns W, which hold the effects of the further grouping factors.

Every row has the same number of entries. Cluster i touches the sorted columns
touched[bounds[i]:bounds[i + 1]], and `slots` gives each entry's place among those. Matrices over the
columns are block diagonal and stored by their lower triangles: (c, d) is at base[c] + d, for
first[c] <= d <= c.

`pairs` has a line for each place s in `touched`: the first place of the same cluster and block, then s.
The lines come in any order. By column, they run through a large block once rather than once a cluster.
"""

from __future__ import annotations

from glmmvb._arrays import Floats, Ints
from glmmvb.kernels.compiling import Kernel
from glmmvb.kernels.lanes import pointer
from glmmvb.kernels.matrices import dot, effect_count, quadratic_form, span


@Kernel
def tune_sparse(
    tag: tuple[int, ...],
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
    r = effect_count(tag, Z.shape[1])
    for i in range(len(starts) - 1):
        for j in range(*span(starts, i)):
            for k in range(values.shape[1]):
                for a in range(r):
                    products[bounds[i] + slots[j, k], a] += f[j] * values[j, k] * Z[j, a]
        for s in range(*span(bounds, i)):
            for a in range(r):
                tuning[s, a] = dot(cov[i, a], products[s], r)


@Kernel
def sparse_information(
    tag: tuple[int, ...],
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
    r = effect_count(tag, tuning.shape[1])
    for j in range(len(values)):
        for k in range(values.shape[1]):
            c = columns[j, k]
            for m in range(values.shape[1]):
                if first[c] <= columns[j, m] <= c:
                    blocks[base[c] + columns[j, m]] += f[j] * values[j, k] * values[j, m]
    for pair in range(len(pairs)):
        low, s = span(pairs[pair], 0)
        line = pointer(blocks, base[touched[s]])
        for a in range(r):
            own = tuning[s, a]
            for t in range(low, s + 1):
                line[touched[t]] -= own * products[t, a]


@Kernel
def predict_sparse(
    tag: tuple[int, ...],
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
    r = effect_count(tag, Z.shape[1])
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
            for k in range(values.shape[1]):
                c = columns[j, k]
                form -= 2.0 * values[j, k] * dot(mapped[bounds[i] + slots[j, k]], Z[j], r)
                for m in range(values.shape[1]):
                    d = columns[j, m]
                    if first[c] <= d <= c:
                        form += (1.0 if c == d else 2.0) * values[j, k] * values[j, m] * blocks[base[c] + d]
            variance[j] += max(form, 0.0)
