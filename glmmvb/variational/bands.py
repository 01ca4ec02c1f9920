"""b's precision where each block is one unit's series, factorized at a cost in line with its times.

A block is [[S, B'], [B, C]]: S is tridiagonal, and the unit's few other effects make the border. With
Y = S^-1 B' and K = (C - BY)^-1, its inverse is [[S^-1 + YKY', -YK], [-KY', K]].
"""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import cached_property, lapack
from glmmvb.model.blocks import Bands


class BandFactor:
    def __init__(self, blocks: Bands, information: Floats, Lambda: Floats) -> None:
        sites, border = blocks.parts(information)
        (units, T), Lambda = sites.shape, Lambda[np.ix_(blocks.order, blocks.order)]
        self._blocks, self._diagonal = blocks, (sites + Lambda.diagonal()[:T]).ravel()
        # The units lie end to end, as one long series with breaks.
        self._beside = np.tile(np.append(Lambda.diagonal(1)[: T - 1], 0.0), units)[:-1]
        self._pivots, self._steps, failed = lapack().dpttrf(self._diagonal, self._beside)
        self._Y = self._solve_series(border[:, :, :T].swapaxes(1, 2))
        corner = np.tril(border[:, :, T:]) + np.tril(border[:, :, T:], -1).swapaxes(1, 2) + Lambda[T:, T:]
        values, vectors = np.linalg.eigh(np.nan_to_num(corner - border[:, :, :T] @ self._Y))
        self._K = vectors / values[:, None] @ vectors.swapaxes(1, 2)
        self.log_determinant = np.nan if failed else float(np.log(self._pivots).sum() + np.log(values).sum())

    def _solve_series(self, right: Floats) -> Floats:
        """S^-1 times `right` (units, times, k)."""
        if not right.size:
            return right
        return (
            lapack()
            .dpttrs(self._pivots, self._steps, right.reshape(-1, right.shape[2]))[0]
            .reshape(right.shape)
        )

    def solve(self, right: Floats) -> Floats:
        series, own = np.split(right.reshape(len(self._K), -1, right.shape[1]), [self._blocks.times], axis=1)
        own = self._K @ (own - self._Y.swapaxes(1, 2) @ series)
        return np.hstack([self._solve_series(series) - self._Y @ own, own]).reshape(right.shape)

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats, Floats]:
        """The series' diagonal (units, times), the entries beside it, and the border's rows."""
        backwards = lapack().dpttrf(self._diagonal[::-1], self._beside[::-1])[0][::-1]
        # Each pivot is a time's precision given the times on one side of it.
        variances = 1 / (self._pivots + backwards - self._diagonal)
        beside = np.append(-self._steps * variances[1:], 0.0).reshape(len(self._K), -1)[:, :-1]
        cross = self._Y @ self._K
        return (
            variances.reshape(len(self._K), -1) + np.sum(cross * self._Y, axis=2),
            beside + np.sum(cross[:, 1:] * self._Y[:, :-1], axis=2),
            np.concatenate([-cross.swapaxes(1, 2), self._K], axis=2),
        )

    def entries(self) -> Floats:
        """Those of the inverse that `Bands` holds."""
        variances, _, border = self._inverse
        return np.hstack([variances, border.reshape(len(border), -1)]).ravel()

    def summed_inverse(self) -> Floats:
        """(r, r): the sum over the units, wherever Lambda is not 0."""
        variances, beside, border = (part.sum(axis=0) for part in self._inverse)
        order, T = self._blocks.order, self._blocks.times
        total = np.zeros((len(order),) * 2)
        total[order[:T], order[:T]], total[np.ix_(order[T:], order[T:])] = variances, border[:, T:]
        total[order[1:T], order[: T - 1]] = total[order[: T - 1], order[1:T]] = beside
        return total
