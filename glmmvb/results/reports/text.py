"""A report as R would print it."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from glmmvb.results.reports.blocks import Block, Facts, Heading, Notes, ReportTable, visible


def render(blocks: Iterable[Block]) -> str:
    return "\n\n".join("\n".join(map(visible, _lines(block))) for block in blocks)


def _lines(block: Block) -> Iterator[str]:
    match block:
        case Heading(title, family, formula):
            yield from (title, f" Family: {family}", f"Formula: {formula}")
        case Facts(items):
            yield "   ".join(items)
        case Notes(items):
            yield from items
        case ReportTable():
            yield block.caption
            if block.rows:
                rows = [list(map(visible, row)) for row in (block.header, *block.rows)]
                yield from (" " * block.indented + " ".join(row).rstrip() for row in pad(rows, block.labels))
            if block.footer:
                yield block.footer


def pad(rows: Sequence[Sequence[str]], labels: int) -> list[list[str]]:
    """Give each column one width, with the first `labels` flush left and the rest flush right."""
    widths = [max(map(_width, column)) for column in zip(*rows)]

    def padded(at: int, cell: str) -> str:
        space = " " * (widths[at] - _width(cell))
        return cell + space if at < labels else space + cell

    return [[padded(at, cell) for at, cell in enumerate(row)] for row in rows]


def _width(text: str) -> int:
    """Columns on a terminal: two for an East Asian character, none for a combining accent."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))
