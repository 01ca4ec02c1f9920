"""Read a file or folder a chunk of rows at a time, in one pass and bounded memory."""

from __future__ import annotations

import gzip
import io
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd

from glmmvb._extras import require
from glmmvb.errors import DataError, GlmmvbError, GlmmvbWarning
from glmmvb.sources import grid
from glmmvb.sources.delimited import GZIP_SIGNATURE, is_regular, parse_irregular, parse_regular
from glmmvb.sources.dialect import SAMPLE_BYTES, Dialect, sniff_dialect, sniff_encoding, split_rows, to_utf8
from glmmvb.sources.files import file_format
from glmmvb.sources.frames import read_frame
from glmmvb.sources.selection import Choose, Select, choose_columns
from glmmvb.sources.tables import read_table

CHUNK_BYTES = 8 << 20
CHUNK_ROWS = 200_000
_LONGEST_CELL = 1000  # lines


def read_chunks(name: str | os.PathLike[str], select: Select | None = None) -> Iterator[pd.DataFrame]:
    """The rows that `read_table` gives, in order, indexed by their position in the whole.

    Large text and Parquet files come in several frames, each typed by its own cells. All else comes in one.
    """
    path = Path(os.path.expanduser(name))
    large = os.path.isfile(path) and os.path.getsize(path) > SAMPLE_BYTES
    kind, done = "data", 0
    try:
        kind = file_format(path) if large else kind
        if kind not in ("text", "Parquet"):
            yield read_table(name, select)
            return
        read = _text_chunks if kind == "text" else _parquet_chunks
        for chunk in read(path, partial(choose_columns, select=select, source=str(path))):
            if len(chunk):
                yield chunk.set_axis(pd.RangeIndex(done, done + len(chunk)))
            done += len(chunk)
    except (GlmmvbError, GlmmvbWarning, MemoryError):
        raise
    except Exception as error:  # each format's library has its own ways to fail on a damaged file
        raise DataError(f"{path} is not a readable {kind} file: {str(error).strip()}") from error
    if not done:
        raise DataError(f"{path} has no rows of data under its header.")


def _parquet_chunks(path: Path, choose: Choose) -> Iterator[pd.DataFrame]:
    with require("pyarrow.parquet", "parquet").ParquetFile(path, pre_buffer=False) as file:
        header = ["" if name.startswith("__index_level_") else name for name in file.schema_arrow.names]
        names = list(choose(header).columns.values())
        for batch in file.iter_batches(CHUNK_ROWS, columns=names):
            yield read_frame(batch, partial(choose_columns, select=None, source=str(path)))


def _text_chunks(path: Path, choose: Choose) -> Iterator[pd.DataFrame]:
    source, blocks = str(path), _utf8_blocks(path)
    pending = next(blocks)
    dialect = sniff_dialect(pending, source)
    selection, line = choose(dialect.names), dialect.data_line
    *preamble, pending = pending.split(b"\n", line - 1)
    if len(preamble) < line - 1:
        return
    header = next((text for text in reversed(preamble) if text.strip()), b"")

    def parse(body: bytes) -> pd.DataFrame:
        regular = selection.columns and is_regular(body, dialect) and header not in body
        return (parse_regular if regular else parse_irregular)(body, dialect, selection, source, line)

    for block in blocks:
        cut = _safe_cut(pending, dialect)
        if cut:
            yield parse(pending[:cut])
            line += pending.count(b"\n", 0, cut)
        pending = pending[cut:] + block
    yield parse(pending)


def _utf8_blocks(path: Path) -> Iterator[bytes]:
    """Whole lines of the file, as `to_utf8` gives them."""
    with path.open("rb") as probe:
        opener: Any = gzip.open if probe.read(2) == GZIP_SIGNATURE else open
    with opener(path, "rb") as file:
        encoding = sniff_encoding(file.read(4096))
        file.seek(0)
        # Latin-1 passes bytes through. The first accent may come late, so each block is sniffed.
        wide = encoding.startswith(("utf-16", "utf-32"))
        text: IO[str] = io.TextIOWrapper(file, encoding if wide else "latin-1")
        source, line = str(path), 1
        while lines := text.read(CHUNK_BYTES) + text.readline():
            block = lines.encode("utf-8" if wide else "latin-1")
            yield to_utf8(block, sniff_encoding(block), source)
            line += block.count(b"\n")
            source = f"{path}, counting from line {line}"


def _safe_cut(body: bytes, dialect: Dialect) -> int:
    """The end of a late row that is outside quotes and would not be taken for the file's closing note.

    Some rows stay behind, so that a true closing note never stands alone.
    """
    end = body.rfind(b"\n", 0, len(body) * 15 // 16) + 1
    quotes, fallback = body.count(b'"', 0, end), 0
    for _ in range(_LONGEST_CELL):
        if not end:
            break
        start = body.rfind(b"\n", 0, end - 1) + 1
        rows = list(split_rows(body[start:end].decode(), dialect.delimiter, "", strict=False))
        if rows and not grid.is_footer(rows[0][1]):
            if quotes % 2 == 0:
                return end
            fallback = fallback or end  # an odd count for so long is a stray mark, as in 5" nail
        quotes, end = quotes - body.count(b'"', start, end), start
    return fallback
