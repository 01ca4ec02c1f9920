"""What a report is made of."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_DIRECTION_OVERRIDES = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


@dataclass(frozen=True)
class Heading:
    title: str
    family: str
    formulas: Sequence[tuple[str, str]]
    """Each after its label."""


@dataclass(frozen=True)
class Facts:
    """Short statements that share a line."""

    items: Sequence[str]


@dataclass(frozen=True)
class ReportTable:
    """A table whose first `labels` columns are text and the rest figures. With no rows, only the caption."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    footer: str = ""
    indented: bool = True


@dataclass(frozen=True)
class Notes:
    """Sentences, one to a line."""

    items: Sequence[str]


Block = Heading | Facts | ReportTable | Notes


def visible(text: str) -> str:
    """Spell out characters that would break a line, steer a terminal or reorder the figures beside them."""
    if text.isprintable():
        return text
    return "".join(ascii(char)[1:-1] if _disrupts(char) else char for char in text)


def _disrupts(char: str) -> bool:
    return unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") or char in _DIRECTION_OVERRIDES
