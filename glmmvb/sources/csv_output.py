"""Write CSV whose text a spreadsheet will show, and not run."""

from __future__ import annotations

import csv
import os
import re
from itertools import chain
from typing import IO, Any

import pandas as pd

from glmmvb.sources.numerals import parse_number

# A spreadsheet set to another delimiter starts a new cell after a semicolon, tab or line break.
_FORMULA_START = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])')


def defuse(value: Any) -> Any:
    """Put an apostrophe before text that would start a formula. Numbers, also as text, are left alone."""
    if not isinstance(value, str) or (parse_number(value, ".") is not None and value[-1].isdigit()):
        return value
    return _FORMULA_START.sub(r"\1'", value)


def write_csv(
    frame: pd.DataFrame, target: str | os.PathLike[str] | IO[str], *, index: bool = False, header: bool = True
) -> None:
    """Write `frame` to a path or an open text file. `header=False` suits the later chunks of a table."""
    if index:
        frame = frame.reset_index(allow_duplicates=True)
    names = [defuse(str(name)) for name in frame.columns]
    columns = [_defused(column) for _, column in frame.reset_index(drop=True).items()]
    # Before Python 3.13, a cell with a carriage return is quoted only if lines end in one.
    texts = chain(names, *(column for column in columns if column.dtype == object))
    has_return = any(isinstance(text, str) and "\r" in text for text in texts)
    pd.DataFrame(dict(enumerate(columns))).to_csv(
        target,
        index=False,
        header=header and names,
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL,
    )


def _defused(column: pd.Series) -> pd.Series:
    if column.dtype.kind not in "OU":
        return column
    # Series.map would turn whole numbers beside a missing value into floats.
    return pd.Series([defuse(value) for value in column], dtype=object)
