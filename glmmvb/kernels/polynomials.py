"""Polynomials that stand for a function, on numbers of any kind."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def interpolant(function: Callable[..., Any], low: float, high: float, degree: int) -> list[float]:
    """The coefficients of a NumPy function's Chebyshev interpolant on [low, high]."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    return list(map(float, np.real(series.convert(kind=np.polynomial.Polynomial).coef)))


def polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    # Even and odd powers make two chains that the processor runs side by side.
    square, halves = x * x, []
    for half in (coefficients[0::2], coefficients[1::2]):
        value = half[-1]
        for coefficient in half[-2::-1]:
            value = value * square + coefficient
        halves.append(value)
    return halves[1] * x + halves[0]
