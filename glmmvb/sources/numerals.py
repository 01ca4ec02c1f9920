"""Numbers as people write them, with a decimal point or a decimal comma."""

from __future__ import annotations

import re


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} \u00a0\u202f\u2009'’]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+−]?(?:{digits}(?:e[-+−]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {
    decimal: str.maketrans(f"−{decimal}", "-.", f"{thousands} \u00a0\u202f\u2009'’")
    for decimal, thousands in (".,", ",.")
}


def parse_number(text: str, decimal: str) -> float | None:
    """The value of `text` if `decimal` is the decimal mark, or None if it is then no number."""
    return float(text.translate(_TO_PYTHON[decimal])) if _GRAMMARS[decimal].fullmatch(text) else None


def decimal_marks(text: str) -> str:
    """The marks under which `text` is a number: ".", ",", both (as for 12 and 1,234) or neither."""
    return "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text))
