"""Find the table in a grid of cells, as a text file or a worksheet holds it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from statistics import median_low

import pandas as pd

from glmmvb.errors import DataError
from glmmvb.sources.cells import TOTAL, Origin, clean_column, tidy
from glmmvb.sources.numerals import decimal_marks
from glmmvb.sources.selection import Selection

Row = tuple[int, list[str]]  # the line's number, from 1, and its cells

SAMPLE_ROWS = 1000


def filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in map(tidy, cells) if cell]


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


def usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (widths[width], width))


def header_fits(cells: Sequence[str], width: int) -> bool:
    """Whether these could name rows of `width` cells. R leaves the column of row names out."""
    return len(cells) >= width - 1 and is_blank(cells[width:])


def find_header(rows: Sequence[Row]) -> int:
    """The position of the header among the first rows that are not blank: titles may come before it."""
    width = usual_width(rows)
    typical = median_low(len(filled(cells)) for _, cells in rows[len(rows) // 2 :])
    candidates = {}
    for index, (_, cells) in enumerate(rows):
        words = filled(cells)
        if len(words) < min(2, typical) or not words:
            continue
        fits, comment = header_fits(cells, width), words[0].startswith(("#", "sep="))
        full = fits and len(words) >= typical and not comment
        if not any(map(decimal_marks, words)):
            candidates[index] = (fits, not comment, len(words))
        elif full and not candidates:
            return index
        if full:
            break
    return max(candidates, key=candidates.__getitem__, default=0)


def column_names(header: Row, where: str) -> list[str]:
    """The header's names. `where` says what its number counts, as in "visits.csv, line"."""
    names = [" ".join(tidy(cell).splitlines()) for cell in header[1]]
    if all(map(decimal_marks, filled(names))):
        raise DataError(
            f"{where} {header[0]} holds numbers where the columns' names should be. Add a header."
        )
    return names


def is_footer(cells: Sequence[str]) -> bool:
    """Whether a last row reads as a note or as totals."""
    return _is_note(cells) or _is_total(cells)


def _is_note(cells: Sequence[str]) -> bool:
    words = filled(cells)
    return len(words) == 1 and bool(re.search(r"^[#*`]|[^\W\d]:|\w\s+[^\W\d]|[^\W\d]\s+\w", words[0]))


def _is_total(cells: Sequence[str]) -> bool:
    return any(map(TOTAL.fullmatch, filled(cells)[:1]))


def data_rows(rows: Sequence[Row], names: list[str], where: str) -> list[Row]:
    """The rows under the header, less repeats of the header and closing notes."""
    named = filled(names)
    body = [row for row in rows if not (named[0] in "".join(row[1]) and filled(row[1]) == named)]
    while len(named) > 1 and body and _is_note(body[-1][1]) and _starts_uniquely(body):
        body.pop()
    if body and _is_total(body[-1][1]) and _starts_uniquely(body):
        line, cells = body[-1]
        raise DataError(f"{where} {line} starts with {filled(cells)[0]!r}: delete this summary row.")
    return body


def _starts_uniquely(body: Sequence[Row]) -> bool:
    """A last row whose first entry also stands higher in its column is data, whatever it says."""
    at, entry = next((at, cell) for at, cell in enumerate(body[-1][1]) if cell.strip())
    return len(body) > 1 and not any(cells[at : at + 1] == [entry] for _, cells in body[:-1])


def clean_cells(cells: pd.Series, name: str, selection: Selection, origin: Origin) -> pd.Series:
    """`clean_column`, in the role that `selection` gives the column."""
    label, verbatim = name in selection.labels, name in selection.verbatim
    return clean_column(cells, name, origin, label=label, verbatim=verbatim)


def to_frame(body: Sequence[Row], selection: Selection, origin: Origin) -> pd.DataFrame:
    columns = {
        name: clean_cells(pd.Series([cells[at] for _, cells in body], dtype=object), name, selection, origin)
        for at, name in selection.columns.items()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(body)), copy=False)
