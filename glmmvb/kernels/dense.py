"""The loops over the dense columns X, whose width P is padded to a multiple of LANES.

Cluster i has rows starts[i]:starts[i + 1] and the tuning matrix A_i, (r, P). V = X - Z A.
"""

from __future__ import annotations

from typing import Any

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.compiler.memory import allocate
from glmmvb.compiler.values import FLOAT
from glmmvb.kernels.batches import lines
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import load, pointer, spread, store, total
from glmmvb.kernels.matrices import dot, effect_count, size_tag, span

Tags = tuple[tuple[int, ...], tuple[int, ...]]


def shape_tags(r: int, width: int) -> Tags:
    """As `size_tag`, and also whether a row is a single vector."""
    return size_tag(r), (0,) * (width == LANES)


@inlined
def _shape(tags: Tags, X: Floats, Z: Floats) -> tuple[int, int]:
    return effect_count(tags[0], Z.shape[1]), LANES if len(tags[1]) else X.shape[1]


@inlined
def _residual(X: Floats, Z: Floats, tuning: Floats, i: int, j: int, k: int, r: int, width: int) -> Any:
    """Row j of V, from column k on."""
    rest, z = load(X, j * width + k), pointer(Z, j * r)
    for a in range(r):
        rest -= z[a] * load(tuning, (i * r + a) * width + k)
    return rest


@inlined
def _mapped(v: Any, matrix: Floats, k: int, width: int) -> Any:
    """v' `matrix`, from column k on."""
    even = odd = spread(0.0)
    for a in range(0, width, 2):
        even += v[a] * load(matrix, a * width + k)
        odd += v[a + 1] * load(matrix, (a + 1) * width + k)
    return even + odd


@Kernel
def predict(
    tags: Tags,
    starts: Ints,
    X: Floats,
    Z: Floats,
    tuning: Floats,
    beta_cov: Floats,
    variance: Floats,
    carried: Floats,
) -> None:
    """Write the diagonal of V beta_cov V' to `variance`, and the sum of A beta_cov A' to `carried`."""
    r, width = _shape(tags, X, Z)
    v, sums = allocate(FLOAT, width), lines(r, r)
    for a in range(r):
        for b in range(r):
            sums[a, b] = 0.0
    for i in range(len(starts) - 1):
        for k in range(0, width, LANES):
            for a in range(r):
                mapped = _mapped(pointer(tuning, (i * r + a) * width), beta_cov, k, width)
                for b in range(r):
                    sums[a, b] += mapped * load(tuning, (i * r + b) * width + k)
        for j in range(*span(starts, i)):
            for k in range(0, width, LANES):
                store(v, k, _residual(X, Z, tuning, i, j, k, r, width))
            form = spread(0.0)
            for k in range(0, width, LANES):
                form += _mapped(v, beta_cov, k, width) * load(v, k)
            variance[j] = total(form)
    for a in range(r):
        for b in range(r):
            carried[a, b] = total(sums[a, b])


@Kernel
def tune(tags: Tags, starts: Ints, X: Floats, Z: Floats, f: Floats, cov: Floats, tuning: Floats) -> None:
    """Write the joint parametrization's A = K Z'F X to `tuning`, with K = `cov`."""
    r, width = _shape(tags, X, Z)
    z, B = pointer(Z, 0), lines(r)
    for i in range(len(starts) - 1):
        for k in range(0, width, LANES):
            for a in range(r):
                product = spread(0.0)
                for j in range(*span(starts, i)):
                    product += (f[j] * z[j * r + a]) * load(X, j * width + k)
                B[a] = product
            for a in range(r):
                product = spread(0.0)
                for b in range(r):
                    product += cov[i, a, b] * B[b]
                store(tuning, (i * r + a) * width + k, product)


@Kernel
def residualize(tags: Tags, starts: Ints, X: Floats, Z: Floats, tuning: Floats, V: Floats) -> None:
    """Write V."""
    r, width = _shape(tags, X, Z)
    for i in range(len(starts) - 1):
        for j in range(*span(starts, i)):
            for k in range(0, width, LANES):
                store(V, j * width + k, _residual(X, Z, tuning, i, j, k, r, width))


@Kernel
def cross_products(V: Floats, g: Floats, f: Floats, gradient: Floats, information: Floats) -> None:
    """Add V'g and V'FV to a `gradient` and an `information` of zeros, by tiles."""
    width, slopes, bends = V.shape[1], pointer(g, 0), pointer(f, 0)
    for first in range(0, len(V), 128):
        last = min(first + 128, len(V))
        for k in range(0, width, LANES):
            # The tiles below the diagonal mirror those above it.
            for a in range(0, k + LANES, 4):
                slope = s0 = s1 = s2 = s3 = spread(0.0)
                for j in range(first, last):
                    row, v = load(V, j * width + k), pointer(V, j * width + a)
                    weighted = bends[j] * row
                    slope += slopes[j] * row
                    s0 += v[0] * weighted
                    s1 += v[1] * weighted
                    s2 += v[2] * weighted
                    s3 += v[3] * weighted
                at = a * width + k
                store(information, at, load(information, at) + s0)
                store(information, at + width, load(information, at + width) + s1)
                store(information, at + 2 * width, load(information, at + 2 * width) + s2)
                store(information, at + 3 * width, load(information, at + 3 * width) + s3)
                if a == 0:
                    store(gradient, k, load(gradient, k) + slope)
    for a in range(width):
        for k in range(a // LANES * LANES):
            information[a, k] = information[k, a]


@Kernel
def couple(
    tags: Tags,
    starts: Ints,
    V: Floats,
    Z: Floats,
    f_slope: Floats,
    cov: Floats,
    Lambda: Floats,
    coupling: Floats,
) -> None:
    """Write the sum over the rows of f' w_a w_b V to `coupling` (r, r, P), with w = Lambda K z."""
    r, width = _shape(tags, V, Z)
    shares, w, sums = allocate(FLOAT, r, r), allocate(FLOAT, r), lines(r, r, width // LANES)
    for k in range(sums.size):
        sums.from_flat(k)[0] = 0.0
    for i in range(len(starts) - 1):
        for a in range(r):
            for b in range(r):
                shares[a, b] = dot(Lambda[a], cov[i, b], r)
        for j in range(*span(starts, i)):
            for a in range(r):
                w[a] = dot(shares[a], pointer(Z, j * r), r)
                for b in range(a + 1):
                    for k in range(width // LANES):
                        sums[a, b, k] += (f_slope[j] * w[a] * w[b]) * load(V, j * width + k * LANES)
    for a in range(r):
        for b in range(r):
            for k in range(width // LANES):
                store(coupling[a, b], k * LANES, sums[max(a, b), min(a, b), k])
