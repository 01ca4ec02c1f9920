"""Algebra on one cluster's r x r matrices, as plain loops. Their elements may be `Lanes`."""

from __future__ import annotations

import math
from typing import Any

from glmmvb._arrays import LANES, Floats
from glmmvb.compiler.memory import allocate
from glmmvb.compiler.values import FLOAT
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import Lanes, any_of, load, log, spread, store, where


def size_tag(r: int) -> tuple[int, ...]:
    """A kernel's first argument. Its type tells the compiler r, where that pays, so that loops unroll."""
    return (0,) * r if r <= 2 else ()


@inlined
def effect_count(tag: tuple[int, ...], r: int) -> int:
    return len(tag) if len(tag) else r


@inlined
def span(bounds: Any, i: int) -> tuple[int, int]:
    return bounds[i], bounds[i + 1]


@inlined
def invert(matrix: Floats, inverse: Any, r: int) -> Any:
    """Write the inverse of a positive definite matrix. Returns its determinant, NaN if it has none."""
    for a in range(r):
        for b in range(r):
            inverse[a, b] = matrix[a, b]
    determinant = inverse.zero + 1.0
    for k in range(r):
        pivot = where(inverse[k, k] > 0.0, inverse[k, k], math.nan)
        determinant *= pivot
        scale = 1.0 / pivot
        inverse[k, k] = 1.0
        for b in range(r):
            inverse[k, b] *= scale
        for a in range(r):
            if a != k:
                factor, inverse[a, k] = inverse[a, k], 0.0
                for b in range(r):
                    inverse[a, b] -= factor * inverse[k, b]
    return determinant


@inlined
def log_determinant(matrix: Any, determinant: Lanes, spare: Any, r: int) -> Lanes:
    """From what `invert` returned for `matrix`, unless that has left the range of a double."""
    found = log(determinant) + 0.0 * determinant
    if any_of((determinant < 1e-300) | (determinant > 1e300)):
        for a in range(r):
            for b in range(a + 1):
                spare[a, b] = matrix[a, b]
        cholesky(spare, r)
        found = spread(0.0)
        for a in range(r):
            found += 2.0 * log(spare[a, a]) + 0.0 * spare[a, a]
    return found


@inlined
def cholesky(matrix: Floats, r: int) -> None:
    """Replace the lower triangle by the Cholesky factor."""
    for a in range(r):
        for b in range(a + 1):
            rest = matrix[a, b]
            for k in range(b):
                rest -= matrix[a, k] * matrix[b, k]
            matrix[a, b] = math.sqrt(rest) if a == b else rest / matrix[b, b]


@Kernel
def invert_small(matrix: Floats, inverse: Floats) -> float:
    """From the lower triangle, by Cholesky's method. Returns the log determinant, or leaves all NaN."""
    n, log_root = len(matrix), 0.0
    root = allocate(FLOAT, n, n)
    for a in range(n):
        for b in range(a + 1):
            root[a, b] = matrix[a, b]
    cholesky(root, n)
    for a in range(n):
        log_root += math.log(root[a, a]) if root[a, a] > 0.0 else math.nan
        for b in range(a):
            rest = 0.0
            for k in range(b, a):
                rest -= root[a, k] * root[k, b]
            root[a, b] = rest / root[a, a]
        root[a, a] = 1.0 / root[a, a]
    for a in range(n):
        for b in range(a + 1):
            entry = 0.0 * log_root
            for k in range(a, n):
                entry += root[k, a] * root[k, b]
            inverse[a, b] = inverse[b, a] = entry
    return 2.0 * log_root


@inlined
def dot(x: Any, y: Any, r: int) -> Any:
    product = x.zero + y.zero
    for a in range(r):
        product += x[a] * y[a]
    return product


@inlined
def quadratic_form(matrix: Any, x: Any, r: int) -> Any:
    form = x.zero
    for a in range(r):
        form += x[a] * dot(matrix[a], x, r)
    return form


@inlined
def add_multiple(target: Any, factor: float, x: Any, width: int) -> None:
    """target += factor x, where `width` is a multiple of LANES."""
    for k in range(0, width, LANES):
        store(target, k, load(target, k) + factor * load(x, k))
