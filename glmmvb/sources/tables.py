"""Turn whatever was given as `data` into a pandas frame."""

from __future__ import annotations

import difflib
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from glmmvb.errors import DataError
from glmmvb.sources.dask_reads import checked_frame
from glmmvb.sources.files import read_file
from glmmvb.sources.folders import read_folder
from glmmvb.sources.formats import is_delta
from glmmvb.sources.frames import is_dask_frame, read_frame, read_mapping
from glmmvb.sources.selection import Select, choose_columns


def read_table(data: Any, select: Select | None = None) -> pd.DataFrame:
    """Read a Polars or Arrow table, a dict, a file or a folder. A pandas frame is returned as it is.

    `select(available_names)` returns the columns to read, and those of them that are only labels (so
    that 007 stays text). Other columns are not looked at. Without it, every named column is read.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return _read_path(os.fsdecode(data), select)
    if is_dask_frame(data):
        data = checked_frame(data)
    read = read_mapping if isinstance(data, Mapping) else read_frame
    return read(data, partial(choose_columns, select=select, source="The data"))


def _read_path(name: str, select: Select | None) -> pd.DataFrame:
    path = Path(os.path.expanduser(name))
    if not name or not os.path.exists(path):
        raise DataError(f"There is no file or folder {name[:200]!r}.{_hint(name, path)}")
    if path.is_dir() and not is_delta(path):
        frame = read_folder(path, select)
    else:
        frame = read_file(path, partial(choose_columns, select=select, source=str(path)))
    if len(frame) == 0:
        raise DataError(f"{path} has no rows of data under its header.")
    return frame


def _hint(name: str, path: Path) -> str:
    if "://" in name:
        return " Addresses are not fetched: download the file first."
    try:
        close = difflib.get_close_matches(path.name, os.listdir(path.parent), n=1)
    except (OSError, ValueError):
        return ""
    return f" Did you mean {str(path.with_name(close[0]))!r}?" if close else ""
