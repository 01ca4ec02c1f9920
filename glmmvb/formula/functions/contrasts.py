"""How a factor's levels become columns, with R's names for them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmmvb.errors import ArgumentError
from glmmvb.formula.functions.bases import orthonormal
from glmmvb.formula.functions.statistics import recurrence
from glmmvb.formula.variables.levels import Levels
from glmmvb.formula.variables.values import Array, as_labels, listing

KINDS = ("treatment", "sum", "helmert", "poly")
CONTRAST_NAMES = {spelling: kind for kind in KINDS for spelling in (kind, f"contr.{kind}", kind.title())}
_MAX_POLY_LEVELS = 95  # R's bound: beyond it doubles cannot hold the polynomials
# With more levels, rounding sets formulaic's polynomials apart from those that saved fits were made with.
_MAX_FORMULAIC_POLY_LEVELS = 20


def choose_contrast(choice: Any, levels: Levels, name: str) -> Any:
    """The user's choice as plain JSON: a kind's name, or a matrix with its columns' names."""
    if isinstance(choice, str):
        if choice not in CONTRAST_NAMES:
            raise ArgumentError(f"The contrast of {name} must be {listing(KINDS)} or a matrix: {choice!r}.")
        if CONTRAST_NAMES[choice] == "poly" and len(levels) > _MAX_POLY_LEVELS:
            raise ArgumentError(f"{name} is past the limit of {_MAX_POLY_LEVELS} levels for 'poly'.")
        return CONTRAST_NAMES[choice]
    names: list[str] = []
    if is_contrast_object(choice):
        choice, names = _ask_object(choice, levels, name)
    if isinstance(choice, pd.Series):
        choice = choice.to_frame()
    if isinstance(choice, pd.DataFrame):
        names = [] if isinstance(choice.columns, pd.RangeIndex) else list(map(str, choice.columns))
        choice = _in_level_order(choice, levels, name)
    matrix = _checked_matrix(choice, levels, name)
    return {"matrix": matrix.tolist(), "names": names or _numbers(matrix.shape[1])}


def is_contrast_object(choice: Any) -> bool:
    """Whether this is a contrast of formulaic's or patsy's, told without importing either."""
    marks = ("get_factor_format", "code_without_intercept", "column_suffixes")
    return any(hasattr(choice, mark) for mark in marks)


def _ask_object(choice: Any, levels: Levels, name: str) -> tuple[Any, list[str]]:
    """The object's matrix for these levels, and the endings that its own library gives the columns."""
    values = levels.values.tolist()
    try:
        coder = choice() if isinstance(choice, type) else choice
        if hasattr(coder, "get_factor_format"):
            table, pattern = coder.get_coding_matrix(values), coder.get_factor_format(values)
            return table.to_numpy(), [pattern.format(name="", field=field) for field in table.columns]
        coded = coder if hasattr(coder, "column_suffixes") else coder.code_without_intercept(values)
        return coded.matrix, list(map(str, coded.column_suffixes))
    except Exception as problem:  # patsy's errors have no narrower base
        raise ArgumentError(
            f"The contrast of {name} cannot code its levels ({listing(levels.values)}): {problem}"
        ) from problem


def _in_level_order(table: pd.DataFrame, levels: Levels, name: str) -> pd.DataFrame:
    if isinstance(table.index, pd.RangeIndex):
        return table
    positions = levels.find(as_labels(np.array([str(row) for row in table.index], dtype=object)))
    if sorted(positions[positions >= 0]) != list(range(len(levels))):
        raise ArgumentError(f"The contrast of {name} needs one row for each of {listing(levels.values)}.")
    return table[positions >= 0].iloc[np.argsort(positions[positions >= 0])]


def _checked_matrix(choice: Any, levels: Levels, name: str) -> Array:
    try:
        matrix = np.array(choice, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    size = len(levels)
    if matrix.ndim != 2 or len(matrix) != size or not 0 < matrix.shape[1] < size:
        raise ArgumentError(
            f"The contrast of {name} must be a numeric matrix with a row for each of its {size} levels "
            f"({listing(levels.values)}) and 1 to {size - 1} columns."
        )
    if not np.isfinite(matrix).all():
        raise ArgumentError(f"The contrast of {name} has missing or infinite entries.")
    return matrix


def _numbers(count: int) -> list[str]:
    return [str(j + 1) for j in range(count)]


def contrast_names(contrast: Any, levels: Levels) -> list[str]:
    if isinstance(contrast, dict):
        return list(contrast["names"])
    if contrast == "treatment":
        return list(as_labels(levels.values[1:]))
    if contrast == "poly":
        return [".L", ".Q", ".C", *(f"^{j}" for j in range(4, len(levels)))][: len(levels) - 1]
    return _numbers(len(levels) - 1)


def contrast_matrix(contrast: Any, size: int) -> Array:
    """Levels by columns. Treatment coding needs no matrix."""
    if isinstance(contrast, dict):
        return np.array(contrast["matrix"], dtype=float)
    if contrast == "poly" and size > _MAX_FORMULAIC_POLY_LEVELS:
        scores = np.arange(size) - (size - 1) / 2
        return orthonormal(scores, *recurrence(scores, np.ones(size), size - 1))
    from formulaic.transforms import ContrastsRegistry

    return getattr(ContrastsRegistry, contrast)().get_coding_matrix(list(range(size))).to_numpy()
