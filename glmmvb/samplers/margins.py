"""The marginal posterior of a log SD, from its likelihood's slope at three points.

In a balanced design the log-likelihood of a variance x is -a / (x + s) - b log(x + s), where s is the noise
in a unit's own estimate and 2 b the degrees of freedom. It is flat as x falls to 0, and leaves few units a
long upper tail. Three slopes fix a, b and s, and the same form serves other designs closely. x is exp(2
move).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special

_NOISES = np.geomspace(1e-3, 1e3, 601)
_GRID = np.sinh(np.linspace(-4.2, 3.6, 391))
"""In posterior SDs."""


@dataclass(frozen=True)
class VarianceCurve:
    a: float
    b: float
    s: float

    @staticmethod
    def through(moves: Floats, slopes: Floats, units: float) -> VarianceCurve:
        """The nearest curve that so many units can give."""
        x = np.exp(2 * moves)
        totals = x + _NOISES[:, None]
        by_a, by_b = 2 * x / totals**2, -2 * x / totals

        def beyond_a(values: Floats) -> Floats:
            return values - by_a * (np.sum(by_a * values, axis=1) / np.sum(by_a**2, axis=1))[:, None]

        rest, target = beyond_a(by_b), beyond_a(slopes)
        b = np.clip(np.sum(rest * target, axis=1) / np.sum(rest**2, axis=1), 0, units / 2)
        best = np.argmin(np.sum((target - b[:, None] * rest) ** 2, axis=1))
        a = by_a[best] @ (slopes - b[best] * by_b[best]) / (by_a[best] @ by_a[best])
        return VarianceCurve(float(a), float(b[best]), float(_NOISES[best]))

    def value(self, moves: Floats) -> Floats:
        totals = np.exp(2 * moves) + self.s
        return -self.a / totals - self.b * np.log(totals)

    @property
    def curvature(self) -> float:
        """The second derivative, at no move."""
        total = 1 + self.s
        return 4 * (self.a * (total - 2) / total**3 - self.b * self.s / total**2)

    def felt(self, moves: Floats) -> Floats:
        """A move as the other parameters feel it, which is by log(x + s). Small ones stay as they are."""
        return (1 + self.s) / 2 * np.log1p(np.expm1(2 * moves) / (1 + self.s))


def grid(sd: float) -> Floats:
    """Moves that cover a margin with about that SD."""
    moves = min(sd, 1.0) * _GRID
    return moves[(moves > -16) & (moves < 10)]


def quantiles(moves: Floats, log_density: Floats, normals: Floats) -> tuple[Floats, float]:
    """Draws at those normal scores, and the log of the density's integral."""
    heights = np.exp(log_density - log_density.max())
    masses = np.append(0, np.cumsum(np.diff(moves) * (heights[1:] + heights[:-1]) / 2))
    return np.interp(special().ndtr(normals) * masses[-1], masses, moves), float(
        np.log(masses[-1]) + log_density.max()
    )
