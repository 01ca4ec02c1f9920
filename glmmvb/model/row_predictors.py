"""From the coefficients psi to each row's further predictors, and from the rows' derivatives back.

`columns` is a shard's `further`. The row function's derivatives come as lines, (lines, rows).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glmmvb._arrays import Floats, crossprod
from glmmvb.families.further import FurtherPredictor, Scalar
from glmmvb.kernels.rowwise import further_terms


class SharedPredictors:
    """All rows have psi itself."""

    def values(self, columns: Floats, psi: Floats) -> Floats:
        """(..., rows or 1, m), for psi (..., K)."""
        return psi[..., None, :].copy()

    def jacobian(self, columns: Floats, psi: Floats) -> Floats:
        """(rows or 1, m, K): their slopes in one psi."""
        return np.eye(len(psi))[None]

    def slopes(self, columns: Floats, psi: Floats, lines: Floats) -> Floats:
        """(..., K): the rows' total slope in psi, from `lines` (..., m, rows) of their own."""
        return lines.sum(axis=-1)

    def derivatives(self, columns: Floats, psi: Floats, lines: Floats) -> tuple[Floats, Floats]:
        """The slope and the second derivatives in one psi, from the terms that follow f."""
        return further_terms(lines[: len(psi) * (len(psi) + 3) // 2].sum(axis=1), len(psi))

    def crossed(self, columns: Floats, psi: Floats, lines: Floats, V: Floats) -> Floats:
        """(K, P): the slope of V'g in one psi, from `lines` (m, rows) of g's."""
        return crossprod(lines.T, V)


class RowPredictors(SharedPredictors):
    """Each row has its columns times some loadings, which are linear in psi or its exponential."""

    def __init__(self, predictors: Sequence[FurtherPredictor]) -> None:
        each = [predictor.loadings() for predictor in predictors]
        count, width, self.lines = np.sum([np.shape(own[1:]) for own in each], axis=0)
        whole, corner = np.zeros((1 + count, width, self.lines)), np.array([1, 0, 0])
        for own in each:
            places = list(map(slice, corner, corner + own[1:].shape))
            corner += own[1:].shape
            whole[0][*places[1:]], whole[*places] = own[0], own[1:]
        self._constant, self._basis = whole[0].ravel(), whole[1:].reshape(count, width * self.lines)
        self._logs = np.repeat([own.exponential for own in predictors], [own.count for own in predictors])
        self._linear = not self._logs.any()

    def _stretch(self, psi: Floats) -> Floats:
        return np.exp(psi * self._logs)

    def loadings(self, psi: Floats) -> Floats:
        """(..., C, m)"""
        linear = psi if self._linear else np.where(self._logs, self._stretch(psi), psi)
        return (self._constant + linear @ self._basis).reshape(*psi.shape[:-1], -1, self.lines)

    def pulled_back(self, psi: Floats, slopes: Floats) -> Floats:
        """(..., K), from the `slopes` in the loadings."""
        found = slopes.reshape(*psi.shape[:-1], -1) @ self._basis.T
        return found if self._linear else found * self._stretch(psi)

    def values(self, columns: Floats, psi: Floats) -> Floats:
        return columns @ self.loadings(psi)

    def _tangents(self, psi: Floats, width: int) -> Floats:
        """(m, C, K)"""
        return (self._basis.T * self._stretch(psi)).reshape(width, self.lines, len(psi)).transpose(1, 0, 2)

    def jacobian(self, columns: Floats, psi: Floats) -> Floats:
        return np.stack(list(columns @ self._tangents(psi, columns.shape[1])), axis=1)

    def slopes(self, columns: Floats, psi: Floats, lines: Floats) -> Floats:
        return self.pulled_back(psi, np.swapaxes(lines @ columns, -1, -2))

    def derivatives(self, columns: Floats, psi: Floats, lines: Floats) -> tuple[Floats, Floats]:
        slope, tangents = (
            self.slopes(columns, psi, lines[: self.lines]),
            self._tangents(psi, columns.shape[1]),
        )
        bend = np.diag(slope * self._logs)
        for line, a, b in zip(lines[self.lines :], *np.tril_indices(self.lines)):
            part = tangents[a].T @ crossprod(columns * line[:, None], columns) @ tangents[b]
            bend += part if a == b else part + part.T
        return slope, bend

    def crossed(self, columns: Floats, psi: Floats, lines: Floats, V: Floats) -> Floats:
        tangents = self._tangents(psi, columns.shape[1])
        return np.sum(
            [own.T @ crossprod(columns * line[:, None], V) for own, line in zip(tangents, lines)], 0
        )


def row_predictors(predictors: Sequence[FurtherPredictor]) -> SharedPredictors:
    shared = all(isinstance(each, Scalar) for each in predictors)
    return SharedPredictors() if shared else RowPredictors(predictors)
