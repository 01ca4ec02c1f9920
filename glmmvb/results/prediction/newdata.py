"""What a prediction reads from new data besides its design: trials, weights and unnamed units."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, Ints
from glmmvb.errors import ArgumentError, DataError, warn
from glmmvb.families.base import Size
from glmmvb.formula.design.frame import ModelFrame, gather
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.parsed import columns_of
from glmmvb.formula.variables.levels import case_twins
from glmmvb.formula.variables.values import Matrix, listing, name_rows
from glmmvb.sources.tables import read_table


def read(recipe: Recipe, newdata: Any, arguments: Iterable[Any]) -> pd.DataFrame:
    """Those of the model's columns, and of the columns that `arguments` name, that `newdata` has."""
    wanted = {*recipe.needed_columns(response=True), *(name for name in arguments if isinstance(name, str))}

    def select(available: Sequence[Any]) -> tuple[list[str], list[str]]:
        # With none of them, any column tells how many rows there are.
        columns = [name for name in available if name in wanted] or list(available[:1])
        return columns, [name for name in recipe.model.label_columns if name in columns]

    return read_table(_recycled(newdata) if isinstance(newdata, Mapping) else newdata, select)


def _recycled(columns: Mapping[Any, Any]) -> dict[Any, Any]:
    """As in R's data.frame, a single value stands for every row."""
    single = {name: value for name, value in columns.items() if pd.api.types.is_scalar(value)}
    sized = (value for name, value in columns.items() if name not in single and isinstance(value, Sized))
    count = next((len(value) for value in sized if getattr(value, "ndim", 1)), 1)
    return {**columns, **{name: [value] * count for name, value in single.items()}}


def without_errors(recipe: Recipe, frame: pd.DataFrame) -> pd.DataFrame:
    """With stand-ins for the known standard errors, on which no mean depends."""
    model = recipe.model
    others = {*columns_of([*model.coded, *model.offsets, *model.group_parts]), recipe.offset_argument}
    return frame.assign(**{name: 1.0 for name in columns_of(model.further_offsets) if name not in others})


def for_each_row(value: Any, frame: pd.DataFrame) -> Any:
    """One number stands for every row."""
    return np.full(len(frame), float(value)) if isinstance(value, Real) else value


def names_units(recipe: Recipe, term: int, frame: pd.DataFrame) -> bool:
    return all(name in frame.columns for name in _group_columns(recipe, term))


def require_units(recipe: Recipe, terms: Iterable[int], frame: pd.DataFrame) -> None:
    for name in (name for term in terms for name in _group_columns(recipe, term)):
        if name not in map(str, frame.columns):
            raise DataError(
                f"The data has no column {name!r}, which names each row's unit. Add it, or predict for "
                'the typical unit with re_form="~0", or for the population with re_form="marginal".'
            )


def stable_codes(recipe: Recipe, term: int, frame: pd.DataFrame, codes: Ints) -> Ints:
    """New units are numbered by a hash of their label, so their draws do not depend on the other rows."""
    count = len(recipe.terms[term].levels)
    new = np.flatnonzero(codes >= count)
    if not len(new):
        return codes
    _, first, position = np.unique(codes[new], return_index=True, return_inverse=True)
    labels = frame[_group_columns(recipe, term)].iloc[new[first]].astype(str)
    hashes = pd.util.hash_pandas_object(labels, index=False).to_numpy() >> np.uint64(10)
    codes = codes.astype(np.int64)
    codes[new] = count + hashes.astype(np.int64)[position]
    return codes


def check_spelling(recipe: Recipe, term: int, frame: pd.DataFrame, codes: Ints) -> None:
    """A new unit whose label is nearly a fitted one's is probably that unit."""
    own = recipe.terms[term]
    if own.group not in frame or not (new := codes >= len(own.levels)).any():
        return
    given = {each for each in frame[own.group][new].unique() if isinstance(each, str)}
    fitted = [each for each in own.levels if isinstance(each, str)] if given else []
    twins = case_twins(np.array([*fitted, *sorted(given)], dtype=object))
    if (near := [each for each in twins if each in given]) and len(near) < len(twins):
        warn(
            f"{own.group} has {listing(near)} in newdata, which differ from fitted labels only in letter "
            "case or spacing, and count as new units. Match the labels."
        )


def effect_columns(recipe: Recipe, term: int, frame: pd.DataFrame) -> Floats:
    """A term's Z, which needs no grouping column. NaN where a value is missing."""
    place = recipe.terms[term]
    layout = recipe.random[place.bar]
    sample = _gather(recipe, frame, layout.block.variables)
    return _spread(sample, layout.build_effects(sample)[:, place.span], len(frame))


def sizes(recipe: Recipe, frame: pd.DataFrame, trials: Any, weights: Any) -> Floats:
    """Each row's trials, or its Gaussian weight. A count's distribution does not depend on its weight."""
    if trials is not None:
        if not recipe.family.has_trials or weights is not None:
            raise ArgumentError("trials= is for a binomial model, and takes the place of weights=.")
        return _given_trials(recipe, frame, trials)
    if recipe.family.size is Size.FREQUENCY:
        return np.ones(len(frame))
    size = _weights(recipe, frame, weights)
    if recipe.family.has_trials and recipe.model.response.is_call("cbind"):
        return size * _cbind_trials(recipe, frame)
    return size


def _given_trials(recipe: Recipe, frame: pd.DataFrame, given: Any) -> Floats:
    try:
        trials = _weights(recipe, frame, given)
    except DataError as problem:
        raise DataError(re.sub(r"weights(?==| are)", "trials", str(problem))) from None
    if (broken := trials % 1 > 0).any():
        raise DataError(f"trials= is not a whole number in {name_rows(broken, None)}.")
    return trials


def _weights(recipe: Recipe, frame: pd.DataFrame, given: Any) -> Floats:
    fitted = recipe.weights_argument
    if given is None and isinstance(fitted, str) and fitted in frame.columns:
        given = fitted
    if given is None and fitted is not None:
        remedy = (
            f"Add the column {fitted!r}, or pass weights=." if isinstance(fitted, str) else "Pass weights=."
        )
        if recipe.family.has_trials:
            raise DataError(
                f"New responses need their number of trials, which the fit had as weights. {remedy}"
            )
        warn(f"The fit had weights and newdata has none, so each new response has weight 1. {remedy}")
    return read_weights(recipe, frame, given)


def read_weights(recipe: Recipe, frame: pd.DataFrame, given: Any) -> Floats:
    """From a column's name, an array or a number. NaN where they are missing."""
    if given is None:
        return np.ones(len(frame))
    sample = _gather(recipe, frame, (), for_each_row(given, frame))
    return _spread(sample, np.asarray(sample.weights), len(frame))


def _cbind_trials(recipe: Recipe, frame: pd.DataFrame) -> Floats:
    """`cbind(y, n - y)` needs only n: a sum that is the same with 0 and with 1 for what is missing."""
    node = recipe.model.response
    names = columns_of([node])
    totals = []
    for filler in (0.0, 1.0):
        filled = {name: frame[name].fillna(filler).to_numpy() if name in frame else filler for name in names}
        sample = _gather(recipe, pd.DataFrame(filled, pd.RangeIndex(len(frame))), [node])
        counts = sample.values[node.text]
        assert isinstance(counts, Matrix)
        totals.append(_spread(sample, np.rint(counts.values.sum(axis=1)), len(frame)))
    trials = np.where(totals[0] == totals[1], totals[0], np.nan)
    if (absent := [name for name in names if name not in frame]) and len(frame) and np.isnan(trials).all():
        raise DataError(
            f"New responses need their number of trials, the sum of {node.text}. "
            f"newdata lacks {', '.join(map(repr, absent))}: add that, or pass trials=."
        )
    if (trials < 0).any():
        raise DataError(f"The trials of {node.text} are negative in {name_rows(trials < 0, None)}.")
    return trials


def _group_columns(recipe: Recipe, term: int) -> list[str]:
    return columns_of(recipe.model.bars[recipe.terms[term].bar].parts)


def _gather(recipe: Recipe, frame: pd.DataFrame, variables: Sequence[Any], weights: Any = None) -> ModelFrame:
    with np.errstate(all="ignore"):
        return gather(recipe.table(frame), recipe.state, variables, weights=weights)


def _spread(sample: ModelFrame, values: Floats, count: int) -> Floats:
    if sample.rows is None:
        return values
    result = np.full((count, *values.shape[1:]), np.nan)
    result[sample.rows] = values
    return result
