"""The likelihood of part of a cluster's rows, a *cell*, given its other rows. The lanes run over draws.

Were the rows' quadratic approximations exact, that would have a closed form. What they miss is averaged over
the whole cluster's nodes, reweighted to stand for the cluster without the cell. That is exact for a Gaussian
response and for a cell that is all of its cluster, and close otherwise.
"""

from __future__ import annotations

from typing import Any

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.kernels.batches import draws_from, leave, lines, pick
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import Lanes, call, exp, log, spread, where
from glmmvb.kernels.matrices import cholesky, dot, effect_count, invert, log_determinant, quadratic_form, span

_CHUNK = 32
"""So many rows go to the family at a time."""


@Kernel
def condition(
    tag: tuple[int, ...],
    sites: Floats,
    pulls: Floats,
    Lambdas: Floats,
    means: Floats,
    covs: Floats,
    logs: Floats,
) -> None:
    """Write each cluster's normal at each draw, and the log determinant of its precision if there are `logs`.

    That precision is its site plus Lambda. All but the `sites` have the draws last.
    """
    r, S = effect_count(tag, sites.shape[1]), pulls.shape[2]
    precision, cov, spare, pull = lines(r, r), lines(r, r), lines(r, r), lines(r)
    for i in range(len(sites)):
        for first in range(0, S, LANES):
            at = draws_from(first, S)
            for a in range(r):
                pull[a] = pick(pulls[i, a], at)
                for b in range(r):
                    precision[a, b] = sites[i, a, b] + pick(Lambdas[a, b], at)
            determinant = invert(precision, cov, r)
            for a in range(r):
                leave(dot(cov[a], pull, r), means[i, a], at)
                for b in range(r):
                    leave(cov[a, b], covs[i, a, b], at)
            if len(logs):
                leave(log_determinant(precision, determinant, spare, r), logs[i], at)


@inlined
def _log_sum(first: Any, sign: float, second: Any, Q: int) -> Lanes:
    """Of exp(first + sign second) over the nodes."""
    top, whole = first[0] + sign * second[0], spread(0.0)
    for k in range(1, Q):
        term = first[k] + sign * second[k]
        top = where(term > top, term, top)
    for k in range(Q):
        whole += exp(first[k] + sign * second[k] - top)
    return top + log(whole) + 0.0 * whole


@inlined
def _parabola(slope: Any, bend: Floats, scale: Lanes, move: Any, r: int) -> Lanes:
    return dot(slope, move, r) - 0.5 * scale * quadratic_form(bend, move, r)


@inlined
def _add_rows(
    rows: Any, room: Any, first: int, last: int, at: Any, centre: Any, moves: Any, totals: Any, r: int
) -> None:
    """Add their log-likelihood at the `moves` from the `centre`."""
    (y, size, Z, bases, psis, family), (given, psi, eta), Q = rows, room, len(moves)
    for low in range(first, last, _CHUNK):
        count = min(_CHUNK, last - low)
        for j in range(count):
            given[0, j], given[1, j], given[2, j] = y[low + j], size[low + j], 1.0
            middle = pick(bases[low + j], at) + dot(Z[low + j], centre, r)
            for k in range(Q):
                eta[j, k] = middle + dot(Z[low + j], moves[k], r)
        _, own, m = psis.shape
        for j in range(min(count, own)):
            for a in range(m):
                psi[j, a] = pick(psis, at, own * m, min(low + j, own - 1) * m + a)
        call(family, (given[0], given[1], given[2], psi, eta, totals, count, Q, 0))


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
    nodes: Floats,
    log_weights: Floats,
    family: int,
    most: int,
    values: Floats,
) -> None:
    """For each cell c and draw s, write log p(y_c | its cluster's other rows, theta_s) to `values`.

    Cluster i has the rows starts[i]:starts[i + 1]. Its cells cells[i]:cells[i + 1], so many at `most`, come
    first among those, with their `lengths`. The arrays from `bases` to `scales` have the draws last: each
    row's eta without the cluster's effects, and the normal that the rows' approximations give these, with its
    covariance times the scale and Lambda over it. `nodes` (Q, r) and their weights are for a standard normal.
    """
    r, Q, S = effect_count(tag, Z.shape[1]), len(nodes), len(scales)
    root, rest, cov, spare = lines(r, r), lines(r, r), lines(r, r), lines(r, r)
    Lambda, centre, shift, moves = lines(r, r), lines(r), lines(r), lines(Q, r)
    exact, near, missed, closed = lines(most, Q), lines(Q), lines(Q), lines(most)
    rows = y, size, Z, bases, psis, family
    room = lines(3, _CHUNK), lines(_CHUNK, psis.shape[2]), lines(_CHUNK, Q)
    for i in range(len(cells) - 1):
        first_cell, last_cell = span(cells, i)
        for draw in range(0, S, LANES):
            at = draws_from(draw, S)
            scale, volume, first = pick(scales, at), spread(0.0), starts[i]
            for a in range(r):
                centre[a] = pick(centres[i, a], at)
                for b in range(r):
                    root[a, b], Lambda[a, b] = pick(covs[i, a, b], at) / scale, pick(Lambdas[a, b], at)
            cholesky(root, r)
            for a in range(r):
                volume, shift[a] = volume + log(root[a, a]), scale * dot(Lambda[a], centre, r)
            for k in range(Q):
                for a in range(r):
                    moves[k, a] = dot(root[a], nodes[k], a + 1)
                missed[k] = log_weights[k] - _parabola(shift, sites[i], scale, moves[k], r)
            for c in range(first_cell, last_cell):
                own, last = exact[c - first_cell], first + lengths[c]
                for a in range(r):
                    shift[a] = 0.0
                    for j in range(first, last):
                        middle = pick(bases[j], at) + dot(Z[j], centre, r)
                        shift[a] += scale * Z[j, a] * (natural_means[j] - f[j] * middle)
                    for b in range(r):
                        rest[a, b] = scale * (sites[i, a, b] - own_sites[c, a, b] + Lambda[a, b])
                for k in range(Q):
                    own[k], near[k] = 0.0, _parabola(shift, own_sites[c], scale, moves[k], r)
                _add_rows(rows, room, first, last, at, centre, moves, own, r)
                for k in range(Q):
                    missed[k] += own[k]
                twice = log_determinant(rest, invert(rest, cov, r), spare, r) - quadratic_form(cov, shift, r)
                closed[c - first_cell], first = (
                    volume + 0.5 * twice + _log_sum(log_weights, -1.0, near, Q),
                    last,
                )
            _add_rows(rows, room, first, starts[i + 1], at, centre, moves, missed, r)
            whole = _log_sum(missed, 0.0, log_weights, Q)
            for c in range(last_cell - first_cell):
                leave(closed[c] + whole - _log_sum(missed, -1.0, exact[c], Q), values[first_cell + c], at)
