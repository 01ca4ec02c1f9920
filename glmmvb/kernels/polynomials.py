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
    """By Estrin's scheme, whose short chains the processor runs side by side."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [high * x + low for low, high in zip(terms[0::2], terms[1::2])]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x if len(terms) > 1 else x
    return terms[0]
