"""The columns of Stata, SPSS and SAS files, whose values can have labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.errors import DataError, warn
from glmmvb.formula.variables.value_labels import told_apart, with_codes
from glmmvb.formula.variables.values import EXACT_INTEGERS, label
from glmmvb.sources.categories import is_categorical
from glmmvb.sources.cells import MISSING_NAMES, Origin, as_text
from glmmvb.sources.grid import clean_cells
from glmmvb.sources.selection import Selection

_NO_ANSWER = re.compile(
    r"[\W\d]*(?:refus|declined(?: to|$)|missing|unknown|undisclosed|inap|dk\b|n/?a\b"
    r"|no (?:answer|response|data)|(?:do ?n[o'’]?t|not) know"
    r"|not (?:appl|answer|ask|avail|stated|record|report|ascert))",
    re.IGNORECASE,
)
_NINES = re.compile(r"-9+|-?9+[6-9]")


def stored_frame(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], selection: Selection, path: Path
) -> pd.DataFrame:
    """The chosen columns of `frame`, which holds the codes. `labels` are by column, and then by code."""
    origin, columns = Origin(lambda row: f"{path}, observation {row + 1}", {".": "."}), {}
    for name in selection.columns.values():
        column, is_label = frame[name], name in selection.labels
        if textual := pd.api.types.infer_dtype(column) in ("string", "time"):
            column = column.map(str, na_action="ignore").astype(object).mask(column == "")
        elif column.dtype.kind in "if":
            column = _exact(column, is_label)
        column = with_labels(column, labels.get(name, {}), is_label and not textual, origin)
        if textual and not is_categorical(column):
            # These formats have their own mark for a missing value, so among words NA is a word.
            cells = column.replace({word: as_text(word) for word in MISSING_NAMES})
            column = clean_cells(cells, name, selection, origin)
        columns[name] = column
    return pd.DataFrame(columns, index=frame.index, copy=False)


def _exact(column: pd.Series, is_label: bool) -> pd.Series:
    if column.dtype.kind == "i":
        return column.astype(np.int64)
    most = min(EXACT_INTEGERS, 2 ** (np.finfo(column.dtype).nmant + 1))
    if is_label and (column.dropna() % 1 == 0).all():
        # Longer ids stay floats, which tells the design that they may have been rounded.
        return column if column.abs().max() > most else column.astype("Int64" if column.hasnans else "int64")
    if column.dtype == np.float32:
        # By way of the shortest decimal, so that a typed 0.3 does not become 0.30000001192.
        distinct, codes = np.unique(column.to_numpy(), return_inverse=True)
        numbers = distinct.astype(str).astype(np.float64)
        return pd.Series(numbers[codes], index=column.index, name=column.name)
    return column


def with_labels(column: pd.Series, labels: Mapping[Any, str], is_label: bool, origin: Origin) -> pd.Series:
    """A factor of the labels if every value has one, or if the model uses only labels. Else the values."""
    if not labels or column.dtype.kind not in "iufO":
        return column
    kind = str if column.dtype.kind == "O" else (int, float)
    names = {code: name for code, name in labels.items() if isinstance(code, kind) and code == code and name}
    values = column.dropna().unique().tolist()
    plain = [value for value in values if value not in names]
    if len(plain) == len(values):
        return column
    if plain and not is_label:
        if kind is not str:
            _check_missing_codes(column, {v: names[v] for v in values if v in names}, plain, origin)
        return column
    names |= {value: label(value) for value in plain}
    uses, codes = Counter(names.values()), sorted(names)
    book = {told_apart(names[code], code) if uses[names[code]] > 1 else names[code]: code for code in codes}
    positions = pd.Index(codes).get_indexer(column)
    return with_codes(pd.Series(pd.Categorical.from_codes(positions, list(book)), index=column.index), book)


def _check_missing_codes(column: pd.Series, names: dict[Any, str], plain: list[Any], origin: Origin) -> None:
    """Among measurements, a label can mark a code such as 99 that stands for no value."""
    for code, name in names.items():
        place = origin.locate(int((column == code).fillna(False).argmax()))
        found = f"{place}: column {column.name!r} has {name!r}, with the code {label(code)}"
        if _NO_ANSWER.match(name):
            raise DataError(
                f"{found}, which is not a measurement as the others are. Declare it missing in the file. "
                f"If the values are categories, write factor({column.name})."
            )
        if _NINES.fullmatch(label(code)) and not min(plain) - 1 <= code <= max(plain) + 1:
            warn(f"{found}, which counts as a number. If it means no value, declare it missing in the file.")
