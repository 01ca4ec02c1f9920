"""Read a data frame from R's .rds or .rda file.

rdata parses the file. Only the chosen columns are converted, as a workspace can hold anything.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._extras import require
from glmmvb.errors import DataError
from glmmvb.sources.cells import Origin
from glmmvb.sources.labelled import with_labels
from glmmvb.sources.selection import Choose, choose_table

_VECTORS = ("LGL", "INT", "REAL", "STR")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


class _Object:
    """A parsed R object. `encoding` is that of its file's unmarked text."""

    def __init__(self, parsed: Any, encoding: str) -> None:
        self._parsed, self._encoding = parsed.referenced_object or parsed, encoding
        self.type = self._parsed.info.type.name

    def _inner(self, parsed: Any) -> _Object:
        return _Object(parsed, self._encoding)

    def entries(self) -> Iterator[tuple[str, _Object]]:
        """Those of a pairlist, by name."""
        pair = self
        while pair.type == "LIST":
            value, rest = map(self._inner, pair._parsed.value)
            yield str(self._inner(pair._parsed.tag).values()), value
            pair = rest

    def items(self) -> list[_Object]:
        return list(map(self._inner, self._parsed.value))

    def attribute(self, name: str) -> _Object | None:
        attributes = self._parsed.attributes
        return None if attributes is None else dict(self._inner(attributes).entries()).get(name)

    def listed(self, name: str) -> list[Any]:
        """An attribute's values."""
        return [] if (found := self.attribute(name)) is None else found.values().tolist()

    def values(self) -> Any:
        """Without regard to the object's class."""
        bare = replace(self._parsed, attributes=None, info=replace(self._parsed.info, object=False))
        return require("rdata", "r").conversion.convert(bare, default_encoding=self._encoding)


def read_r(path: Path, choose: Choose) -> pd.DataFrame:
    # Whatever its name, the content tells a workspace from one object.
    parsed = require("rdata", "r").parser.parse_file(
        path, extension=path.suffix.lower().replace("rdata", "rda")
    )
    stored = _Object(parsed.object, parsed.extra.encoding or "utf-8")
    objects = dict(stored.entries()) or {"": stored}
    frames = {title: found for title, found in objects.items() if "data.frame" in found.listed("class")}
    if not frames:
        raise DataError(f"{path} holds no data frame. In R, save the table alone with saveRDS().")
    headers = {title: [name or "" for name in frame.listed("names")] for title, frame in frames.items()}
    title = choose_table(headers, choose, path, "data frame")
    selection, stored_columns = choose(headers[title]), frames[title].items()
    origin = Origin(lambda row: f"{path}, row {row + 1}", {})
    columns = {
        name: _column(stored_columns[at], name, name in selection.labels, origin)
        for at, name in selection.columns.items()
    }
    return pd.DataFrame(columns, copy=False)


def _column(stored: _Object, name: str, is_label: bool, origin: Origin) -> pd.Series:
    if stored.type not in _VECTORS or np.prod(stored.listed("dim")[1:]) > 1:
        raise DataError(f"Column {name!r} holds a list or a matrix, where one value a row is needed.")
    values, classes = stored.values(), stored.listed("class")
    if "factor" in classes:
        levels = ["<NA>" if level is None else level for level in stored.listed("levels")]
        return pd.Series(pd.Categorical.from_codes(np.ma.filled(values, 0) - 1, levels, "ordered" in classes))
    if "integer64" in classes:
        values = np.ma.masked_equal(values.astype(np.float64).view(np.int64), -(2**63))
    column = _series(values).rename(name)
    if "Date" in classes or "POSIXct" in classes:
        return pd.to_datetime(column.astype(float), unit="D" if "Date" in classes else "s")
    if "difftime" in classes:
        return pd.to_timedelta(column.astype(float) * _SECONDS[stored.listed("units")[0]], unit="s")
    if "haven_labelled" not in classes or (labels := stored.attribute("labels")) is None:
        return column
    column = column.mask(column.isin(stored.listed("na_values")))
    if limits := stored.listed("na_range"):
        column = column.mask(column.between(*limits).fillna(False))
    return with_labels(column, dict(zip(labels.values().tolist(), labels.listed("names"))), is_label, origin)


def _series(values: Any) -> pd.Series:
    if values.dtype.kind in "bi" and np.ma.is_masked(values):
        masked = pd.arrays.BooleanArray if values.dtype.kind == "b" else pd.arrays.IntegerArray
        return pd.Series(masked(values.filled(0), np.ma.getmaskarray(values)))
    # R's NA is a signalling NaN, of which arithmetic would warn.
    values = np.asarray(values)
    return pd.Series(np.where(np.isnan(values), np.nan, values) if values.dtype.kind == "f" else values)
