"""A unit's likelihood on a grid of its effects, and a normal mixture's tail. Lanes run over points."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.compiler.memory import allocate
from glmmvb.compiler.values import FLOAT
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import Lanes, absolute, call, exp, load, pointer, spread, store, total, where
from glmmvb.kernels.matrices import add_multiple
from glmmvb.kernels.polynomials import interpolant, polynomial

_FARTHEST = 37.4
"""A normal's tail is under 1e-305 here."""


@Kernel
def add_rows(
    y: Floats,
    size: Floats,
    Z: Floats,
    bases: Floats,
    psis: Floats,
    points: Floats,
    family: int,
    values: Floats,
    information: Floats,
    curvatures: Floats,
    terms: int,
) -> None:
    """Add the rows' log-likelihood at each of the `bases` (B, rows) and `points` (k, P) to `values` (B, P).

    Unless they are empty, also add Z'FZ to `information` (B, k, k, P), and add each row's f at the first of
    the bases to `curvatures` (rows, P). The family's row function has so many `terms`.
    """
    k, P = points.shape
    chunk = max(2000 // P, 4)
    eta, stride = allocate(FLOAT, terms, chunk * P), chunk * P if len(information) else 0
    for s in range(len(bases)):
        for low in range(0, len(y), chunk):
            high = min(low + chunk, len(y))
            for j in range(low, high):
                line = pointer(eta, (j - low) * P)
                for at in range(0, P, LANES):
                    store(line, at, bases[s, j])
                for a in range(k):
                    add_multiple(line, Z[j, a], points[a], P)
            memory = pointer(y, low), pointer(size, low), pointer(eta, 0), pointer(values[s], 0)
            call(family, (*memory, high - low, P, stride, psis[s, min(low, psis.shape[1] - 1)]))
            if stride:
                for j in range(low, high):
                    f = pointer(eta, 2 * stride + (j - low) * P)
                    for a in range(k):
                        for b in range(k):
                            add_multiple(information[s, a, b], Z[j, a] * Z[j, b], f, P)
                    if s == 0 and len(curvatures):
                        add_multiple(curvatures[j], 1.0, f, P)


@cache
def _tail_series() -> list[float]:
    """A normal's tail past x, times exp(x^2 / 2) / t, as a polynomial in t = 4 / (4 + x)."""

    def ratio(t: float) -> float:
        x = 4 / t - 4
        return 0.5 * math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2) / t

    return interpolant(np.vectorize(ratio), 4 / (4 + _FARTHEST), 1.0, 13)


@inlined
def _normal_cdf(x: Lanes) -> Lanes:
    """To nine digits, however small it is."""
    far = where(absolute(x) > _FARTHEST, _FARTHEST, absolute(x))
    t = 4.0 / (4.0 + far)
    tail = exp(-0.5 * far * far) * t * polynomial(t, _tail_series())
    return where(x > 0.0, 1.0 - tail, tail)


@Kernel
def mixture_tail(
    points: Floats,
    masses: Floats,
    shapes: Ints,
    shifts: Floats,
    stretches: Floats,
    sds: Floats,
    weights: Floats,
) -> float:
    """The chance that a N(0, sd^2) lies below shift + stretch x, averaged over weighted draws of those three.

    At draw s, x is one of the `points`, with the probabilities masses[shapes[s]].
    """
    sums = spread(0.0)
    for s in range(len(weights)):
        own, scale = masses[shapes[s]], 1.0 / sds[s]
        for at in range(0, len(points), LANES):
            ratio = (shifts[s] + stretches[s] * load(points, at)) * scale
            sums += weights[s] * load(own, at) * _normal_cdf(ratio)
    return total(sums)
