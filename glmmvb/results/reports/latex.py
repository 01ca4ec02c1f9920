"""A report as LaTeX that needs no package."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from glmmvb.results.reports.blocks import Block, Facts, Heading, Notes, ReportTable, visible

_ROWS_A_PAGE = 40  # a tabular cannot break across pages
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_ESCAPES = {
    **{char: "\\" + char for char in "#$%&_{}"},
    # After the \\ that ends a row, these would be read as its options.
    **{char: "{" + char + "}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\ensuremath{\sim}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "≤": r"\ensuremath{\leq}",
    "≥": r"\ensuremath{\geq}",
    "−": r"\ensuremath{-}",
    **{
        char: rf"\ensuremath{{\{name}}}"
        for char, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split())
    },
}
# What pdfLaTeX's default font encoding can set: these, and the Latin letters under these accents.
_SYMBOLS = "ßæÆœŒøØłŁı¡¿£€¥§°±µ²³×÷–—‘’“”"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
# Any other character is set if the engine and the font have it, and is otherwise named by its code.
_ANY_CHARACTER = (
    r"\providecommand{\glmmvbchar}[1]{\ifdefined\Umathcode\iffontchar\font\string"
    r'"#1 \char\string"#1 \else[U+#1]\fi\else[U+#1]\fi}'
)
_DOCUMENT = r"""\documentclass{article}
\setlength{\textwidth}{16cm}
\setlength{\oddsidemargin}{0cm}
\pagestyle{empty}
\begin{document}
%s\end{document}
"""


def _character(char: str) -> str:
    if char in _ESCAPES:
        return _ESCAPES[char]
    base, *marks = list(unicodedata.normalize("NFD", char))
    accented = char < "\u0180" and base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS
    return char if char.isascii() or accented or char in _SYMBOLS else rf"\glmmvbchar{{{ord(char):04X}}}"


def escape(text: str) -> str:
    escaped = "".join(map(_character, unicodedata.normalize("NFC", visible(text))))
    return re.sub(r"([-,])(?=\1)", r"\1{}", escaped)  # -- and ,, are ligatures


def _minus(escaped: str) -> str:
    return re.sub(r"(?<![^\se(])-(?=\d|Inf)", "$-$", escaped)


def render(blocks: Iterable[Block], *, standalone: bool = False) -> str:
    body = "\n\n\\medskip\n".join("\n".join(_lines(block)) for block in blocks)
    definitions = _ANY_CHARACTER + "\n" if r"\glmmvbchar{" in body else ""
    fragment = f"{definitions}\\begin{{flushleft}}\n{body}\n\\end{{flushleft}}\n"
    return _DOCUMENT % fragment if standalone else fragment


def _lines(block: Block) -> Iterator[str]:
    match block:
        case Heading(title, family, formulas):
            yield rf"\textbf{{{escape(title)}}}\\"
            yield rf"Family: {escape(family)}\\"
            yield "\\\\\n".join(f"{label}: {escape(text)}" for label, text in formulas)
        case Facts(items):
            yield r"\qquad ".join(_minus(escape(item)) for item in items)
        case Notes(items):
            yield "\\par\n".join(map(escape, items))
        case ReportTable():
            yield rf"\textbf{{{escape(block.caption)}}}\par\nopagebreak\smallskip"
            for start in range(0, len(block.rows), _ROWS_A_PAGE):
                yield from _tabular(block, block.rows[start : start + _ROWS_A_PAGE])
            if block.footer:
                yield escape(block.footer)


def _tabular(table: ReportTable, rows: Sequence[Sequence[str]]) -> Iterator[str]:
    def line(row: Sequence[str]) -> str:
        cells = list(map(escape, row))
        return " & ".join([*cells[: table.labels], *map(_minus, cells[table.labels :])]) + r" \\"

    yield rf"\begin{{tabular}}{{{'l' * table.labels}{'r' * (len(table.header) - table.labels)}}}"
    yield from (r"\hline", line(table.header), r"\hline", *map(line, rows), r"\hline")
    yield r"\end{tabular}\par\smallskip"
