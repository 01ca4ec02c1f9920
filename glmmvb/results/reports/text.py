"""A report as R would print it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from glmmvb.results.reports.blocks import Block, Facts, Heading, Notes, ReportTable, visible


def render(blocks: Iterable[Block]) -> str:
    return "\n\n".join("\n".join(map(visible, _lines(block))) for block in blocks)


def _lines(block: Block) -> Iterator[str]:
    match block:
        case Heading(title, family, formulas):
            yield from (title, f" Family: {family}", *(f"{label}: {text}" for label, text in formulas))
        case Facts(items):
            yield "   ".join(items)
        case Notes(items):
            yield from items
        case ReportTable():
            yield block.caption
            if block.rows:
                # The header goes in as a row, as tabulate would widen each column by two for a header.
                rows = [list(map(visible, row)) for row in (block.header, *block.rows)]
                yield from (" " * block.indented + line for line in lay_out(rows, block.labels).split("\n"))
            if block.footer:
                yield block.footer


def lay_out(rows: Sequence[Sequence[str]], labels: int, style: str | None = None, **options: Any) -> str:
    """The cells as they are, with the first `labels` columns flush left and the rest flush right.

    `style` names a format of tabulate's. Without it, one space parts the columns.
    """
    from tabulate import simple_separated_format, tabulate

    return tabulate(
        rows,
        tablefmt=style or simple_separated_format(" "),
        colalign=["left" if at < labels else "right" for at in range(len(rows[0]))],
        disable_numparse=True,
        preserve_whitespace=True,
        **options,
    )
