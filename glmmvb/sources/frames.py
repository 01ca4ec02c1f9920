"""Turn Polars and Arrow tables, Parquet files and dicts into pandas frames, a column at a time."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._extras import require
from glmmvb.errors import DataError
from glmmvb.sources import categories
from glmmvb.sources.selection import Choose

_CHUNK_CELLS = 2_000_000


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
    columns = {name: _column(table[at], name) for at, name in choose(table.column_names).columns.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(table.num_rows), copy=False)


def open_parquet(path: Path, **options: Any) -> Any:
    return require("pyarrow.parquet", "parquet").ParquetFile(path, page_checksum_verification=True, **options)


def _parquet_columns(file: Any, choose: Choose) -> list[str]:
    header = ["" if name.startswith("__index_level_") else name for name in file.schema_arrow.names]
    return list(choose(header).columns.values())


def _parquet_column(values: Any, name: str) -> pd.Series:
    """Plain numbers stay in Arrow's buffer, which nothing else can reach."""
    types = require("pyarrow", "parquet").types
    if not values.null_count and (types.is_float64(values.type) or types.is_int64(values.type)):
        return pd.Series(values.to_numpy(), copy=False)
    return _column(values, name)


def _decoded(values: Any) -> Any:
    """Ids as plain values, before pandas spends its time on their categories."""
    crowded = hasattr(values, "dictionary") and len(values.dictionary) > categories.MOST_CATEGORIES
    return values.dictionary_decode() if crowded else values


def _parquet_frame(arrays: dict[str, Any], rows: int) -> pd.DataFrame:
    columns = {name: _parquet_column(values, name) for name, values in arrays.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)


def read_parquet(path: Path, choose: Choose) -> pd.DataFrame:
    with open_parquet(path) as file:
        names = _parquet_columns(file, choose)
        table = file.read(columns=names)
        return _parquet_frame({name: table[name] for name in names}, file.metadata.num_rows)


def parquet_chunks(
    path: Path, choose: Choose, rows: int, ids: Collection[str] = ()
) -> Iterator[pd.DataFrame]:
    # With a buffer, a row group of any size is read a few pages at a time.
    with open_parquet(path, pre_buffer=False, buffer_size=1 << 16) as file:
        names, done = _parquet_columns(file, choose), 0
        rows = min(rows, max(_CHUNK_CELLS // max(len(names), 1), 1000))
        for batch in file.iter_batches(rows, columns=names, use_threads=False):
            arrays = {name: _decoded(batch[name]) if name in ids else batch[name] for name in names}
            yield _parquet_frame(arrays, batch.num_rows)
            done += batch.num_rows
        # Arrow would keep its freed buffers for itself.
        require("pyarrow", "parquet").default_memory_pool().release_unused()
        if done != file.metadata.num_rows:
            raise ValueError(f"it has {done:,} rows, but its footer says {file.metadata.num_rows:,}")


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
    if library in ("polars", "pyarrow"):
        import narwhals as nw

        if library == "pyarrow" and not hasattr(values, "chunks"):
            values = require("pyarrow", "parquet").chunked_array([values])
        if library == "pyarrow" and hasattr(values.type, "index_type"):
            # Only this way keeps a dictionary's order and nulls: its to_numpy gives a null some level.
            return values.to_pandas()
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
        column = column.cast(nw.Float64)
    elif dtype in (nw.Int128, nw.UInt128):  # wider than NumPy's integers
        return pd.Series(column.to_list(), dtype=object)
    elif (dtype.is_integer() or dtype == nw.Boolean) and column.null_count():
        masked = pd.arrays.BooleanArray if dtype == nw.Boolean else pd.arrays.IntegerArray
        values = column.fill_null(False if dtype == nw.Boolean else 0).to_numpy()
        return pd.Series(masked(np.array(values), np.array(column.is_null().to_numpy())))
    return pd.Series(column.to_numpy())
