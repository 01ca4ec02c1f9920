"""Read what Arrow stores by columns: Parquet and Feather files, and Delta tables."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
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


class _InBlocks(ABC):
    """A table that is decoded in blocks, as long as its writer made them."""

    schema: Any

    @abstractmethod
    def _blocks(self, names: list[str]) -> Iterator[Any]: ...

    def read(self, names: list[str]) -> Any:
        blocks = list(self._blocks(names)) or [self.schema.empty_table()]
        return require("pyarrow", "parquet").concat_tables(blocks)

    def batches(self, names: list[str], rows: int) -> Iterator[Any]:
        for block in self._blocks(names):
            # Lazily, as the caller may want only the first row.
            for batch in block.to_batches():
                yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))


class _Feather(_InBlocks):
    """A stream, or a file of version 1, has no index of its batches and is held whole."""

    def __init__(self, path: Path) -> None:
        self._arrow, self._path, self._whole = require("pyarrow", "parquet"), str(path), None
        with self._arrow.OSFile(self._path) as file:
            start = file.read_at(6, 0)
            file.seek(0)
            if start.startswith(b"FEA1"):
                self._whole = require("pyarrow.feather", "parquet").read_table(path)
            elif start != b"ARROW1":
                self._whole = self._arrow.ipc.open_stream(file).read_all()
            self.schema = (self._arrow.ipc.open_file(file) if self._whole is None else self._whole).schema

    def count(self) -> int:
        return sum(map(len, self._blocks([])))

    def _blocks(self, names: list[str]) -> Iterator[Any]:
        if self._whole is not None:
            yield self._whole
            return
        fields = [self.schema.get_field_index(name) for name in names] or [0]
        with self._arrow.OSFile(self._path) as file:
            reader = self._arrow.ipc.open_file(
                file, options=self._arrow.ipc.IpcReadOptions(included_fields=fields)
            )
            for at in range(reader.num_record_batches):
                yield self._arrow.Table.from_batches([reader.get_batch(at)])


class _Delta(_InBlocks):
    def __init__(self, path: Path) -> None:
        delta, self._arrow = require("deltalake", "delta"), require("pyarrow", "delta")
        self._table = delta.DeltaTable(root := str(path.resolve()))
        self.schema, self._parts = self._arrow.schema(self._table.schema().to_arrow()), None
        # Only Delta's own engine knows deletion vectors and renamed columns, but it keeps no order of rows.
        with contextlib.suppress(require("deltalake.exceptions", "delta").DeltaProtocolError):
            files = require("pyarrow.fs", "delta")
            found = self._table.to_pyarrow_dataset(
                filesystem=files.SubTreeFileSystem(root, files.LocalFileSystem())
            )
            self._parts = sorted(found.get_fragments(), key=lambda part: part.path)

    def count(self) -> int:
        files = self._arrow.table(self._table.get_add_actions()).select(["num_records", "size_bytes"])
        # A writer need not count its rows, and then the bytes serve as a guess.
        return sum(file["num_records"] or file["size_bytes"] for file in files.to_pylist())

    def _blocks(self, names: list[str]) -> Iterator[Any]:
        names = names or self.schema.names[:1]
        if self._parts is None:
            yield from map(self._arrow.table, self._table.scan(columns=names))
        for part in self._parts or ():
            yield from (group.to_table(self.schema, columns=names) for group in part.split_by_row_group())


OPENERS: dict[str, Callable[[Path], _Parquet | _Feather | _Delta]] = {
    "Parquet": _Parquet,
    "Feather": _Feather,
    "Delta": _Delta,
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
        yield _frame(batch, stored.schema, names, ids)
    # Arrow would keep its freed buffers for itself.
    require("pyarrow", "parquet").default_memory_pool().release_unused()
