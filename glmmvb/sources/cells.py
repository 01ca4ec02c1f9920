"""Turn a column of text cells into numbers, truth values, dates or labels.

Each distinct cell is looked at once, so a long column with few values is cheap.
"""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmvb.errors import DataError, warn
from glmmvb.sources.numerals import decimal_marks, parse_number

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "#NV", "NaN", "nan", "NULL", "<NA>", "\\N"})
# These can name a level (the treatment "None"), so they mean missing only among numbers.
_MISSING_NUMBER = frozenset({"na", "n/a", "n.a.", "nan", "none", "null", "#null!"})
_SPREADSHEET_ERRORS = frozenset({"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!"})
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))

_PLAIN_NUMBERS = re.compile(r"[-+.0-9eE]*")
_WHOLE_LABEL = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0{1,2})?", re.ASCII)
_DECIMAL_LABEL = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+|,(?!\d{3}$)\d+)?", re.ASCII)
_ROUNDED_LABEL = re.compile(r"\d[.,]\d+E\+\d\d")
_QUANTITY = re.compile(r"[-+(]?([$€£¥]?) ?[-+]?\d[\d.,]*\s?([%€$£]|°?[^\W\d]{0,12})\)?")
_MOST_DOSE_LEVELS = 10
_OTHER_MARK = {".": ",", ",": "."}
TOTAL = re.compile(r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)

_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|(?P<yearlast>\d\d?([-/.])\d\d?\3(?:\d\d|\d{{4}}))"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
    rf"(?:[ T]{_CLOCK} ?(?:Z|UTC|[-+]\d\d:?\d\d)?)?",
    re.IGNORECASE,
)
_TIME = re.compile(_CLOCK, re.IGNORECASE)


def tidy(cell: str) -> str:
    """A cell or name without padding, invisible characters or the ="007" that protects an id in Excel."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


@dataclass(frozen=True)
class Origin:
    """What cleaning must know of a column's file.

    `locate` turns a row's position into words such as "visits.csv, line 7". `decimals` maps a mark to
    the file's decimal mark when that mark is the only one in a number such as 1,234; a mark that is
    absent from it is ambiguous.
    """

    locate: Callable[[int], str]
    decimals: dict[str, str]


@dataclass(frozen=True)
class _Column:
    name: str
    values: list[str]  # the distinct cells that are not missing, in order of appearance
    codes: NDArray[np.intp]  # (rows,) positions in `values`, or -1
    origin: Origin

    def without(self, missing: Callable[[str], bool]) -> _Column:
        keep = np.array([not missing(value) for value in self.values], dtype=bool)
        renumbered = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        values = [value for value, kept in zip(self.values, keep) if kept]
        return _Column(self.name, values, renumbered[self.codes], self.origin)

    def expand(self, converted: Any, dtype: str | None = None) -> pd.Series:
        """The whole column, from one converted entry for each of `values`."""
        return pd.Series(converted, dtype=dtype).reindex(self.codes).reset_index(drop=True)

    @property
    def complete(self) -> bool:
        return bool((self.codes >= 0).all())

    def mostly(self, flags: list[bool]) -> bool:
        """Whether the flagged values make up half of the cells, or most of the distinct values."""
        return bool(np.array(flags)[self.codes[self.codes >= 0]].mean() >= 0.5 or np.mean(flags) > 0.5)

    def cite(self, index: int) -> str:
        place = self.origin.locate(int(np.argmax(self.codes == index)))
        return f"{place}: column {self.name!r} has {self.values[index][:60]!r}"

    @property
    def as_factor(self) -> str:
        name = self.name if self.name.replace(".", "_").isidentifier() else f"`{self.name}`"
        return f"If the values are categories, write factor({name})."


def clean_column(
    cells: pd.Series, name: str, origin: Origin, *, label: bool = False, verbatim: bool = False
) -> pd.Series:
    """Give text cells their type, or raise a DataError that names the first cell in the way.

    A `label` column becomes numeric only if that merges no two ids and drops no leading zero; a
    `verbatim` one never does.
    """
    codes, distinct = pd.factorize(cells)
    column = _Column(name, [tidy(cell) for cell in distinct.tolist()], codes, origin)
    column = column.without(MISSING.__contains__)
    if not column.values:
        return pd.Series(np.full(len(cells), np.nan))
    for index, value in enumerate(column.values):
        if value in _SPREADSHEET_ERRORS:
            raise DataError(f"{column.cite(index)}, a spreadsheet's error. Correct it or leave it empty.")
    if verbatim:
        return column.expand(column.values)
    if all(value.lower() in ("true", "false") for value in column.values):
        truths = [value.lower() == "true" for value in column.values]
        return column.expand(truths, "bool" if column.complete else "boolean")
    return _labels(column) if label else _measurements(column)


def _labels(column: _Column) -> pd.Series:
    whole = [match[1] for match in map(_WHOLE_LABEL.fullmatch, column.values) if match]
    if len(whole) == len(column.values):
        return column.expand(list(map(int, whole)), "int64" if column.complete else "Int64")
    if all(map(_DECIMAL_LABEL.fullmatch, column.values)):
        numbers = [float(value.replace(",", ".")) for value in column.values]
        if len(set(numbers)) == len(set(column.values)) and max(map(abs, numbers)) < 1e15:
            return column.expand(numbers)
    for index, value in enumerate(column.values):
        if _ROUNDED_LABEL.fullmatch(value):
            raise DataError(
                f"{column.cite(index)}: a spreadsheet has rounded this id, which can merge different ids. "
                "Export the column as text."
            )
    _check_words_among_ids(column)
    return column.expand(column.values)


def _check_words_among_ids(column: _Column) -> None:
    """A word such as "unknown" among numbered units would pool unrelated rows into one more unit."""
    words = [at for at, value in enumerate(column.values) if not any(map(str.isdigit, value))]
    numbers = sum(map(str.isdigit, column.values))
    if not words or not numbers or len(words) + numbers < len(column.values):
        return
    for at in words:
        if TOTAL.fullmatch(column.values[at]):
            raise DataError(f"{column.cite(at)} among numbers: delete the summary rows.")
    stray = len({column.values[at] for at in words})
    if len(set(column.values)) - stray > _MOST_DOSE_LEVELS * stray:
        warn(f"{column.cite(words[0])} among numbers, which makes a level of its own. If unknown, write NA.")


def _measurements(column: _Column) -> pd.Series:
    if column.origin.decimals.get(".") == "." and _PLAIN_NUMBERS.fullmatch("".join(column.values)):
        with contextlib.suppress(ValueError):  # dates, for one, have the same characters
            return _numeric_column(column, list(map(float, column.values)))
    known = column.without(lambda value: value.lower() in _MISSING_NUMBER)
    marks = [decimal_marks(value) for value in known.values]
    if not marks:
        return column.expand(column.values)
    if all(marks):
        return _numbers(known, marks)
    numeric = list(map(bool, marks))
    dated = [bool(_DATE.fullmatch(value)) for value in known.values]
    if all(dated):
        return _dates(known)
    for kind, flags in (("number", numeric), ("date", dated)):
        if known.mostly(flags):
            raise DataError(
                f"{known.cite(flags.index(False))}, which is not a {kind} as the others are. Correct it, "
                f"or leave the cell empty if the value is missing. {known.as_factor}"
            )
    _refuse_quantities(known)
    if any(numeric):
        warn(f"{known.cite(numeric.index(True))} among words, and is read as text. {known.as_factor}")
    return column.expand(column.values)


def _numbers(column: _Column, marks: list[str]) -> pd.Series:
    decimal = _decimal_mark(column, marks)
    return _numeric_column(column, [parse_number(value, decimal) for value in column.values])


def _numeric_column(column: _Column, values: Sequence[float | None]) -> pd.Series:
    numbers = np.array(values, dtype=np.float64)
    whole = column.complete and np.abs(numbers).max() < 2**53 and (numbers == np.rint(numbers)).all()
    return column.expand(numbers.astype(np.int64) if whole else numbers)


def _decimal_mark(column: _Column, marks: list[str]) -> str:
    """The column's own evidence decides, but reading 1.234 as thousands takes the file's agreement too."""
    if "." in marks and "," in marks:
        rare, usual = sorted(".,", key=marks.count)
        raise DataError(
            f"{column.cite(marks.index(rare))}, but also {column.values[marks.index(usual)]!r}. "
            "Use one decimal mark throughout."
        )
    decimal = next((mark for mark in ".," if mark in marks), None)
    if decimal and any(own == decimal and _OTHER_MARK[own] in v for v, own in zip(column.values, marks)):
        return decimal  # a cell such as 1.234,5 shows that the other mark groups thousands
    for index, value in enumerate(column.values):
        for mark in {".", ","}.intersection(value) - {decimal}:
            meant = column.origin.decimals.get(mark)
            if meant is None or decimal not in (None, meant):
                raise DataError(
                    f"{column.cite(index)}, in which {mark!r} could mark decimals or thousands. Save the "
                    "file with commas between cells, decimal points and no thousands separators."
                )
            decimal = meant
    return decimal or "."


def _refuse_quantities(column: _Column) -> None:
    """Numbers with a unit, and times of day, would otherwise pass as a factor with a level for each."""
    if column.mostly([bool(_TIME.fullmatch(value)) for value in column.values]):
        raise DataError(f"{column.cite(0)}, a time. Give it as a number, such as hours. {column.as_factor}")
    matches = [_QUANTITY.fullmatch(value) for value in column.values]
    units = [match[1] + match[2] if match else "" for match in matches]
    unit = next(filter(None, units), "")
    if not unit or not column.mostly([other == unit for other in units]):
        return
    if unit in "%$€£¥" or len(column.values) > _MOST_DOSE_LEVELS:
        raise DataError(
            f"{column.cite(units.index(unit))}. Remove the {unit!r} to use it as a number. {column.as_factor}"
        )


def _dates(column: _Column) -> pd.Series:
    year_last = [m["yearlast"] for m in map(_DATE.fullmatch, column.values) if m and m["yearlast"]]
    parts = [[int(part) for part in re.split(r"\D", date)] for date in year_last]
    day_first, month_first = (any(part[at] > 12 for part in parts) for at in (0, 1))
    dates = None
    if not parts or day_first != month_first:
        dates = pd.to_datetime(column.values, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
    if dates is None or dates.hasnans:
        index, fault = (0, "unclear order of day and month") if dates is None else (dates.isna().argmax(), "")
        raise DataError(
            f"{column.cite(index)}, a date that cannot be read{f' ({fault})' if fault else ''}. "
            f"A model needs dates as numbers, such as days since the start. {column.as_factor}"
        )
    return column.expand(dates.tz_localize(None))
