"""Work out how a text file writes its table: encoding, delimiter, header and decimal mark."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from glmmvb.errors import DataError
from glmmvb.sources import grid
from glmmvb.sources.cells import MISSING, MISSING_NAMES, Origin, as_text, tidy
from glmmvb.sources.grid import Row
from glmmvb.sources.numerals import decimal_marks

SAMPLE_BYTES = 1 << 20
_DELIMITERS = "\t;|,"  # on a tie the earlier wins, as the later is likelier to stand inside a cell
_LEAST_EVIDENCE = 3
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]  # "" for a column without a name
    data_line: int  # the line of the first row of data, from 1
    width: int  # the cells in a usual row of data
    decimals: dict[str, str]  # as in cells.Origin
    quotes_all: bool = False  # likewise
    quoted_names: tuple[str, ...] = MISSING_NAMES  # those that are text when they are in quotes

    def origin(self, locate: Callable[[int], str]) -> Origin:
        return Origin(locate, self.decimals, self.quotes_all)

    def marked(self, body: bytes) -> bytes:
        """The lines with each quoted NA marked as text, since no parser tells which cells had quotes."""
        if not self.quoted_names or b'"' not in body:
            return body
        names = "|".join(self.quoted_names)
        # Within a longer cell the quotes would be doubled. A pattern that starts with one is found quickly.
        cell = rf'"(?<![^ \n{self.delimiter}]")({names})"(?![^ \n{self.delimiter}])'
        return re.sub(cell.encode(), b'"%b"' % as_text(r"\1").replace('"', '""').encode(), body)


def sniff_encoding(content: bytes) -> str:
    """The encoding of a file, given all of it or its start (which can miss a late accented letter)."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    if content.isascii():
        return "utf-8"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content)
    except UnicodeDecodeError:
        # Accents that are valid UTF-8 beside others that are not: a mixture, which decoding will report.
        return "cp1252" if content.decode("utf-8", "ignore").isascii() else "utf-8"
    return "utf-8"


def to_utf8(content: bytes, encoding: str, source: str) -> bytes:
    """A whole file as UTF-8, with plain line feeds and no byte-order mark."""
    if not (encoding == "utf-8" and content.isascii()):
        try:
            content = content.decode(encoding).encode()
        except UnicodeDecodeError as error:
            line = content[: error.start].decode(encoding, "ignore").count("\n") + 1
            raise DataError(
                f"{source}, line {line}: the byte {content[error.start]:#04x} does not belong to the "
                f"encoding of the rest ({encoding}). Save the file as CSV in UTF-8."
            ) from None
    if b"\0" in content:
        raise DataError(f"{source} is not a text file, or is damaged: it holds NUL bytes.")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removesuffix(b"\x1a")


def split_rows(
    text: str, delimiter: str, source: str, *, strict: bool = True, first_line: int = 1, blanks: bool = False
) -> Iterator[Row]:
    """The rows, less blank ones unless `blanks`. `strict` refuses a stray quote that would swallow lines."""
    lines = io.StringIO(text, newline="\n").readlines()
    if delimiter == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if strict and reader.line_num > done + 1:
                _check_long_row(lines[done : reader.line_num], delimiter)
            if not grid.is_blank(cells):
                yield first_line + done, cells
            elif blanks:
                yield first_line + done, [""]
            done = reader.line_num
    except csv.Error:
        if strict:
            raise DataError(
                f"{source}, line {first_line + done}: a quotation mark is not closed in "
                f"{lines[done].strip()[:80]!r}."
            ) from None


def _check_long_row(lines: list[str], delimiter: str) -> None:
    """Raise csv.Error if stray quotes, such as ditto marks, have joined lines that are each a row."""
    cells = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    if len(cells) > 1 and all(line.count(delimiter) == len(cells) - 1 for line in lines):
        raise csv.Error


def sniff_dialect(content: bytes, source: str) -> Dialect:
    """Read the layout off the start of a file that `to_utf8` has prepared."""
    sample = content[:SAMPLE_BYTES]
    if len(content) > SAMPLE_BYTES:
        sample = sample[: sample.rfind(b"\n") + 1]
    text = sample.decode()
    delimiter, rows = _sniff_delimiter(text, source)
    if not rows:
        raise DataError(f"{source} is empty.")
    at = grid.find_header(rows)
    names, body = grid.column_names(rows[at], f"{source}, line"), rows[at + 1 :]
    if not body:
        return Dialect(delimiter, names, content.count(b"\n") + 2, len(names), {})
    width = grid.usual_width(body)
    header_quoted = text.split("\n", rows[at][0])[rows[at][0] - 1].startswith('"')
    # Between commas, an extra cell in every row could also be a decimal comma; R would quote its header.
    if width == len(names) + 1 and (header_quoted or delimiter != ",") and _has_row_names(body):
        names = ["", *names]
    dialect = Dialect(delimiter, names, body[0][0], width, sniff_decimals(body, delimiter))
    return _with_quoting(dialect, text.split("\n", dialect.data_line - 1)[-1]) if '"' in text else dialect


def _with_quoting(dialect: Dialect, text: str) -> Dialect:
    """A word that stands in quotes among numbers is how this file writes a missing value."""
    lines = text.split("\n", grid.SAMPLE_ROWS)[: grid.SAMPLE_ROWS]
    marked = dialect.marked("\n".join(lines).encode()).decode()
    rows = [cells for _, cells in split_rows(marked, dialect.delimiter, "", strict=False)]
    columns = [set(cells) for cells in zip(*(row for row in rows if len(row) == dialect.width))]
    among_numbers: set[str] = set()
    for cells in columns:
        if not cells.isdisjoint(map(as_text, MISSING_NAMES)):
            values = set(map(tidy, cells)) - MISSING
            among_numbers |= cells if values and all(map(decimal_marks, values)) else set()
    names = tuple(name for name in MISSING_NAMES if as_text(name) not in among_numbers)
    first = grid.filled(next(split_rows(lines[0], dialect.delimiter, "", strict=False), (0, []))[1])
    return replace(dialect, quotes_all=lines[0].count('"') >= 2 * len(first), quoted_names=names)


def _sniff_delimiter(text: str, source: str) -> tuple[str, list[Row]]:
    def sample(delimiter: str) -> list[Row]:
        return list(islice(split_rows(text, delimiter, source, strict=False), grid.SAMPLE_ROWS))

    samples = {delimiter: sample(delimiter) for delimiter in _DELIMITERS if delimiter in text}
    best = max(samples, key=lambda delimiter: _regularity(samples[delimiter]), default=",")
    rows = samples.get(best) or sample(best)
    if not _is_table(rows) and _is_table(spaced := sample(" ")):
        return " ", spaced
    return best, rows


def _regularity(rows: Sequence[Row]) -> tuple[int, bool]:
    """How many neighbouring rows share the usual width, and whether there are columns at all."""
    width = grid.usual_width(rows) if rows else 0
    if width < 2:
        return 0, False
    return sum(len(above) == len(below) == width for (_, above), (_, below) in pairwise(rows)), True


def _is_table(rows: Sequence[Row]) -> bool:
    if not _regularity(rows)[1]:
        return False
    header = rows[grid.find_header(rows)][1]
    named = len(header) > 1 and not any(map(decimal_marks, grid.filled(header)))
    return named and grid.header_fits(header, grid.usual_width(rows))


def _has_row_names(body: Sequence[Row]) -> bool:
    distinct = len({cells[0] for _, cells in body}) == len(body)
    return distinct and any(cells[-1].strip() for _, cells in body)


def sniff_decimals(body: Sequence[Row], delimiter: str) -> dict[str, str]:
    """How to read 1.234 and 1,234 in this file (see `cells.Origin`), going by its unambiguous numbers."""
    marked = {cell for _, cells in body for cell in cells if "." in cell or "," in cell}
    evidence = Counter(decimal_marks(tidy(cell)) for cell in marked)
    if bool(evidence["."]) == bool(evidence[","]):
        return {",": ","} if delimiter == ";" else {".": "."}
    decimal, other = ".," if evidence["."] else ",."
    if delimiter in ",;" and delimiter != {".": ",", ",": ";"}[decimal]:
        return {decimal: decimal}  # against the delimiter's custom, so the other mark stays in doubt
    # A slip or two of the keyboard must not make thousands of every 1.234.
    settled = delimiter == "," or evidence[decimal] >= _LEAST_EVIDENCE
    return {decimal: decimal, other: decimal} if settled else {decimal: decimal}
