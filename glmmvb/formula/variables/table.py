"""A pandas frame as the evaluator sees it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.errors import DataError
from glmmvb.formula.variables.value_labels import as_labelled, codebook
from glmmvb.formula.variables.values import (
    EXACT_INTEGERS,
    Array,
    Codebook,
    Factor,
    Unsuitable,
    Value,
    as_number,
    date_labels,
    is_text,
    label,
    listing,
    logical,
    name_rows,
    parse_numbers,
    relabel,
    tidy_numbers,
)

_THREADED_ROWS = 200_000
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_DATES = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period")


class Table:
    """Reads each column once. `memo` keeps whatever else was computed from these rows.

    Columns in `numeric` were numbers when the model was fitted, so text in them is parsed. Those
    in `codebooks` had value labels. A long table's columns are worked on by that many `threads`.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        numeric: Collection[str] = (),
        threads: int = 1,
        codebooks: Mapping[str, Codebook] | None = None,
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"The data must be a table, not {type(frame).__name__}.")
        self.frame = frame
        self.size = len(frame)
        self.threads = threads if self.size >= _THREADED_ROWS else 1
        self.names = {str(name): name for name in frame.columns.tolist()}
        self.memo: dict[Any, Any] = {}
        self._numeric, self._codebooks = numeric, codebooks or {}
        self._columns: dict[str, Value] = {}

    def column(self, name: str) -> Value:
        if name not in self._columns:
            if name not in self.names:
                raise DataError(f"The data has no column {name!r}, which the model needs.")
            series = self.frame[self.names[name]]
            if series.ndim != 1:
                raise DataError(f"The data has more than one column named {name!r}.")
            value = read_series(series, name)
            if name in self._codebooks:
                value = as_labelled(value, self._codebooks[name])
            self._columns[name] = _as_fitted(value, name) if name in self._numeric else value
        return self._columns[name]

    def rounded_bits(self, name: str) -> int:
        """The bits of a column of floats whose whole numbers may have been rounded, or else 0."""
        series = self.frame[self.names[name]]
        values = series.cat.categories if isinstance(series.dtype, pd.CategoricalDtype) else series
        if values.dtype.kind != "f":
            return 0
        form = np.finfo(getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype)))
        sizes = np.abs(values.to_numpy(dtype=float, na_value=np.nan))
        return form.bits if ((sizes > 2.0 ** (form.nmant + 1)) & (sizes < np.inf)).any() else 0


def _as_fitted(value: Value, name: str) -> Array:
    if not (isinstance(value, Factor) and is_text(value)):
        try:
            return as_number(value, name)
        except Unsuitable:
            raise DataError(f"{name} was numeric in the fitted data, but holds dates.") from None
    book = value.codebook or {}
    spelled = np.array([str(book.get(level)) for level in value.levels], object) if book else value.levels
    numbers = value.spread(parse_numbers(spelled), np.nan)
    bad = np.isnan(numbers) & (value.codes >= 0)
    if bad.any():
        words = listing(value.levels[np.unique(value.codes[bad])])
        raise DataError(f"{name} was numeric in the fitted data, but holds {words} in {name_rows(bad)}.")
    return numbers


def read_series(series: pd.Series, name: str) -> Value:
    """A column as numbers or a factor. Plain integers and doubles are not copied."""
    dtype = series.dtype
    if (book := codebook(series)) is not None:
        return Factor(
            series.cat.codes.to_numpy(),
            np.array(list(book), object),
            declared=True,
            codebook=book,
            ordered=True,
        )
    if isinstance(dtype, pd.CategoricalDtype):
        levels, role = _read_levels(dtype.categories, name)
        factor = Factor(series.cat.codes.to_numpy(), levels, declared=True, ordered=bool(dtype.ordered))
        if role == "date":
            levels = date_labels(levels)
        return relabel(factor, tidy_numbers(levels) if role == "number" else levels)
    if dtype.kind in "biuf" and isinstance(dtype, np.dtype):
        return _read_plain(series.to_numpy())
    if dtype.kind == "f":
        return series.to_numpy(dtype=float, na_value=np.nan)
    if dtype.kind in "biu" and not series.hasnans:
        return _read_plain(series.to_numpy(dtype=getattr(dtype, "numpy_dtype", None)))
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name} holds lists or other values that a model cannot use.") from None
    levels, role = _read_levels(distinct, name)
    factor = Factor(codes, levels, role)
    if role == "logical":
        return logical(factor.spread(levels, False), codes < 0)
    if role == "number" and levels.dtype != object:
        exact = levels.dtype.kind == "f" or -EXACT_INTEGERS <= levels.min() <= levels.max() <= EXACT_INTEGERS
        return as_number(factor) if exact else factor
    return relabel(factor, levels) if role == "text" and isinstance(dtype, np.dtype) else factor


def _read_plain(values: Array) -> Value:
    if values.dtype.kind == "b":
        return logical(values)
    if values.dtype.kind == "f":
        return values.astype(float, copy=False)
    if values.dtype.kind == "u" and values.max(initial=0) >= 2**63:
        return values
    return values.astype(np.int64, copy=False)


def _read_levels(distinct: Any, name: str) -> tuple[Array, str]:
    """Distinct values in a NumPy type, and their role."""
    if len(distinct) == 0:
        return np.empty(0), "number"
    objects = np.asarray(distinct, dtype=object)
    kind = pd.api.types.infer_dtype(objects)
    if kind == "string":
        return objects, "text"
    if kind == "boolean":
        return objects.astype(bool), "logical"
    if kind in _NUMBERS or (kind.startswith("mixed") and all(map(_is_number, objects))):
        return _read_numbers(objects, kind), "number"
    if kind in _DATES:
        return _read_dates(objects, kind, name), "date"
    if kind == "complex":
        raise DataError(f"{name} holds complex numbers, which a model cannot use.")
    return np.array([label(item) for item in objects], dtype=object), "text"


def _is_number(item: Any) -> bool:
    return isinstance(item, Real | Decimal) and not isinstance(item, bool)


def _read_numbers(objects: Array, kind: str) -> Array:
    """Floats, unless they would round whole numbers. Those that no NumPy type holds become their digits."""
    if kind != "integer":
        floats = objects.astype(float)
        long = kind != "floating" and EXACT_INTEGERS <= np.abs(floats).max() < np.inf
        if not (long and all(item == int(item) for item in objects)):
            return floats
        objects = np.array(list(map(int, objects)), dtype=object)
    fits = -(2**63) <= objects.min() <= objects.max() < 2**63
    return objects.astype(np.int64) if fits else np.array(list(map(str, objects)), dtype=object)


def _read_dates(objects: Array, kind: str, name: str) -> Array:
    try:
        if kind.startswith("timedelta"):
            return pd.to_timedelta(objects).to_numpy()
        if kind == "period":
            return pd.PeriodIndex(objects).to_timestamp().to_numpy()
        return pd.to_datetime(objects, utc=True).tz_localize(None).to_numpy()
    except (ValueError, OverflowError) as problem:
        raise DataError(f"{name} holds dates that cannot be read: {problem}") from None
