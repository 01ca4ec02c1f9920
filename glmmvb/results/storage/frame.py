"""A table's columns and index, with their types, for a fit that is saved with its data."""

from __future__ import annotations

import datetime
import math
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.results.storage.archive import Archive, Members, entry, need

_PLAIN = "biufMm"
_MASKED = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray} | dict.fromkeys(
    "iu", pd.arrays.IntegerArray
)


def store(frame: pd.DataFrame) -> Members:
    members: Members = {}
    index = frame.index
    counted = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    levels = [] if counted else [index.get_level_values(at) for at in range(index.nlevels)]
    members["data/table.json"] = {
        "rows": len(frame),
        "names": [_scalar(name) for name in frame.columns],
        "columns": [_store(frame.iloc[:, at], f"data/column{at}", members) for at in range(frame.shape[1])],
        "index_names": [_scalar(name) for name in index.names],
        "index": [_store(level, f"data/index{at}", members) for at, level in enumerate(levels)],
    }
    return members


def _scalar(value: Any) -> Any:
    """A label as JSON. Anything but a number, a truth value or a missing value becomes its text."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else {"float": str(value)}
    if isinstance(value, datetime.date) and not isinstance(value, datetime.datetime):
        return {"date": value.isoformat()}
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def _label(stored: Any) -> Any:
    need(not isinstance(stored, list), "the data has a list for a label")
    if not isinstance(stored, dict):
        return stored
    return float(stored["float"]) if "float" in stored else datetime.date.fromisoformat(stored["date"])


def _store(column: Any, stem: str, members: Members) -> dict[str, Any]:
    """Add a Series' or an Index's arrays to `members`, and describe it."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        members[f"{stem}.npy"] = np.asarray(column.array.codes)
        levels = _store(dtype.categories, f"{stem}-levels", members)
        return {"kind": "category", "ordered": bool(dtype.ordered), "levels": levels}
    if isinstance(dtype, pd.DatetimeTZDtype):
        members[f"{stem}.npy"] = np.asarray(column.array.tz_convert(None))
        return {"kind": "zoned", "zone": str(dtype.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind in _PLAIN and dtype.itemsize <= 8:
        members[f"{stem}.npy"] = column.to_numpy()
        return {"kind": "plain"}
    if dtype.kind in _MASKED and hasattr(dtype, "numpy_dtype"):
        members[f"{stem}.npy"] = column.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        members[f"{stem}-missing.npy"] = np.asarray(column.isna())
        return {"kind": "masked"}
    members[f"{stem}.npy"], distinct = pd.factorize(column)
    return {"kind": "labels", "object": dtype == np.dtype(object), "values": list(map(_scalar, distinct))}


def restore(archive: Archive) -> pd.DataFrame:
    table = archive.document("data/table.json")
    rows = entry(table, "rows", int)
    columns, levels = (
        [_restore(archive, f"data/{stem}{at}", kind, rows) for at, kind in enumerate(entry(table, key, list))]
        for stem, key in (("column", "columns"), ("index", "index"))
    )
    need(columns, "the data has no column")
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.columns = pd.Index(list(map(_label, entry(table, "names", list))))
    if levels:
        frame.index = pd.MultiIndex.from_arrays(levels) if levels[1:] else pd.Index(levels[0])
    return frame.set_axis(frame.index.set_names(list(map(_label, entry(table, "index_names", list)))))


def _restore(archive: Archive, stem: str, described: Any, rows: int | None) -> pd.Series:
    kind, values = entry(described, "kind", str), archive.array(f"{stem}.npy", _PLAIN, (rows,))
    if kind == "category":
        levels = pd.Index(_restore(archive, f"{stem}-levels", entry(described, "levels", dict), None))
        return pd.Series(pd.Categorical.from_codes(values, levels, entry(described, "ordered", bool)))
    if kind == "zoned":
        return _zoned(pd.Series(values).dt.tz_localize("UTC"), entry(described, "zone", str))
    if kind == "masked":
        missing = archive.array(f"{stem}-missing.npy", "b", values.shape)
        return pd.Series(_MASKED[values.dtype.kind](values, missing))
    if kind == "labels":
        labels = np.array([*map(_label, entry(described, "values", list)), np.nan], dtype=object)
        return pd.Series(labels[values], dtype=object if entry(described, "object", bool) else None)
    need(kind == "plain", "the data has a column of an unknown kind")
    return pd.Series(values)


def _zoned(times: pd.Series, zone: str) -> pd.Series:
    """The same instants, left in UTC if this machine does not know the zone."""
    from zoneinfo import available_timezones

    return times.dt.tz_convert(zone) if zone in available_timezones() else times
