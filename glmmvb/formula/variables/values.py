"""What an expression evaluates to: numbers, a factor or a matrix, and the casts between them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmvb._arrays import stable_sort
from glmmvb.formula.grammar.syntax import format_number

Array: TypeAlias = NDArray[Any]
# Each value label's code: a number, some text, or None if files disagree on it.
Codebook: TypeAlias = dict[str, Any]
EXACT_INTEGERS = 2**53
DATE_ADVICE = (
    "Use as.numeric({0}) for a trend in days, factor({0}) for a level a date, or derive a column "
    "such as the year first"
)


_P = ParamSpec("_P")
_T = TypeVar("_T")


def quietly(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run without NumPy's floating-point warnings: the results are checked instead."""

    @functools.wraps(function)
    def run(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return run


def constant(value: float, size: int) -> Array:
    """A read-only array that takes no memory."""
    return np.broadcast_to(value, size)


class Unsuitable(Exception):
    """A value does not suit an operation. The evaluator adds the expression's name."""


@dataclass(frozen=True, eq=False)
class Factor:
    """Rows as positions in `levels`, with -1 for missing.

    `role` says what R would call it: text, logical, factor or date; or number, for integers that
    are too large for floats. `declared` levels keep their order, and others are sorted once all the
    data is seen. `reference` then goes first. With a `codebook` the levels are labels of codes.
    """

    codes: Array
    levels: Array
    role: str = "factor"
    declared: bool = False
    reference: Any = None
    contrast: str | None = None
    codebook: Codebook | None = None
    ordered: bool = False
    """Whether the user said that the levels' order means something."""

    def __len__(self) -> int:
        return len(self.codes)

    def spread(self, by_level: Array, missing: Any) -> Array:
        """Each row's entry of `by_level`."""
        return np.append(by_level, np.array([missing], dtype=by_level.dtype))[self.codes]


@dataclass(frozen=True, eq=False)
class Matrix:
    """Several numeric columns (rows, k), with the suffix that each adds to the name."""

    values: Array
    suffixes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.values)


Value: TypeAlias = Array | Factor | Matrix


def numbered(values: Array) -> Matrix:
    return Matrix(values, tuple(str(j + 1) for j in range(values.shape[1])))


def logical(truth: Array, missing: Array | None = None) -> Factor:
    codes = truth.astype(np.int8)
    if missing is not None:
        codes = np.where(missing, np.int8(-1), codes)
    return Factor(codes, np.array([False, True]), "logical", declared=True)


def text(strings: Any) -> Factor:
    codes, levels = pd.factorize(np.asarray(strings, dtype=object))
    return Factor(codes, levels, "text")


def is_text(value: Value) -> bool:
    return isinstance(value, Factor) and value.role in ("text", "factor")


def is_labelled(value: Value) -> bool:
    return isinstance(value, Factor) and value.codebook is not None


def is_logical(value: Value) -> bool:
    return isinstance(value, Factor) and value.role == "logical"


def is_date(value: Value) -> bool:
    return isinstance(value, Factor) and value.role == "date"


def missing_rows(value: Value) -> Array:
    if isinstance(value, Factor):
        return value.codes < 0
    if isinstance(value, Matrix):
        return np.asarray(np.isnan(value.values).any(axis=1))
    return np.isnan(value)


def quick_sum(value: Value) -> float:
    """Finite only if nothing is missing or infinite. For numbers it is their sum."""
    if isinstance(value, Factor):
        return 0.0 if value.codes.min(initial=0) >= 0 else np.nan
    return float(value.values.sum() if isinstance(value, Matrix) else value.sum(dtype=float))


def take(value: Value, rows: Array | None) -> Value:
    if rows is None:
        return value
    if isinstance(value, Factor):
        return replace(value, codes=value.codes[rows])
    if isinstance(value, Matrix):
        return replace(value, values=value.values[rows])
    return value[rows]


def as_number(value: Value, name: str = "its argument", rows: Array | None = None) -> Array:
    """Floats, with NaN for missing. Logicals count as 0 and 1. `rows` are for a message."""
    if isinstance(value, Matrix):
        if value.values.shape[1] != 1:
            raise Unsuitable(f"{name} has several columns, where one is needed")
        return value.values[:, 0]
    if not isinstance(value, Factor):
        return value.astype(float, copy=False)
    if value.role in ("logical", "number"):
        return value.spread(value.levels.astype(float), np.nan)
    if value.codes.max(initial=-1) < 0:
        return np.full(len(value), np.nan)
    if value.codebook is not None:
        return _label_codes(value, value.codebook, name, rows)
    if value.role == "date":
        raise Unsuitable(f"{name} holds dates. {DATE_ADVICE.format(name)}")
    words = np.isnan(parse_numbers(value.levels))
    bad = value.spread(words, False)
    if not bad.any():
        raise Unsuitable(f"{name} is not numeric: it is stored as {value.role}")
    raise Unsuitable(
        f"{name} is not numeric: it holds {listing(value.levels[words])} in {name_rows(bad, rows)}"
    )


def _label_codes(value: Factor, book: Codebook, name: str, rows: Array | None) -> Array:
    codes = np.array([parse_number(str(book.get(level))) for level in value.levels], dtype=float)
    if (bad := value.spread(np.isnan(codes), False)).any():
        words = listing(value.levels[np.unique(value.codes[bad])])
        raise Unsuitable(f"{name} holds {words} in {name_rows(bad, rows)}, which has no single numeric code")
    return value.spread(codes, np.nan)


def as_factor(value: Value) -> Factor:
    """The value's distinct labels. Whole floats become integers, and dates their ISO text."""
    if isinstance(value, Factor):
        if value.role == "date":
            return Factor(value.codes, date_labels(value.levels))
        return value
    numbers = as_number(value) if isinstance(value, Matrix) else value
    if numbers.dtype.kind == "i" and len(numbers):
        return _integer_factor(numbers.astype(np.int64, copy=False))
    codes, levels = pd.factorize(numbers)
    if np.isinf(levels).any():
        raise Unsuitable("an infinite value cannot be a level")
    tidy = tidy_numbers(levels)
    return relabel(Factor(codes, levels), tidy) if tidy.dtype.kind == "f" else Factor(codes, tidy)


def date_labels(dates: Array) -> Array:
    """Each date's own shortest text, so that a label does not depend on the other rows."""
    if dates.dtype.kind == "m":
        return np.array([str(span) for span in pd.to_timedelta(dates)], dtype=object)
    return np.array(np.datetime_as_string(dates, unit="auto").tolist(), dtype=object)


def _integer_factor(numbers: Array) -> Factor:
    """Ids that are dense or sorted need no hash table."""
    low, high = int(numbers.min()), int(numbers.max())
    if high - low <= 2 * len(numbers) + 1000:
        codes = numbers - low
        seen = np.zeros(high - low + 1, dtype=bool)
        seen[codes] = True
        if not seen.all():
            codes = (np.cumsum(seen) - 1)[codes]
        return Factor(codes, np.flatnonzero(seen) + low)
    if (numbers[1:] >= numbers[:-1]).all():
        return _sorted_factor(numbers)
    shift, first = len(numbers).bit_length(), numbers[:1000]
    if (high - low) >> (63 - shift) or 2 * len(pd.unique(first)) < len(first):
        return Factor(*pd.factorize(numbers))
    # Many distinct ids outgrow the processor's cache as a hash table. They sort quickly, and sorted levels
    # are quick to merge and to look up.
    keys, order = stable_sort(numbers - low)
    ordered, codes = _sorted_factor(keys + low), np.empty(len(numbers), dtype=np.intp)
    codes[order] = ordered.codes
    return replace(ordered, codes=codes)


def _sorted_factor(numbers: Array) -> Factor:
    starts = np.append(True, numbers[1:] != numbers[:-1])
    return Factor(np.cumsum(starts) - 1, numbers[starts])


def tidy_numbers(levels: Array) -> Array:
    """Numeric labels as R sees them: to 15 digits, and whole ones as integers."""
    if levels.dtype == object:
        return levels
    if levels.dtype.kind != "f":
        return levels.astype(np.int64) if levels.max(initial=0) < 2**63 else as_labels(levels)
    levels = levels.astype(float)
    broken = levels != np.rint(levels)
    levels[broken] = [float(f"{number:.15g}") for number in levels[broken].tolist()]
    whole = (levels == np.rint(levels)) & (np.abs(levels) <= EXACT_INTEGERS)
    return levels.astype(np.int64) if whole.all() else levels


def relabel(factor: Factor, labels: Array) -> Factor:
    """The factor under new labels, one for each level. Equal labels merge."""
    positions, levels = pd.factorize(labels)
    return replace(factor, codes=factor.spread(positions, -1), levels=levels)


def label(level: Any) -> str:
    """A level as it appears in a coefficient's name."""
    if isinstance(level, bool | np.bool_):
        return "TRUE" if level else "FALSE"
    if isinstance(level, float):
        level = float(level)
        whole = level.is_integer() and abs(level) <= EXACT_INTEGERS
        return str(int(level)) if whole else format_number(level)
    return str(level)


def as_labels(levels: Array) -> Array:
    if levels.dtype == object:
        return levels
    return np.array(list(map(str if levels.dtype.kind in "iu" else label, levels.tolist())), object)


def as_strings(value: Value) -> Array:
    """Each row's label, or None."""
    factor = as_factor(value)
    return factor.spread(as_labels(factor.levels), None)


def parse_numbers(levels: Array) -> Array:
    """The number that each level spells, or NaN."""
    if levels.dtype != object:
        return levels.astype(float)
    return np.array([parse_number(level) for level in levels], dtype=float)


def parse_number(word: str) -> float:
    try:
        return np.nan if "_" in word else float(word)
    except ValueError:
        return np.nan


def listing(items: Sequence[Any] | Array, most: int = 5) -> str:
    """The first few items, for a message."""
    shown = [repr(str(item)[:60]) if isinstance(item, str) else label(item) for item in items[:most]]
    return ", ".join(shown) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def name_rows(bad: Array, rows: Array | None = None) -> str:
    """The first rows of a mask, as positions in the user's table."""
    positions = np.flatnonzero(bad) if rows is None else rows[bad]
    return f"row{'s' * (len(positions) > 1)} {listing(positions)} (counting from 0)"
