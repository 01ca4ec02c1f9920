"""Read an Excel workbook."""

from __future__ import annotations

import contextlib
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from glmmvb._extras import require
from glmmvb.errors import DataError, GlmmvbError, warn
from glmmvb.sources import grid
from glmmvb.sources.selection import Choose

_MERGED_ROWS = re.compile(rb'mergeCell ref="[A-Z]+(\d+):[A-Z]+(\d+)"')


def read_workbook(path: Path, choose: Choose) -> pd.DataFrame:
    openpyxl = require("openpyxl", "excel")
    # Given a name, openpyxl would judge the file by its extension.
    with path.open("rb") as file:
        # The read-only mode is much leaner, but does not see merged cells.
        book = openpyxl.load_workbook(file, read_only=not _has_tall_cells(file), data_only=True)
        if not book.read_only:
            for sheet in book.worksheets:
                _fill_tall_cells(sheet)
        sheet = _choose_sheet(book, choose, path)
        rows = _padded(list(_rows(sheet)))
    where = f"{path}, sheet {sheet.title!r}, row"
    at, names = _header(rows[: grid.SAMPLE_ROWS], where)
    selection = choose(names)
    body = rows[at + 1 :]
    if len(names) == 1 and body:  # a blank row is then a missing value
        filled = dict(body)
        body = [(number, filled.get(number, [""])) for number in range(rows[at][0] + 1, body[-1][0] + 1)]
    return grid.to_frame(grid.data_rows(body, names, where), selection, where, {".": "."})


def _has_tall_cells(file: IO[bytes]) -> bool:
    """Whether any cell is merged over several rows."""
    with zipfile.ZipFile(file) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return any(top != bottom for xml in sheets for top, bottom in _MERGED_ROWS.findall(xml))


def _fill_tall_cells(sheet: Any) -> None:
    """Give each row of a cell that is merged down a column that cell's value."""
    for span in list(sheet.merged_cells.ranges):
        if span.min_col == span.max_col:
            sheet.unmerge_cells(span.coord)
            top = sheet.cell(span.min_row, span.min_col)
            for row in range(span.min_row + 1, span.max_row + 1):
                sheet.cell(row, span.min_col, top.value).number_format = top.number_format


def _choose_sheet(book: Any, choose: Choose, path: Path) -> Any:
    """The first visible sheet that has the model's columns: notes and codebooks often come first."""
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    found, samples = {}, {sheet: _padded(list(islice(_rows(sheet), 100))) for sheet in visible}
    for sheet, rows in samples.items():
        if rows:
            found[sheet] = 0
            with contextlib.suppress(GlmmvbError):
                found[sheet] = len(choose(_header(rows, "")[1]).columns)
    if not found:
        raise DataError(f"{path} is empty.")
    first, *others = [sheet for sheet, count in found.items() if count == max(found.values())]
    if others and found[first]:
        warn(f"{path}: only sheet {first.title!r} was read, though {others[0].title!r} has the columns too.")
    return first


def _header(rows: list[grid.Row], where: str) -> tuple[int, list[str]]:
    at = grid.find_header(rows)
    return at, grid.column_names(rows[at], where)


def _rows(sheet: Any) -> Iterator[grid.Row]:
    if sheet.parent.read_only:
        sheet.reset_dimensions()  # some programs record too small a size, which would cut the table short
    for number, row in enumerate(sheet.iter_rows(), start=1):
        cells = [_text(cell) for cell in row]
        if not grid.is_blank(cells):
            yield number, cells


def _padded(rows: list[grid.Row]) -> list[grid.Row]:
    width = max((len(cells) for _, cells in rows), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]


def _text(cell: Any) -> str:
    if cell.value is None:
        return ""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # an id that is shown as 007
    return str(cell.value)
