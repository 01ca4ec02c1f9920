"""Loops of a family's row function over many rows.

They are compiled once a family and called by address, so the cluster kernels know no family and are
compiled once for all. Their values pass through a *work array* with one line for each quantity below.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from glmmvb._arrays import LANES, Floats
from glmmvb._lazy import cached_property
from glmmvb.kernels import lanes, rowwise
from glmmvb.kernels.compiling import Kernel, callback, inlined
from glmmvb.kernels.lanes import (
    absolute,
    add_scaled,
    call,
    largest,
    load,
    log,
    pointer,
    spread,
    sqrt,
    store,
    store_lines,
    where,
)
from glmmvb.kernels.logistic import LARGEST_MEAN, LARGEST_VARIANCE, expected_softplus, logistic_table
from glmmvb.kernels.tracing import traced

# Inputs: the response, its trials or weight, and the mean and variance of eta.
Y, SIZE, MEAN, VARIANCE = range(4)
# The part of MEAN and VARIANCE that does not come from the cluster's own effects.
BASE_MEAN, BASE_VARIANCE = 4, 5
# Outputs: two derivatives of f in the mean, then a row function's terms, as many as it has. Where f is
# negative, F is the working curvature 0, and EXCESS what that adds. The rows' own psi, if any, come last.
EXCESS, F_SLOPE, F_BEND, VALUE, G, F, FURTHER = range(6, 13)

_RULES_SIZE = 4096
_MEMORY = types.CPointer(types.float64)
_COMPILED: list[Any] = []
"""Keeps the machine code alive."""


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


def _by_quadrature(row: rowwise.RowFunction, count: int) -> Callable[..., Any]:
    point, sharpness, zeros = traced(row.point), traced(row.sharpness), lanes.tuple_of_zeros(count)

    @inlined
    def expected(y: Any, size: Any, mean: Any, variance: Any, psi: Any, rules: Any) -> Any:
        sd = sqrt(where(variance > 1e-24, variance, 1e-24))
        widest, at = largest(sd * sharpness((psi,))), 0
        while widest > rules[at]:
            at += 2 + 2 * int(rules[at + 1])
        sums, first, second = zeros(), spread(0.0), spread(0.0)
        for k in range(int(rules[at + 1])):
            x, weight = rules[at + 2 + 2 * k], rules[at + 3 + 2 * k]
            terms = point((y, size, mean + x * sd, psi))
            sums = add_scaled(sums, weight, terms)
            # Stein's identity gives the derivatives of E f from f alone.
            first += (weight * x) * terms[2]
            second += (weight * (x * x - 1.0)) * terms[2]
        inverse = 1.0 / sd
        return (
            sums,
            where(sd > 1e-10, first * inverse, 0.0),
            where(sd > 1e-5, second * inverse * inverse, 0.0),
        )

    return expected


def _by_table(row: rowwise.RowFunction, beyond: Callable[..., Any]) -> Callable[..., Any]:
    assert row.softplus is not None
    argument, finish = map(traced, row.softplus)

    @inlined
    def expected(y: Any, size: Any, mean: Any, variance: Any, psi: Any, rules: Any) -> Any:
        x = argument((mean, psi))
        if largest(absolute(x)) < LARGEST_MEAN and largest(variance) < LARGEST_VARIANCE:
            softplus = expected_softplus(x, variance, pointer(rules, _RULES_SIZE))
            terms, factor = finish((y, size, x, psi, softplus))
            return terms, factor * softplus[3], factor * softplus[4]
        return beyond(y, size, mean, variance, psi, rules)

    return expected


def _expectation(row: rowwise.RowFunction, count: int) -> Callable[..., Any]:
    """By the quickest way that the row function allows."""
    if row.expected is not None:
        closed = traced(row.expected)
        return inlined(lambda y, size, mean, variance, psi, rules: closed((y, size, mean, variance, psi)))
    return _by_table(row, _by_quadrature(row, count)) if row.softplus else _by_quadrature(row, count)


# The names that `RowLoops` fills in for each family.
_expected: Any = None
_point: Any = None
_factor: Any = None
_read_psi: Any = None
_read_totals: Any = None
_FACTORS = _CONCAVE = False
_SLOPES_END = _OWN_PSI = 0
_PSI_STEP = 0
"""How many further predictors each row has of its own: all of them, or none."""


def _expectations(work: Any, stride: int, rows: int, further: Any, rules: Any) -> None:
    """Fill in the outputs of a work array. `rows` is negative to evaluate at the mean alone."""
    for j in range(0, abs(rows), LANES):
        psi = _read_psi(pointer(work, _OWN_PSI * stride + j), stride) if _PSI_STEP else _read_psi(further, 1)
        y, size = load(work, Y * stride + j), load(work, SIZE * stride + j)
        mean = load(work, MEAN * stride + j)
        if rows < 0:
            terms, f_slope, f_bend = _point((y, size, mean, psi)), spread(0.0), spread(0.0)
        else:
            terms, f_slope, f_bend = _expected(y, size, mean, load(work, VARIANCE * stride + j), psi, rules)
        store(work, F_SLOPE * stride + j, f_slope)
        store(work, F_BEND * stride + j, f_bend)
        store_lines(work, VALUE * stride + j, stride, terms)
        if not _CONCAVE:
            store(work, EXCESS * stride + j, where(terms[2] < 0.0, -terms[2], 0.0))
            store(work, F * stride + j, where(terms[2] < 0.0, 0.0, terms[2]))


def _at_nodes(
    y: Any, size: Any, eta: Any, totals: Any, rows: int, nodes: int, stride: int, further: Any
) -> None:
    """Add the log-likelihood of `eta` (rows, nodes) to `totals` (nodes,), for at most 1,000 rows.

    With a positive `stride`, also write the other terms at its multiples past `eta`.
    """
    psi = _read_psi(further, 1)
    for k in range(0, nodes, LANES):
        running = load(totals, k)
        if stride == 0:
            product = spread(1.0)
            for j in range(rows):
                psi = _read_psi(pointer(further, j * _PSI_STEP), 1) if _PSI_STEP else psi
                if _FACTORS and size[j] == 1.0:
                    term, factor = _factor((y[j], load(eta, j * nodes + k)))
                    running, product = running + term, product * factor
                else:
                    running += _point((y[j], size[j], load(eta, j * nodes + k), psi))[0]
            if _FACTORS:
                running -= log(product)
        else:
            for j in range(rows):
                psi = _read_psi(pointer(further, j * _PSI_STEP), 1) if _PSI_STEP else psi
                terms = _point((y[j], size[j], load(eta, j * nodes + k), psi))
                running += terms[0]
                store_lines(eta, j * nodes + k + stride, stride, terms[1:])
        store(totals, k, running)


def _at_chains(y: Any, size: Any, eta: Any, rows: int, further: Any, totals: Any, valued: int) -> None:
    """Replace `eta` (rows, LANES) by its slopes. Each lane has its own psi.

    The lines of `totals` gain the log-likelihood, if it is `valued`, and its slopes in psi.
    """
    psi, sums = _read_psi(further, LANES), _read_totals(totals, LANES)
    if valued:
        for j in range(rows):
            terms = _point((y[j], size[j], load(eta, j * LANES), psi))
            sums = add_scaled(sums, 1.0, terms[:1] + terms[3:_SLOPES_END])
            store(eta, j * LANES, terms[1])
    else:
        for j in range(rows):
            terms = _point((y[j], size[j], load(eta, j * LANES), psi))
            sums = add_scaled(sums, 1.0, terms[1:2] + terms[3:_SLOPES_END])
            store(eta, j * LANES, terms[1])
    store_lines(totals, 0, LANES, sums)


def _at_chains_by_row(y: Any, size: Any, eta: Any, rows: int, further: Any, totals: Any, valued: int) -> None:
    """The same where each row has its own psi, which is replaced by its slopes too."""
    value = load(totals, 0)
    for j in range(rows):
        own = pointer(further, j * _PSI_STEP * LANES)
        terms = _point((y[j], size[j], load(eta, j * LANES), _read_psi(own, LANES)))
        value += terms[0]
        store(eta, j * LANES, terms[1])
        store_lines(own, 0, LANES, terms[3:_SLOPES_END])
    store(totals, 0, value)


@inlined
def evaluate_rows(family: int, work: Floats, start: int, rows: int, psi: Floats, rules: Floats) -> None:
    call(family, (pointer(work, start), work.shape[1], rows, pointer(psi, 0), pointer(rules, 0)))


@Kernel
def _evaluate(family: int, work: Floats, rows: int, psi: Floats, rules: Floats) -> None:
    evaluate_rows(family, work, 0, rows, psi, rules)


class RowLoops:
    """The loops of a row function with so many `further` predictors. Each is compiled when first needed.

    `by_row`, each row has its own values of those. The loops are cached on disk under `cache_name`, which
    must change whenever the row function does.
    """

    def __init__(self, row: rowwise.RowFunction, further: int, by_row: bool, cache_name: str | None) -> None:
        self._row, self._cache_name = row, cache_name
        self.further, self.terms, self.concave = further, rowwise.term_count(further), row.concave
        self.psi_step = further * by_row

    def _compile(self, template: Any, signature: Any, *, wide: bool, **names: Any) -> int:
        # A closure's contents become part of numba's cache key, and functions pickle differently in each
        # process. Reached through the function's globals, they do not.
        names |= {"_point": traced(self._row.point), "_PSI_STEP": self.psi_step}
        names["_read_psi"] = lanes.tuple_reader(self.further, wide=wide)
        loop = type(template)(template.__code__, {**globals(), **names})
        _COMPILED.append(compiled := callback(loop, signature, self._cache_name))
        return int(compiled.address)

    @cached_property
    def expectations(self) -> int:
        """The address of `_expectations`."""
        return self._compile(
            _expectations,
            types.void(_MEMORY, types.intp, types.intp, _MEMORY, _MEMORY),
            wide=bool(self.psi_step),
            _expected=_expectation(self._row, self.terms),
            _CONCAVE=self.concave,
            _OWN_PSI=VALUE + self.terms,
        )

    @cached_property
    def at_nodes(self) -> int:
        """The address of `_at_nodes`."""
        signature, factor = types.void(*[_MEMORY] * 4, *[types.intp] * 3, _MEMORY), self._row.as_factor
        names = {"_factor": traced(factor or (lambda y, eta: (y, eta))), "_FACTORS": bool(factor)}
        return self._compile(_at_nodes, signature, wide=False, **names)

    @cached_property
    def at_chains(self) -> int:
        """The address of `_at_chains`."""
        return self._compile(
            _at_chains_by_row if self.psi_step else _at_chains,
            types.void(*[_MEMORY] * 3, types.intp, _MEMORY, _MEMORY, types.intp),
            wide=True,
            _read_totals=lanes.tuple_reader(1 + self.further, wide=True),
            _SLOPES_END=3 + self.further,
        )

    @cached_property
    def rules(self) -> Floats:
        """The rules, followed by the logistic's table if the row function reads it."""
        rules = _normal_rules()
        if self._row.softplus is None:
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

    def evaluate(self, work: Floats, rows: int, psi: Floats, *, at_mean: bool = False) -> None:
        """Fill in the outputs of the first rows of `work`. psi is (m,) or (1, m), or else (rows, m)."""
        if self.psi_step:
            work[-self.psi_step :, :rows], psi = np.atleast_2d(psi).T, np.zeros(0)
        _evaluate(self.expectations, work, -rows if at_mean else rows, np.array(psi).ravel(), self.rules)
