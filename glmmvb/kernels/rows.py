"""Loops of a family's row function over many rows.

They are compiled once a family and called by address, so the cluster kernels know no family and are
compiled once for all. Their values pass through a *work array* with one line for each quantity below.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types

from glmmvb._arrays import LANES, Floats
from glmmvb.kernels.compiling import Kernel, callback, inlined
from glmmvb.kernels.families import ROW_FUNCTIONS, RowFunction
from glmmvb.kernels.lanes import absolute, call, largest, load, log, pointer, spread, sqrt, store, where
from glmmvb.kernels.logistic import LARGEST_MEAN, LARGEST_VARIANCE, expected_softplus, logistic_table

# Inputs: the response, its trials or weight, and the mean and variance of eta.
Y, SIZE, MEAN, VARIANCE = range(4)
# Outputs, in the order of a row function's values.
VALUE, G, F, PSI_SLOPE, PSI_BEND, PSI_CROSS, F_SLOPE, F_BEND = range(4, 12)
# The part of MEAN and VARIANCE that does not come from the cluster's own effects.
BASE_MEAN, BASE_VARIANCE = 12, 13

_RULES_SIZE = 4096
_MEMORY = types.CPointer(types.float64)
_compiled: dict[tuple[str, str], Any] = {}


def work_array(rows: int) -> Floats:
    """A work array with a zeroed margin, as the loops run past the last row."""
    # This length keeps the lines from competing for the same cache sets.
    work = np.empty((BASE_VARIANCE + 1, (rows + 2 * LANES) // 128 * 128 + 168))
    work[:, rows : rows + LANES] = 0.0
    return work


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


@cache
def rules_for(name: str) -> Floats:
    """The rules, followed by the logistic's table if that row function reads it."""
    rules = _normal_rules()
    if ROW_FUNCTIONS[name].from_softplus is None:
        return rules
    return np.concatenate([rules, np.zeros(_RULES_SIZE - len(rules)), logistic_table()])


def _by_quadrature(row: RowFunction) -> Callable[..., Any]:
    point, sharpness = row.point, row.sharpness

    @inlined
    def expected(
        y: Any, size: Any, mean: Any, variance: Any, psi: float, dispersion: float, rules: Any
    ) -> Any:
        sd = sqrt(where(variance > 1e-24, variance, 1e-24))
        widest, at = largest(sd) * sharpness, 0
        while widest > rules[at]:
            at += 2 + 2 * int(rules[at + 1])
        value = g = f = psi_slope = psi_bend = psi_cross = first = second = spread(0.0)
        for k in range(int(rules[at + 1])):
            x, weight = rules[at + 2 + 2 * k], rules[at + 3 + 2 * k]
            values = point(y, size, mean + x * sd, psi, dispersion)
            value += weight * values[0]
            g += weight * values[1]
            f += weight * values[2]
            psi_slope += weight * values[3]
            psi_bend += weight * values[4]
            psi_cross += weight * values[5]
            # Stein's identity gives the derivatives of E f from f alone.
            first += (weight * x) * values[2]
            second += (weight * (x * x - 1.0)) * values[2]
        inverse = 1.0 / sd
        second = where(sd > 1e-5, second * inverse * inverse, 0.0)
        return value, g, f, psi_slope, psi_bend, psi_cross, where(sd > 1e-10, first * inverse, 0.0), second

    return expected


def _by_table(row: RowFunction) -> Callable[..., Any]:
    finish: Any = row.from_softplus
    beyond = _by_quadrature(row)

    @inlined
    def expected(
        y: Any, size: Any, mean: Any, variance: Any, psi: float, dispersion: float, rules: Any
    ) -> Any:
        x = mean - psi
        if largest(absolute(x)) < LARGEST_MEAN and largest(variance) < LARGEST_VARIANCE:
            return finish(y, size, x, dispersion, expected_softplus(x, variance, pointer(rules, _RULES_SIZE)))
        return beyond(y, size, mean, variance, psi, dispersion, rules)

    return expected


def _in_closed_form(row: RowFunction) -> Callable[..., Any]:
    closed: Any = row.expected

    @inlined
    def expected(
        y: Any, size: Any, mean: Any, variance: Any, psi: float, dispersion: float, rules: Any
    ) -> Any:
        return closed(y, size, mean, variance, psi, dispersion)

    return expected


def _expectation_loop(name: str) -> tuple[Callable[..., None], Any]:
    row = ROW_FUNCTIONS[name]
    dispersed = row.dispersed
    # A closure's contents become part of numba's cache key, and functions pickle differently in each
    # process. Reached through the function's globals, they do not.
    names = {
        "_expected": (
            _in_closed_form if row.expected else _by_table if row.from_softplus else _by_quadrature
        )(row),
        "_point": row.point,
        "_DISPERSED": dispersed,
    }
    return _bound(_expectations, names), types.void(_MEMORY, types.intp, types.intp, types.float64, _MEMORY)


def _node_loop(name: str) -> tuple[Callable[..., None], Any]:
    row = ROW_FUNCTIONS[name]
    signature = types.void(*[_MEMORY] * 4, *[types.intp] * 3, types.float64)
    names = {"_point": row.point, "_factor": row.as_factor or _no_factor, "_FACTORS": bool(row.as_factor)}
    return _bound(_at_nodes, {**names, "_DISPERSED": row.dispersed}), signature


@inlined
def _no_factor(y: Any, eta: Any) -> Any:
    return y, eta


def _bound(template: Any, names: dict[str, Any]) -> Callable[..., None]:
    return type(template)(template.__code__, {**globals(), **names})


# Stand-ins for the names that `_bound` fills in for each family.
_expected: Any = None
_point: Any = None
_factor: Any = None
_DISPERSED = _FACTORS = False


def _expectations(work: Any, stride: int, rows: int, psi: float, rules: Any) -> None:
    """Fill in the outputs of a work array. `rows` is negative to evaluate at the mean alone."""
    dispersion, zero = math.exp(psi) if _DISPERSED else 1.0, spread(0.0)
    for j in range(0, abs(rows), LANES):
        y, size, mean = (
            load(work, Y * stride + j),
            load(work, SIZE * stride + j),
            load(work, MEAN * stride + j),
        )
        if rows < 0:
            at = _point(y, size, mean, psi, dispersion)
            values = at[0], at[1], at[2], at[3], at[4], at[5], zero, zero
        else:
            values = _expected(y, size, mean, load(work, VARIANCE * stride + j), psi, dispersion, rules)
        store(work, VALUE * stride + j, values[0])
        store(work, G * stride + j, values[1])
        store(work, F * stride + j, values[2])
        store(work, F_SLOPE * stride + j, values[6])
        store(work, F_BEND * stride + j, values[7])
        if _DISPERSED:
            store(work, PSI_SLOPE * stride + j, values[3])
            store(work, PSI_BEND * stride + j, values[4])
            store(work, PSI_CROSS * stride + j, values[5])


def _at_nodes(
    y: Any, size: Any, eta: Any, totals: Any, rows: int, nodes: int, stride: int, psi: float
) -> None:
    """Add the log-likelihood of `eta` (rows, nodes) to `totals` (nodes,), for at most 1,000 rows.

    With a positive `stride`, also write g, f and the psi derivatives at its multiples past `eta`.
    """
    dispersion = math.exp(psi) if _DISPERSED else 1.0
    for k in range(0, nodes, LANES):
        running = load(totals, k)
        if stride == 0:
            product = spread(1.0)
            for j in range(rows):
                if _FACTORS and size[j] == 1.0:
                    term, factor = _factor(spread(y[j]), load(eta, j * nodes + k))
                    running, product = running + term, product * factor
                else:
                    running += _point(
                        spread(y[j]), spread(size[j]), load(eta, j * nodes + k), psi, dispersion
                    )[0]
            if _FACTORS:
                running -= log(product)
        else:
            for j in range(rows):
                at = j * nodes + k
                values = _point(spread(y[j]), spread(size[j]), load(eta, at), psi, dispersion)
                running += values[0]
                store(eta, at + stride, values[1])
                store(eta, at + 2 * stride, values[2])
                if _DISPERSED:
                    store(eta, at + 3 * stride, values[3])
                    store(eta, at + 4 * stride, values[4])
                    store(eta, at + 5 * stride, values[5])
        store(totals, k, running)


def _address(kind: str, name: str, build: Callable[[str], tuple[Callable[..., None], Any]]) -> int:
    if (kind, name) not in _compiled:
        loop, signature = build(name)
        # If two threads compile at once, both use the one that is kept.
        _compiled.setdefault((kind, name), callback(loop, signature, f"{name}_{kind}"))
    return int(_compiled[kind, name].address)


def expectation_address(name: str) -> int:
    return _address("expectations", name, _expectation_loop)


def node_address(name: str) -> int:
    return _address("nodes", name, _node_loop)


@inlined
def evaluate_rows(family: int, work: Floats, start: int, rows: int, psi: float, rules: Floats) -> None:
    call(family, (pointer(work, start), work.shape[1], rows, psi, pointer(rules, 0)))


@Kernel
def _evaluate(family: int, work: Floats, rows: int, psi: float, rules: Floats) -> None:
    evaluate_rows(family, work, 0, rows, psi, rules)


def evaluate(name: str, work: Floats, rows: int, psi: float, *, at_mean: bool = False) -> None:
    """Fill in the outputs of the first rows of `work`, for the row function called `name`."""
    _evaluate(expectation_address(name), work, -rows if at_mean else rows, float(psi), rules_for(name))
