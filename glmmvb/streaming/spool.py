"""The data's chunks on a shelf, so that the input is read and parsed only once."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._extras import require
from glmmvb.errors import DataError
from glmmvb.streaming.shelf import Shelf, narrowed


def _arrow_bytes(words: pd.Index) -> Any:
    """Text that is in Arrow's buffers stays there, as a Python string for each label is slow to make."""
    arrow = require("pyarrow", "parquet")
    column = arrow.table({"text": words.array})[0].cast(arrow.large_string()).combine_chunks()
    return np.frombuffer(arrow.record_batch([column], ["text"]).serialize(), np.uint8)


def _arrow_text(stored: Any) -> Any:
    arrow = require("pyarrow", "parquet")
    schema = arrow.schema([("text", arrow.large_string())])
    return pd.arrays.ArrowStringArray(arrow.ipc.read_record_batch(arrow.py_buffer(stored), schema)[0])


@dataclass(frozen=True)
class _Column:
    """A Series in plain arrays."""

    dtype: Any
    values: Any
    """The values themselves, or each one's place among the categories or in `distinct`."""
    distinct: Any = None
    text: str | None = None
    """Where `distinct` is bytes: "arrow" for a batch of Arrow's, or "json" for a list."""

    @staticmethod
    def of(column: pd.Series) -> _Column:
        dtype = column.dtype
        if isinstance(dtype, np.dtype) and not dtype.hasobject:
            values = column.to_numpy()
            return _Column(dtype, narrowed(values) if dtype.kind in "iu" else values)
        if isinstance(dtype, pd.CategoricalDtype):
            return _Column(dtype, column.cat.codes.to_numpy())
        try:
            codes, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):
            raise DataError(f"{column.name} holds lists or other values that a model cannot use.") from None
        codes = codes.astype(np.int32)
        if dtype.kind in "biuf":
            return _Column(dtype, codes, distinct.to_numpy(getattr(dtype, "numpy_dtype", None)))
        if isinstance(dtype, pd.StringDtype) and dtype.storage == "pyarrow":
            return _Column(dtype, codes, _arrow_bytes(distinct), "arrow")
        if pd.api.types.infer_dtype(distinct) == "string":
            return _Column(
                dtype, codes, np.frombuffer(json.dumps(distinct.tolist()).encode(), np.uint8), "json"
            )
        return _Column(dtype, codes, distinct.to_numpy(object))

    def series(self) -> pd.Series:
        if isinstance(self.dtype, pd.CategoricalDtype):
            return pd.Series(pd.Categorical.from_codes(self.values, dtype=self.dtype))
        if self.distinct is None:
            return pd.Series(self.values.astype(self.dtype, copy=False), copy=False)
        distinct = self.distinct
        if self.text:
            distinct = _arrow_text(distinct) if self.text == "arrow" else json.loads(distinct.tobytes())
        distinct = pd.Series(distinct, dtype=self.dtype)
        return pd.Series(distinct.array.take(self.values, allow_fill=True), dtype=self.dtype)


class Spool:
    """Frames of about `rows` rows. It may be iterated many times."""

    def __init__(self, shelf: Shelf, frames: Iterable[pd.DataFrame], rows: int) -> None:
        self._shelf = shelf
        self._stored = [
            {name: shelf.put(_Column.of(column)) for name, column in frame.items()}
            for frame in _evened(frames, rows)
        ]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for stored in self._stored:
            yield pd.DataFrame(
                {name: self._shelf.get(part).series() for name, part in stored.items()}, copy=False
            )

    def close(self) -> None:
        self._shelf.close()


def _evened(frames: Iterable[pd.DataFrame], rows: int) -> Iterator[pd.DataFrame]:
    """Long frames cut, and short ones joined where that changes no type."""
    waiting: list[pd.DataFrame] = []
    held = 0
    for frame in frames:
        for start in range(0, len(frame), rows):
            piece = frame.iloc[start : start + rows]
            if waiting and (held + len(piece) > rows or not piece.dtypes.equals(waiting[0].dtypes)):
                yield _joined(waiting)
                waiting, held = [], 0
            waiting.append(piece)
            held += len(piece)
    if waiting:
        yield _joined(waiting)


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
