"""Read CSV and other delimited text.

pandas' C parser pads short rows, and ignores long ones when it reads only some columns. So it gets the
files whose every line is known to be whole; the others are split row by row.
"""

from __future__ import annotations

import gzip
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from glmmvb.errors import DataError
from glmmvb.sources import grid
from glmmvb.sources.cells import MISSING
from glmmvb.sources.dialect import SAMPLE_BYTES, Dialect, sniff_dialect, sniff_encoding, split_rows, to_utf8
from glmmvb.sources.selection import Choose, Selection

GZIP_SIGNATURE = b"\x1f\x8b"
_CHUNK_CELLS = 2_000_000  # bounds the parser's scratch memory


def read_delimited(path: Path, choose: Choose) -> pd.DataFrame:
    source, content = str(path), path.read_bytes()
    if content.startswith(GZIP_SIGNATURE):
        content = gzip.decompress(content)
    content = to_utf8(content, sniff_encoding(content), source)
    dialect = sniff_dialect(content, source)
    selection = choose(dialect.names)
    *preamble, body = content.split(b"\n", dialect.data_line - 1)
    if len(preamble) < dialect.data_line - 1:
        body = b""
    del content
    body = dialect.marked(without_blank_end(body, dialect))
    header = next((line for line in reversed(preamble) if line.strip()), b"")
    if selection.columns and is_regular(body, dialect) and header not in body:
        return _read_regular(body, dialect, selection, source)
    rows = split_irregular(body, dialect, source, dialect.data_line)
    return grid.to_frame(rows, selection, dialect.origin(lambda row: f"{source}, line {rows[row][0]}"))


def without_blank_end(body: bytes, dialect: Dialect) -> bytes:
    """Empty last rows are common, and no reason to leave the fast parser."""
    tail = body[-SAMPLE_BYTES:]
    end = tail.find(b"\n", len(tail.rstrip(b"\n \t" + dialect.delimiter.encode())))
    return body if end < 0 else body[: len(body) - len(tail) + end + 1]


def is_regular(body: bytes, dialect: Dialect) -> bool:
    """Whether each line of `body` is one row of data, with a cell for each name."""
    delimiter = dialect.delimiter.encode()
    if dialect.width != len(dialect.names) or dialect.width < 2 or not body:
        return False
    if delimiter == b" " and (body.startswith(b" ") or re.search(rb" [ \n]|\n ", body)):
        return False
    if re.search(rb'\n[ \t"%b]*\n' % re.escape(delimiter), body):
        return False
    last = body[body.rfind(b"\n", 0, -1) + 1 :].decode()
    rows = list(split_rows(last, dialect.delimiter, "", strict=False))
    if not rows or grid.is_footer(rows[0][1]):
        return False
    skeleton = body.translate(None, bytes(set(range(256)) - set(b'"\n' + delimiter)))
    skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton.replace(b'""', b"")).removesuffix(b"\n") + b"\n"
    return skeleton == (delimiter * (dialect.width - 1) + b"\n") * skeleton.count(b"\n")


def _read_regular(body: bytes, dialect: Dialect, selection: Selection, source: str) -> pd.DataFrame:
    origin = dialect.origin(lambda row: f"{source}, line {dialect.data_line + row}")
    labels = [at for at, name in selection.columns.items() if name in selection.labels | selection.verbatim]
    found = parse_regular(body, dialect, list(selection.columns), as_text=labels)
    columns = {}
    for at, name in selection.columns.items():
        cells = found.pop(at)
        columns[name] = cells if is_parsed(cells) else grid.clean_cells(cells, name, selection, origin)
    return pd.DataFrame(columns, copy=False)


def parse_regular(
    body: bytes, dialect: Dialect, positions: list[int], as_text: list[int]
) -> dict[int, pd.Series]:
    """Columns of lines that passed `is_regular`: numbers where pandas reads them all, or else text."""
    pieces = _parse(body, dialect, positions, as_text)
    unsettled = [at for at, parts in pieces.items() if not (all(map(is_parsed, parts)) or _textual(parts))]
    if unsettled:
        pieces |= _parse(body, dialect, unsettled, as_text=unsettled)
    return {at: pd.concat(pieces.pop(at), ignore_index=True) for at in positions}


def _parse(body: bytes, dialect: Dialect, positions: list[int], as_text: list[int]) -> dict[int, list[Any]]:
    """Each column as a list of Series, one for each chunk of rows."""
    decimal = "." if dialect.decimals.get(".") == "." else ","
    with pd.read_csv(
        io.BytesIO(body),
        sep=dialect.delimiter,
        header=None,
        usecols=positions,
        dtype=dict.fromkeys(as_text, object),
        decimal=decimal,
        na_values=list(MISSING),
        keep_default_na=False,
        skipinitialspace=True,
        low_memory=False,
        chunksize=max(1, _CHUNK_CELLS // dialect.width),
    ) as reader:
        chunks = list(reader)
    return {at: [chunk[at] for chunk in chunks] for at in positions}


def is_parsed(cells: pd.Series) -> bool:
    return cells.dtype.kind in "if"


def _textual(parts: Sequence[pd.Series]) -> bool:
    kinds = (pd.api.types.infer_dtype(part) if part.dtype.kind == "O" else "" for part in parts)
    return all(kind in ("string", "empty") for kind in kinds)


def split_irregular(body: bytes, dialect: Dialect, source: str, first_line: int) -> list[grid.Row]:
    """Split any lines, passing over blank rows, repeated headers and closing notes."""
    where = f"{source}, line"
    # In a table of one column, a blank row is a missing value.
    blanks = len(dialect.names) == 1
    split = split_rows(body.decode(), dialect.delimiter, source, first_line=first_line, blanks=blanks)
    rows = grid.data_rows(list(split), dialect.names, where)
    total = len(dialect.names)
    named = max(at for at, name in enumerate(dialect.names) if name) + 1
    widths = {total, named, max(named, dialect.width)}
    for line, cells in rows:
        if len(cells) not in widths or (len(cells) > total and not grid.is_blank(cells[total:])):
            cause = (
                f"Is there a {dialect.delimiter!r} inside a cell that has no quotes around it?"
                if len(cells) > total
                else "Is a cell left out, or the file cut short?"
            )
            raise DataError(
                f"{where} {line} has {len(cells)} cells, but the header has {total}: "
                f"{dialect.delimiter.join(cells)[:80]!r}. {cause}"
            )
    return rows
