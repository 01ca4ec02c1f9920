"""The inverse link, averaged over normal effects, for many values at once."""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.families.base import Family
from glmmvb.results.prediction.predictive import averaged_mean

_NUDGE = 1e-4
_TABLE = np.sinh(np.linspace(-4.5, 4.5, 361)), np.sinh(np.linspace(0, 4, 81))
"""The etas and SDs between which an averaged mean is interpolated."""


class Averaging:
    """`averaged_mean` for many values, from a table where it has no closed form."""

    def __init__(self, family: Family) -> None:
        self.family, self._table = family, None
        if not (family.link.linear or family.link.multiplicative):
            means = averaged_mean(family, _TABLE[0][:, None], _TABLE[1] ** 2).clip(1e-300, 1 - 1e-16)
            self._table = family.link.eta(means)

    def __call__(self, eta: Floats, variance: Floats) -> Floats:
        if self._table is None:
            return averaged_mean(self.family, eta, variance)
        etas, sds = _TABLE
        eta, sd = np.broadcast_arrays(eta.clip(etas[0], etas[-2]), np.sqrt(variance.clip(0, sds[-2] ** 2)))
        i = ((np.arcsinh(eta) - np.arcsinh(etas[0])) / np.diff(np.arcsinh(etas[:2]))).astype(np.intp)
        j = (np.arcsinh(sd) / np.arcsinh(sds[1])).astype(np.intp)
        right = (eta - etas[i]) / np.diff(etas)[i]
        up, at, table = (sd**2 - sds[j] ** 2) / np.diff(sds**2)[j], i * len(sds) + j, self._table.ravel()
        low, high = (table[k] + right * (table[k + len(sds)] - table[k]) for k in (at, at + 1))
        return self.family.link.mean(low + up * (high - low))

    def slope(self, eta: Floats, variance: Floats) -> Floats:
        return (self(eta + _NUDGE, variance) - self(eta - _NUDGE, variance)) / (2 * _NUDGE)

    def solve(self, mean: Floats, variance: Floats) -> Floats:
        """The eta that has that averaged `mean`."""
        link = self.family.link
        if self._table is None:
            return link.eta(mean) - link.multiplicative * variance / 2
        low, high = np.full(len(mean), _TABLE[0][0]), np.full(len(mean), _TABLE[0][-1])
        for _ in range(32):
            above = self((middle := (low + high) / 2), variance) > mean
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return middle
