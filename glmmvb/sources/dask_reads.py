"""What goes wrong when Dask reads a folder of Parquet files, as far as a frame's graph shows it."""

from __future__ import annotations

import contextlib
import glob
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from glmmvb.errors import DataError, warn
from glmmvb.sources.arrow_files import OPENERS
from glmmvb.sources.files import reading
from glmmvb.sources.frames import is_polars_categorical
from glmmvb.sources.listing import list_folder, named, refuse_versioned


def _readings(frame: Any) -> Iterator[tuple[str, Any]]:
    for step in frame.expr.walk():
        if "path" in getattr(step, "_parameters", ()):
            paths = step.operand("path")
            yield from ((str(path), step) for path in (paths if isinstance(paths, list | tuple) else [paths]))


def read_paths(frame: Any) -> list[str]:
    """The files and folders that the frame is known to read."""
    return [path for path, _ in _readings(frame)]


def _files(name: str, step: Any) -> list[Path]:
    if (path := Path(name).expanduser()).is_file():
        return [path]
    if not path.is_dir():
        matches = sorted(map(Path, glob.glob(str(path), recursive=True)))
        refuse_versioned(*{folder for match in matches for folder in match.resolve().parents})
        return matches
    files, passed_over = list_folder(path)
    # Dask's reader for Arrow's file systems takes every file.
    endings = step.operand("parquet_file_extension") if "parquet_file_extension" in step._parameters else None
    if endings and (
        unread := [file for file in sorted(files + passed_over) if not file.name.endswith(endings)]
    ):
        warn(
            f"In {path}, Dask does not read {named(unread, path)}. If they hold rows, pass the folder's path."
        )
    return [file for file in files if not endings or file.name.endswith(endings)]


def checked_frame(frame: Any) -> Any:
    """The frame, with the Polars categoricals of its files as the text that they are in Polars."""
    unordered = set()
    for file in [file for name, step in _readings(frame) for file in _files(name, step)][:1]:
        # A damaged file gets its error when the frame is computed.
        with contextlib.suppress(DataError), reading(file) as kind:
            fields = OPENERS[kind](file).schema if kind in OPENERS else ()
            unordered = {field.name for field in fields if is_polars_categorical(field)}
    columns = (frame[name] for name in unordered.intersection(frame.columns))
    plain = {column.name: "string" for column in columns if _has_files_categories(column)}
    return frame.astype(plain) if plain else frame


def _has_files_categories(column: Any) -> bool:
    """Any that Dask can list are the user's own."""
    return bool(column.dtype == "category" and not (column.cat.known and len(column.dtype.categories)))
