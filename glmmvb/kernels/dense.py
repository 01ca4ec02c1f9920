"""The loops over the dense columns X, whose width P is padded to a multiple of LANES.

Cluster i has rows starts[i]:starts[i + 1] and the tuning matrix A_i, (r, P). V = X - Z A.
"""

from __future__ import annotations

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import load, spread, store, total
from glmmvb.kernels.matrices import effect_count


@inlined
def residual_row(x: Floats, z: Floats, tuning: Floats, v: Floats, r: int, width: int) -> None:
    """v = x - A'z."""
    for k in range(0, width, LANES):
        rest = load(x, k)
        for a in range(r):
            rest -= z[a] * load(tuning, a * width + k)
        store(v, k, rest)


@Kernel
def predict(
    tag: tuple[int, ...],
    starts: Ints,
    X: Floats,
    Z: Floats,
    tuning: Floats,
    beta_cov: Floats,
    p: int,
    variance: Floats,
    v: Floats,
) -> None:
    """Write the diagonal of V beta_cov V' to `variance`."""
    r, width = effect_count(tag, Z.shape[1]), X.shape[1]
    for i in range(len(starts) - 1):
        for j in range(starts[i], starts[i + 1]):
            residual_row(X[j], Z[j], tuning[i], v, r, width)
            form = spread(0.0)
            for k in range(0, width, LANES):
                product = spread(0.0)
                for a in range(p):
                    product += v[a] * load(beta_cov, a * width + k)
                form += product * load(v, k)
            variance[j] = total(form)


@Kernel
def tune(
    tag: tuple[int, ...],
    starts: Ints,
    X: Floats,
    Z: Floats,
    f: Floats,
    cov: Floats,
    tuning: Floats,
    B: Floats,
) -> None:
    """Write the joint parametrization's A = K Z'F X to `tuning`, with K = `cov`."""
    r, width = effect_count(tag, Z.shape[1]), X.shape[1]
    for i in range(len(starts) - 1):
        for k in range(0, width, LANES):
            for a in range(r):
                product = spread(0.0)
                for j in range(starts[i], starts[i + 1]):
                    product += (f[j] * Z[j, a]) * load(X, j * width + k)
                store(B, a * LANES, product)
            for a in range(r):
                product = spread(0.0)
                for b in range(r):
                    product += cov[i, a, b] * load(B, b * LANES)
                store(tuning, (i * r + a) * width + k, product)


@Kernel
def residualize(tag: tuple[int, ...], starts: Ints, X: Floats, Z: Floats, tuning: Floats, V: Floats) -> None:
    """Write V."""
    r = effect_count(tag, Z.shape[1])
    for i in range(len(starts) - 1):
        for j in range(starts[i], starts[i + 1]):
            residual_row(X[j], Z[j], tuning[i], V[j], r, X.shape[1])


@Kernel
def cross_products(V: Floats, g: Floats, f: Floats, gradient: Floats, information: Floats) -> None:
    """Add V'g to `gradient` and V'FV to `information`, a tile of it and a few rows at a time."""
    width = V.shape[1]
    for first in range(0, len(V), 128):
        last = min(first + 128, len(V))
        for k in range(0, width, LANES):
            slope = spread(0.0)
            for j in range(first, last):
                slope += g[j] * load(V, j * width + k)
            store(gradient, k, load(gradient, k) + slope)
            for a in range(0, width, 4):
                s0 = s1 = s2 = s3 = spread(0.0)
                for j in range(first, last):
                    weighted = f[j] * load(V, j * width + k)
                    s0 += V[j, a] * weighted
                    s1 += V[j, a + 1] * weighted
                    s2 += V[j, a + 2] * weighted
                    s3 += V[j, a + 3] * weighted
                at = a * width + k
                store(information, at, load(information, at) + s0)
                store(information, at + width, load(information, at + width) + s1)
                store(information, at + 2 * width, load(information, at + 2 * width) + s2)
                store(information, at + 3 * width, load(information, at + 3 * width) + s3)
