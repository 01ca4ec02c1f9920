"""Scrambled Sobol points.

`scipy.stats.qmc` has them, but importing `scipy.stats` takes several times as long as a small fit. So they
are built here, from a table of direction numbers that is long enough for all but the widest models.
"""

from __future__ import annotations

from functools import cache
from importlib import resources

import numpy as np

from glmmvb._arrays import Floats, Ints

_BITS = 30


@cache
def _table() -> Ints:
    """Each dimension's first 16 direction numbers, as binary fractions of _BITS digits."""
    with (resources.files("glmmvb.montecarlo") / "sobol.txt").open(encoding="ascii") as file:
        return np.loadtxt(file, dtype=np.int64) << (_BITS - 1 - np.arange(16))


def _directions(d: int, count: int) -> Ints:
    """(d, count) direction numbers."""
    if d <= len(_table()):
        return _table()[:d, :count]
    from scipy.stats import qmc

    # SciPy's points come in Gray code order, where point 2^k - 1 is the k-th direction number itself.
    points = qmc.Sobol(d, scramble=False).random_base2(count)[(2 << np.arange(count)) - 1]
    return (points.T * (1 << _BITS)).astype(np.int64)


def sobol_points(n: int, d: int, rng: np.random.Generator) -> Floats:
    """(n, d) points inside the unit cube; n is a power of 2 up to 65,536. More points extend fewer."""
    plain = _directions(d, n.bit_length() - 1)
    # Matousek's scramble: each digit also flips a random set of the digits after it.
    directions = np.zeros_like(plain)
    for digit in range(_BITS - 16, _BITS):
        flips = 1 << digit | rng.integers(1 << digit, size=(d, 1))
        directions ^= (plain >> digit & 1) * flips
    points = rng.integers(1 << _BITS, size=(1, d))
    for direction in directions.T:
        points = np.vstack([points, points ^ direction])
    return (points + 0.5) / (1 << _BITS)
