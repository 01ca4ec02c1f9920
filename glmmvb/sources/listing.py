"""Which of a folder's files hold its table, and which are passed over."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from glmmvb.errors import DataError, warn
from glmmvb.formula.variables.values import listing
from glmmvb.sources.formats import FORMATS, is_delta, signed_format, suffix

# Files of the other formats often lie beside these as copies, or as a program's saved results.
_FOREMOST = ("text", "xlsx", "Stata", "Parquet")
_NO_DATA = ("readme", "thumbs.db", "desktop.ini", ".sas7bcat")
_MOST_NAMED = 20


class Contents(NamedTuple):
    files: list[Path]
    passed_over: list[Path]


def _versioned_format(folder: Path) -> str | None:
    if is_delta(folder):
        return "Delta"
    if os.path.isdir(folder / ".hoodie"):
        return "Hudi"
    described = os.path.isdir(folder / "metadata") and any(folder.glob("metadata/[v0-9]*.metadata.json*"))
    return "Iceberg" if described else None


def refuse_versioned(*folders: Path) -> None:
    """Such a table's folder also keeps rows that were since changed or deleted."""
    for folder in folders:
        if kind := _versioned_format(folder):
            remedy = "Pass that folder's own path" if kind == "Delta" else "Export it to Parquet"
            raise DataError(
                f"{folder} is a table in the {kind} format, so its files can hold rows that were since "
                f"changed or deleted. {remedy}, or pass a table that a reader of {kind} gives."
            )


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) and "=" not in name


def _refuse_folder(error: OSError) -> NoReturn:
    raise DataError(f"Cannot open {error.filename}: {error.strerror}.") from error


def _entries(folder: Path) -> Iterator[Path]:
    """The files that are not hidden, and the links to folders, which are not followed."""
    refuse_versioned(*folder.resolve().parents)
    for root, folders, files in os.walk(folder, onerror=_refuse_folder):
        refuse_versioned(Path(root))
        folders[:] = [name for name in folders if not _is_hidden(name)]
        yield from (Path(root, name) for name in folders if Path(root, name).is_symlink())
        yield from (Path(root, name) for name in files if not _is_hidden(name))


def _format(path: Path) -> str | None:
    """By the extension. Hive and Spark write none, or a number, and then the first bytes tell."""
    if not path.is_file():
        return None
    if suffix(path) in FORMATS or suffix(path)[1:].isalpha():
        return FORMATS.get(suffix(path))
    kind = signed_format(path)
    return None if kind == "xlsx" else kind  # any zip archive starts as a workbook does


def list_folder(folder: Path) -> Contents:
    """In the order of their paths. Hidden files, notes and writers' bookkeeping are in neither list."""
    formats: dict[Path, str | None] = {}
    for path in sorted(_entries(folder)):
        if {path.name.lower(), path.stem.lower(), suffix(path)}.isdisjoint(_NO_DATA):
            if not any(part.startswith("_") and "=" not in part for part in path.relative_to(folder).parts):
                formats[path] = _format(path)
            elif suffix(path) in FORMATS:
                formats[path] = None
    files = [path for path, kind in formats.items() if kind in _FOREMOST]
    files = files or [path for path, kind in formats.items() if kind]
    return Contents(files, sorted(formats.keys() - set(files)))


def named(paths: Sequence[Path], folder: Path) -> str:
    return listing([path.relative_to(folder).as_posix() for path in paths], _MOST_NAMED)


def files_to_read(folder: Path) -> list[Path]:
    """The folder's data files, with a warning of any that are left out or may count twice."""
    files, passed_over = list_folder(folder)
    if not files:
        others = f" It has {named(passed_over, folder)}." if passed_over else ""
        raise DataError(
            f"The folder {folder} has no CSV file, nor one of another format that is read.{others}"
        )
    if passed_over:
        warn(
            f"In {folder}, these were not read: {named(passed_over, folder)}. If they hold rows of the "
            "table, save them as the other files are. If not, move them out."
        )
    stems: dict[Path, list[Path]] = {}
    for path in files:
        stems.setdefault(
            path.with_name(path.name.lower().removesuffix(".gz").removesuffix(suffix(path))), []
        ).append(path)
    if twins := [
        path for paths in stems.values() if len(paths) > 1 for path in paths if suffix(path) in FORMATS
    ]:
        warn(f"In {folder}, all of {named(twins, folder)} were read. If some are copies, rows count twice.")
    return files
