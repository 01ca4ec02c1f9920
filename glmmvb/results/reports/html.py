"""A report as HTML. Styles are inline and set no colour, so that it suits any notebook's theme."""

from __future__ import annotations

import html
from collections.abc import Iterable, Iterator, Sequence

from glmmvb.results.reports.blocks import Block, Facts, Heading, Notes, ReportTable, visible

# MathJax 2 and 3 pass over elements of these classes.
_CLASSES = "glmmvb tex2jax_ignore mathjax_ignore"
_TABLE = "border-collapse:collapse;margin:0.3em 0;font-variant-numeric:tabular-nums"
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head><meta charset="utf-8"><title>Mixed model summary</title></head>
<body style="font-family:sans-serif;max-width:55em;margin:2em">
{}</body>
</html>
"""


def escape(text: str) -> str:
    # JupyterLab runs MathJax whatever the class, but finds no delimiter that an element encloses.
    escaped = html.escape(visible(text))
    return escaped.replace("\\", "<span>\\</span>").replace("$", "<span>$</span>")


def render(blocks: Iterable[Block], *, standalone: bool = False) -> str:
    lines = [f'<div class="{_CLASSES}">', *(line for block in blocks for line in _lines(block)), "</div>\n"]
    return _PAGE.format("\n".join(lines)) if standalone else "\n".join(lines)


def _lines(block: Block) -> Iterator[str]:
    match block:
        case Heading(title, family, formulas):
            yield f"<p><strong>{escape(title)}</strong><br>"
            yield f"Family: {escape(family)}<br>"
            yield "<br>\n".join(f"{label}: <code>{escape(text)}</code>" for label, text in formulas) + "</p>"
        case Facts(items):
            yield f"<p>{' &emsp; '.join(map(escape, items))}</p>"
        case Notes(items):
            yield from ("<ul>", *(f"<li>{escape(item)}</li>" for item in items), "</ul>")
        case ReportTable():
            yield f'<p style="margin:1.2em 0 0"><strong>{escape(block.caption)}</strong></p>'
            if block.rows:
                yield f'<table style="{_TABLE}">'
                yield f"<thead>{_row(block.header, block.labels, 'th', ';border-bottom:1px solid')}</thead>"
                yield from ("<tbody>", *(_row(row, block.labels, "td") for row in block.rows))
                yield "</tbody></table>"
            if block.footer:
                yield f'<p style="margin:0.3em 0">{escape(block.footer)}</p>'


def _row(cells: Sequence[str], labels: int, tag: str, style: str = "") -> str:
    def cell(at: int, text: str) -> str:
        side = "left" if at < labels else "right"
        return f'<{tag} style="text-align:{side};padding:0.15em 0.6em{style}">{escape(text)}</{tag}>'

    return f"<tr>{''.join(cell(at, text) for at, text in enumerate(cells))}</tr>"
