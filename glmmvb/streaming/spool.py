"""The data's chunks on a shelf, so that the input is read and parsed only once."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._extras import require
from glmmvb.errors import DataError
from glmmvb.streaming.shelf import Shelf, narrowed

# To text and back, for the Python objects of which a column may hold many. Any others stay in memory.
_SPELLINGS: dict[str, tuple[Callable[[Any], str], Callable[[str], Any]]] = {
    "string": (str, str),
    "bytes": (bytes.hex, bytes.fromhex),
    "decimal": (str, Decimal),
    "integer": (str, int),
}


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
    """Where `distinct` is bytes: "arrow" for Arrow's batch, or a kind in `_SPELLINGS` for a JSON list."""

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
        if isinstance(dtype, pd.DatetimeTZDtype):
            return _Column(dtype, codes, distinct.astype(np.int64).to_numpy())
        if (kind := pd.api.types.infer_dtype(distinct)) in _SPELLINGS:
            words = json.dumps(list(map(_SPELLINGS[kind][0], distinct.tolist())))
            return _Column(dtype, codes, np.frombuffer(words.encode(), np.uint8), kind)
        return _Column(dtype, codes, distinct.to_numpy(object))

    def series(self) -> pd.Series:
        if isinstance(self.dtype, pd.CategoricalDtype):
            return pd.Series(pd.Categorical.from_codes(self.values, dtype=self.dtype))
        if self.distinct is None:
            return pd.Series(self.values.astype(self.dtype, copy=False), copy=False)
        distinct = self.distinct
        if self.text == "arrow":
            distinct = _arrow_text(distinct)
        elif self.text:
            distinct = list(map(_SPELLINGS[self.text][1], json.loads(distinct.tobytes())))
        distinct = pd.Series(distinct, dtype=self.dtype)
        return pd.Series(distinct.array.take(self.values, allow_fill=True), dtype=self.dtype)


class Spool:
    """Frames that are stored about `rows` rows at a time."""

    def __init__(self, shelf: Shelf, frames: Iterable[pd.DataFrame], rows: int) -> None:
        self._shelf = shelf
        self._stored = [
            {name: shelf.put(_Column.of(column)) for name, column in frame.items()}
            for frame in _evened(frames, rows)
        ]

    def _frame(self, stored: dict[Any, Any]) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self._shelf.get(part).series() for name, part in stored.items()}, copy=False
        )

    def frames(self, rows: int) -> Iterator[pd.DataFrame]:
        """All the rows again, at most so many at a time."""
        for frame in map(self._frame, self._stored):
            pieces = -(-len(frame) // rows)
            cuts = [len(frame) * at // pieces for at in range(pieces + 1)]
            yield from (frame.iloc[start:stop] for start, stop in pairwise(cuts))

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
