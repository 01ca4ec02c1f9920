"""Checks on the arguments that several of a fit's methods share."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from glmmvb.errors import ArgumentError


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ArgumentError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_whole(value: Any, name: str, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ArgumentError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def check_names(names: Any, count: int) -> list[str]:
    if isinstance(names, str) or not isinstance(names, Collection) or len(names) != count:
        raise ArgumentError(f"names= needs one name for each of the {count} fits.")
    return list(map(str, names))


def check_flag(value: Any, name: str) -> bool:
    """Python takes any text for true, R's "FALSE" included."""
    if not isinstance(value, bool | np.bool_):
        shown = repr(value) if value is None or np.isscalar(value) else f"a {type(value).__name__}"
        raise ArgumentError(f"{name} must be True or False, not {shown}.")
    return bool(value)
