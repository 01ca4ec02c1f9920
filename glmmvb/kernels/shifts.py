"""How the information about gamma follows the clusters' D, with a value of D in each lane."""

from __future__ import annotations

from glmmvb._arrays import LANES, Floats
from glmmvb.compiler.memory import allocate
from glmmvb.compiler.values import INT
from glmmvb.kernels.batches import draws_from, leave, lines, pick_matrix
from glmmvb.kernels.compiling import Kernel
from glmmvb.kernels.matrices import dot, effect_count, invert


@Kernel
def shift_information(
    tag: tuple[int, ...], stacked: Floats, precisions: Floats, changes: Floats, products: Floats
) -> None:
    """For each change C in Lambda, write the sum of w'(C - C (K^-1 + C)^-1 C) w to `products`.

    With w = (A, u), that is the change in gamma's information and slope, for fixed sites. `stacked` has each
    cluster's w', and `products` gets lower triangles, by rows.
    """
    r, width, entries = effect_count(tag, stacked.shape[2]), stacked.shape[1], products.shape[1]
    change, moved, cov, half, core = lines(r, r), lines(r, r), lines(r, r), lines(r, r), lines(r, r)
    mapped, sums, touched = lines(r), lines(entries), allocate(INT, width)
    for first in range(0, len(changes), LANES):
        draws = draws_from(first, len(changes))
        pick_matrix(changes, draws, change, r)
        for entry in range(entries):
            sums[entry] = 0.0
        for i in range(len(stacked)):
            for a in range(r):
                for b in range(r):
                    moved[a, b] = precisions[i, a, b] + change[a, b]
            invert(moved, cov, r)
            # In this order, C (K^-1 + C)^-1 K^-1, nothing cancels.
            for a in range(r):
                for b in range(r):
                    half[a, b] = dot(change[a], cov[b], r)
            for a in range(r):
                for b in range(r):
                    core[a, b] = dot(half[a], precisions[i, b], r)
            w, count = stacked[i], 0
            for c in range(width):
                if dot(w[c], w[c], r) == 0.0:
                    continue
                touched[count], count, line = c, count + 1, sums.from_flat(c * (c + 1) // 2)
                for a in range(r):
                    mapped[a] = dot(core[a], w[c], r)
                for k in range(count):
                    running = line[touched[k]]
                    for a in range(r):
                        running += mapped[a] * w[touched[k], a]
                    line[touched[k]] = running
        for entry in range(entries):
            leave(sums[entry], products, draws, entries, entry)
