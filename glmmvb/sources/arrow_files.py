"""Read what Arrow stores by columns: Parquet and Feather files, and Delta tables."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from glmmvb._extras import require
from glmmvb.sources import categories
from glmmvb.sources.frames import arrow_column
from glmmvb.sources.selection import Choose

_CHUNK_CELLS = 2_000_000


class _Parquet:
    def __init__(self, path: Path) -> None:
        self._path = path
        with self._open() as file:
            self.schema, self._rows = file.schema_arrow, int(file.metadata.num_rows)

    def _open(self, **options: Any) -> Any:
        parquet = require("pyarrow.parquet", "parquet")
        return parquet.ParquetFile(self._path, page_checksum_verification=True, **options)

    def count(self) -> int:
        return self._rows

    def read(self, names: list[str]) -> Any:
        with self._open() as file:
            return file.read(columns=names)

    def batches(self, names: list[str], rows: int) -> Iterator[Any]:
        done = 0
        # With a buffer, a row group of any size is read a few pages at a time.
        with self._open(pre_buffer=False, buffer_size=1 << 16) as file:
            for batch in file.iter_batches(rows, columns=names, use_threads=False):
                yield batch
                done += batch.num_rows
        if done != self._rows:
            raise ValueError(f"it has {done:,} rows, but its footer says {self._rows:,}")


class _Dataset:
    def __init__(self, dataset: Any) -> None:
        self._dataset, self.schema = dataset, dataset.schema

    def count(self) -> int:
        return int(self._dataset.count_rows())

    def read(self, names: list[str]) -> Any:
        return self._dataset.to_table(columns=names)

    def batches(self, names: list[str], rows: int) -> Iterator[Any]:
        ahead = {"batch_readahead": 0, "fragment_readahead": 0, "use_threads": False}
        yield from self._dataset.to_batches(columns=names, batch_size=rows, **ahead)


class _DeltaScan:
    """Delta's own engine, which knows deletion vectors and renamed columns, but keeps no order of rows."""

    def __init__(self, table: Any) -> None:
        self._table, self._arrow = table, require("pyarrow", "delta")
        self.schema = self._arrow.schema(table.schema().to_arrow())

    def count(self) -> int:
        files = self._arrow.table(self._table.get_add_actions()).select(["num_records", "size_bytes"])
        # A writer need not count its rows, and then the bytes are a safe guess.
        return sum(file["num_records"] or file["size_bytes"] for file in files.to_pylist())

    def read(self, names: list[str]) -> Any:
        return self._arrow.table(self._table.scan(columns=names or self.schema.names[:1]))

    def batches(self, names: list[str], rows: int) -> Iterator[Any]:
        for batch in map(self._arrow.record_batch, self._table.scan(columns=names or self.schema.names[:1])):
            yield from (batch.slice(start, rows) for start in range(0, batch.num_rows, rows))


def _feather(path: Path) -> _Dataset:
    arrow, dataset = require("pyarrow", "parquet"), require("pyarrow.dataset", "parquet").dataset
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"ARROW1":
        return _Dataset(dataset(str(path), format="ipc"))
    if start.startswith(b"FEA1"):
        return _Dataset(dataset(require("pyarrow.feather", "parquet").read_table(path)))
    with arrow.OSFile(str(path)) as file:
        return _Dataset(dataset(arrow.ipc.open_stream(file).read_all()))


def _delta(path: Path) -> _Dataset | _DeltaScan:
    delta, files = require("deltalake", "delta"), require("pyarrow.fs", "delta")
    table = delta.DeltaTable(root := str(path.resolve()))
    with contextlib.suppress(require("deltalake.exceptions", "delta").DeltaProtocolError):
        found = table.to_pyarrow_dataset(filesystem=files.SubTreeFileSystem(root, files.LocalFileSystem()))
        # The log lists its files in no fixed order.
        parts = sorted(found.get_fragments(), key=lambda part: part.path)
        return _Dataset(type(found)(parts, found.schema, found.format, found.filesystem))
    return _DeltaScan(table)


OPENERS: dict[str, Callable[[Path], _Parquet | _Dataset | _DeltaScan]] = {
    "Parquet": _Parquet,
    "Feather": _feather,
    "Delta": _delta,
}


def _chosen(schema: Any, choose: Choose) -> list[str]:
    header = ["" if name.startswith("__index_level_") else name for name in schema.names]
    return list(choose(header).columns.values())


def _column(values: Any, field: Any, is_id: bool) -> pd.Series:
    """Plain numbers stay in Arrow's buffer, which nothing else can reach."""
    if is_id and hasattr(values, "dictionary") and len(values.dictionary) > categories.MOST_CATEGORIES:
        values = values.dictionary_decode()  # before pandas spends its time on the categories
    types = require("pyarrow", "parquet").types
    if not values.null_count and (types.is_float64(values.type) or types.is_int64(values.type)):
        return pd.Series(values.to_numpy(), copy=False)
    return arrow_column(values, field)


def _frame(table: Any, schema: Any, names: list[str], ids: Collection[str] = ()) -> pd.DataFrame:
    columns = {name: _column(table[name], schema.field(name), name in ids) for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(table.num_rows), copy=False)


def read_arrow(kind: str, path: Path, choose: Choose) -> pd.DataFrame:
    stored = OPENERS[kind](path)
    names = _chosen(stored.schema, choose)
    return _frame(stored.read(names), stored.schema, names)


def arrow_chunks(
    kind: str, path: Path, choose: Choose, rows: int, ids: Collection[str] = ()
) -> Iterator[pd.DataFrame]:
    stored = OPENERS[kind](path)
    names = _chosen(stored.schema, choose)
    for batch in stored.batches(names, min(rows, max(_CHUNK_CELLS // max(len(names), 1), 1000))):
        if batch.num_rows:
            yield _frame(batch, stored.schema, names, ids)
    # Arrow would keep its freed buffers for itself.
    require("pyarrow", "parquet").default_memory_pool().release_unused()
