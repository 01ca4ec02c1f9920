"""What a family's row function is written with.

A row function takes many rows at once, so it uses arithmetic and the functions below, with `where` in place
of `if`. As it stands it runs on NumPy arrays, and `kernels.rows` compiles it to work on eight rows at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import Floats

Lanes = Any
Terms = tuple[Lanes, ...]
"""A row's log-likelihood, its slope g in eta and its negative curvature f. With further predictors psi there
follow its slopes in each, its second derivatives in them (the lower triangle, by rows), and the slopes of g.
"""
HELPERS: list[Callable[..., Any]] = []
POLYNOMIALS: dict[Callable[..., Any], Callable[[], list[float]]] = {}


class RowFunction(NamedTuple):
    """A row's log-likelihood, without the family's `constants` and `normalizer`."""

    point: Callable[..., Terms]
    """`point(y, size, eta, psi)`, where psi is a tuple. It must stay finite where y and size are 0."""
    expected: Callable[..., tuple[Terms, Lanes, Lanes]] | None = None
    """`expected(y, size, mean, variance, psi)`: the terms' expectations under a normal eta, and the two
    derivatives of f in the mean. Without such a closed form they come by quadrature."""
    sharpness: float = 1.0
    """How much faster than the logistic it bends, which sets the number of quadrature nodes."""
    softplus: tuple[Callable[..., Any], Callable[..., Any]] | None = None
    """Set by `through_softplus`."""
    as_factor: Callable[..., Any] | None = None
    """For a row of size 1, (a, b) with log-likelihood a - log b and 1 <= b <= 2, so that rows share a log."""


def term_count(further: int) -> int:
    return 3 + further * (further + 5) // 2


def further_terms(terms: Floats, further: int) -> tuple[Floats, Floats]:
    """From the terms that follow f, the slopes (m,) and the second derivatives (m, m) in psi."""
    high, low = np.maximum.outer(*[np.arange(further)] * 2), np.minimum.outer(*[np.arange(further)] * 2)
    return terms[:further], terms[further + high * (high + 1) // 2 + low]


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a function that row functions call."""
    HELPERS.append(function)
    return function


def exp(x: Lanes) -> Lanes:
    return np.exp(np.clip(x, -700, 700))


def log(x: Lanes) -> Lanes:
    """For positive normal numbers."""
    return np.log(x)


def absolute(x: Lanes) -> Lanes:
    return np.abs(x)


def where(mask: Any, a: Lanes, b: Lanes) -> Lanes:
    return np.where(mask, a, b)


def interpolant(function: Callable[..., Any], low: float, high: float, degree: int) -> list[float]:
    """The coefficients of a NumPy function's Chebyshev interpolant on [low, high]."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    return list(series.convert(kind=np.polynomial.Polynomial).coef)


def approximation(function: Callable[..., Any], low: float, high: float, degree: int) -> Callable[..., Any]:
    """That interpolant, for row functions to call."""
    coefficients = cache(lambda: interpolant(function, low, high, degree))

    def polynomial(x: Lanes) -> Lanes:
        return np.polynomial.polynomial.polyval(x, coefficients())

    POLYNOMIALS[polynomial] = coefficients
    return polynomial


_atanh_ratio = approximation(lambda s: 2 * np.arctanh(np.sqrt(s)) / np.sqrt(s), 0, 1 / 9, 9)


@helper
def softplus(x: Lanes) -> Terms:
    """log(1 + exp(x)) and two derivatives."""
    small = exp(-absolute(x))
    both = 1.0 / ((1.0 + small) * (2.0 + small))
    large_share = (2.0 + small) * both
    t = small * (1.0 + small) * both
    value = where(x > 0.0, x, 0.0) + t * _atanh_ratio(t * t)
    return value, where(x > 0.0, large_share, small * large_share), small * large_share * large_share


def through_softplus(argument: Callable[..., Any], terms: Callable[..., Any], **more: Any) -> RowFunction:
    """A row function that is linear in x = `argument(eta, psi)` and softplus(x), which has a table.

    `terms(y, size, x, psi, softplus)` gives the terms, and the factor by which f exceeds softplus''.
    """

    def point(y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Terms:
        x = argument(eta, psi)
        return terms(y, size, x, psi, softplus(x))[0]

    return RowFunction(point, softplus=(helper(argument), helper(terms)), **more)
