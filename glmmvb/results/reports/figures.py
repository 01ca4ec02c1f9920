"""Round figures to the precision that their uncertainty supports."""

from __future__ import annotations

import math

import numpy as np

from glmmvb._arrays import Floats

_MOST_DECIMALS = 6
_WIDEST = 11


def _place(scale: float) -> int:
    """The decimal place of a number's third significant digit."""
    return 2 - math.floor(math.log10(scale)) if 0 < scale < math.inf else 3


def fixed(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}" if math.isfinite(value) else _special(value)


def _special(value: float) -> str:
    return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"


def _scientific(value: float, place: int) -> str:
    if not math.isfinite(value):
        return _special(value)
    digits = 2 + place - _place(abs(value)) if value else 2
    return f"{value:z.{digits if 2 <= digits <= 12 else 2}e}"


def _plain(rows: Floats, place: int) -> list[list[str]] | None:
    """The rows in ordinary notation, unless that needs too many digits."""
    if place > _MOST_DECIMALS:
        return None
    cells = [[fixed(value, max(place, 0)) for value in row] for row in rows.tolist()]
    return cells if all(len(cell) <= _WIDEST for row in cells for cell in row) else None


def estimates(rows: Floats, scales: Floats) -> list[list[str]]:
    """Write each of `rows` (k, m) to three digits of its scale (k,), with aligned points if they fit."""
    places = [_place(scale) for scale in scales.tolist()]
    return _plain(rows, max(places, default=0)) or [
        (_plain(row[np.newaxis], place) or [[_scientific(value, place) for value in row.tolist()]])[0]
        for row, place in zip(rows, places)
    ]


def probability(value: float) -> str:
    return "<0.001" if value < 0.0005 else ">0.999" if value >= 0.9995 else fixed(value, 3)


def p_value(value: float) -> str:
    return "<0.0001" if value < 0.00005 else fixed(value, 4)
