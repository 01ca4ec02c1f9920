"""Numeric transforms that learn from the whole column: scale, poly, splines and cut.

Each has a learner, whose result is plain JSON, and a function that takes that result as `state`.
"""

from __future__ import annotations

from functools import partial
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
    _check_range(low, high)
    inner = np.sort(options.numbers(knots, "knots"))
    count = 0 if df is None or knots is not None else options.whole(df, "df", fixed, MAX_BASIS) - fixed
    if count:
        inner = yield from statistics.quantiles(np.linspace(0, 1, count + 2)[1:-1], (low, high))
        inner = _off_boundary(_off_boundary(inner, low), high)
    return _all_knots(low, inner, high, len(inner) + fixed)


def _check_range(low: float, high: float) -> None:
    if not 1e-100 < high - low < 1e100:
        raise Unsuitable("a spline needs a range of values, of an ordinary size")


def _all_knots(low: float, inner: Array, high: float, columns: int) -> list[float]:
    if columns > MAX_BASIS:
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


def learn_regression_spline(
    cyclic: bool, df: Any, knots: Any, lower_bound: Any, upper_bound: Any, constraints: Any
) -> Learner[list[list[float]]]:
    """The knots of cr or cc, bounds included. For a centred spline, then the mean of each knot's column."""
    if constraints not in ("center", None):
        raise Unsuitable('constraints must be "center" or NULL')
    if (df is None) == (knots is None):
        raise Unsuitable("the spline needs either df or knots, and not both")
    found = yield from statistics.moments()
    low = found.low if lower_bound is None else options.number(lower_bound, "lower_bound")
    high = found.high if upper_bound is None else options.number(upper_bound, "upper_bound")
    if low > high:
        raise Unsuitable(f"the lower bound, {label(low)}, is above the upper bound, {label(high)}")
    _check_range(low, high)
    # Each knot has a column, but a cycle's ends share one, and centring takes one away.
    fixed, fewest = 2 - cyclic - bool(constraints), 1 + cyclic
    if knots is None:
        count = options.whole(df, "df", fixed + fewest, MAX_BASIS) - fixed
        inner = yield from _spread_knots(count, low, high)
    else:
        inner = np.unique(options.numbers(knots, "knots"))
    if len(inner) < fewest:
        raise Unsuitable(f"the spline needs {fewest} or more different knots between its bounds")
    knots = _all_knots(low, inner, high, len(inner) + fixed)
    if not constraints:
        return [knots]
    means = yield from statistics.basis_means(partial(_knot_columns, cyclic, knots))
    return [knots, np.resize(means, len(knots)).tolist()]


def _spread_knots(count: int, low: float, high: float) -> Learner[Array]:
    """Quantiles of the distinct values, as in patsy, or of all the inner ones if those are too many."""
    probs = np.linspace(0, 1, count + 2)[1:-1]
    values = yield from statistics.distinct((low, high))
    if values is None:
        inner = yield from statistics.quantiles(probs, (np.nextafter(low, high), np.nextafter(high, low)))
        if not np.diff(inner).all():
            raise Unsuitable("too many values are tied for knots at quantiles. Give knots = c(...)")
        return inner
    if len(values) < count + 2:
        raise Unsuitable(f"{count + 2} knots are too many for {len(values)} distinct values. Lower df")
    return np.quantile(values, probs)


def _knot_columns(cyclic: bool, knots: list[float], x: Array, constraints: Array | None = None) -> Array:
    from formulaic.transforms import cyclic_cubic_spline, natural_cubic_spline

    spline = cyclic_cubic_spline if cyclic else natural_cubic_spline
    bounds = {"lower_bound": knots[0], "upper_bound": knots[-1]}
    return np.array(list(spline(x, knots=knots[1:-1], constraints=constraints, **bounds).values())).T


def regression_spline(cyclic: bool, x: Array, state: list[list[float]], **_: Any) -> Matrix:
    knots, *means = state
    constraints = np.array(means)[:, : len(knots) - cyclic] if means else None
    return numbered(_knot_columns(cyclic, knots, x, constraints))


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
