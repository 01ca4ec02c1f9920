"""What a family's row function is written with.

A row function takes many rows at once, so it uses arithmetic and the functions below, with `where` in place
of `if`. It runs on NumPy arrays, on jets, which differentiate it, and on `Lanes`, which compile it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.compiler.values import Value
from glmmvb.kernels import lanes
from glmmvb.kernels.jets import Jet
from glmmvb.kernels.polynomials import interpolant, polynomial

Lanes = lanes.Lanes
Terms = tuple[Lanes, ...]
"""A row's log-likelihood, its slope g in eta and its negative curvature f. With further predictors psi there
follow its slopes in each, its second derivatives in them (the lower triangle, by rows), and the slopes of g.
"""


class RowFunction(NamedTuple):
    """A row's log-likelihood, without the family's `constants` and `normalizer`."""

    point: Callable[..., Terms]
    """`point(y, size, eta, psi)`, where psi is a tuple. It must stay finite where y and size are 0."""
    expected: Callable[..., tuple[Terms, Lanes, Lanes]] | None = None
    """`expected(y, size, mean, variance, psi)`: the terms' expectations under a normal eta, and the two
    derivatives of f in the mean. Without such a closed form they come by quadrature."""
    sharpness: Callable[[Any], Lanes] = lambda psi: 1.0
    """Given psi, how much faster than the logistic it bends, which sets the number of quadrature nodes."""
    softplus: tuple[Callable[..., Any], Callable[..., Any]] | None = None
    """Set by `through_softplus`."""
    as_factor: Callable[..., Any] | None = None
    """For a row of size 1, (a, b) with log-likelihood a - log b and 1 <= b <= 2, so that rows share a log."""
    concave: bool = True
    """Whether f is sure never to be negative."""


def term_count(further: int) -> int:
    return 3 + further * (further + 5) // 2


def further_terms(terms: Floats, further: int) -> tuple[Floats, Floats]:
    """From the terms that follow f, the slopes (m, ...) and the second derivatives (m, m, ...) in psi."""
    high, low = np.maximum.outer(*[np.arange(further)] * 2), np.minimum.outer(*[np.arange(further)] * 2)
    return terms[:further], terms[further + high * (high + 1) // 2 + low]


def differentiated(log_likelihood: Callable[..., Lanes], sharpness: Callable[[Any], Lanes]) -> RowFunction:
    """From `log_likelihood(y, size, eta, psi)`, which gives just the value."""

    def point(y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Terms:
        eta, *psi = (Jet(value, {at: 1.0}, {}) for at, value in enumerate((eta, *psi)))
        found, further = log_likelihood(y, size, eta, tuple(psi)), range(1, len(psi) + 1)
        pairs = [*((i, j) for i in further for j in range(1, i + 1)), *((i, 0) for i in further)]
        in_eta = found.value, found.first.get(0, 0.0), -found.second.get((0, 0), 0.0)
        slopes = (found.first.get(at, 0.0) for at in further)
        return *in_eta, *slopes, *(found.second.get(pair, 0.0) for pair in pairs)

    return RowFunction(point, sharpness=sharpness, concave=False)


def exp(x: Lanes) -> Lanes:
    if isinstance(x, Jet):
        return x.through(*[exp(x.value)] * 3)
    return lanes.exp(x) if isinstance(x, Value) else np.exp(np.clip(x, -700, 700))


def log(x: Lanes) -> Lanes:
    """For positive normal numbers."""
    if isinstance(x, Jet):
        return x.logarithm(log(x.value), 1.0 / x.value)
    return lanes.log(x) if isinstance(x, Value) else np.log(x)


def log1p(x: Lanes) -> Lanes:
    if isinstance(x, Jet):
        return x.logarithm(log1p(x.value), 1.0 / (1.0 + x.value))
    # The second part is what rounding took from x, which matters only while x is small.
    return log(whole := 1.0 + x) + where(x < 1.0, (x - (whole - 1.0)) * (2.0 - whole), 0.0)


def absolute(x: Lanes) -> Lanes:
    """Not for jets."""
    return lanes.absolute(x) if isinstance(x, Value) else np.abs(x)


def where(mask: Any, a: Lanes, b: Lanes) -> Lanes:
    if isinstance(a, Jet) or isinstance(b, Jet):
        return Jet.of(a).combined(Jet.of(b), lambda a, b: where(mask, a, b))
    return lanes.where(mask, a, b) if isinstance(mask, Value) else np.where(mask, a, b)


def through(derivatives: Callable[[Lanes], Terms]) -> Callable[[Lanes], Lanes]:
    """The function that has this value and these two `derivatives`."""
    return lambda x: x.through(*derivatives(x.value)) if isinstance(x, Jet) else derivatives(x)[0]


def approximation(function: Callable[..., Any], low: float, high: float, degree: int) -> Callable[..., Any]:
    """That interpolant, for row functions to call."""

    @cache
    def coefficients(order: int) -> list[float]:
        if not order:
            return interpolant(function, low, high, degree)
        return [power * each for power, each in enumerate(coefficients(order - 1))][1:]

    def approximate(x: Lanes) -> Lanes:
        if isinstance(x, Jet):
            return x.through(*(polynomial(x.value, coefficients(order)) for order in range(3)))
        return polynomial(x, coefficients(0))

    return approximate


_atanh_ratio = approximation(lambda s: 2 * np.arctanh(np.sqrt(s)) / np.sqrt(s), 0, 1 / 9, 9)


def softplus_terms(x: Lanes) -> Terms:
    """log(1 + exp(x)) and two derivatives."""
    small = exp(-absolute(x))
    both = 1.0 / ((1.0 + small) * (2.0 + small))
    large_share = (2.0 + small) * both
    t = small * (1.0 + small) * both
    value = where(x > 0.0, x, 0.0) + t * _atanh_ratio(t * t)
    return value, where(x > 0.0, large_share, small * large_share), small * large_share * large_share


softplus = through(softplus_terms)


def through_softplus(argument: Callable[..., Any], terms: Callable[..., Any], **more: Any) -> RowFunction:
    """A row function that is linear in x = `argument(eta, psi)` and softplus(x), which has a table.

    `terms(y, size, x, psi, softplus)` gives the terms, and the factor by which f exceeds softplus''.
    """

    def point(y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Terms:
        x = argument(eta, psi)
        return terms(y, size, x, psi, softplus_terms(x))[0]  # type: ignore[no-any-return]

    return RowFunction(point, softplus=(argument, terms), **more)
