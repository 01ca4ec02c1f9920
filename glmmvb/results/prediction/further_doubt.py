"""The doubt about psi, standardized, and quick limits for a quantity that is nearly linear in it."""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Bools, Floats, slices
from glmmvb._lazy import special
from glmmvb.posterior.draws import GlobalDraws, Posterior
from glmmvb.results.prediction.predictive import SCORES, interpolated
from glmmvb.results.prediction.predictor import Parts
from glmmvb.results.prediction.quantities import Quantity
from glmmvb.results.prediction.rows import Rows

_VALUES_AT_ONCE = 1 << 16
_MOST_POINTS = 200
"""With more values of the quantity for each step, draws are as quick."""
_LARGEST_BEND = 0.15
"""In posterior SDs: how far curvature and skewness may move a limit. Most of that is corrected."""


def table_sd(table: Floats) -> Floats:
    """Each row's SD, from its quantiles at `SCORES`."""
    weights = special().softmax(-(SCORES**2) / 2)
    return np.sqrt((table - (table @ weights)[:, None]) ** 2 @ weights)


class FurtherDoubt:
    """psi is its mean plus a root of its covariance times `white`."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, centred = posterior, posterior.psi - posterior.centre.psi
        values, vectors = np.linalg.eigh((centred.T * posterior.weights) @ centred)
        sd = np.sqrt(np.maximum(values, 1e-30))
        self.white, self._root = centred @ vectors / sd, (vectors * sd).T
        self.largest_sd = float(sd.max(initial=0))
        self._cross = ((posterior.theta - posterior.moments[0]).T * posterior.weights) @ self.white

    def globals_at(self, white: Floats) -> GlobalDraws:
        """With all else at its mean."""
        centre, parameters = self._posterior.centre, self._posterior.parameters
        hyper = np.tile(centre.hyper, (len(white), 1))
        hyper[:, parameters.psi] += white @ self._root
        beta = np.tile(centre.theta[:, : parameters.p], (len(white), 1))
        return GlobalDraws(np.hstack([beta, hyper]), parameters)

    def correlations(self, parts: Parts, table: Floats) -> Floats:
        """(rows, K): of each row's eta with `white`."""
        return parts.slope @ self._cross / np.maximum(table_sd(table), 1e-300)[:, None]

    def limits(
        self, quantity: Quantity, parts: Parts, rows: Rows, table: Floats, scores: Floats
    ) -> tuple[Floats, Bools]:
        """(rows, len(scores), width) quantiles at those normal scores, and the rows that they serve."""
        points = (5 + 2 * self.white.shape[1]) * quantity.width
        limits = np.empty((len(rows), len(scores), quantity.width))
        regular = np.full(len(rows), points <= _MOST_POINTS)
        for block in slices(len(rows), _VALUES_AT_ONCE // points) if regular.any() else ():
            own = rows[block], table[block], self.correlations(parts[block], table[block])
            for at, score in enumerate(scores):
                limits[block, at], served = self._limit(quantity, *own, score)
                regular[block] &= served
        return limits, regular

    def _limit(
        self, quantity: Quantity, rows: Rows, table: Floats, lean: Floats, score: float
    ) -> tuple[Floats, Bools]:
        """A quantile is about the quantity's value at the likeliest eta and psi that reach it."""
        count = self.white.shape[1]
        # Five values along eta's score, then three SDs either way along each axis of psi.
        steps = np.concatenate([[0, 1, -1, 2, -2], np.zeros(2 * count)])
        axes = np.vstack([np.zeros((5, count)), 3 * np.eye(count), -3 * np.eye(count)])
        further = self.globals_at(axes).further_at(rows.further)
        skewness = self._posterior.weights @ self.white**3
        limits, regular = np.empty((len(rows), quantity.width)), np.ones(len(rows), bool)
        for column in range(quantity.width):
            at = np.zeros(len(rows))
            for _ in range(3):
                values = quantity(interpolated(table, at[:, None] + steps), rows.size, further)[:, column]
                here, (up, down) = values[:, 0], np.split(values[:, 5:], 2, axis=1)
                slopes, along = (up - down) / 6, (values[:, 1] - values[:, 2]) / 2
                shared = np.sum(slopes * lean, axis=1)
                apart = np.maximum(np.sum(slopes**2, axis=1) - shared**2, 0)
                sd = np.maximum(np.sqrt((along + shared) ** 2 + apart), 1e-100)
                last, at = at, score * (along + shared) / sd
                # A quantity that turns as eta rises, as a middle category's chance does, has two such points.
                rises = np.diff(values[:, [4, 2, 0, 1, 3]])
                regular &= (rises >= 0).all(axis=1) | (rises <= 0).all(axis=1)
            shares, bends = slopes / sd[:, None], (up + down - 2 * here[:, None]) / 18
            moves = np.column_stack(
                [
                    ((values[:, 1] + values[:, 2]) / 2 - here) * apart / sd**2,
                    bends * (1 + (score**2 - 1) * shares**2),
                    sd[:, None] * shares**3 * skewness * (score**2 - 1) / 6,
                ]
            )
            linear = here + along * (at - last) + shared * at + score * apart / sd
            limits[:, column] = linear + moves.sum(axis=1)
            regular &= (np.abs(moves).sum(axis=1) < _LARGEST_BEND * sd) & (np.abs(at - last) < 0.05)
            # Within the values that were seen, a limit is sure to lie in the quantity's range.
            regular &= (limits[:, column] >= values.min(axis=1)) & (limits[:, column] <= values.max(axis=1))
        return limits, regular
