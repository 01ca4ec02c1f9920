"""Tell a file's format from its first bytes and its extension."""

from __future__ import annotations

import os
from pathlib import Path

from glmmvb.errors import DataError

FORMATS = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt"], "text"),
    **dict.fromkeys([".xlsx", ".xlsm"], "xlsx"),
    **dict.fromkeys([".parquet", ".pq", ".parq"], "Parquet"),
    **dict.fromkeys([".feather", ".arrow", ".arrows", ".ipc"], "Feather"),
    **dict.fromkeys([".sav", ".zsav"], "SPSS"),
    **dict.fromkeys([".rds", ".rda", ".rdata"], "R"),
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
}
_SIGNATURES = {
    b"PAR1\x15": "Parquet",
    b"PK\x03\x04": "xlsx",
    b"<stata_dta>": "Stata",
    b"ARROW1\0\0": "Feather",
    b"FEA1\0\0\0\0": "Feather",
    b"$FL2@(#)": "SPSS",
    b"$FL3@(#)": "SPSS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD***": "SAS transport",
}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_UNREADABLE = {
    ".avro", ".bz2", ".json", ".jsonl", ".numbers", ".ods", ".orc", ".pdf", ".pickle", ".pkl", ".por",
    ".xlsb", ".xz", ".zip", ".zst",
}  # fmt: skip


def suffix(path: Path) -> str:
    """The extension in lower case, looking past a final .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def is_delta(path: Path) -> bool:
    return os.path.isdir(path / "_delta_log")


def _start(path: Path) -> bytes:
    if not path.is_file():  # a pipe can be read only once
        return b""
    try:
        with path.open("rb") as file:
            return file.read(16)
    except PermissionError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error


def signed_format(path: Path) -> str | None:
    start = _start(path)
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)


def file_format(path: Path) -> str:
    """One of the values of `FORMATS`, or "Delta". A file's first bytes outrank its extension."""
    if is_delta(path):
        return "Delta"
    if (old := _start(path).startswith(_OLD_EXCEL)) or suffix(path) in _UNREADABLE:
        kind = "an old or encrypted Excel workbook" if old else f"a {suffix(path)} file"
        raise DataError(f"{path} is {kind}. Save it as CSV, xlsx or Parquet, or pass a data frame.")
    return signed_format(path) or FORMATS.get(suffix(path), "text")
