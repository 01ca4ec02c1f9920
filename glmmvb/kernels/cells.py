"""The likelihood of part of a cluster's rows, a *cell*, given its other rows.

Were the rows' quadratic approximations exact, that would have a closed form. What they miss is averaged over
the whole cluster's nodes, reweighted to stand for the cluster without the cell. That is exact for a Gaussian
response and for a cell that is all of its cluster, and close otherwise.
"""

from __future__ import annotations

import math
from typing import Any

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import call, exp, largest, load, pointer, spread, store, total, where
from glmmvb.kernels.matrices import add_multiple, cholesky, clear, dot, invert, quadratic_form, span


@inlined
def place_cluster(
    Z: Floats,
    f: Floats,
    natural_means: Floats,
    base: Floats,
    first: int,
    last: int,
    site: Floats,
    Lambda: Floats,
    scale: float,
    precision: Floats,
    root: Floats,
    shift: Floats,
    centre: Floats,
    r: int,
) -> float:
    """Write the normal that the rows' approximations give a cluster. Returns its precision's determinant."""
    for a in range(r):
        running = 0.0
        for j in range(first, last):
            running += Z[j, a] * (natural_means[j] - f[j] * base[j])
        shift[a] = scale * running
        for b in range(r):
            precision[a, b] = scale * site[a, b] + Lambda[a, b]
    determinant = invert(precision, root, r)
    for a in range(r):
        centre[a] = dot(root[a], shift, r)
    cholesky(root, r)
    return determinant


@inlined
def place_nodes(
    rule: Floats, Lambda: Floats, centre: Floats, root: Floats, u: Floats, totals: Floats, r: int
) -> None:
    """Write the nodes to `u` (r, Q), and their log weight under the prior's kernel to `totals`."""
    Q = rule.shape[1]
    for k in range(0, Q, LANES):
        value = load(rule, r * Q + k)
        for a in range(r):
            node = spread(centre[a])
            for b in range(a + 1):
                node += root[a, b] * load(rule, b * Q + k)
            store(u, a * Q + k, node)
            half_form = (0.5 * Lambda[a, a]) * node
            for b in range(a):
                half_form += Lambda[a, b] * load(u, b * Q + k)
            value -= half_form * node
        store(totals, k, value)


@inlined
def fill_eta(base: Floats, Z: Floats, first: int, last: int, u: Floats, eta: Floats, r: int) -> None:
    Q = u.shape[1]
    for j in range(first, last):
        for k in range(0, Q, LANES):
            value = spread(base[j])
            for a in range(r):
                value += Z[j, a] * load(u, a * Q + k)
            store(eta, (j - first) * Q + k, value)


@inlined
def row_psi(psis: Floats, draw: int, row: int) -> Any:
    """Where a row's further predictors are in `psis` (S, rows or 1, m)."""
    return pointer(psis, (draw * psis.shape[1] + min(row, psis.shape[1] - 1)) * psis.shape[2])


@inlined
def normalize(totals: Floats, Q: int, determinant: float) -> float:
    """Turn log weights into weights that add to 1, and return the log of their sum over sqrt(determinant)."""
    tops = load(totals, 0)
    for k in range(LANES, Q, LANES):
        tops = where(load(totals, k) > tops, load(totals, k), tops)
    top, sums = largest(tops), spread(0.0)
    for k in range(0, Q, LANES):
        gap = load(totals, k) - top
        weight = where(gap < -80.0, 0.0, exp(gap))
        store(totals, k, weight)
        sums += weight
    whole = total(sums)
    for k in range(0, Q, LANES):
        store(totals, k, load(totals, k) * (1.0 / whole))
    return top + 0.5 * math.log(whole * whole / determinant)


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
