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
from glmmvb.kernels.matrices import (
    add_multiple,
    cholesky,
    clear,
    dot,
    effect_count,
    invert,
    quadratic_form,
    span,
)

CHUNK = 64
"""So many rows go to the family at a time."""


@inlined
def row_psi(psis: Floats, draw: int, row: int) -> Any:
    """Where a row's further predictors are in `psis` (S, rows or 1, m)."""
    return pointer(psis, (draw * psis.shape[1] + min(row, psis.shape[1] - 1)) * psis.shape[2])


@inlined
def _exp_sum(first: Floats, sign: float, second: Floats, Q: int) -> tuple[float, float]:
    """The sum of exp(first + sign second), as the log of its largest term and the sum's ratio to that."""
    tops = load(first, 0) + sign * load(second, 0)
    for k in range(LANES, Q, LANES):
        terms = load(first, k) + sign * load(second, k)
        tops = where(terms > tops, terms, tops)
    top, sums = largest(tops), spread(0.0)
    for k in range(0, Q, LANES):
        sums += exp(load(first, k) + sign * load(second, k) - top)
    return top, total(sums)


@inlined
def _add_parabola(
    target: Floats, sign: float, slope: Floats, bend: Floats, scale: float, moves: Floats, r: int
) -> None:
    """Add sign (slope'd - scale d' bend d / 2), for each of the `moves` d."""
    Q = moves.shape[1]
    for k in range(0, Q, LANES):
        value = spread(0.0)
        for a in range(r):
            pull = spread(slope[a])
            for b in range(r):
                pull -= (0.5 * scale * bend[a, b]) * load(moves, b * Q + k)
            value += pull * load(moves, a * Q + k)
        store(target, k, load(target, k) + sign * value)


@inlined
def _add_rows(
    rows: Any, first: int, last: int, s: int, centre: Floats, moves: Floats, totals: Floats, r: int
) -> None:
    """Add their log-likelihood at the `moves` from the `centre`."""
    (y, size, Z, bases, psis, family, eta), Q = rows, moves.shape[1]
    for low in range(first, last, CHUNK):
        high = min(low + CHUNK, last)
        for k in range(0, Q, LANES):
            for j in range(low, high):
                value = spread(bases[j, s] + dot(Z[j], centre, r))
                for a in range(r):
                    value += Z[j, a] * load(moves, a * Q + k)
                store(eta, (j - low) * Q + k, value)
        memory = pointer(y, low), pointer(size, low), pointer(eta, 0), pointer(totals, 0)
        call(family, (*memory, high - low, Q, 0, row_psi(psis, s, low)))


@Kernel
def integrate_cells(
    tag: tuple[int, ...],
    starts: Ints,
    cells: Ints,
    lengths: Ints,
    own_sites: Floats,
    sites: Floats,
    y: Floats,
    size: Floats,
    Z: Floats,
    f: Floats,
    natural_means: Floats,
    bases: Floats,
    centres: Floats,
    covs: Floats,
    Lambdas: Floats,
    scales: Floats,
    psis: Floats,
    rule: Floats,
    log_weights: Floats,
    family: int,
    values: Floats,
    exact: Floats,
    near: Floats,
    moves: Floats,
    missed: Floats,
    eta: Floats,
    small: Floats,
) -> None:
    """For each cell c and draw s, write log p(y_c | its cluster's other rows, theta_s) to `values`.

    Cluster i has the rows starts[i]:starts[i + 1]. Its cells cells[i]:cells[i + 1] come first among those,
    with their `lengths`. The arrays from `bases` to `scales` have the draws last: each row's eta without the
    cluster's effects, and the normal that the rows' approximations give these, with its covariance times
    the scale and Lambda over it. `log_weights` are those of the rule's nodes under a standard normal. The
    last six arguments are workspace, of which `exact` has the log-likelihood of each cell at the nodes.
    """
    r, Q = effect_count(tag, Z.shape[1]), rule.shape[1]
    root, rest, cov, centre, shift = small[0], small[1], small[2], small[3, 0], small[4, 0]
    rows = y, size, Z, bases, psis, family, eta
    for i in range(len(cells) - 1):
        first_cell, last_cell = span(cells, i)
        for s in range(len(scales)):
            scale, volume, first = scales[s], 1.0, starts[i]
            for a in range(r):
                centre[a] = centres[i, a, s]
                for b in range(r):
                    root[a, b] = covs[i, a, b, s] / scale
            cholesky(root, r)
            for a in range(r):
                volume, shift[a] = volume * root[a, a] * root[a, a], 0.0
                for b in range(r):
                    shift[a] += scale * Lambdas[a, b, s] * centre[b]
                clear(moves[a], Q)
                for b in range(a + 1):
                    add_multiple(moves[a], root[a, b], rule[b], Q)
            for k in range(0, Q, LANES):
                store(missed, k, load(log_weights, k))
            _add_parabola(missed, -1.0, shift, sites[i], scale, moves, r)
            for c in range(first_cell, last_cell):
                own, last = exact[c - first_cell], first + lengths[c]
                clear(own, Q)
                _add_rows(rows, first, last, s, centre, moves, own, r)
                add_multiple(missed, 1.0, own, Q)
                for a in range(r):
                    slope = 0.0
                    for j in range(first, last):
                        slope += Z[j, a] * (natural_means[j] - f[j] * (bases[j, s] + dot(Z[j], centre, r)))
                    shift[a] = scale * slope
                    for b in range(r):
                        rest[a, b] = scale * (sites[i, a, b] - own_sites[c, a, b] + Lambdas[a, b, s])
                clear(near, Q)
                _add_parabola(near, 1.0, shift, own_sites[c], scale, moves, r)
                ratio, (top, sums) = invert(rest, cov, r) * volume, _exp_sum(log_weights, -1.0, near, Q)
                values[c, s] = top + 0.5 * (math.log(ratio * sums * sums) - quadratic_form(cov, shift, r))
                first = last
            _add_rows(rows, first, starts[i + 1], s, centre, moves, missed, r)
            whole_top, whole = _exp_sum(missed, 0.0, log_weights, Q)
            for c in range(first_cell, last_cell):
                top, sums = _exp_sum(missed, -1.0, exact[c - first_cell], Q)
                values[c, s] += whole_top - top + math.log(whole / sums)
