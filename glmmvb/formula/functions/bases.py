"""Numeric transforms that learn from the whole column: scale, poly, splines and cut.

Each has a learner, whose result is plain JSON, and a function that takes that result as `state`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from glmmvb.formula.functions import options, statistics
from glmmvb.formula.functions.statistics import Learner
from glmmvb.formula.limits import MAX_BASIS, MAX_SEQUENCE
from glmmvb.formula.variables.values import Array, Factor, Matrix, Unsuitable, Value, label, numbered, relabel


def learn_scale(center: Any, scale: Any, ddof: Any = 1) -> Learner[list[float]]:
    found = yield from statistics.moments()
    shift = found.mean * center if isinstance(center, bool) else options.number(center, "center")
    if scale is True:
        squares = found.squares + found.size * np.square(found.mean - shift)
        spread = float(np.sqrt(squares / max(found.size - options.whole(ddof, "ddof", 0, 1), 1)))
    else:
        spread = 1.0 if scale is False else options.number(scale, "scale")
    if spread == 0 or not np.isfinite(spread):
        raise Unsuitable("the values are too large" if spread else "a constant cannot be scaled")
    return [float(shift), spread]


def scale(x: Array, state: list[float], **_: Any) -> Array:
    return (x - state[0]) / state[1]


def learn_poly(degree: Any, raw: Any) -> Learner[list[list[float]] | None]:
    degree = options.whole(degree, "degree", 1, MAX_BASIS)
    if options.flag(raw, "raw"):
        return None
    centres, steps = yield from statistics.polynomials(degree)
    if not (np.isfinite(steps).all() and steps.all()):
        raise Unsuitable("the values are too large, or too close together")
    return [centres.tolist(), steps.tolist()]


def poly(x: Array, state: list[list[float]] | None, degree: float, **_: Any) -> Matrix:
    if state is None:
        return numbered(x[:, None] ** np.arange(1, int(degree) + 1))
    return numbered(orthonormal(x, *state))


def orthonormal(x: Array, centres: Any, steps: Any) -> Array:
    """The polynomials of degree 1 and up, from their three-term recurrence."""
    basis = np.empty((len(x), len(steps) - 1), order="F")
    before, current = 0.0, 1 / steps[0]
    for j in range(basis.shape[1]):
        basis[:, j] = ((x - centres[j]) * current - steps[j] * before) / steps[j + 1]
        before, current = current, basis[:, j]
    return basis


def learn_bs(df: Any, knots: Any, degree: Any, intercept: Any, boundary_knots: Any) -> Learner[list[float]]:
    """All the knots in order, with the two boundary knots at the ends."""
    fixed = options.whole(degree, "degree", 1, 20) + options.flag(intercept, "intercept")
    if boundary_knots is None:
        found = yield from statistics.moments()
        low, high = found.low, found.high
    else:
        low, high = sorted(options.numbers(boundary_knots, "Boundary.knots", 2).tolist())
    if not 1e-100 < high - low < 1e100:
        raise Unsuitable("a spline needs a range of values, of an ordinary size")
    inner = np.sort(options.numbers(knots, "knots"))
    count = 0 if df is None or knots is not None else options.whole(df, "df", fixed, MAX_BASIS) - fixed
    if count:
        inner = yield from statistics.quantiles(np.linspace(0, 1, count + 2)[1:-1], (low, high))
        inner = _off_boundary(_off_boundary(inner, low), high)
    if len(inner) + fixed > MAX_BASIS:
        raise Unsuitable(f"the spline is past the limit of {MAX_BASIS} columns")
    if ((inner <= low) | (inner >= high)).any():
        raise Unsuitable(f"the knots must lie between the boundary knots, {label(low)} and {label(high)}")
    return [low, *inner.tolist(), high]


def learn_ns(**arguments: Any) -> Learner[list[float]]:
    # Without inner knots a natural spline is a line, so it counts columns as degree 1 does.
    return learn_bs(degree=1, **arguments)


def _off_boundary(knots: Array, boundary: float) -> Array:
    """As R does, move quantiles that fall on a boundary an eighth of the way to the next knot."""
    others = knots[knots != boundary]
    if not len(others):
        raise Unsuitable("too many values are tied for knots at quantiles. Give knots = c(...)")
    nearest = others[np.argmin(np.abs(others - boundary))]
    return np.where(knots == boundary, boundary + (nearest - boundary) / 8, knots)


def _b_splines(knots: list[float], degree: int, intercept: bool, mixing: Array | None = None) -> Any:
    from scipy.interpolate import BSpline

    padded = np.array([knots[0]] * degree + knots + [knots[-1]] * degree)
    chosen = np.eye(len(padded) - degree - 1)[:, 0 if intercept else 1 :]
    return BSpline(padded, chosen if mixing is None else chosen @ mixing, degree)


def bs(x: Array, state: list[float], degree: float, intercept: bool, **_: Any) -> Matrix:
    return numbered(_b_splines(state, int(degree), intercept)(x))


def ns(x: Array, state: list[float], intercept: bool, **_: Any) -> Matrix:
    """Cubic B-splines, mixed so as to have no curvature at the boundary, and straight beyond."""
    curvature = _b_splines(state, 3, intercept)([state[0], state[-1]], nu=2)
    mixing = np.linalg.qr(curvature.T + 0.0, mode="complete")[0][:, 2:]
    spline = _b_splines(state, 3, intercept, mixing)
    inside = np.clip(x, state[0], state[-1])
    basis = spline(inside)
    beyond = np.abs(x - inside) > 0
    basis[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
    return numbered(basis)


def learn_cut(breaks: Any, **_: Any) -> Learner[list[float] | None]:
    """Equal intervals over a slightly widened range, when `breaks` is their number."""
    if isinstance(breaks, list):
        return None
    count = options.whole(breaks, "breaks", 2, MAX_SEQUENCE)
    found = yield from statistics.moments()
    if found.low == found.high:
        raise Unsuitable("a constant cannot be cut")
    edges = np.linspace(found.low, found.high, count + 1)
    edges[[0, -1]] += np.array([-1, 1]) * (found.high - found.low) / 1000
    return list(edges.tolist())


def cut(
    x: Array, state: Any, breaks: Any, labels: Any, include_lowest: Any, right: Any, dig_lab: Any
) -> Value:
    edges = np.sort(options.numbers(state or breaks, "breaks", finite=False))
    if len(edges) < 2 or (edges[1:] == edges[:-1]).any():
        raise Unsuitable("the breaks must be two or more different numbers")
    right, closed = options.flag(right, "right"), options.flag(include_lowest, "include.lowest")
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    codes[codes == len(edges) - 1] = -1
    if closed:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    names = [label(item) for item in options.as_list(labels)]
    names = names or _intervals(edges, right, closed, options.whole(dig_lab, "dig.lab", 1, 17))
    if len(names) != len(edges) - 1:
        raise Unsuitable(f"there are {len(names)} labels for {len(edges) - 1} intervals")
    levels = np.array(names, dtype=object)
    return relabel(Factor(codes, levels, declared=True), levels)


def _intervals(edges: Array, right: bool, closed: bool, fewest_digits: int) -> list[str]:
    # R pads Inf to the width of -Inf when both are there.
    infinite = {"-inf": "-Inf", "inf": " Inf" if edges[0] == -np.inf else "Inf"}
    for digits in range(fewest_digits, 18):
        ends = [infinite.get(end, end) for end in (f"{edge + 0.0:.{digits}g}" for edge in edges)]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in zip(ends, ends[1:])]  # noqa: RUF007
    if closed:
        names[0 if right else -1] = f"[{names[0 if right else -1][1:-1]}]"
    return names
