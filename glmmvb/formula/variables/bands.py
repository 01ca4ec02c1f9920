"""Numbers that were grouped into bands, such as 0, 1, 2 and 3+. Those are categories."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from glmmvb.formula.variables.values import Array

MANY_LEVELS = 20
_MANY_ROWS, _RARE_SHARE = 5, 0.1

_NUMBER = r"-?\d+(?:[.,]\d+)?"
_WHOLE = re.compile(r"-?\d+(?:[.,]0+)?")
_BAND = re.compile(
    rf"(?:[<>]=?|[≤≥]|under|over|below|above|up to|at least|at most|(?:less|more|fewer) than) ?{_NUMBER}"
    rf"|{_NUMBER} ?(?:\+|plus|(?:or|and|&) (?:more|less|fewer|over|under|above|below|older|younger|up))"
    rf"|{_NUMBER} ?(?:-|–|to) ?{_NUMBER}",
    re.IGNORECASE,
)


def are_bands(words: Collection[str]) -> bool:
    """Whether these distinct words are bands, or a few whole numbers such as stand beside them."""
    plain = [word for word in words if not _BAND.fullmatch(word)]
    return len(plain) <= MANY_LEVELS and all(map(_WHOLE.fullmatch, plain))


def bands_are_common(words: Array, counts: Array) -> bool:
    """Whether the bands have as many rows as categories do. A rare one is a measurement's limit."""
    usual = counts.mean()
    banded = counts[np.array([bool(_BAND.fullmatch(word)) for word in words])]
    rows = banded.sum() / max(len(banded), 1)
    return bool(rows > 1 and rows >= max(min(_MANY_ROWS, usual), _RARE_SHARE * usual))
