"""Read a folder of files as one table. Subfolders named key=value (Hive partitions) add a column."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from glmmvb.errors import DataError
from glmmvb.formula.variables.bands import are_bands
from glmmvb.formula.variables.value_labels import codebook, merge_codebooks, with_codes
from glmmvb.formula.variables.values import EXACT_INTEGERS, label
from glmmvb.sources.categories import joint_type
from glmmvb.sources.cells import Origin
from glmmvb.sources.files import read_file
from glmmvb.sources.grid import clean_cells
from glmmvb.sources.listing import files_to_read
from glmmvb.sources.selection import Choose, Select, Selection, choose_columns

_KINDS = {"i": "numbers", "u": "numbers", "f": "numbers", "b": "truth values", "M": "dates"}


def _parts(path: Path, folder: Path) -> tuple[str, ...]:
    return path.relative_to(folder).parts


def partition_keys(path: Path, folder: Path) -> dict[str, str]:
    """The columns that a file's place in `folder` gives it, as text."""
    pairs = (part.split("=", 1) for part in _parts(path, folder)[:-1] if "=" in part)
    return {
        unquote(key): "" if text == "__HIVE_DEFAULT_PARTITION__" else unquote(text) for key, text in pairs
    }


class Folder:
    """Picks from every file the columns that `select` picks from the first."""

    def __init__(self, folder: Path, select: Select | None) -> None:
        self.folder, self.select = folder, select
        self.selection: Selection | None = None

    def choose(self, path: Path, verbatim: frozenset[str], header: Sequence[str]) -> Selection:
        keys = [key for key in partition_keys(path, self.folder) if key not in header]
        found = choose_columns([*header, *keys], self.select, str(path))
        if self.selection is None:
            self.selection = found
            self.select = lambda _: (found.columns.values(), found.labels)
        stored = {at: name for at, name in found.columns.items() if at < len(header)}
        return replace(found, columns=stored, verbatim=verbatim)

    def stack(self, paths: list[Path], read: Callable[[Path, Choose], pd.DataFrame]) -> pd.DataFrame:
        """What `read` gives for each file, as one table."""
        frames = {path: read(path, partial(self.choose, path, frozenset())) for path in paths}
        frames = {path: frame for path, frame in frames.items() if len(frame)} or frames
        selection = self.selection
        assert selection is not None
        # One file's ids may all look like integers while another's include 007 or A12, and so may its bands.
        mixed = frozenset(name for name in selection.columns.values() if len(_kinds(frames, name)) > 1)
        if mixed := frozenset(name for name in mixed if name in selection.labels or _banded(frames, name)):
            frames = {path: read(path, partial(self.choose, path, mixed)) for path in frames}
        columns = {
            name: _stack(frames, name)
            if all(name in frame for frame in frames.values())
            else _partition_column(frames, name, self.folder, selection)
            for name in selection.columns.values()
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(sum(map(len, frames.values()))), copy=False)


def read_folder(folder: Path, select: Select | None) -> pd.DataFrame:
    return Folder(folder, select).stack(files_to_read(folder), read_file)


def label_codes(column: pd.Series) -> pd.Series:
    """The codes of a column of value labels. Any other column is left as it is."""
    if (book := codebook(column)) is None:
        return column
    return pd.Series(list(book.values())).reindex(column.cat.codes).set_axis(column.index)


def _kind(column: pd.Series) -> str:
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "decimal"):
        return "numbers"
    return _KINDS.get(column.dtype.kind, "text")


def _columns(frames: dict[Path, pd.DataFrame], name: str) -> dict[Path, pd.Series]:
    """A column of each file that has it. Value labels give way to their codes if some file has numbers."""
    parts = {path: frame[name] for path, frame in frames.items() if name in frame}
    if any(_kind(part) == "numbers" and part.notna().any() for part in parts.values()):
        return {path: label_codes(part) for path, part in parts.items()}
    return parts


def _kinds(frames: dict[Path, pd.DataFrame], name: str) -> dict[str, Path]:
    """The kinds of value that the files hold in a column, each with a file that does."""
    return {_kind(part): path for path, part in _columns(frames, name).items() if part.notna().any()}


def _banded(frames: dict[Path, pd.DataFrame], name: str) -> bool:
    words = {label(value) for part in _columns(frames, name).values() for value in part.dropna().unique()}
    return are_bands(words)


def _stack(frames: dict[Path, pd.DataFrame], name: str) -> pd.Series:
    kinds = _kinds(frames, name)
    if len(kinds) > 1:
        found = " but ".join(f"{kind} in {path}" for kind, path in kinds.items())
        raise DataError(f"Column {name!r} holds {found}.")
    parts = list(_columns(frames, name).values())
    # A file in which the column is empty says nothing about its type.
    known = np.array([part.notna().any() for part in parts])
    typed = [part for part, has_values in zip(parts, known) if has_values] or parts[:1]
    whole = pd.concat(typed, ignore_index=True)
    if whole.dtype.kind == "f" and whole.abs().max() >= EXACT_INTEGERS:
        # Integers that meet floats, or integers of another sign, would lose digits.
        exact = any(part.dtype.kind != "f" for part in typed)
        whole = pd.concat([part.astype(object) for part in typed], ignore_index=True) if exact else whole
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in typed):
        kind = joint_type([part.dtype for part in typed])
        whole = pd.Series(pd.Categorical(whole, kind.categories, kind.ordered))
        if all(books := [codebook(part) or {} for part in typed]):
            book = merge_codebooks(books)
            if all(isinstance(code, int | float) for code in book.values()):
                whole = whole.cat.reorder_categories(sorted(book, key=lambda name: book[name] or 0))
            whole = with_codes(whole, book)
    if known.all():
        return whole
    rows = np.repeat(known, [len(part) for part in parts])
    whole = whole.convert_dtypes() if whole.dtype.kind in "iub" else whole
    return whole.reindex(np.where(rows, np.cumsum(rows) - 1, -1)).reset_index(drop=True)


def _partition_column(
    frames: dict[Path, pd.DataFrame], name: str, folder: Path, selection: Selection
) -> pd.Series:
    paths = list(frames)
    keys = [partition_keys(path, folder).get(name) for path in paths]
    if None in keys:
        raise DataError(f"{name!r} is a column of {paths[keys.index(None)]}, but names a folder elsewhere.")
    origin = Origin(lambda at: str(paths[at].parent), {".": "."})
    values = clean_cells(cells := pd.Series(keys, dtype=object), name, selection, origin)
    if values.dtype.kind == "O":
        # Hive has a name of its own for a missing key, so among text NA is a label, such as North America.
        values = values.where(values.notna() | (cells == ""), cells)
    return values.repeat([len(frame) for frame in frames.values()]).reset_index(drop=True)
