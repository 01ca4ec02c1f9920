"""Checks on the constant arguments of a formula's functions, such as `degree = 2`."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmmvb.formula.variables.values import Array, Unsuitable


def as_list(option: Any) -> list[Any]:
    return [] if option is None else option if isinstance(option, list) else [option]


def flag(option: Any, name: str) -> bool:
    if isinstance(option, str | list) or option not in (0, 1):
        raise Unsuitable(f"{name} must be TRUE or FALSE")
    return bool(option)


def whole(option: Any, name: str, low: int, high: int) -> int:
    if not (isinstance(option, int | float) and low <= option <= high and option == int(option)):
        raise Unsuitable(f"{name} must be a whole number from {low} to the limit of {high:,}")
    return int(option)


def numbers(option: Any, name: str, size: int | None = None, finite: bool = True) -> Array:
    items = as_list(option)
    if all(isinstance(item, int | float) for item in items) and size in (None, len(items)):
        values = np.array(items, dtype=float)
        if (np.isfinite(values) if finite else ~np.isnan(values)).all():
            return values
    wanted = "a finite number" if size == 1 else f"{size or 'a list of'} numbers"
    raise Unsuitable(f"{name} must be {wanted}")


def number(option: Any, name: str) -> float:
    return float(numbers(option, name, 1)[0])


def word(option: Any, name: str) -> str:
    if not isinstance(option, str):
        raise Unsuitable(f"{name} must be text in quotes")
    return option
