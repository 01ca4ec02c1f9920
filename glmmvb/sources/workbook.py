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
from glmmvb.errors import DataError, GlmmvbError
from glmmvb.sources import grid
from glmmvb.sources.cells import Origin
from glmmvb.sources.selection import Choose, choose_table

_MERGED_ROWS = re.compile(rb'mergeCell ref="[A-Z]+(\d+):[A-Z]+(\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_CALCULATE_ON_LOAD = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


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
        rows, uncalculated = _padded(list(_rows(sheet))), _uncalculated(file, sheet)
    where = f"{path}, sheet {sheet.title!r}, row"
    at, names = _header(rows[: grid.SAMPLE_ROWS], where)
    header = rows[at][0]
    try:
        selection = choose(names)
    except GlmmvbError:
        _refuse_formulas([cell for cell in uncalculated if cell.row == header], where)
        raise
    used = [cell for cell in uncalculated if cell.row > header and cell.column - 1 in selection.columns]
    _refuse_formulas(used, where)
    body = rows[at + 1 :]
    if len(names) == 1 and body:  # a blank row is then a missing value
        filled = dict(body)
        body = [(number, filled.get(number, [""])) for number in range(header + 1, body[-1][0] + 1)]
    body = grid.data_rows(body, names, where)
    return grid.to_frame(body, selection, Origin(lambda row: f"{where} {body[row][0]}", {".": "."}))


def _refuse_formulas(cells: list[Any], where: str) -> None:
    if cells:
        raise DataError(
            f"{where} {cells[0].row}: the formula in cell {cells[0].coordinate} was never calculated. Open "
            "the workbook in Excel or LibreOffice, have it recalculated, and save it."
        )


def _sheets(archive: zipfile.ZipFile) -> Iterator[bytes]:
    return (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))


def _has_tall_cells(file: IO[bytes]) -> bool:
    """Whether any cell is merged over several rows."""
    with zipfile.ZipFile(file) as archive:
        return any(top != bottom for xml in _sheets(archive) for top, bottom in _MERGED_ROWS.findall(xml))


def _fill_tall_cells(sheet: Any) -> None:
    """Give each row of a cell that is merged down a column that cell's value."""
    for span in list(sheet.merged_cells.ranges):
        if span.min_col == span.max_col:
            sheet.unmerge_cells(span.coord)
            top = sheet.cell(span.min_row, span.min_col)
            for row in range(span.min_row + 1, span.max_row + 1):
                sheet.cell(row, span.min_col, top.value).number_format = top.number_format


def _choose_sheet(book: Any, choose: Choose, path: Path) -> Any:
    headers: dict[str, list[str]] = {}
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible" and (rows := _padded(list(islice(_rows(sheet), 100)))):
            headers[sheet.title] = []
            with contextlib.suppress(GlmmvbError):
                headers[sheet.title] = _header(rows, "")[1]
    if not headers:
        raise DataError(f"{path} is empty.")
    return book[choose_table(headers, choose, path, "sheet")]


def _uncalculated(file: IO[bytes], sheet: Any) -> list[Any]:
    """The cells whose formulas have no result. Libraries that write formulas store none, or else 0."""
    with zipfile.ZipFile(file) as archive:
        if not any(map(_FORMULA.search, _sheets(archive))):
            return []
    formulas = require("openpyxl", "excel").load_workbook(file, read_only=True)[sheet.title]
    formulas.reset_dimensions()
    cells = [
        (written, stored)
        for rows in zip(formulas.iter_rows(), sheet.iter_rows())
        for written, stored in zip(*rows)
        if written.data_type == "f"
    ]
    placeholders = _asks_for_calculation(file) and not any(stored.value for _, stored in cells)
    # A result that is empty text has no value either, but keeps its type.
    return [
        written
        for written, stored in cells
        if (stored.value is None and stored.data_type != "str") or (placeholders and stored.value == 0)
    ]


def _asks_for_calculation(file: IO[bytes]) -> bool:
    with zipfile.ZipFile(file) as archive:
        books = (archive.read(name) for name in archive.namelist() if name.endswith("/workbook.xml"))
        return any(map(_CALCULATE_ON_LOAD.search, books))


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
