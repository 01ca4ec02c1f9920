"""The array types that the package passes around, and their padding."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The element type is left open because NumPy's stubs lose it in ordinary arithmetic.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

LANES = 8
"""The kernels compute on this many doubles at once."""


def padded(count: int) -> int:
    """The least positive multiple of LANES that holds `count`."""
    return max(-(-count // LANES), 1) * LANES


def slices(count: int, step: int) -> list[slice]:
    """0 to `count`, in runs of `step` but at least 1."""
    step = max(step, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def stable_sort(keys: Ints) -> tuple[Ints, Ints]:
    """The sorted keys, and their positions. With each position folded into its key, the fastest sort will do.

    The keys must leave room for that in 63 bits.
    """
    shift = len(keys).bit_length()
    folded = np.sort(keys << shift | np.arange(len(keys)))
    return folded >> shift, folded & ((1 << shift) - 1)


def crossprod(a: Floats, b: Floats | None = None) -> Floats:
    """a'b, or a'a. Where the result is small, `@` would keep the other threads waiting for the GIL."""
    return np.dot(a.T, a if b is None else b)


def batch_inverse(matrices: Floats) -> Floats:
    if matrices.shape[-1] == 1:
        return 1 / matrices
    if matrices.shape[-1] > 2 or matrices.size < 400:
        return np.linalg.inv(matrices)
    # For many 2 x 2 matrices the formula is several times as fast as LAPACK.
    a, b, c, d = matrices.reshape(-1, 4).T
    return (np.array([d, -b, -c, a]) / (a * d - b * c)).T.copy().reshape(matrices.shape)


def batch_cholesky(covs: Floats) -> Floats:
    """Cholesky factors of (n, r, r) matrices that may be singular, from their lower triangles."""
    roots = np.zeros_like(covs)
    for a in range(covs.shape[1]):
        rest = covs[:, a:, a] - np.einsum("nik,nk->ni", roots[:, a:, :a], roots[:, a, :a])
        free = rest[:, 0] > 1e-13 * np.abs(covs[:, a, a])
        roots[:, a:, a] = rest * (free / np.sqrt(np.where(free, rest[:, 0], 1.0)))[:, None]
    return roots
