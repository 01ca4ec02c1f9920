"""The likelihood of part of a cluster's rows, a *cell*, given its other rows.

Were the rows' quadratic approximations exact, that would have a closed form. What they miss is averaged over
the whole cluster's nodes, reweighted to stand for the cluster without the cell. That is exact for a Gaussian
response and for a cell that is all of its cluster, and close otherwise.
"""

from __future__ import annotations

import math

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.kernels.compiling import Kernel
from glmmvb.kernels.lanes import call, load, pointer, spread, store
from glmmvb.kernels.matrices import add_multiple, clear, dot, invert, quadratic_form, span
from glmmvb.kernels.quadrature import fill_eta, normalize, place_cluster, place_nodes, row_psi


@Kernel
def integrate_cells(
    cells: Ints,
    starts: Ints,
    y: Floats,
    size: Floats,
    Z: Floats,
    f: Floats,
    natural_means: Floats,
    sites: Floats,
    bases: Floats,
    Lambdas: Floats,
    psis: Floats,
    curvature_scale: Floats,
    rule: Floats,
    log_weights: Floats,
    family: int,
    values: Floats,
    exact: Floats,
    approximate: Floats,
    u: Floats,
    lines: Floats,
    eta: Floats,
    small: Floats,
) -> None:
    """For each draw s and cell c, write log p(y_c | its cluster's other rows, theta_s) to `values`.

    Cluster i has the cells cells[i]:cells[i + 1], and cell c the rows starts[c]:starts[c + 1]. `log_weights`
    are those of the rule's nodes under a standard normal. The last six arguments are workspace, of which
    `exact` and `approximate` hold the log-likelihood of each of a cluster's cells at its nodes.
    """
    r, Q = Z.shape[1], rule.shape[1]
    precision, root, shift, centre, rest, cov = (
        small[0],
        small[1],
        small[2, 0],
        small[3, 0],
        small[4],
        small[5],
    )
    missed, spare, chunk = lines[0], lines[1], len(eta) // Q
    for s in range(len(bases)):
        base, Lambda, scale = bases[s], Lambdas[s], curvature_scale[s]
        for i in range(len(cells) - 1):
            first_cell, last_cell = span(cells, i)
            rows = Z, f, natural_means, base, starts[first_cell], starts[last_cell], sites[i]
            determinant = place_cluster(*rows, Lambda, scale, precision, root, shift, centre, r)
            place_nodes(rule, Lambda, centre, root, u, spare, r)
            clear(missed, Q)
            for c in range(first_cell, last_cell):
                (first, last), own, near = span(starts, c), exact[c - first_cell], approximate[c - first_cell]
                clear(own, Q)
                clear(near, Q)
                for a in range(r):
                    shift[a] = 0.0
                    for b in range(r):
                        rest[a, b] = precision[a, b]
                for low in range(first, last, chunk):
                    high = min(low + chunk, last)
                    fill_eta(base, Z, low, high, u, eta, r)
                    memory = pointer(y, low), pointer(size, low), pointer(eta, 0), pointer(own, 0)
                    call(family, (*memory, high - low, Q, 0, row_psi(psis, s, low)))
                    for j in range(low, high):
                        middle = base[j] + dot(Z[j], centre, r)
                        slope, bend = scale * (natural_means[j] - f[j] * middle), scale * f[j]
                        for k in range(0, Q, LANES):
                            move = load(eta, (j - low) * Q + k) - middle
                            store(near, k, load(near, k) + move * (spread(slope) - (0.5 * bend) * move))
                        for a in range(r):
                            shift[a] += Z[j, a] * slope
                            for b in range(r):
                                rest[a, b] -= bend * Z[j, a] * Z[j, b]
                add_multiple(missed, 1.0, own, Q)
                add_multiple(missed, -1.0, near, Q)
                ratio = invert(rest, cov, r) / determinant
                values[s, c] = 0.5 * (math.log(ratio) - quadratic_form(cov, shift, r))
            add_multiple(missed, 1.0, log_weights, Q)
            for c in range(first_cell, last_cell):
                own, near = exact[c - first_cell], approximate[c - first_cell]
                for k in range(0, Q, LANES):
                    store(own, k, load(missed, k) - load(own, k))
                    store(near, k, load(log_weights, k) - load(near, k))
                values[s, c] += normalize(near, Q, 1.0) - normalize(own, Q, 1.0)
            whole = normalize(missed, Q, 1.0)
            for c in range(first_cell, last_cell):
                values[s, c] += whole
