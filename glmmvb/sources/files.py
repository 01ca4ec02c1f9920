"""Read one file, whatever its format."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from glmmvb.errors import DataError, GlmmvbError, GlmmvbWarning
from glmmvb.sources.delimited import read_delimited
from glmmvb.sources.frames import read_parquet
from glmmvb.sources.selection import Choose
from glmmvb.sources.stata import read_stata
from glmmvb.sources.workbook import read_workbook

_READERS: dict[str, Callable[[Path, Choose], pd.DataFrame]] = {
    "text": read_delimited,
    "xlsx": read_workbook,
    "Stata": read_stata,
    "Parquet": read_parquet,
}
FORMATS = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt"], "text"),
    **dict.fromkeys([".xlsx", ".xlsm"], "xlsx"),
    **dict.fromkeys([".parquet", ".pq", ".parq"], "Parquet"),
    ".dta": "Stata",
}
_SIGNATURES = {b"PAR1\x15": "Parquet", b"PK\x03\x04": "xlsx", b"<stata_dta>": "Stata"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_UNREADABLE = {
    ".arrow", ".bz2", ".feather", ".json", ".jsonl", ".numbers", ".ods", ".pdf", ".pickle", ".pkl", ".rda",
    ".rdata", ".rds", ".sas7bdat", ".sav", ".xpt", ".xz", ".zip", ".zst",
}  # fmt: skip


def suffix(path: Path) -> str:
    """The extension in lower case, looking past a final .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def file_format(path: Path) -> str:
    """One of the values of `FORMATS`. A file's first bytes outrank its extension."""
    start = b""
    if path.is_file():  # a pipe can be read only once
        with path.open("rb") as file:
            start = file.read(16)
    if suffix(path) in _UNREADABLE or start.startswith(_OLD_EXCEL):
        kind = (
            "an old or encrypted Excel workbook" if start.startswith(_OLD_EXCEL) else f"a {suffix(path)} file"
        )
        raise DataError(f"{path} is {kind}. Save it as CSV, xlsx, Stata or Parquet, or pass a data frame.")
    signed = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    return next(signed, FORMATS.get(suffix(path), "text"))


def read_file(path: Path, choose: Choose) -> pd.DataFrame:
    with reading(path) as kind:
        return _READERS[kind](path, choose)


@contextmanager
def reading(path: Path) -> Iterator[str]:
    """Gives the file's format, and turns a failure to read it into an error that names it."""
    kind = "data"
    try:
        kind = file_format(path)
        yield kind
    except (GlmmvbError, GlmmvbWarning, MemoryError):
        raise
    except PermissionError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    except Exception as error:  # each format's library has its own ways to fail on a damaged file
        raise DataError(f"{path} is not a readable {kind} file: {str(error).strip()}") from error
