"""The rows that an average is over, with their weights and groups."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb.errors import ArgumentError, DataError, warn
from glmmvb.formula.variables.values import name_rows
from glmmvb.habits import suggestion
from glmmvb.results.averages.row_means import BUDGET, DrawBudget, RowMeans
from glmmvb.results.prediction import newdata as new
from glmmvb.results.prediction.quantities import Quantity
from glmmvb.results.prediction.rows import find_rows
from glmmvb.results.state import FitState


@dataclass(frozen=True)
class Population:
    """Each array has a value for each row of `frame`. A row that is left out has the weight 0."""

    state: FitState
    frame: pd.DataFrame
    weights: Floats
    groups: Ints
    labels: pd.DataFrame
    """A row for each group, with the columns of `by`."""
    offset: Floats | None = None
    size: Floats | None = None
    """With `offset`, the fit's own arguments, which its rows do not hold."""

    def __getitem__(self, rows: Ints) -> Population:
        arrays = {name: getattr(self, name) for name in ("weights", "groups", "offset", "size")}
        chosen = {name: values[rows] for name, values in arrays.items() if values is not None}
        return replace(self, frame=self.frame.iloc[rows], **chosen)

    def means(
        self,
        quantity: Quantity,
        re_form: str | None,
        setting: Mapping[str, Any] | None = None,
        *,
        allow_new_levels: bool = False,
        budget: DrawBudget = BUDGET,
        like: RowMeans | None = None,
    ) -> RowMeans:
        """With the columns of `setting` replaced. A group with a row that has no prediction gets no rows."""
        frame = self.frame.copy(deep=False)
        for name, values in (setting or {}).items():
            frame[name] = values
        found = find_rows(
            self.state,
            frame,
            "An average",
            quantity.averaged_effects(re_form),
            allow_new_levels=allow_new_levels,
            offset=self.offset,
            weights=self.size,
            sized=quantity.weighted,
            warned=False,
        )
        rows, used = found.rows, self.weights > 0
        if found.answered is not None:
            used &= ~np.isin(self.groups, self.groups[used & ~found.answered])
        if not used.all():
            rows = rows[used if found.answered is None else used[found.answered]]
        like = like if like is not None and len(like.rows) == len(rows) else None
        return RowMeans(
            self.state.posterior, quantity, rows, self.weights[used], self.groups[used], budget, like
        )


def find_population(
    state: FitState,
    what: str,
    newdata: Any = None,
    by: Any = None,
    weights: Any = None,
    *,
    terms: Sequence[int] = (),
    replaced: Iterable[str] = (),
) -> Population:
    """The rows of `newdata`, or the fitted ones. Predictions keep those `terms`, and set the `replaced`."""
    recipe, names = state.recipe, _names(by)
    extra = [*names, *[weights] * isinstance(weights, str)]
    if isinstance(newdata, str) and newdata in recipe.needed_columns(None, True):
        raise ArgumentError(
            f'newdata takes a table or a file. For an average of each group, write by="{newdata}".'
        )
    if newdata is None:
        table, rows = _fitted_table(state, what, extra), state.require_design(what).rows
        whole = len(rows) == len(table)
        frame = table if whole else table.iloc[rows]
        # A value for each row of the data serves as well as one for each fitted row.
        wide = not whole and not isinstance(weights, str) and np.shape(weights)[:1] == (len(table),)
        shares = (
            new.read_weights(recipe, table, weights)[rows]
            if wide
            else new.read_weights(recipe, frame, weights)
        )
    else:
        if recipe.offset_argument is True:
            raise DataError(
                "The model was fitted with an array as offset=, so newdata has no offsets. Fit with a "
                "column's name, and give newdata that column."
            )
        frame = new.read(recipe, newdata, extra).rename(columns=str)
        shares = new.read_weights(recipe, frame, weights)
    for name in (name for name in names if name not in frame):
        raise DataError(f"The data has no column {name!r} for by=.{suggestion(name, frame.columns)}")
    if (gaps := np.isnan(shares)).any():
        raise DataError(f"The weights are missing in {name_rows(gaps)}. Give 0 to leave a row out.")
    if newdata is not None:
        needed = set(recipe.needed_columns(terms)).difference(replaced)
        shares = np.where(_incomplete(frame, needed, shares > 0), 0.0, shares)
    if not shares.any():
        raise DataError(f"{what} has no row to average over: none is complete and has a weight above 0.")
    population = Population(state, frame, shares, *_groups(frame, names))
    return _with_own_arguments(population, what) if newdata is None else population


def _names(by: Any) -> list[str]:
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise ArgumentError(f"by must be a column's name or a list of names, not a {type(by).__name__}.")
    return list(dict.fromkeys(names))


def _fitted_table(state: FitState, what: str, extra: Sequence[str]) -> pd.DataFrame:
    """A fit keeps only the model's columns, so any others are read from its data anew."""
    if state.frame is None:
        raise state.missing_data(what)
    frame = state.frame.rename(columns=str)
    if not (lacking := [name for name in extra if name not in frame]):
        return frame
    advice = f"Give the rows, with the column {lacking[0]!r}, as newdata."
    if state.source is None or state.source is state.frame:
        hint = suggestion(lacking[0], frame.columns)
        raise DataError(f"The fit holds only the columns of its model.{hint} {advice}")
    table = new.read(state.recipe, state.source, extra).rename(columns=str)
    if not all(
        name in table and table[name].equals(frame[name]) for name in state.recipe.needed_columns(None, True)
    ):
        raise DataError(f"The data has changed since the fit, which holds only its model's columns. {advice}")
    return table


def _incomplete(frame: pd.DataFrame, needed: set[str], counted: Bools) -> Bools:
    gaps = frame[[name for name in frame if name in needed]].isna()
    if (rows := gaps.any(axis=1).to_numpy(bool) & counted).any():
        columns = ", ".join(gaps.columns[gaps[rows].any()])
        warn(f"The average leaves out {name_rows(rows)} of newdata, for missing values of {columns}.")
    return rows


def _groups(frame: pd.DataFrame, names: list[str]) -> tuple[Ints, pd.DataFrame]:
    if not names:
        return np.zeros(len(frame), np.intp), pd.DataFrame(index=range(1))
    keys = frame[names].reset_index(drop=True)
    groups = keys.groupby(names, observed=True, dropna=False).ngroup().to_numpy()
    return groups, keys.iloc[np.unique(groups, return_index=True)[1]].reset_index(drop=True)


def _with_own_arguments(population: Population, what: str) -> Population:
    recipe, design, offset = population.state.recipe, population.state.require_design(what), None
    if recipe.offset_argument is True:
        offset = design.offset - recipe.apply(population.frame, terms=[], offset=0 * design.offset).offset
    return replace(population, offset=offset, size=design.weights if recipe.weights_argument else None)
