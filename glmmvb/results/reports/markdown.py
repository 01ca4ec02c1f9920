"""A report as Markdown with pipe tables, as GitHub, Jupyter and Pandoc read it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from glmmvb.results.reports.blocks import Block, Facts, Heading, Notes, ReportTable, visible
from glmmvb.results.reports.text import lay_out

# After the plain marks come those that would turn an address into a link, or two hyphens into a dash.
_MARKUP = re.compile(r"[\\`*_\[\]{}|$~^#@]|:(?=//)|(?<=www)\.|(?<=-)-")
_BLOCK_START = re.compile(r"^([-+>]|\d+[.)](?!\S))")


def escape(text: str) -> str:
    # Entities serve where some readers ignore a backslash.
    text = re.sub(r"<(?![\s\d])", "&lt;", visible(text).replace("&", "&amp;"))
    return _MARKUP.sub(r"\\\g<0>", text)


def _line(text: str) -> str:
    """Escape text that begins a line, where it could also start a list, a quotation or code."""
    return _BLOCK_START.sub(lambda start: f"{start[0][:-1]}\\{start[0][-1]}", escape(text.strip()))


def _code(text: str) -> str:
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    space = " " * ("`" in text)
    return f"{fence}{space}{visible(text)}{space}{fence}"


def render(blocks: Iterable[Block]) -> str:
    return "\n\n".join(paragraph for block in blocks for paragraph in _paragraphs(block)) + "\n"


def _paragraphs(block: Block) -> Iterator[str]:
    match block:
        case Heading(title, family, formulas):
            yield f"**{escape(title)}**"
            lines = (f"- {label}: {_code(text)}" for label, text in formulas)
            yield "\n".join([f"- Family: {escape(family)}", *lines])
        case Facts(items):
            yield "; ".join(map(escape, items))
        case Notes(items):
            yield "\n".join(f"- {_line(item)}" for item in items)
        case ReportTable():
            yield f"**{escape(block.caption)}**"
            if block.rows:
                rows = [list(map(escape, row)) for row in (block.header, *block.rows)]
                yield lay_out(rows, block.labels, "pipe", headers="firstrow")
            if block.footer:
                yield escape(block.footer)
