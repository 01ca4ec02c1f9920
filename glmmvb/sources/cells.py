"""Turn a column of text cells into numbers, truth values, dates or labels.

Each distinct cell is looked at once, so a long column with few values is cheap.
"""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmvb.errors import DataError, warn
from glmmvb.formula.variables.bands import are_bands
from glmmvb.sources.numerals import decimal_marks, parse_number

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "#NV", "NaN", "nan", "NULL", "<NA>", "\\N"})
# In quotes these are text, such as North America, unless they stand among numbers.
MISSING_NAMES = ("NA", "N/A", "n/a", "NULL")
# These can name a level (the treatment "None"), so they mean missing only among numbers.
_MISSING_NUMBER = frozenset({"na", "n/a", "n.a.", "nan", "none", "null", "#null!"})
_SPREADSHEET_ERRORS = frozenset({"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!"})
_TRUTHS = ("true", "false")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))

_PLAIN_NUMBERS = re.compile(r"[-+.0-9eE]*")
_WHOLE_LABEL = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0{1,2})?", re.ASCII)
_DECIMAL_LABEL = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+|,(?!\d{3}$)\d+)?", re.ASCII)
_ROUNDED_LABEL = re.compile(r"\d[.,]\d+(?:E\+\d\d|e\+(?:1[5-9]|[2-9]\d))")
_ZEROED_LABEL = re.compile(r"\d{15}0+")  # a spreadsheet keeps 15 digits
_QUANTITY = re.compile(r"[-+(]?([$€£¥]?) ?[-+]?\d[\d.,]*\s?([%€$£]|°?[^\W\d]{0,12})\)?")
_LEDGER_NEGATIVE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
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


def as_text(word: str) -> str:
    """A cell that is this text, and no missing value."""
    return f'="{word}"'


_MARKED_NAMES = frozenset(map(as_text, MISSING_NAMES))


@dataclass(frozen=True)
class Origin:
    """What cleaning must know of a column's file.

    `locate` turns a row's position into words such as "visits.csv, line 7". `decimals` maps a mark to
    the file's decimal mark when that mark is the only one in a number such as 1,234; a mark that is
    absent from it is ambiguous. In a file that `quotes_all`, quotes do not tell text from a missing value.
    """

    locate: Callable[[int], str]
    decimals: dict[str, str]
    quotes_all: bool = False


@dataclass(frozen=True)
class Reading:
    """How a column's cells become values. It follows from all of them, and then serves any of them."""

    kind: str  # "text", "truth", "whole label", "decimal label", "number" or "date"
    decimal: str = "."
    day_first: bool = False


@dataclass(frozen=True)
class _Column:
    name: str
    values: list[str]  # the distinct cells that are not missing, in order of appearance
    codes: NDArray[np.intp]  # (rows,) positions in `values`, or -1
    origin: Origin
    counts: Sequence[int] | None = None  # how many cells each row stands for, if not one

    @staticmethod
    def of(cells: pd.Series, name: str, origin: Origin, counts: Sequence[int] | None = None) -> _Column:
        codes, distinct = pd.factorize(cells)
        written = distinct.tolist()
        column = _Column(name, list(map(tidy, written)), codes, origin, counts)
        pairs = zip(written, column.values)
        return column._keeping([value not in MISSING or cell in _MARKED_NAMES for cell, value in pairs])

    def without(self, missing: Callable[[str], bool]) -> _Column:
        return self._keeping([not missing(value) for value in self.values])

    def _keeping(self, flags: list[bool]) -> _Column:
        keep = np.array(flags, dtype=bool)
        renumbered = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        values = [value for value, kept in zip(self.values, keep) if kept]
        return replace(self, values=values, codes=renumbered[self.codes])

    def expand(self, converted: Any, dtype: str | None = None) -> pd.Series:
        """The whole column, from one converted entry for each of `values`."""
        return pd.Series(converted, dtype=dtype).reindex(self.codes).reset_index(drop=True)

    @property
    def complete(self) -> bool:
        return bool((self.codes >= 0).all())

    def mostly(self, flags: list[bool]) -> bool:
        """Whether the flagged values make up half of the cells, or most of the distinct values."""
        present = self.codes >= 0
        counts = None if self.counts is None else np.array(self.counts)[present]
        share = np.average(np.array(flags)[self.codes[present]], weights=counts)
        return bool(share >= 0.5 or np.mean(flags) > 0.5)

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
    column = _Column.of(cells, name, origin)
    return _convert(column, _choose_reading(column, label, verbatim))


def choose_reading(
    cells: pd.Series, counts: Sequence[int], name: str, origin: Origin, *, label: bool, verbatim: bool
) -> Reading:
    """The first half of `clean_column`, for a column that has each of `cells` so many times."""
    return _choose_reading(_Column.of(cells, name, origin, counts), label, verbatim)


def convert_cells(cells: pd.Series, name: str, origin: Origin, reading: Reading) -> pd.Series:
    """The second half of `clean_column`, for any part of the column."""
    return _convert(_Column.of(cells, name, origin), reading)


def cell_class(cell: str, label: bool) -> Hashable:
    """Cells of one class bear alike on a column's reading, so that one can stand for many."""
    value = tidy(cell)
    if value in MISSING or value in _SPREADSHEET_ERRORS or value.lower() in (*_TRUTHS, *_MISSING_NUMBER):
        return cell if cell in _MARKED_NAMES else value
    if label:
        patterns = (_ZEROED_LABEL, _WHOLE_LABEL, _DECIMAL_LABEL, _ROUNDED_LABEL, TOTAL)
        found = next((pattern.pattern for pattern in patterns if pattern.fullmatch(value)), None)
        return found or (value.isdigit(), any(map(str.isdigit, value)))
    if marks := decimal_marks(value):
        return marks, "." in value, "," in value
    if _LEDGER_NEGATIVE.fullmatch(value):
        return _LEDGER_NEGATIVE.pattern
    return "date" if _DATE.fullmatch(value) else "word", _date_orders([value])


def _choose_reading(column: _Column, label: bool, verbatim: bool) -> Reading:
    others = column.without(MISSING.__contains__)
    reading = _usual_reading(others, label, verbatim)
    if len(others.values) == len(column.values) or (others.values and reading.kind != "text"):
        return reading
    if column.origin.quotes_all:
        if not others.values:
            return reading
        warn(
            f"{column.cite([value in MISSING for value in column.values].index(True))} in quotes, which "
            "makes it a level. If it means a missing value, leave the cell empty."
        )
    return Reading("text")


def _usual_reading(column: _Column, label: bool, verbatim: bool) -> Reading:
    for index, value in enumerate(column.values):
        if value in _SPREADSHEET_ERRORS:
            raise DataError(f"{column.cite(index)}, a spreadsheet's error. Correct it or leave it empty.")
    if not column.values:
        return Reading("number")
    if verbatim:
        return Reading("text")
    if all(value.lower() in _TRUTHS for value in column.values):
        return Reading("truth")
    return _labels(column) if label else _measurements(column)


def _convert(column: _Column, reading: Reading) -> pd.Series:
    if reading.kind in ("number", "date"):
        column = _known(column)
    elif reading.kind != "text":
        column = column.without(MISSING.__contains__)
    values = column.values
    if not values:
        return pd.Series(np.full(len(column.codes), np.nan))
    if reading.kind == "truth":
        truths = [value.lower() == "true" for value in values]
        return column.expand(truths, "bool" if column.complete else "boolean")
    if reading.kind == "whole label":
        wholes = [int(value if value.isdigit() else re.split("[.,]", value)[0]) for value in values]
        return column.expand(wholes, "int64" if column.complete else "Int64")
    if reading.kind == "decimal label":
        return column.expand(_decimal_labels(column))
    if reading.kind == "number":
        return _numbers(column, reading.decimal)
    return _dates(column, reading.day_first) if reading.kind == "date" else column.expand(values)


def _known(column: _Column) -> _Column:
    return column.without(lambda value: value.lower() in _MISSING_NUMBER)


def _decimal_labels(column: _Column) -> list[float]:
    return [float(value.replace(",", ".")) for value in column.values]


def _labels(column: _Column) -> Reading:
    long = [at for at, value in enumerate(column.values) if len(value) > 15 and value.isdigit()]
    if len(long) > 1 and all(_ZEROED_LABEL.fullmatch(column.values[at]) for at in long):
        warn(
            f"{column.cite(long[0])}, and every id this long has only zeros after its 15th digit. If a "
            "spreadsheet rounded them, different ids have merged: export the column as text."
        )
    if all(map(_WHOLE_LABEL.fullmatch, column.values)):
        return Reading("whole label")
    if all(map(_DECIMAL_LABEL.fullmatch, column.values)):
        numbers = _decimal_labels(column)
        if len(set(numbers)) == len(set(column.values)) and max(map(abs, numbers)) < 1e15:
            return Reading("decimal label")
    for index, value in enumerate(column.values):
        if _ROUNDED_LABEL.fullmatch(value):
            raise DataError(
                f"{column.cite(index)}: a spreadsheet has rounded this id, which can merge different ids. "
                "Export the column as text."
            )
    _check_words_among_ids(column)
    return Reading("text")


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


def _plain_numbers(column: _Column) -> list[float] | None:
    """The values, if Python reads them all as they stand."""
    if _PLAIN_NUMBERS.fullmatch("".join(column.values)):
        with contextlib.suppress(ValueError):  # dates, for one, have the same characters
            return list(map(float, column.values))
    return None


def _measurements(column: _Column) -> Reading:
    if column.origin.decimals.get(".") == "." and _plain_numbers(column):
        return Reading("number")
    known = _known(column)
    marks = [decimal_marks(value) for value in known.values]
    if not marks:
        return Reading("text")
    if all(marks):
        return Reading("number", _decimal_mark(known, marks))
    if are_bands(set(known.values)):
        return Reading("text")  # whether they are common enough for a factor is judged on all the data
    numeric = list(map(bool, marks))
    owed = [bool(_LEDGER_NEGATIVE.fullmatch(value)) for value in known.values]
    if all(map(max, numeric, owed)) and (any(numeric) or len(owed) > _MOST_DOSE_LEVELS):
        raise DataError(
            f"{known.cite(owed.index(True))}. If that is a negative number, start it with a minus sign. "
            f"{known.as_factor}"
        )
    dated = [bool(_DATE.fullmatch(value)) for value in known.values]
    if all(dated):
        return Reading("date", day_first=_day_first(known))
    for kind, flags in (("number", numeric), ("date", dated)):
        if known.mostly(flags):
            raise DataError(
                f"{known.cite(flags.index(False))}, which is not a {kind} as the others are. Correct it, "
                f"or leave the cell empty if the value is missing. {known.as_factor}"
            )
    _refuse_quantities(known)
    if any(numeric):
        warn(f"{known.cite(numeric.index(True))} among words, and is read as text. {known.as_factor}")
    return Reading("text")


def _numbers(column: _Column, decimal: str) -> pd.Series:
    plain: Sequence[float | None] | None = _plain_numbers(column) if decimal == "." else None
    numbers = np.array(plain or [parse_number(value, decimal) for value in column.values], dtype=np.float64)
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


def _date_orders(values: Sequence[str]) -> tuple[bool, ...]:
    """Whether some date must have its day first, and some its month. Empty if none ends in its year."""
    year_last = [m["yearlast"] for m in map(_DATE.fullmatch, values) if m and m["yearlast"]]
    parts = [[int(part) for part in re.split(r"\D", date)] for date in year_last]
    return tuple(any(part[at] > 12 for part in parts) for at in (0, 1)) if parts else ()


def _day_first(column: _Column) -> bool:
    orders = _date_orders(column.values)
    if orders and orders[0] == orders[1]:
        raise _unreadable_date(column, 0, " (unclear order of day and month)")
    return any(orders[:1])


def _dates(column: _Column, day_first: bool) -> pd.Series:
    dates = pd.to_datetime(column.values, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
    if dates.hasnans:
        raise _unreadable_date(column, dates.isna().argmax(), "")
    return column.expand(dates.tz_localize(None))


def _unreadable_date(column: _Column, index: int, fault: str) -> DataError:
    return DataError(
        f"{column.cite(index)}, a date that cannot be read{fault}. "
        f"A model needs dates as numbers, such as days since the start. {column.as_factor}"
    )
