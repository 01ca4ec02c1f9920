"""The reference grid of marginal means: every level of each factor, and each covariate at its mean."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, Ints
from glmmvb.errors import ArgumentError, DataError
from glmmvb.formula.design.recipe import Predictor, Recipe
from glmmvb.formula.parsed import columns_of, parse
from glmmvb.habits import suggestion

Values = dict[str, list[Any]]
Weigher = Callable[[pd.DataFrame], Floats]
"""Gives weights to combinations of some predictors, which are positions in their values."""

_LARGEST_GRID = 1_000_000
_NAME = re.compile(r"`([^`]*)`|((?:[^`+*:,()]|\([^()]*\))+)")


class Nest(NamedTuple):
    """Combinations of some predictors, as positions in their values, with their weights in an average."""

    codes: pd.DataFrame
    weights: Floats

    def margin(self, names: list[str]) -> Nest:
        cells, cell = np.unique(self.codes[names].to_numpy(), axis=0, return_inverse=True)
        return Nest(pd.DataFrame(cells, columns=names), np.bincount(cell.ravel(), self.weights))


def reference_values(recipe: Recipe, at: Any) -> Values:
    """The values that each predictor takes. A column given as `offset=` is one."""
    own = {*columns_of([*recipe.model.fixed.variables, *recipe.model.offsets]), recipe.offset_argument}
    values = {name: usual_values(found) for name, found in recipe.predictors.items() if name in own}
    if at is not None and not isinstance(at, Mapping):
        raise ArgumentError(f'at must be a dict such as {{"age": [40, 60]}}, not {at!r}.')
    for key, given in (at or {}).items():
        values[predictor_named(recipe, values, key, "at")] = chosen_values(key, given, "at")
    return values


def chosen_values(key: Any, given: Any, argument: str) -> list[Any]:
    chosen = list(given) if pd.api.types.is_list_like(given) else [given]
    if not chosen or not all(pd.api.types.is_scalar(value) and pd.notna(value) for value in chosen):
        raise ArgumentError(f"{argument} needs one or more values for {key!r}, none missing, not {given!r}.")
    return list(dict.fromkeys(chosen))


def usual_values(predictor: Predictor) -> list[Any]:
    values = list(predictor.levels) or [predictor.mean]
    return list(map(pd.Timestamp, values)) if predictor.kind == "date" else values


_CONTRASTS = re.compile(r"^\s*(pairwise|revpairwise|trt\.vs\.ctrl)?\s*~")


def contrast_kind(specs: Any) -> str:
    """R's name for the contrasts that `specs` asks for."""
    found = _CONTRASTS.match(specs) if isinstance(specs, str) else None
    return (found and found[1]) or "pairwise"


def read_specs(recipe: Recipe, values: Values, specs: Any, by: Any) -> tuple[list[str], list[str]]:
    """The columns that `specs` and `by` name: lists, or text such as "~ a * b | c"."""
    strata = predictors_named(recipe, values, [] if by is None else by, "by")
    if isinstance(specs, str) and specs not in values:
        text = _CONTRASTS.sub("", specs)
        specs, *rest = re.split(r"\|(?=(?:[^`]*`[^`]*`)*[^`]*$)", text, maxsplit=1)
        strata = list(
            dict.fromkeys(strata + [n for part in rest for n in predictors_named(recipe, values, part, "by")])
        )
    return [name for name in predictors_named(recipe, values, specs, "specs") if name not in strata], strata


def predictors_named(recipe: Recipe, values: Collection[str], given: Any, argument: str) -> list[str]:
    if isinstance(given, str):
        found = (quoted or bare.strip() for quoted, bare in _NAME.findall(given))
        given = [given] if given in values else [name for name in found if name not in ("", "1")]
    elif not pd.api.types.is_list_like(given):
        raise ArgumentError(f"{argument} must be a column's name or a list of names, not {given!r}.")
    return list(dict.fromkeys(predictor_named(recipe, values, name, argument) for name in given))


def predictor_named(recipe: Recipe, values: Collection[str], name: Any, argument: str) -> str:
    """A predictor by its own name, or by a variable made from it alone, such as factor(period)."""
    if isinstance(name, str) and name in values:
        return name
    for node in recipe.model.fixed_variables:
        if node.text == name and len(columns := columns_of([node])) == 1 and columns[0] in values:
            return columns[0]
    if isinstance(name, str) and name in recipe.predictors:
        raise ArgumentError(
            f"{argument} names {name!r}, which is only in ziformula or dispformula, and marginal means "
            "describe the main formula. Use hypothesis() on its coefficients, or average_effects()."
        )
    hint = suggestion(str(name), values) or f" They are: {', '.join(values) or 'none'}."
    raise ArgumentError(f"{argument} names {name!r}, which is not a predictor of the fixed effects.{hint}")


def combinations(values: Values, names: Sequence[str]) -> pd.DataFrame:
    """Every combination of those columns' values, the last changing fastest."""
    return labelled(values, grid(values, names, ()).codes)


def labelled(values: Values, codes: pd.DataFrame) -> pd.DataFrame:
    columns = {name: pd.Index(values[name]).take(codes[name].to_numpy()) for name in codes}
    return pd.DataFrame(columns, codes.index)


def grid(values: Values, names: Sequence[str], nests: Sequence[Nest]) -> Nest:
    """The combinations of those columns that exist, the last changing fastest."""
    axes = [nest.margin(shared) for nest in nests if (shared := [n for n in names if n in nest.codes])]
    nested = {name for axis in axes for name in axis.codes}
    for name in (name for name in names if name not in nested):
        axes.append(Nest(pd.DataFrame({name: range(len(values[name]))}), np.ones(len(values[name]))))
    shape = [len(axis.weights) for axis in axes]
    if (size := math.prod(shape)) > _LARGEST_GRID:
        raise ArgumentError(
            f"The grid over {', '.join(names)} has more than {_LARGEST_GRID:,} cells. Narrow it with at=."
        )
    columns: dict[str, Ints] = {}
    weights = np.ones(size)
    for axis, rows in zip(axes, np.indices(shape).reshape(len(shape), size)):
        columns |= {name: axis.codes[name].to_numpy()[rows] for name in axis.codes}
        weights *= axis.weights[rows]
    order = np.lexsort([columns[name] for name in reversed(names)]) if nested else slice(None)
    return Nest(
        pd.DataFrame({name: columns[name][order] for name in names}, pd.RangeIndex(size)), weights[order]
    )


def starts(codes: pd.DataFrame) -> Ints:
    """Where each run of equal rows begins."""
    return np.flatnonzero(np.append(True, np.diff(codes.to_numpy(), axis=0).any(axis=1)))


def average_rows(
    recipe: Recipe, values: Values, names: list[str], nests: Sequence[Nest], weigh: Weigher | None = None
) -> tuple[Floats, Floats]:
    """X, with its aliased columns, and the offset, for each row of the grid of `names`.

    Each term is averaged over its own predictors alone, so that many factors make no vast grid.
    Their combinations count equally, unless there is a way to `weigh` them.
    """
    model = recipe.model
    parts = [
        (columns_of(model.fixed.variables[i] for i in term), list(span))
        for term, span in zip(model.fixed.terms, recipe.fixed.spans.values())
    ]
    argument = [recipe.offset_argument] if isinstance(recipe.offset_argument, str) else []
    parts += [([], [0] * model.fixed.intercept), (columns_of(model.offsets) + argument, [-1])]
    by_averaged: dict[tuple[str, ...], list[int]] = {}
    for used, columns in parts:
        averaged = tuple(
            name for name in values if name in used and name not in names and len(values[name]) > 1
        )
        by_averaged.setdefault(averaged, []).extend(columns)
    result = np.empty((len(grid(values, names, nests).weights), recipe.fixed.width + 1))
    for others, columns in by_averaged.items():
        codes, weights = grid(values, [*names, *others], nests)
        weights = weights if weigh is None else weigh(codes)
        rows, first = design_rows(recipe, values, labelled(values, codes))[:, columns], starts(codes[names])
        totals = np.add.reduceat(rows * weights[:, None], first)
        result[:, columns] = totals / np.add.reduceat(weights, first)[:, None]
    return result[:, :-1], result[:, -1]


def design_rows(recipe: Recipe, values: Values, frame: pd.DataFrame) -> Floats:
    """X, with its aliased columns, and then the offset. What `frame` lacks takes its first value."""
    rest = {name: [options[0]] * len(frame) for name, options in values.items() if name not in frame}
    frame = pd.concat([frame, pd.DataFrame(rest, frame.index)], axis=1)
    offset = np.zeros(len(frame)) if recipe.offset_argument is True else None
    main = parse(recipe.formula.source, intercept=recipe.formula.intercept)
    design = replace(recipe, formula=main, aliases=()).apply(frame, terms=[], offset=offset)
    if not design.complete.all():
        cell = ", ".join(f"{name} = {value}" for name, value in frame[~design.complete].iloc[0].items())
        raise DataError(f"The formula is undefined at {cell}. Choose other values with at=.")
    return np.column_stack([design.X, design.offset])
