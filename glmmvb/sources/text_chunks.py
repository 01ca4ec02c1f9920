"""Read a large text file in blocks, with the types that its columns have as a whole.

A first pass tallies the cells of each column that is not plain numbers, and chooses its reading. Otherwise an
id could be 7 in one block and "007" in the next.
"""

from __future__ import annotations

import csv
import gzip
import io
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from glmmvb._lazy import cached_property
from glmmvb.errors import DataError
from glmmvb.sources import grid
from glmmvb.sources.cells import Origin, Reading, cell_class, choose_reading, convert_cells
from glmmvb.sources.delimited import (
    GZIP_SIGNATURE,
    is_parsed,
    is_regular,
    parse_regular,
    split_irregular,
    without_blank_end,
)
from glmmvb.sources.dialect import Dialect, sniff_dialect, sniff_encoding, split_rows, to_utf8
from glmmvb.sources.selection import Choose

MOST_TALLIED = 50_000
_LONGEST_CELL = 1000  # lines


class _Tally:
    """A column's distinct cells, with counts and first lines. Past a limit, one stands for its class."""

    def __init__(self, label: bool) -> None:
        self.label = label
        self.counts: dict[str, int] = {}
        self.lines: list[int] = []
        self.examples: dict[Hashable, str] = {}

    def add(self, cells: pd.Series, lines: Sequence[int]) -> None:
        codes, distinct = pd.factorize(cells)
        firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        for cell, count, first in zip(
            distinct.tolist(), np.bincount(codes + 1)[1:].tolist(), firsts.tolist()
        ):
            if len(self.counts) >= MOST_TALLIED and cell not in self.counts:
                cell = self.examples.setdefault(cell_class(cell, self.label), cell)
            if cell not in self.counts:
                self.lines.append(lines[first])
            self.counts[cell] = self.counts.get(cell, 0) + count


@dataclass(frozen=True)
class _Block:
    """Rows that the fast parser can take, and the line of the file on which each starts."""

    body: bytes
    lines: Sequence[int]


class TextFile:
    """A text file's chosen columns. Iterating gives them in frames."""

    def __init__(self, path: Path, choose: Choose, block_bytes: int) -> None:
        self._path, self._block_bytes = path, block_bytes
        self._dialect = sniff_dialect(next(_utf8_blocks(path, block_bytes), b""), str(path))
        self._selection = choose(self._dialect.names)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        readings = self._readings
        for block in self._blocks():
            origin, columns = self._origin(block.lines), {}
            for at, cells in self._parse(block, list(readings)).items():
                name = self._selection.columns[at]
                if at not in readings and not is_parsed(cells):
                    raise DataError(f"{self._path} changed while it was read.")
                columns[name] = convert_cells(cells, name, origin, readings[at]) if at in readings else cells
            yield pd.DataFrame(columns, index=pd.RangeIndex(len(block.lines)), copy=False)

    def first_cells(self) -> pd.DataFrame:
        """The first block, with all but plain numbers left as text."""
        found = next((self._parse(block, []) for block in self._blocks()), {})
        return pd.DataFrame({self._selection.columns[at]: cells for at, cells in found.items()})

    def _origin(self, lines: Sequence[int]) -> Origin:
        return self._dialect.origin(lambda row: f"{self._path}, line {lines[row]}")

    def _parse(self, block: _Block, as_text: list[int]) -> dict[int, pd.Series]:
        positions = list(self._selection.columns)
        return parse_regular(block.body, self._dialect, positions, as_text) if positions else {}

    @cached_property
    def _readings(self) -> dict[int, Reading]:
        """By position, for the columns that are not plain numbers throughout."""
        selection = self._selection
        textual = {
            at for at, name in selection.columns.items() if name in selection.labels | selection.verbatim
        }
        while (tallies := self._tally(textual)) is None:
            pass
        return {at: self._reading(selection.columns[at], tallies[at]) for at in sorted(tallies)}

    def _tally(self, textual: set[int]) -> dict[int, _Tally] | None:
        """None if a column that began with numbers joined `textual`, so that the pass must start again."""
        selection = self._selection
        tallies = {at: _Tally(name in selection.labels) for at, name in selection.columns.items()}
        for number, block in enumerate(self._blocks()):
            found = self._parse(block, list(textual))
            late = {at for at, cells in found.items() if not is_parsed(cells)} - textual
            textual |= late
            if late and number:
                return None
            for at in textual:
                tallies[at].add(found[at], block.lines)
        return {at: tallies[at] for at in textual}

    def _reading(self, name: str, tally: _Tally) -> Reading:
        cells, counts = pd.Series(list(tally.counts), dtype=object), list(tally.counts.values())
        origin, verbatim = self._origin(tally.lines), name in self._selection.verbatim
        reading = choose_reading(cells, counts, name, origin, label=tally.label, verbatim=verbatim)
        # Without a full tally, 1.1 and 1.10 could both be there.
        return (
            replace(reading, kind="text") if reading.kind == "decimal label" and tally.examples else reading
        )

    def _blocks(self) -> Iterator[_Block]:
        blocks, line = _utf8_blocks(self._path, self._block_bytes), self._dialect.data_line
        *preamble, pending = next(blocks).split(b"\n", line - 1)
        if len(preamble) < line - 1:
            return
        header = next((text for text in reversed(preamble) if text.strip()), b"")
        for block in blocks:
            cut = _safe_cut(pending, self._dialect)
            yield from self._regular(pending[:cut], header, line)
            line += pending.count(b"\n", 0, cut)
            pending = pending[cut:] + block
        yield from self._regular(without_blank_end(pending, self._dialect), header, line)

    def _regular(self, body: bytes, header: bytes, line: int) -> Iterator[_Block]:
        """The rows of `body`, if it has any, written out afresh unless each line is one."""
        dialect, body = self._dialect, self._dialect.marked(body)
        # `is_regular` looks for blank lines after a line feed only.
        starts_blank = not body[: body.find(b"\n") + 1 or None].strip(b' \t"\n' + dialect.delimiter.encode())
        if not starts_blank and is_regular(body, dialect) and header not in body:
            yield _Block(body, range(line, line + body.count(b"\n", 0, -1) + 1))
        elif rows := split_irregular(body, dialect, str(self._path), line):
            text, width = io.StringIO(), len(dialect.names)
            writer = csv.writer(text, delimiter=dialect.delimiter, quoting=csv.QUOTE_ALL, lineterminator="\n")
            # The cell at the end keeps a row of one empty cell from counting as a blank line.
            writer.writerows([*(cells + [""] * width)[:width], "."] for _, cells in rows)
            yield _Block(text.getvalue().encode(), [number for number, _ in rows])


@contextmanager
def _unzipped(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The file's text, and the file itself."""
    with path.open("rb") as file:
        zipped = file.peek(2).startswith(GZIP_SIGNATURE)
        yield gzip.GzipFile(fileobj=file) if zipped else file, file  # type: ignore[misc]


def estimate_text(path: Path, sample_bytes: int) -> tuple[int, int]:
    """About how many lines and bytes the text has, going by its start."""
    with _unzipped(path) as (text, file):
        start = text.read(sample_bytes)
        scale = path.stat().st_size / max(file.tell(), 1)
    return round(max(start.count(b"\n"), start.count(b"\r")) * scale), round(len(start) * scale)


def _utf8_blocks(path: Path, block_bytes: int) -> Iterator[bytes]:
    """Whole lines of the file, as `to_utf8` gives them."""
    with _unzipped(path) as (file, _):
        encoding = sniff_encoding(file.read(4096))
        file.seek(0)
        # Latin-1 passes bytes through. The first accent may come late, so each block is sniffed.
        wide = encoding.startswith(("utf-16", "utf-32"))
        source, line, accents = str(path), 1, set()
        with io.TextIOWrapper(file, encoding if wide else "latin-1", newline="") as text:
            while lines := _read_lines(text, block_bytes):
                block = lines.encode("utf-8" if wide else "latin-1")
                encoding = sniff_encoding(block)
                accents |= set() if block.isascii() else {encoding.removesuffix("-sig")}
                if len(accents) > 1:
                    raise DataError(
                        f"{source}: the encoding is not that of the rest. Save the file as CSV in UTF-8."
                    )
                block = to_utf8(block, encoding, source)
                yield block
                line += block.count(b"\n")
                source = f"{path}, counting from line {line}"


def _read_lines(text: IO[str], size: int) -> str:
    lines = text.read(size) + text.readline()
    # A line may end in two returns and a line feed, which must stay together.
    return lines + text.readline() if lines.endswith("\r") else lines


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
        marks = body.count(b'"', start, end)
        # An odd number of marks ends a cell of several lines, and the line alone is no row to judge.
        if rows and (marks % 2 or not grid.is_footer(rows[0][1])):
            if quotes % 2 == 0:
                return end
            fallback = fallback or end  # an odd count for so long is a stray mark, as in 5" nail
        quotes, end = quotes - marks, start
    return fallback
