"""Linear algebra at many draws at once. The draws are every array's last axis."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.kernels.lines import add_products, eliminate, fill_in, substitute

_CALL = 2e8
"""The products in one call of a kernel, which keeps Ctrl-C prompt."""


class SparseSums(NamedTuple):
    """A sparse matrix of `count` rows, by its entries. Those in one place add up."""

    count: int  # type: ignore[assignment]
    targets: Ints
    sources: Ints
    weights: Floats

    @staticmethod
    def of(count: int, targets: Ints, sources: Ints, weights: Floats | float = 1.0) -> SparseSums:
        """The three arrays broadcast together."""
        parts = zip(np.broadcast_arrays(targets, sources, weights), (np.int64, np.int64, np.float64))
        return SparseSums(count, *(np.array(part, kind, order="C").ravel() for part, kind in parts))

    @staticmethod
    def by_group(groups: Ints, count: int) -> SparseSums:
        return SparseSums.of(count, groups.ravel(), np.arange(groups.size))

    def __matmul__(self, lines: Floats) -> Floats:
        """The leading axes of `lines` count as one."""
        sums = np.zeros((self.count, S := lines.shape[-1]))
        if lines.size:
            lines = np.ascontiguousarray(lines, float).reshape(-1, S)
            add_products(self.targets, self.sources, self.weights, lines, sums)
        return sums


def log_determinants(matrices: Floats) -> Floats:
    """(n, S): log |det| of the `matrices` (n, r, r, S), which it overwrites."""
    logs = np.log(np.abs(matrices[:, 0, 0]))
    for k in range(1, matrices.shape[1]):
        ratios = matrices[:, k:, k - 1] / matrices[:, k - 1, k - 1, None]
        matrices[:, k:, k:] -= ratios[:, :, None] * matrices[:, None, k - 1, k:]
        logs += np.log(np.abs(matrices[:, k, k]))
    return logs


class Pattern:
    """Where the Cholesky factor of a symmetric m x m matrix with entries at those places has its own."""

    def __init__(self, first: Ints, second: Ints, m: int) -> None:
        lower, diagonal = first > second, np.arange(m, dtype=np.int64)
        rows, columns = np.append(diagonal, first[lower]), np.append(diagonal, second[lower])
        order = np.argsort(rows, kind="stable")
        matrix = np.searchsorted(rows[order], np.arange(m + 1)), columns[order], *np.empty((2, m), np.int64)
        fill_in(*matrix, counts := np.zeros(m, np.int64), diagonal[:0])
        self.starts, self.rows = np.append(0, np.cumsum(counts)), np.empty(counts.sum(), np.int64)
        fill_in(*matrix, self.starts[:-1].copy(), self.rows)
        self._keys = np.repeat(diagonal, counts) * m + self.rows

    def __len__(self) -> int:
        return len(self.rows)

    def placing(self, first: Ints, second: Ints) -> SparseSums:
        """Takes the values at some of the places, of which those above the diagonal add nothing."""
        lower = np.flatnonzero(first >= second)
        keys = second[lower].astype(np.int64) * (len(self.starts) - 1) + first[lower]
        return SparseSums.of(len(self), np.searchsorted(self._keys, keys), lower)


class Factorized:
    """A sparse positive definite matrix at each draw, in an order that leaves little to fill in."""

    def __init__(self, pattern: Pattern, entries: Floats) -> None:
        """It overwrites the `entries`. What has overflowed spoils only its own block and draw."""
        self._pattern, self._entries, S = pattern, entries, entries.shape[1]
        entries[np.isinf(entries)] = np.nan
        calls = np.cumsum(np.diff(pattern.starts) ** 2) * S // _CALL
        cuts = [*np.flatnonzero(np.diff(calls, prepend=-1)).tolist(), len(calls)]
        for first, last in pairwise(cuts):
            eliminate(pattern.starts, pattern.rows, first, last, entries, np.empty(S))

    def solve(self, right: Floats) -> Floats:
        """For (m, S) or (m, k, S)."""
        found = np.array(right, float, order="C")
        stacked = found.reshape(len(found), -1, found.shape[-1])
        substitute(self._pattern.starts, self._pattern.rows, self._entries, stacked)
        return found

    @property
    def log_pivots(self) -> Floats:
        """(m, S). Those of a block add up to its log determinant."""
        return np.log(self._entries[self._pattern.starts[:-1]])
