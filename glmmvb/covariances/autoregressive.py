"""An effect for each of some evenly spaced times, with the correlation rho^|i - j| and rho = tanh w.

A row has just one of the effects, and Lambda is tridiagonal. So nothing here needs an array of draws by times
by times.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb._lazy import cached_property
from glmmvb.covariances.patterned import Patterned


@dataclass(frozen=True)
class Autoregressive(Patterned):
    name = "ar1"
    serial = True

    @cached_property
    def _lags(self) -> Ints:
        return np.abs(np.subtract.outer(*[np.arange(self.size)] * 2))

    def _powers(self, w: Floats) -> Floats:
        """(..., r): the correlation at each lag."""
        return np.cumprod(np.where(np.arange(self.size), np.tanh(w)[..., None], 1.0), axis=-1)

    def pattern(self, w: Floats) -> Floats:
        return self._powers(w)[..., self._lags]

    def pattern_root(self, w: Floats) -> Floats:
        innovations = np.where(np.arange(self.size), 1 / np.cosh(w)[..., None], 1.0)
        return np.tril(self.pattern(w)) * innovations[..., None, :]

    def log_pattern(self, w: Floats) -> Floats:
        return -2 * (self.size - 1) * (np.logaddexp(w, -w) - np.log(2))

    def nearest_rho(self, correlations: Floats) -> Floats:
        return np.diagonal(correlations, 1, -1, -2).mean(axis=-1)

    @cached_property
    def _neighbours(self) -> Ints:
        return np.minimum(np.arange(self.size), 1) + np.minimum(np.arange(self.size)[::-1], 1)

    def bands(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Lambda's diagonal (..., r), and the entries beside it (..., r - 1)."""
        sds, w = self.sds(coordinates), coordinates[..., -1:]
        beside = -0.5 * np.sinh(2 * w) / (sds[..., 1:] * sds[..., :-1])
        return (1 + np.sinh(w) ** 2 * self._neighbours) / sds**2, beside

    def band_slopes(self, coordinates: Floats, diagonal: Floats, beside: Floats, units: int) -> Floats:
        """(..., count): from the slopes in the `bands`, and with that of `units` times log |Lambda| / 2."""
        sds, w, bands = self.sds(coordinates), coordinates[..., -1:], self.bands(coordinates)
        by_effect = -2 * diagonal * bands[0] - units
        for ends in (by_effect[..., 1:], by_effect[..., :-1]):
            ends -= beside * bands[1]
        by_w = np.sinh(2 * w) * np.sum(diagonal * self._neighbours / sds**2, axis=-1, keepdims=True)
        by_w -= np.cosh(2 * w) * np.sum(beside / (sds[..., 1:] * sds[..., :-1]), axis=-1, keepdims=True)
        return np.concatenate([self.by_sd(by_effect), by_w + units * (self.size - 1) * np.tanh(w)], axis=-1)

    def precision_entries(self, coordinates: Floats) -> tuple[Ints, Ints, Floats]:
        (diagonal, beside), times = self.bands(coordinates), np.arange(self.size)
        rows, columns = (
            np.concatenate([times, *pair]) for pair in ((times[1:], times[:-1]), (times[:-1], times[1:]))
        )
        return rows, columns, np.concatenate([diagonal, beside, beside], axis=-1)

    def precision(self, coordinates: Floats) -> Floats:
        rows, columns, values = self.precision_entries(coordinates)
        Lambda = np.zeros((*coordinates.shape[:-1], self.size, self.size))
        Lambda[..., rows, columns] = values
        return Lambda

    def variances(self, coordinates: Floats) -> Floats:
        return np.exp(2 * coordinates[:, : self.sd_count])

    def features(self, columns: Floats) -> Floats:
        return self.by_sd(columns**2)

    def mean_covariance(self, coordinates: Floats, weights: Floats) -> Floats:
        sds, powers = self.sds(coordinates), self._powers(coordinates[:, -1])
        if self.homogeneous:
            return ((weights * sds[:, 0] ** 2) @ powers)[self._lags]
        return np.array([(weights * sd) @ (sds * powers[:, lags]) for sd, lags in zip(sds.T, self._lags)])

    def effects(self, coordinates: Floats, noise: Floats) -> Floats:
        rho, innovation, series = np.tanh(coordinates[:, -1]), 1 / np.cosh(coordinates[:, -1]), noise.copy()
        for time in range(1, self.size):
            series[:, time] = rho * series[:, time - 1] + innovation * noise[:, time]
        return series * self.sds(coordinates).T
