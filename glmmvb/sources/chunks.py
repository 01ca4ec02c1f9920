"""Read a file or folder a chunk of rows at a time, in bounded memory."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.errors import DataError
from glmmvb.sources.arrow_files import OPENERS, arrow_chunks
from glmmvb.sources.categories import Decoder, is_categorical, joint_type
from glmmvb.sources.dialect import SAMPLE_BYTES
from glmmvb.sources.files import read_file, reading
from glmmvb.sources.folders import Folder, label_codes
from glmmvb.sources.formats import is_delta
from glmmvb.sources.listing import files_to_read, list_folder
from glmmvb.sources.selection import Choose, Select
from glmmvb.sources.tables import read_table
from glmmvb.sources.text_chunks import TextFile, estimate_text

CHUNK_BYTES = 4 << 20
CHUNK_ROWS = 200_000
_SAMPLE_ROWS = 20_000
_BYTES_A_ROW = 30  # a guess, for the formats that do not tell


def read_chunks(
    name: str | os.PathLike[str], select: Select | None = None, ids: Collection[str] = ()
) -> Iterator[pd.DataFrame]:
    """The rows and values that `read_table` gives, in order, indexed by their position in the whole.

    Arrow's formats and large text files come in several frames. Any other file, or a pipe, comes in one.
    Columns among `ids` that have very many categories come as plain values.
    """
    path, done = Path(os.path.expanduser(name)), 0
    if not has_files(name):
        yield read_table(name, select)
        return
    for chunk in _stacked_chunks(path, select, Decoder(ids)):
        yield chunk.set_axis(pd.RangeIndex(done, done + len(chunk)))
        done += len(chunk)
    if not done:
        raise DataError(f"{path} has no rows of data under its header.")


def has_files(data: Any) -> bool:
    """Whether `data` names a folder or an ordinary file, which can be read more than once."""
    if not isinstance(data, str | os.PathLike):
        return False
    return os.path.isfile(path := os.path.expanduser(data)) or os.path.isdir(path)


def _listing(path: Path, select: Select | None, quiet: bool = True) -> tuple[Folder, list[Path]]:
    if not path.is_dir() or is_delta(path):
        return Folder(path.parent, select), [path]
    return Folder(path, select), list_folder(path).files if quiet else files_to_read(path)


class _File:
    """A file's chunks, none of them empty. It may be iterated many times."""

    def __init__(self, path: Path, choose: Choose, decode: Decoder) -> None:
        self._path, self._choose, self._decode = path, choose, decode
        self._text: TextFile | None = None

    def __iter__(self) -> Iterator[pd.DataFrame]:
        path = self._path
        with reading(path) as kind:
            chunks: Iterable[pd.DataFrame]
            if kind in OPENERS:
                chunks = arrow_chunks(kind, path, self._choose, CHUNK_ROWS, self._decode.ids)
            elif kind == "text" and path.stat().st_size > SAMPLE_BYTES:
                chunks = self._text = self._text or TextFile(path, self._choose, CHUNK_BYTES)
            else:
                chunks = [read_file(path, self._choose)]
            yield from map(self._decode, filter(len, chunks))

    def specimen(self) -> pd.DataFrame:
        """One row that shows the file's types. In most Parquet files the very first does."""
        with reading(self._path) as kind:
            rows = (
                arrow_chunks(kind, self._path, self._choose, 1, self._decode.ids) if kind in OPENERS else ()
            )
            first = next(iter(rows), None)
        return self._decode(first if first is not None and _settles(first.items()) else _specimen(self))


def _settles(columns: Iterable[tuple[Any, pd.Series]]) -> bool:
    return not any(column.hasnans or is_categorical(column) for _, column in columns)


def _specimen(chunks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """A row of each column's first value, with all its categories."""
    found: dict[str, pd.Series] = {}
    rows = 0
    for chunk in chunks:
        rows = 1
        for name, column in chunk.items():
            first = column.iloc[[column.notna().argmax()]].reset_index(drop=True)
            earlier = found.get(name, first)
            found[name] = first if earlier.hasnans else earlier
            if is_categorical(column):
                kind = joint_type([earlier.dtype, column.dtype])
                found[name] = found[name].cat.set_categories(kind.categories, kind.ordered)
        if _settles(found.items()):
            break
    return pd.DataFrame(found, index=pd.RangeIndex(rows))


def _stacked_chunks(path: Path, select: Select | None, decode: Decoder) -> Iterator[pd.DataFrame]:
    """Stacking a row of each file settles the types and the folders' columns, as stacking them all would."""
    folder, paths = _listing(path, select, quiet=False)
    with reading(paths[0]) as kind:
        if paths == [path] and kind not in OPENERS:
            yield from _File(path, partial(folder.choose, path, frozenset()), decode)
            return
    files: dict[Path, _File] = {}

    def specimen(path: Path, choose: Choose) -> pd.DataFrame:
        file = _File(path, choose, decode)
        if len(row := file.specimen()):
            files[path] = file
        return row

    rows = folder.stack(paths, specimen)
    for at, file in enumerate(files.values()):
        for chunk in file:
            columns = {name: _conform(chunk, name, column, at) for name, column in rows.items()}
            yield pd.DataFrame(columns, index=chunk.index, copy=False)


def _conform(chunk: pd.DataFrame, name: str, specimens: pd.Series, file: int) -> pd.Series:
    """A chunk's column, in the type that it has in the whole."""
    if name not in chunk:
        return specimens.iloc[np.full(len(chunk), file)].set_axis(chunk.index)
    column = chunk[name]
    if column.isna().all():
        return specimens.iloc[:0].reindex(chunk.index)
    if is_categorical(specimens):
        return column.cat.set_categories(specimens.cat.categories, specimens.cat.ordered)
    if specimens.dtype.kind in "iuf":
        column = label_codes(column)
    return column.astype(object) if is_categorical(column) else column


@dataclass(frozen=True)
class Extent:
    """Roughly how much some files hold."""

    rows: int
    text_bytes: int
    """Of the largest text file."""


def estimate_extent(name: str | os.PathLike[str]) -> Extent:
    rows, text_bytes = 0, 0
    for path in _listing(Path(os.path.expanduser(name)), None)[1]:
        with reading(path) as kind:
            if kind in OPENERS:
                rows += OPENERS[kind](path).count()
            elif kind == "text":
                lines, size = estimate_text(path, SAMPLE_BYTES)
                rows, text_bytes = rows + lines, max(text_bytes, size)
            else:
                rows += path.stat().st_size // _BYTES_A_ROW
    return Extent(rows, text_bytes)


def sample_rows(name: str | os.PathLike[str], select: Select) -> pd.DataFrame | None:
    """Some first rows, loosely typed and without the folders' columns; None if no file gives any cheaply."""
    folder, paths = _listing(Path(os.path.expanduser(name)), select)
    for path in paths:
        choose, sample = partial(folder.choose, path, frozenset()), pd.DataFrame()
        with reading(path) as kind:
            if kind in OPENERS:
                sample = next(arrow_chunks(kind, path, choose, _SAMPLE_ROWS), sample)
            elif kind == "text":
                sample = TextFile(path, choose, SAMPLE_BYTES).first_cells()
        if len(sample):
            return sample
    return None
