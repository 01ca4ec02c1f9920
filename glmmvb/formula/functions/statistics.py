"""Statistics of a whole column, from summaries of its chunks.

A learner is a generator. It yields a function, is sent that function's result on every chunk of
the column, and in the end returns what it learned. Each yield costs a pass over the data.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from glmmvb.formula.variables.levels import Levels, Tally
from glmmvb.formula.variables.values import (
    Array,
    Factor,
    Unsuitable,
    Value,
    as_factor,
    as_number,
    missing_rows,
    name_rows,
    take,
)

T = TypeVar("T")
Request: TypeAlias = Callable[[Value, str], Any]
Learner: TypeAlias = Generator[Request, list[Any], T]
_LEAST_SKETCH, _LARGEST_SKETCH, _ROWS_A_POINT = 256, 4096, 64
_MOST_DISTINCT = 10_000


class Description(NamedTuple):
    size: int
    missing: int
    mean: float
    squares: float  # about the mean
    low: float
    high: float

    @property
    def variance(self) -> float:
        return self.squares / max(self.size - 1, 1)


def _present(value: Value, name: str) -> Array:
    numbers = as_number(value, name)
    if np.isfinite(numbers.sum()):
        return numbers
    if np.isinf(numbers).any():
        raise Unsuitable(f"{name} is infinite in {name_rows(np.isinf(numbers))}")
    return numbers[~np.isnan(numbers)]


def _chunk_moments(value: Value, name: str) -> Description:
    x = _present(value, name)
    if not len(x):
        return Description(0, len(value), 0.0, 0.0, np.inf, -np.inf)
    centred = x - x.mean()
    return Description(len(x), len(value) - len(x), x.mean(), centred @ centred, x.min(), x.max())


def _require_values(count: float) -> None:
    if not count:
        raise Unsuitable("every value is missing")


def moments() -> Learner[Description]:
    sizes, missing, means, squares, lows, highs = np.array((yield _chunk_moments)).reshape(-1, 6).T
    _require_values(sizes.sum())
    low, high = float(lows.min()), float(highs.max())
    mean = low if low == high else float(sizes / sizes.sum() @ means)
    total = 0.0 if low == high else float(squares.sum() + sizes @ (means - mean) ** 2)
    return Description(int(sizes.sum()), int(missing.sum()), mean, total, low, high)


def _sorted_within(value: Value, name: str, bounds: Sequence[float]) -> Array:
    x = _present(value, name)
    return np.sort(x[(x >= bounds[0]) & (x <= bounds[1])])


def _sketch(bounds: Sequence[float], value: Value, name: str) -> tuple[Array, Array]:
    """Evenly spaced order statistics, and how many values each stands for."""
    x = _sorted_within(value, name, bounds)
    size = min(max(len(x) // _ROWS_A_POINT, _LEAST_SKETCH), _LARGEST_SKETCH, len(x))
    ranks = np.unique(np.linspace(0, len(x) - 1, size).round().astype(int))
    return x[ranks], np.diff(ranks, prepend=-1)


def _windows(bounds: Sequence[float], edges: Array, value: Value, name: str) -> list[Any]:
    """For each pair of edges: the count below it, and the distinct values within with theirs."""
    x = _sorted_within(value, name, bounds)
    starts, stops = np.searchsorted(x, edges[:, 0]), np.searchsorted(x, edges[:, 1], "right")
    return [(a, *np.unique(x[a:b], return_counts=True)) for a, b in zip(starts, stops, strict=True)]


def _at_ranks(values: Sequence[Array], counts: Sequence[Array], ranks: Array) -> Array:
    pooled = np.concatenate(values)
    order = np.argsort(pooled)
    positions = np.searchsorted(np.cumsum(np.concatenate(counts)[order]), ranks, "right")
    return pooled[order][np.minimum(positions, len(pooled) - 1)]


def quantiles(probs: Array, bounds: Sequence[float] = (-np.inf, np.inf)) -> Learner[Array]:
    """R's default quantiles of the values within `bounds`, exactly.

    A sketch of each chunk brackets the order statistics, and a second pass counts within the
    brackets. Small chunks are their own sketch, and need no second pass.
    """
    sketches = yield partial(_sketch, bounds)
    total = sum(int(counts.sum()) for _, counts in sketches)
    _require_values(total)
    values, counts = zip(*sketches, strict=True)
    positions = (total - 1) * probs
    ranks = np.column_stack([np.floor(positions), np.ceil(positions)])
    slack = sum(int(count.max(initial=1)) - 1 for count in counts)
    pairs = _at_ranks(values, counts, ranks)
    if slack:
        edges = _at_ranks(values, counts, ranks + np.array([-slack, slack]))
        chunks = yield partial(_windows, bounds, edges)
        for j, windows in enumerate(zip(*chunks, strict=True)):
            below, values, counts = zip(*windows, strict=True)
            pairs[j] = _at_ranks(values, counts, ranks[j] - sum(below))
    return np.asarray(pairs[:, 0] + (positions - ranks[:, 0]) * (pairs[:, 1] - pairs[:, 0]))


def _few_distinct(bounds: Sequence[float], value: Value, name: str) -> Array | None:
    x = np.unique(_sorted_within(value, name, bounds))
    return x if len(x) <= _MOST_DISTINCT else None


def distinct(bounds: Sequence[float]) -> Learner[Array | None]:
    """The distinct values within `bounds`, or None if they are too many to keep."""
    chunks = yield partial(_few_distinct, bounds)
    if any(x is None for x in chunks):
        return None
    x = np.unique(np.concatenate(chunks))
    return x if len(x) <= _MOST_DISTINCT else None


def _basis_sums(basis: Callable[[Array], Array], value: Value, name: str) -> tuple[int, Array]:
    x = _present(value, name)
    return len(x), basis(x).sum(axis=0)


def basis_means(basis: Callable[[Array], Array]) -> Learner[Array]:
    """The mean of each column that `basis` makes of the values."""
    sizes, sums = zip(*(yield partial(_basis_sums, basis)), strict=True)
    _require_values(sum(sizes))
    return np.sum(sums, axis=0) / sum(sizes)


def recurrence(x: Array, weights: Array, degree: int) -> tuple[Array, Array]:
    """Stieltjes' centres (degree + 1) and steps (degree + 1) of the orthonormal polynomials."""
    centres, steps = np.zeros(degree + 1), np.zeros(degree + 1)
    before, current = np.zeros(len(x)), np.sqrt(weights)
    for j in range(degree + 1):
        steps[j] = np.linalg.norm(current)
        current = current / steps[j]
        centres[j] = (current * x) @ current
        before, current = current, (x - centres[j]) * current - steps[j] * before
    return centres, steps


def _quadrature(degree: int, value: Value, name: str) -> tuple[Array, Array]:
    """A few weighted points with the chunk's moments, up to twice the degree."""
    if missing_rows(value).any():
        where = name_rows(missing_rows(value))
        raise Unsuitable(f"poly does not allow missing values, and {name} has them in {where}")
    x, counts = np.unique(_present(value, name), return_counts=True)
    if len(x) <= max(_LEAST_SKETCH, 8 * (degree + 1)):
        return x, counts
    shift = x.mean()
    centres, steps = recurrence(x - shift, counts, degree)
    nodes, vectors = np.linalg.eigh(np.diag(centres) + np.diag(steps[1:], -1))
    return nodes + shift, counts.sum() * vectors[0] ** 2


def polynomials(degree: int) -> Learner[tuple[Array, Array]]:
    """The recurrence of the polynomials that are orthonormal on the column, in one pass."""
    chunks = yield partial(_quadrature, degree)
    _require_values(sum(len(x) for x, _ in chunks))
    x, weights = map(np.concatenate, zip(*chunks, strict=True))
    if len(np.unique(x)) <= degree:
        raise Unsuitable("the degree must be less than the number of distinct values")
    shift = np.average(x, weights=weights)
    centres, steps = recurrence(x - shift, weights, degree)
    return centres + shift, steps


def _tally(only_factors: bool, value: Value, name: str) -> Tally | None:
    if only_factors and not (isinstance(value, Factor) and value.role == "factor" and value.codebook is None):
        return None
    factor = as_factor(value)
    return Tally.of(as_factor(take(factor, factor.codes >= 0)))


def all_levels(only_factors: bool) -> Learner[Levels | None]:
    """The column's levels. With `only_factors`: declared ones too, and None for other columns."""
    tallies = [tally for tally in (yield partial(_tally, only_factors)) if tally is not None]
    if not tallies:
        return None
    return Tally.merge(tallies, "A factor").levels("relevel", keep_unused=only_factors)
