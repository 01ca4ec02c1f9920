"""The array types that the package passes around, and their padding."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmmvb._lazy import lapack, sparse

# The element type is left open because NumPy's stubs lose it in ordinary arithmetic.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

LANES = 8
"""The kernels compute on this many doubles at once."""
LAPACK_SIZE = 48
"""From this size on, it pays to tell LAPACK of a matrix's symmetry or its zeros."""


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


def as_sparse(columns: Floats) -> Any:
    """A SciPy matrix, if the columns are many and nearly all 0, as a large factor's are. Else None."""
    rows, width = columns.shape
    if min(rows, width) < 100 or np.count_nonzero(some := columns[:: rows // 50]) > 0.03 * some.size:
        return None
    column, row = np.divmod(np.flatnonzero(columns.T != 0), rows)
    return sparse().csr_array((columns[row, column], (row, column)), columns.shape)


def column_products(columns: Floats) -> Floats:
    """`crossprod`, for a design's columns."""
    packed = as_sparse(columns)
    return crossprod(columns) if packed is None else (packed.T @ packed).toarray()


def lower_inverse(root: Floats) -> Floats:
    """Of a lower triangular matrix. A small one does without SciPy, which is slow to import."""
    if len(root) < LAPACK_SIZE:
        # In an upper triangular matrix, elimination swaps no rows.
        return np.linalg.inv(root.T).T
    inverse, singular = lapack().dtrtri(root, lower=1)
    if singular:
        raise np.linalg.LinAlgError
    return inverse


def batch_inverse(matrices: Floats) -> Floats:
    if matrices.shape[-1] == 1:
        return 1 / matrices
    if matrices.shape[-1] > 2 or matrices.size < 400:
        return np.linalg.inv(matrices)
    # For many 2 x 2 matrices the formula is several times as fast as LAPACK.
    a, b, c, d = matrices.reshape(-1, 4).T
    return (np.array([d, -b, -c, a]) / (a * d - b * c)).T.copy().reshape(matrices.shape)


def batch_outer(a: Floats, b: Floats) -> Floats:
    """Each of (..., r, k) matrices times the transpose of its fellow, where the product is symmetric."""
    r, k = a.shape[-2:]
    if r > 3 or a.size < 200 * r * k:
        return a @ b.swapaxes(-1, -2)
    # `@` takes many times as long over small matrices as their arithmetic does.
    products, ones = np.empty((*a.shape[:-1], r)), np.ones(k)
    for i, j in combinations_with_replacement(range(r), 2):
        if k > 3:
            entry = (a[..., i, :] * b[..., j, :]) @ ones
        else:
            entry = sum(a[..., i, c] * b[..., j, c] for c in range(k))
        products[..., i, j] = products[..., j, i] = entry
    return products


def batch_cholesky(covs: Floats) -> Floats:
    """Cholesky factors of (n, r, r) matrices that may be singular, from their lower triangles."""
    roots = np.zeros_like(covs)
    for a in range(covs.shape[1]):
        rest = covs[:, a:, a] - np.einsum("nik,nk->ni", roots[:, a:, :a], roots[:, a, :a])
        free = rest[:, 0] > 1e-13 * np.abs(covs[:, a, a])
        roots[:, a:, a] = rest * (free / np.sqrt(np.where(free, rest[:, 0], 1.0)))[:, None]
    return roots
