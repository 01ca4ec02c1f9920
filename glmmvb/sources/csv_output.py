"""Write CSV whose text a spreadsheet will show, and not run."""

from __future__ import annotations

import os
import re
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
    columns = {
        at: column.astype(object).map(defuse) if column.dtype.kind in "OU" else column
        for at, (_, column) in enumerate(frame.reset_index(drop=True).items())
    }
    names = [defuse(str(name)) for name in frame.columns]
    pd.DataFrame(columns).to_csv(target, index=False, header=header and names, lineterminator="\n")
