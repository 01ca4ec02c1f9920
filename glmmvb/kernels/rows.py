"""Loops of a family's row function over many rows.

They are compiled once a family and called by address, so the cluster kernels know no family and are
compiled once for all. Their values pass through a *work array* with one line for each quantity below.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from glmmvb._arrays import LANES, Floats
from glmmvb._lazy import cached_property
from glmmvb.kernels import rowwise
from glmmvb.kernels.compiling import Kernel, callback, inlined
from glmmvb.kernels.lanes import (
    absolute,
    add_scaled,
    any_of,
    call,
    largest,
    leading,
    load,
    load_lines,
    log,
    pointer,
    spread,
    sqrt,
    store,
    store_lines,
    where,
)
from glmmvb.kernels.logistic import LARGEST_MEAN, LARGEST_VARIANCE, expected_softplus, logistic_table

# Inputs: the response, its trials or weight, and the mean and variance of eta.
Y, SIZE, MEAN, VARIANCE = range(4)
# The part of MEAN and VARIANCE that does not come from the cluster's own effects.
BASE_MEAN, BASE_VARIANCE = 4, 5
# Outputs: two derivatives of f in the mean, then a row function's terms, as many as it has. Where f is
# negative, F is the working curvature 0, and EXCESS what that adds. The rows' own psi, if any, come last.
EXCESS, F_SLOPE, F_BEND, VALUE, G, F, FURTHER = range(6, 13)

_RULES_SIZE = 4096


def _normal_rules() -> Floats:
    """Rules for E h(m + s x), end to end: the largest s served, the count, then nodes and weights in pairs.

    Each keeps the logistic's error under about 1e-6. Past s = 1.7 equal spacing needs fewer nodes than
    Gauss-Hermite.
    """
    table: list[float] = []
    for limit, count in (
        (0.1, 3),
        (0.25, 4),
        (0.4, 5),
        (0.55, 6),
        (0.8, 8),
        (1.0, 10),
        (1.2, 12),
        (1.45, 15),
    ):
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        table += [limit, count, *np.column_stack([nodes, weights / weights.sum()]).ravel()]
    for limit in (1.7, 2, 2.5, 3, 4, 6, 9, 14, 20, 30, 45, 70):
        step = min(1.25 / limit, 0.62)
        grid = np.arange(-math.ceil(5.4 / step), math.ceil(5.4 / step) + 1) * step
        heights = np.exp(-(grid**2) / 2)
        served = limit if limit < 70 else math.inf
        table += [served, len(grid), *np.column_stack([grid, heights / heights.sum()]).ravel()]
    return np.array(table)


def _traced(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call part of a row function, which takes and gives only `Lanes`."""
    return spread(function(*spread(arguments)))


@inlined
def _by_quadrature(loops: RowLoops, y: Any, size: Any, mean: Any, variance: Any, psi: Any, rules: Any) -> Any:
    sd = sqrt(where(variance > 1e-24, variance, 1e-24))
    widest, at = largest(sd * _traced(loops.row.sharpness, psi)), 0
    while widest > rules[at]:
        at += 2 + 2 * int(rules[at + 1])
    sums, first, second = spread((0.0,) * loops.terms), spread(0.0), spread(0.0)
    for k in range(int(rules[at + 1])):
        x, weight = rules[at + 2 + 2 * k], rules[at + 3 + 2 * k]
        terms = loops.point(y, size, mean + x * sd, psi)
        sums = add_scaled(sums, weight, terms)
        # Stein's identity gives the derivatives of E f from f alone.
        first += (weight * x) * terms[2]
        second += (weight * (x * x - 1.0)) * terms[2]
    inverse = 1.0 / sd
    return sums, where(sd > 1e-10, first * inverse, 0.0), where(sd > 1e-5, second * inverse * inverse, 0.0)


@inlined
def _expected(loops: RowLoops, y: Any, size: Any, mean: Any, variance: Any, psi: Any, rules: Any) -> Any:
    """By the quickest way that the row function allows."""
    row = loops.row
    if row.expected:
        return _traced(row.expected, y, size, mean, variance, psi)
    if row.softplus:
        x = _traced(row.softplus[0], mean, psi)
        if largest(absolute(x)) < LARGEST_MEAN and largest(variance) < LARGEST_VARIANCE:
            softplus = expected_softplus(x, variance, pointer(rules, _RULES_SIZE))
            terms, factor = _traced(row.softplus[1], y, size, x, psi, softplus)
            return terms, factor * softplus[3], factor * softplus[4]
    return _by_quadrature(loops, y, size, mean, variance, psi, rules)


def _expectations(loops: RowLoops, work: Any, stride: int, rows: int, further: Any, rules: Any) -> None:
    """Fill in the outputs of a work array. `rows` is negative to evaluate at the mean alone."""
    for j in range(0, abs(rows), LANES):
        if loops.psi_step:
            psi = load_lines(work, (VALUE + loops.terms) * stride + j, stride, loops.further)
        else:
            psi = leading(further, loops.further)
        y, size = load(work, Y * stride + j), load(work, SIZE * stride + j)
        mean = load(work, MEAN * stride + j)
        if rows < 0:
            terms, f_slope, f_bend = loops.point(y, size, mean, psi), spread(0.0), spread(0.0)
        else:
            variance = load(work, VARIANCE * stride + j)
            terms, f_slope, f_bend = _expected(loops, y, size, mean, variance, psi, rules)
        store(work, F_SLOPE * stride + j, f_slope)
        store(work, F_BEND * stride + j, f_bend)
        store_lines(work, VALUE * stride + j, stride, terms)
        if not loops.concave:
            store(work, EXCESS * stride + j, where(terms[2] < 0.0, -terms[2], 0.0))
            store(work, F * stride + j, where(terms[2] < 0.0, 0.0, terms[2]))


def _at_nodes(
    loops: RowLoops,
    y: Any,
    size: Any,
    eta: Any,
    totals: Any,
    rows: int,
    nodes: int,
    stride: int,
    further: Any,
) -> None:
    """Add the log-likelihood of `eta` (rows, nodes) to `totals` (nodes,), for at most 1,000 rows.

    With a positive `stride`, also write the other terms at its multiples past `eta`.
    """
    psi, as_factor = leading(further, loops.further), loops.row.as_factor
    for k in range(0, nodes, LANES):
        running = load(totals, k)
        if stride == 0:
            product = spread(1.0)
            for j in range(rows):
                psi = leading(pointer(further, j * loops.psi_step), loops.further) if loops.psi_step else psi
                if as_factor and size[j] == 1.0:
                    term, factor = _traced(as_factor, y[j], load(eta, j * nodes + k))
                    running, product = running + term, product * factor
                else:
                    running += loops.point(y[j], size[j], load(eta, j * nodes + k), psi)[0]
            if as_factor:
                running -= log(product)
        else:
            for j in range(rows):
                psi = leading(pointer(further, j * loops.psi_step), loops.further) if loops.psi_step else psi
                terms = loops.point(y[j], size[j], load(eta, j * nodes + k), psi)
                running += terms[0]
                store_lines(eta, j * nodes + k + stride, stride, terms[1:])
        store(totals, k, running)


def _at_batch(
    loops: RowLoops,
    y: Any,
    size: Any,
    live: Any,
    further: Any,
    eta: Any,
    totals: Any,
    rows: int,
    nodes: int,
    stride: int,
) -> None:
    """The same for a batch: every element is a line, and only the `live` rows count."""
    m, as_factor, line = loops.further, loops.row.as_factor, nodes * LANES
    psi, factors = load_lines(further, 0, LANES, m), False
    for j in range(0, rows * LANES, LANES):
        own_y, own_size, counts, own = load(y, j), load(size, j), load(live, j) > 0.0, pointer(eta, j * nodes)
        psi = load_lines(further, j * m, LANES, m) if loops.psi_step else psi
        if stride:
            for k in range(0, line, LANES):
                terms = loops.point(own_y, own_size, load(own, k), psi)
                store_lines(own, k + stride * LANES, stride * LANES, terms[1:])
                store(totals, k, load(totals, k) + where(counts, terms[0], 0.0))
        elif as_factor and (factors or j == 0) and not any_of(own_size != 1.0):
            # The first row's place holds the product.
            for k in range(0, line, LANES):
                term, factor = _traced(as_factor, own_y, load(own, k))
                store(eta, k, (load(eta, k) if j else spread(1.0)) * where(counts, factor, 1.0))
                store(totals, k, load(totals, k) + where(counts, term, 0.0))
            factors = True
        else:
            for k in range(0, line, LANES):
                term = loops.point(own_y, own_size, load(own, k), psi)[0]
                store(totals, k, load(totals, k) + where(counts, term, 0.0))
    if as_factor and factors:
        for k in range(0, line, LANES):
            store(totals, k, load(totals, k) - log(load(eta, k)))


def _at_chains(
    loops: RowLoops, y: Any, size: Any, eta: Any, rows: int, further: Any, totals: Any, valued: int
) -> None:
    """Replace `eta` (rows, LANES) by its slopes. Each lane has its own psi.

    The lines of `totals` gain the log-likelihood, if it is `valued`, and its slopes in psi.
    """
    m = loops.further
    psi, sums = load_lines(further, 0, LANES, m), load_lines(totals, 0, LANES, 1 + m)
    if valued:
        for j in range(rows):
            terms = loops.point(y[j], size[j], load(eta, j * LANES), psi)
            sums = add_scaled(sums, 1.0, terms[:1] + terms[3 : 3 + m])
            store(eta, j * LANES, terms[1])
    else:
        for j in range(rows):
            terms = loops.point(y[j], size[j], load(eta, j * LANES), psi)
            sums = add_scaled(sums, 1.0, terms[1:2] + terms[3 : 3 + m])
            store(eta, j * LANES, terms[1])
    store_lines(totals, 0, LANES, sums)


def _at_chains_by_row(
    loops: RowLoops, y: Any, size: Any, eta: Any, rows: int, further: Any, totals: Any, valued: int
) -> None:
    """The same where each row has its own psi, which is replaced by its slopes too."""
    m, value = loops.further, load(totals, 0)
    for j in range(rows):
        own = pointer(further, j * m * LANES)
        terms = loops.point(y[j], size[j], load(eta, j * LANES), load_lines(own, 0, LANES, m))
        value += terms[0]
        store(eta, j * LANES, terms[1])
        store_lines(own, 0, LANES, terms[3 : 3 + m])
    store(totals, 0, value)


@Kernel
def _evaluate(family: int, work: Floats, rows: int, psi: Floats, rules: Floats) -> None:
    call(family, (work, work.shape[1], rows, psi, rules))


class RowLoops:
    """The loops of a row function with so many `further` predictors. Each is compiled when first needed.

    `by_row`, each row has its own values of those. The loops are cached on disk under `cache_name`, which
    must change whenever the row function does.
    """

    def __init__(self, row: rowwise.RowFunction, further: int, by_row: bool, cache_name: str | None) -> None:
        self.row, self._key = row, cache_name and f"{cache_name} {further} {by_row}"
        self.further, self.terms, self.concave = further, rowwise.term_count(further), row.concave
        self.psi_step = further * by_row
        """How many further predictors each row has of its own: all of them, or none."""

    def point(self, y: Any, size: Any, eta: Any, psi: Any) -> Any:
        """The row function's terms, within a loop."""
        return _traced(self.row.point, y, size, eta, psi)

    @cached_property
    def expectations(self) -> int:
        """The address of `_expectations`."""
        return callback(_expectations, self, self._key)

    @cached_property
    def at_nodes(self) -> int:
        """The address of `_at_nodes`."""
        return callback(_at_nodes, self, self._key)

    @cached_property
    def at_batch(self) -> int:
        """The address of `_at_batch`."""
        return callback(_at_batch, self, self._key)

    @cached_property
    def at_chains(self) -> int:
        """The address of `_at_chains`."""
        return callback(_at_chains_by_row if self.psi_step else _at_chains, self, self._key)

    @cached_property
    def rules(self) -> Floats:
        """The rules, followed by the logistic's table if the row function reads it."""
        rules = _normal_rules()
        if self.row.softplus is None:
            return rules
        return np.concatenate([rules, np.zeros(_RULES_SIZE - len(rules)), logistic_table()])

    def work_array(self, rows: int) -> Floats:
        """A work array with a zeroed margin, as the loops run past the last row."""
        # This length keeps the lines from competing for the same cache sets.
        work = np.empty((VALUE + self.terms + self.psi_step, (rows + 2 * LANES) // 128 * 128 + 168))
        work[:, rows : rows + LANES] = 0.0
        return work

    def true_curvature(self, work: Floats) -> Floats:
        """The line of f, where F holds the working curvature."""
        return work[F] if self.concave else work[F] - work[EXCESS]

    def load_psi(self, work: Floats, rows: int, psi: Floats) -> None:
        """Write the rows' own psi, if they have any."""
        if self.psi_step:
            work[-self.psi_step :, :rows] = np.atleast_2d(psi).T

    def evaluate(self, work: Floats, rows: int, psi: Floats, *, at_mean: bool = False) -> None:
        """Fill in the outputs of the first rows of `work`. psi is (m,) or (1, m), or else (rows, m)."""
        self.load_psi(work, rows, psi)
        shared = np.zeros(0) if self.psi_step else np.ravel(psi).astype(float)
        _evaluate(self.expectations, work, -rows if at_mean else rows, shared, self.rules)
