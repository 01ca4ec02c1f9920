"""A recipe as plain JSON."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.errors import DataError
from glmmvb.families import find_family
from glmmvb.families.base import Family
from glmmvb.families.further import DISP, ZI
from glmmvb.families.ordinal import Ordinal
from glmmvb.formula.design.aliasing import Alias
from glmmvb.formula.design.coding import Coding
from glmmvb.formula.design.recipe import Predictor, Recipe
from glmmvb.formula.design.response import with_categories
from glmmvb.formula.functions.catalogue import FUNCTIONS
from glmmvb.formula.functions.contrasts import KINDS
from glmmvb.formula.grammar.further import given_parts
from glmmvb.formula.limits import MAX_FIXED_COLUMNS, MAX_FURTHER_COLUMNS
from glmmvb.formula.parsed import parse
from glmmvb.formula.variables.groups import Grouping
from glmmvb.formula.variables.levels import Levels

_TYPES = {str: object, bool: bool, int: np.int64, float: float}


def recipe_to_json(recipe: Recipe) -> dict[str, Any]:
    """Plain dicts, lists, strings and finite numbers, ready for `json.dumps`."""
    return {
        "formula": recipe.formula.source,
        "further": dict(recipe.formula.parts),
        "family": recipe.family.name,
        "category_counts": list(recipe.family.counts) if isinstance(recipe.family, Ordinal) else None,
        "columns": list(recipe.columns),
        "numeric_columns": list(recipe.numeric_columns),
        "state": copy.deepcopy(recipe.state),
        "codings": {
            name: {
                "levels": _list(coding.levels),
                "contrast": copy.deepcopy(coding.contrast),
                "suffixes": list(coding.suffixes),
                "random_contrast": coding.random_contrast,
            }
            for name, coding in recipe.codings.items()
        },
        "groupings": {
            name: {
                "parts": list(map(_list, g.parts)),
                "cells": None if g.cells is None else g.cells.T.tolist(),
            }
            for name, g in recipe.groupings.items()
        },
        "response_levels": _list(recipe.response_levels),
        "predictors": {
            name: {**asdict(p), "levels": list(p.levels)} for name, p in recipe.predictors.items()
        },
        "offset_argument": recipe.offset_argument,
        "weights_argument": recipe.weights_argument,
        "nobs": recipe.nobs,
        "aliases": _alias_lists(recipe.aliases),
        "further_aliases": {part: _alias_lists(own) for part, own in recipe.further_aliases.items()},
        "notes": list(recipe.notes),
        "codebooks": copy.deepcopy(recipe.codebooks),
    }


def recipe_from_json(stored: Mapping[str, Any], family: Family) -> Recipe:
    """The inverse of `recipe_to_json`. Anything else gives a DataError.

    The recipe gives `family` its categories and further formulas, which format version 1 lacks.
    """
    try:
        return _decode(stored, family)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as problem:
        raise DataError(f"The stored design cannot be read: {problem}") from None


def _decode(stored: Mapping[str, Any], family: Family) -> Recipe:
    further = stored.get("further", {})
    parts = given_parts(further.get(ZI), further.get(DISP))
    _require(dict(parts) == further, "further formulas")
    levels = None if stored["response_levels"] is None else _levels(stored["response_levels"])
    if isinstance(family, Ordinal):
        family = _with_counts(family, levels, stored["category_counts"])
    recipe = Recipe(
        parse(stored["formula"], parts, intercept=family.ordered),
        find_family(family, None, further),
        tuple(map(str, stored["columns"])),
        tuple(map(str, stored["numeric_columns"])),
        dict(stored["state"]),
        {name: _coding(**coding) for name, coding in stored["codings"].items()},
        {name: _grouping(**grouping) for name, grouping in stored["groupings"].items()},
        levels,
        {name: _predictor(**p) for name, p in stored["predictors"].items()},
        stored["offset_argument"],
        stored["weights_argument"],
        int(stored["nobs"]),
        _aliases(stored["aliases"]),
        tuple(map(str, stored["notes"])),
        {name: dict(book) for name, book in stored.get("codebooks", {}).items()},
        {part: _aliases(own) for part, own in stored.get("further_aliases", {}).items()},
    )
    _require(stored["family"] == family.name, "families")
    _check(recipe)
    return recipe


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"its {what} are damaged")


def _with_counts(family: Ordinal, levels: Levels | None, stored: list[float]) -> Ordinal:
    counts = np.array(stored, dtype=float)
    _require(levels is not None and 2 <= len(levels) <= MAX_FURTHER_COLUMNS, "categories")
    assert levels is not None
    _require(counts.shape == (len(levels),) and (counts >= 1).all() and counts.sum() < 2**53, "categories")
    return with_categories(family, levels, counts)


def _alias_lists(aliases: tuple[Alias, ...]) -> list[Any]:
    return [[alias.position, list(alias.weights), alias.slack] for alias in aliases]


def _aliases(stored: list[Any]) -> tuple[Alias, ...]:
    return tuple(Alias(int(j), tuple(map(float, weights)), float(slack)) for j, weights, slack in stored)


def _list(levels: Levels | None) -> list[Any] | None:
    return None if levels is None else list(levels.values.tolist())


def _levels(items: list[Any]) -> Levels:
    (kind,) = set(map(type, items))
    _require(isinstance(items, list) and len(set(items)) == len(items), "levels")
    return Levels(np.array(items, dtype=_TYPES[kind]))


def _coding(levels: list[Any] | None, contrast: Any, suffixes: list[str], random_contrast: str) -> Coding:
    known = None if levels is None else _levels(levels)
    coding = Coding(known, contrast, tuple(map(str, suffixes)), random_contrast)
    _require(random_contrast in KINDS and len(levels or ()) <= MAX_FIXED_COLUMNS, "contrasts")
    if isinstance(contrast, dict):
        _require(coding.matrix.shape == (len(levels or ()), len(contrast["names"])), "contrasts")
    else:
        _require(contrast in KINDS, "contrasts")
    return coding


def _predictor(kind: str, levels: list[Any], mean: Any, binary: bool = False) -> Predictor:
    """Format version 1 knows a column with two values only as `binary`, if they are 0 and 1."""
    return Predictor(kind, (0, 1) if binary and 0 < mean < 1 else tuple(levels), mean)


def _grouping(parts: list[list[Any]], cells: list[list[int]] | None) -> Grouping:
    levels = tuple(map(_levels, parts))
    if cells is None:
        _require(len(levels) == 1, "groups")
        return Grouping(levels)
    codes = np.array(cells, dtype=np.intp).T
    _require(codes.ndim == 2 and codes.shape[1] == len(levels) and codes.min() >= 0, "groups")
    _require((codes.max(axis=0) < [len(part) for part in levels]).all(), "groups")
    _require(not pd.DataFrame(codes).duplicated().any(), "groups")
    return Grouping(levels, codes)


def _is_state(state: Any, numeric: bool) -> bool:
    """What a call learns is nothing, a list of levels, or lists of finite numbers."""
    if not isinstance(state, list):
        return state is None
    if not numeric:
        return len(_levels(state)) > 0
    numbers = np.array(state)
    return numbers.dtype.kind == "f" and numbers.size > 0 and bool(np.isfinite(numbers).all())


def _check(recipe: Recipe) -> None:
    """The parts must agree with the formula. A dry run on no rows tries the learned state."""
    further = ((recipe.further[part], own) for part, own in recipe.further_aliases.items())
    for layout, aliases in ((recipe.fixed, recipe.aliases), *further):
        _require(all(0 <= a.position < layout.width == len(a.weights) for a in aliases), "dropped columns")
    for name, parts in recipe.model.groups.items():
        _require(len(recipe.groupings[name].parts) == len(parts), "groups")
    for argument in (recipe.offset_argument, recipe.weights_argument):
        _require(argument is None or argument is True or isinstance(argument, str), "arguments")
    for book in recipe.codebooks.values():
        _require(all(isinstance(code, int | float | str | None) for code in book.values()), "value labels")
    for call in recipe.model.stateful:
        _require(_is_state(recipe.state[call.text], bool(FUNCTIONS[call.value].numeric)), "transforms")
    nothing = np.empty(0)
    recipe.apply(pd.DataFrame(dict.fromkeys(recipe.columns, nothing)), offset=nothing)
