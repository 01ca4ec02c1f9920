"""The loops over the dense columns X, whose width P is padded to a multiple of LANES.

Cluster i has rows starts[i]:starts[i + 1] and the tuning matrix A_i, (r, P). V = X - Z A.
"""

from __future__ import annotations

from typing import Any

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import load, pointer, spread, store, total
from glmmvb.kernels.matrices import add_multiple, effect_count, size_tag, span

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


@Kernel
def predict(
    tags: Tags,
    starts: Ints,
    X: Floats,
    Z: Floats,
    tuning: Floats,
    beta_cov: Floats,
    variance: Floats,
    row: Floats,
) -> None:
    """Write the diagonal of V beta_cov V' to `variance`."""
    (r, width), v = _shape(tags, X, Z), pointer(row, 0)
    for i in range(len(starts) - 1):
        for j in range(*span(starts, i)):
            for k in range(0, width, LANES):
                store(v, k, _residual(X, Z, tuning, i, j, k, r, width))
            form = spread(0.0)
            for k in range(0, width, LANES):
                even = odd = spread(0.0)
                for a in range(0, width, 2):
                    even += v[a] * load(beta_cov, a * width + k)
                    odd += v[a + 1] * load(beta_cov, (a + 1) * width + k)
                form += (even + odd) * load(v, k)
            variance[j] = total(form)


@Kernel
def tune(
    tags: Tags, starts: Ints, X: Floats, Z: Floats, f: Floats, cov: Floats, tuning: Floats, B: Floats
) -> None:
    """Write the joint parametrization's A = K Z'F X to `tuning`, with K = `cov`."""
    r, width = _shape(tags, X, Z)
    z = pointer(Z, 0)
    for i in range(len(starts) - 1):
        for k in range(0, width, LANES):
            for a in range(r):
                product = spread(0.0)
                for j in range(*span(starts, i)):
                    product += (f[j] * z[j * r + a]) * load(X, j * width + k)
                store(B, a * LANES, product)
            for a in range(r):
                product = spread(0.0)
                for b in range(r):
                    product += cov[i, a, b] * load(B, b * LANES)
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
    """Add V'g to `gradient` and V'FV to `information`, a tile of it and a few rows at a time."""
    width, slopes, bends = V.shape[1], pointer(g, 0), pointer(f, 0)
    for first in range(0, len(V), 128):
        last = min(first + 128, len(V))
        for k in range(0, width, LANES):
            for a in range(0, width, 4):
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


@Kernel
def couple(
    tags: Tags,
    starts: Ints,
    V: Floats,
    Z: Floats,
    f_slope: Floats,
    shares: Floats,
    coupling: Floats,
    w: Floats,
) -> None:
    """Add f' w_a w_b V to `coupling` (r, r, P), for b <= a and each row, with w = z' `shares`."""
    r, width = _shape(tags, V, Z)
    for i in range(len(starts) - 1):
        for j in range(*span(starts, i)):
            for a in range(r):
                value = 0.0
                for b in range(r):
                    value += Z[j, b] * shares[i, b, a]
                w[a] = value
                for b in range(a + 1):
                    add_multiple(coupling[a, b], f_slope[j] * value * w[b], V[j], width)
