"""Read a Stata file."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from glmmvb.sources.cells import Origin
from glmmvb.sources.grid import clean_cells
from glmmvb.sources.selection import Choose, Selection


def read_stata(path: Path, choose: Choose) -> pd.DataFrame:
    with pd.read_stata(path, iterator=True) as reader:
        selection = choose(list(reader.variable_labels()))
        frame = reader.read(columns=list(selection.columns.values()) or None)
    origin = Origin(lambda row: f"{path}, observation {row + 1}", {".": "."})
    columns = {name: _convert(frame[name], name, selection, origin) for name in selection.columns.values()}
    return pd.DataFrame(columns, index=frame.index, copy=False)


def _convert(column: pd.Series, name: str, selection: Selection, origin: Origin) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        if all(isinstance(level, str) for level in column.cat.categories):
            return column.cat.as_unordered()
        # Only some values have a label, as when 99 means "refused": numbers with stray words.
        return clean_cells(column.map(str, na_action="ignore").astype(object), name, selection, origin)
    if column.dtype.kind == "O":
        return clean_cells(column, name, selection, origin)
    if column.dtype.kind == "i":
        return column.astype(np.int64)
    if column.dtype.kind != "f":
        return column
    if name in selection.labels and (column.dropna() % 1 == 0).all() and column.abs().max() < 2**53:
        return column.astype("Int64" if column.hasnans else "int64")
    if column.dtype == np.float32:
        # By way of the shortest decimal, so that a typed 0.3 does not become 0.30000001192.
        distinct, codes = np.unique(column.to_numpy(), return_inverse=True)
        return pd.Series(distinct.astype(str).astype(np.float64)[codes], index=column.index)
    return column
