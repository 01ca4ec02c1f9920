"""Turn Polars and Arrow tables and dicts into pandas frames, a column at a time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._extras import require
from glmmvb.errors import DataError
from glmmvb.sources.categories import joint_type
from glmmvb.sources.selection import Choose


def is_dask_frame(data: Any) -> bool:
    # The type is asked, as a pandas frame answers to the names of its columns.
    return hasattr(type(data), "map_partitions") and hasattr(type(data), "columns")


def read_frame(data: Any, choose: Choose) -> pd.DataFrame:
    import narwhals as nw

    if hasattr(data, "column_names") and hasattr(data, "schema"):
        # Arrow allows a name twice, which narwhals refuses even for columns that are not in use.
        return _read_arrow(data, choose)
    if is_dask_frame(data):
        return data[list(choose(list(data.columns)).columns.values())].compute().reset_index(drop=True)
    table = nw.from_native(data, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        if not hasattr(data, "__arrow_c_stream__") or not hasattr(data, "schema"):
            raise DataError(
                "data must be a pandas, Polars or Arrow table, a dict of columns, or the path of a file or "
                f"folder, not a {type(data).__name__}."
            )
        return _read_arrow(require("pyarrow", "parquet").table(data), choose)
    try:
        names = list(choose(table.collect_schema().names()).columns.values())
        if isinstance(table, nw.LazyFrame):
            table = (table.select(names) if names else table).collect()
    except nw.exceptions.NarwhalsError as error:
        raise DataError(f"The table's query failed: {error}") from error
    columns = {name: _to_pandas(table.get_column(name)) for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)


def _read_arrow(table: Any, choose: Choose) -> pd.DataFrame:
    columns = {
        name: arrow_column(table[at], table.schema.field(at))
        for at, name in choose(table.column_names).columns.items()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(table.num_rows), copy=False)


def is_polars_categorical(field: Any) -> bool:
    """Its dictionary is in the order in which the values appeared. Only Polars counts that in uint32."""
    marked = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    return marked or (str(getattr(field.type, "index_type", "")) == "uint32" and not field.type.ordered)


def arrow_column(values: Any, field: Any) -> pd.Series:
    import narwhals as nw

    if not hasattr(values, "chunks"):
        values = require("pyarrow", "parquet").chunked_array([values])
    if not hasattr(values.type, "index_type"):
        return _to_pandas(nw.from_native(values, series_only=True).alias(field.name))
    # Only this way keeps a dictionary's order and nulls: its to_numpy gives a null some level.
    column = values.to_pandas()
    if values.type.ordered and values.num_chunks > 1:
        # Arrow joins the chunks' dictionaries as they appear, and still calls the result ordered.
        kind = joint_type([chunk[:0].to_pandas().dtype for chunk in values.chunks])
        column = column.cat.set_categories(kind.categories, kind.ordered)
    textual = column.cat.categories.dtype.kind == "O"
    return column.astype(object) if textual and is_polars_categorical(field) else column


def read_mapping(data: Mapping[Any, Any], choose: Choose) -> pd.DataFrame:
    names = list(choose(list(data)).columns.values())
    data = {name: pd.Series(data[name]) if isinstance(data[name], dict) else data[name] for name in names}
    columns = {name: _column(data[name], name) for name in names}
    lengths = {name: len(column) for name, column in columns.items()}
    for name in names:
        if lengths[name] != lengths[names[0]]:
            raise DataError(
                f"Column {name!r} has {lengths[name]} values, but {names[0]!r} has {lengths[names[0]]}."
            )
    indexed = [name for name in names if isinstance(data[name], pd.Series)]
    for name in indexed:
        if not data[name].index.equals(data[indexed[0]].index):
            raise DataError(
                f"The Series {name!r} and {indexed[0]!r} have different indexes, so their rows may not "
                "match. Join them in a DataFrame first."
            )
    frame = pd.DataFrame(columns, copy=False)
    return frame.set_axis(data[indexed[0]].index) if indexed else frame


def _column(values: Any, name: str) -> pd.Series:
    """Any one-dimensional column, indexed from 0."""
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow":
        return arrow_column(values, require("pyarrow", "parquet").field(name, values.type))
    if library == "polars":
        import narwhals as nw

        return _to_pandas(nw.from_native(values, series_only=True).alias(name))
    if not pd.api.types.is_list_like(values, allow_sets=False) or getattr(values, "ndim", 1) != 1:
        raise DataError(f"Column {name!r} must be a sequence with one value for each row.")
    column = pd.Series(values).reset_index(drop=True)
    if isinstance(values, list | tuple) and column.dtype.kind == "f" and column.abs().max() >= 2**53:
        return pd.Series(values, dtype=object)  # as floats, long ids beside a None would merge
    return column


def _to_pandas(column: Any) -> pd.Series:
    """Convert a narwhals Series. Its own `to_pandas` needs pyarrow, and rounds integers beside a null."""
    import narwhals as nw

    dtype = column.dtype
    if dtype.is_nested():
        raise DataError(f"Column {column.name!r} holds a {dtype} in each row, where one value is needed.")
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_numpy(), categories=list(dtype.categories), ordered=True))
    if dtype == nw.Decimal:
        floats = pd.Series(column.cast(nw.Float64).to_numpy())
        return pd.Series(column.to_list(), dtype=object) if floats.abs().max() >= 2**53 else floats
    if dtype in (nw.Int128, nw.UInt128):  # wider than NumPy's integers
        return pd.Series(column.to_list(), dtype=object)
    if (dtype.is_integer() or dtype == nw.Boolean) and column.null_count():
        masked = pd.arrays.BooleanArray if dtype == nw.Boolean else pd.arrays.IntegerArray
        values = column.fill_null(False if dtype == nw.Boolean else 0).to_numpy()
        return pd.Series(masked(np.array(values), np.array(column.is_null().to_numpy())))
    return pd.Series(column.to_numpy())
