"""Scrambled Sobol points.

`scipy.stats.qmc` has them, but importing `scipy.stats` takes several times as long as a small fit. So they
are built here from the table of direction numbers that SciPy ships.
"""

from __future__ import annotations

from functools import cache
from importlib import resources

import numpy as np

from glmmvb._arrays import Floats, Ints

_BITS = 30


@cache
def _table() -> tuple[Ints, Ints] | None:
    """Joe and Kuo's primitive polynomials and first direction numbers, or None if SciPy has moved them."""
    try:
        path = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
        with path.open("rb") as file, np.load(file) as table:
            return table["poly"], table["vinit"]
    except (OSError, KeyError, ValueError):
        return None


@cache
def _directions(dimension: int) -> list[int]:
    """One dimension's first 16 direction numbers, as binary fractions of _BITS digits."""
    table = _table()
    assert table is not None
    polynomials, firsts = table
    polynomial = int(polynomials[dimension])
    degree = polynomial.bit_length() - 1
    numbers = firsts[dimension, :degree].tolist() if degree else [1] * 16
    while len(numbers) < 16:
        value = numbers[-degree]
        for back in range(1, degree + 1):
            value ^= (polynomial >> (degree - back) & 1) * numbers[-back] << back
        numbers.append(value)
    return [number << (_BITS - 1 - k) for k, number in enumerate(numbers[:16])]


def sobol_points(n: int, d: int, rng: np.random.Generator) -> Floats:
    """(n, d) points inside the unit cube; n is a power of 2 up to 65,536. More points extend fewer."""
    if _table() is None:
        from scipy.stats import qmc

        return qmc.Sobol(d, seed=rng).random(n) + 0.5**31
    plain = np.array([_directions(dimension) for dimension in range(d)])
    # Matousek's scramble: each digit also flips a random set of the digits after it.
    directions = np.zeros_like(plain)
    for digit in range(_BITS - 16, _BITS):
        flips = 1 << digit | rng.integers(1 << digit, size=(d, 1))
        directions ^= (plain >> digit & 1) * flips
    points = rng.integers(1 << _BITS, size=(1, d))
    for k in range(n.bit_length() - 1):
        points = np.vstack([points, points ^ directions[:, k]])
    return (points + 0.5) / (1 << _BITS)
