"""Which columns the earlier ones explain, from summaries that merge across chunks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import column_products
from glmmvb.formula.variables.values import Array

_TOLERANCE = 1e-7  # lme4's, on the length of a column's residual relative to its own
_ROUNDING = 1e-14  # what doubles lose, relative to a column's length before centring
_BLOCK_CELLS = 500_000


@dataclass(frozen=True)
class Alias:
    """In the fitted rows, column `position` is the matrix times `weights`, to within `slack`."""

    position: int
    weights: tuple[float, ...]
    slack: float

    def holds(self, matrix: Array) -> Array:
        """The rows of a full matrix that obey the relation: only their predictions are estimable."""
        weights = np.array(self.weights)
        error = np.abs(matrix[:, self.position] - matrix @ weights)
        return np.asarray(error <= self.slack + 1e-10 * (np.abs(matrix) @ np.abs(weights)))


def _blocks(matrix: Array, live: Array | None) -> Iterable[Array]:
    step = max(_BLOCK_CELLS // max(matrix.shape[1], 1), 4 * matrix.shape[1])
    for start in range(0, len(matrix), step):
        block = matrix[start : start + step]
        yield block if live is None else block[live[start : start + step]]


class RankProof:
    """A quick proof of full rank. Cross products square the condition, so a failure means: look closer.

    More rows only raise the least eigenvalue, so some of the rows will do, as long as each column's
    length comes from all of them.
    """

    def __init__(self, matrix: Array, live: Array | None) -> None:
        self.products, self.squares = np.zeros((matrix.shape[1],) * 2), np.zeros(matrix.shape[1])
        # An odd step is less likely to keep time with the rows of a cluster.
        step = len(matrix) // (2000 + 20 * matrix.shape[1]) | 1
        if live is None and step > 1:
            some = np.asfortranarray(matrix[::step])
            products, squares = column_products(some), np.array([column @ column for column in matrix.T])
            if _independent(products, squares):
                self.products, self.squares = products, squares
                return
        for block in [matrix] if live is None else _blocks(matrix, live):
            products = column_products(block)
            self.products += products
            self.squares += products.diagonal()

    def merge(self, other: RankProof) -> RankProof:
        self.products, self.squares = self.products + other.products, self.squares + other.squares
        return self

    def holds(self) -> bool:
        return _independent(self.products, self.squares)


def _independent(products: Array, squares: Array) -> bool:
    if not 1e-280 < squares.min() <= squares.max() < np.inf:
        return False
    lengths = np.sqrt(squares)
    try:
        np.linalg.cholesky(products / lengths / lengths[:, None] - 1e-10 * np.eye(len(lengths)))
    except np.linalg.LinAlgError:
        return False
    return True


class Triangle:
    """The R of a QR decomposition of [1, matrix - its first row], built up block by block."""

    def __init__(self, matrix: Array, live: Array | None) -> None:
        self.r = np.zeros((1, matrix.shape[1] + 1))
        self.shift: Array | None = None
        for block in filter(len, _blocks(matrix, live)):
            if self.shift is None:
                self.shift = block[0].copy()
            shifted = np.column_stack([np.ones(len(block)), block - self.shift])
            self.r = np.asarray(np.linalg.qr(np.vstack([self.r, shifted]), mode="r"))

    def merge(self, other: Triangle) -> Triangle:
        if self.shift is None or other.shift is None:
            return other if self.shift is None else self
        moved = other.r + np.outer(other.r[:, 0], np.append(0.0, other.shift - self.shift))
        self.r = np.asarray(np.linalg.qr(np.vstack([self.r, moved]), mode="r"))
        return self

    def columns(self) -> tuple[Array, Array]:
        """Short columns with the matrix's lengths and angles, and the means. Row 0 holds the means' part."""
        means = self.r[0, 1:] / self.r[0, 0] + self.shift
        return np.vstack([means * self.r[0, 0], self.r[1:, 1:]]), means

    def aliases(self, ones: range) -> list[Alias]:
        """Left to right. Columns after `ones`, which add up to a constant, are centred first."""
        columns, means = self.columns()
        rounding = _ROUNDING * np.linalg.norm(columns, axis=0)
        shifts = np.where(np.arange(len(means)) >= ones.stop, means, 0.0) * bool(ones)
        columns[0, shifts != 0] = 0.0
        basis, recipes = np.zeros((len(means), len(columns))), np.zeros((len(means),) * 2)
        found: list[Alias] = []
        for j, column in enumerate(columns.T):
            kept = j - len(found)
            shares, residual = _project(basis[:kept], column)
            weights, length = shares @ recipes[:kept], np.linalg.norm(residual)
            bound = _TOLERANCE * np.linalg.norm(column) + rounding[j] + np.abs(weights) @ rounding
            if length > bound:
                basis[kept], recipes[kept] = residual / length, -weights / length
                recipes[kept, j] = 1 / length
                continue
            if j >= ones.stop and ones:
                weights += (shifts[j] - weights @ shifts) * _constant(ones, found, len(means))
            found.append(Alias(j, tuple(weights.tolist()), float(bound) + 1e-12 * float(weights.any())))
        return found


def _project(basis: Array, column: Array) -> tuple[Array, Array]:
    """Gram-Schmidt, twice over so that the residual is exact to rounding."""
    shares = basis @ column
    residual = column - shares @ basis
    more = basis @ residual
    return shares + more, residual - more @ basis


def _constant(ones: range, found: list[Alias], width: int) -> Array:
    """The weights on kept columns that give a column of ones."""
    weights = np.zeros(width)
    weights[ones] = 1.0
    for alias in found:
        if alias.position in ones:
            weights += alias.weights
            weights[alias.position] = 0.0
    return weights
