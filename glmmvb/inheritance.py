"""What `update` keeps by position. It serves only while each position means the same."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.errors import ArgumentError
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.parsed import named_factors
from glmmvb.formula.variables.levels import Levels
from glmmvb.formula.variables.table import Table, read_series
from glmmvb.formula.variables.values import Factor, Value, as_factor, as_labels, as_number, listing

_DIGITS_KEPT = 1e-12  # by a number that has been through a text file


@dataclass(frozen=True, eq=False)
class Inheritance:
    """What a fit takes over from an earlier one."""

    recipe: Recipe
    frame: pd.DataFrame | None
    """The earlier model's columns."""
    arrays: Mapping[str, Any]
    """By argument, a value for each of those rows."""
    settings: Mapping[str, Any]
    """The arguments that were not given anew."""

    def select(self, available: list[str]) -> tuple[list[str], list[str]]:
        """The columns by which `check_rows` knows the rows again, and those of them that are only labels."""
        known = map(str, self.frame.columns) if self.arrays and self.frame is not None else ()
        columns = [name for name in known if name in available]
        return columns, [name for name in self.recipe.model.label_columns if name in columns]

    def check_rows(self, frame: pd.DataFrame) -> None:
        for name, array in self.arrays.items():
            if self.frame is None or not _pairs_alike(Table(self.frame), Table(frame), array):
                raise ArgumentError(
                    f"The fit's {name} was an array with a value for each row, and the data no longer shows "
                    f"the same rows in the same order. Give {name}= again, best as a column's name, or "
                    f"{name}=None to go without."
                )

    def check_names(self, recipe: Recipe) -> None:
        before, after = (dict(_positions(each, self.settings)) for each in (self.recipe, recipe))
        for (argument, what), names in before.items():
            if (now := after.get((argument, what), names)) != names:
                raise ArgumentError(
                    f"The fit's {what} goes by position, and was for {listing(names, 10)}. The new model has "
                    f"{listing(now, 10)}. Give {argument}= again."
                )


def _pairs_alike(old: Table, new: Table, array: Any) -> bool:
    """Whether each new row is sure to get its own value of `array`.

    Where columns were edited or left out, the others must settle the value, or rows could have moved unseen.
    """
    if old.size != new.size:
        return False
    same = [name for name in old.names if name in new.names and _same(old.column(name), new.column(name))]
    if len(same) == len(old.names):
        return True
    values = [*map(old.column, same), read_series(pd.Series(np.ravel(array)), "the array")]
    keys = pd.DataFrame({j: v.codes if isinstance(v, Factor) else v for j, v in enumerate(values)})
    settled = keys.drop_duplicates()
    return len(settled) == 1 or (bool(same) and not settled.iloc[:, :-1].duplicated().any())


def _same(old: Value, new: Value) -> bool:
    """Whether two columns hold the same values, whatever their types."""
    if all(isinstance(value, np.ndarray) and value.dtype.kind == "f" for value in (old, new)):
        return bool(np.allclose(as_number(old), as_number(new), _DIGITS_KEPT, 0.0, equal_nan=True))
    if any(isinstance(value, np.ndarray) and np.isinf(value).any() for value in (old, new)):
        return False
    old, new = as_factor(old), as_factor(new)
    return np.array_equal(Levels(old.levels).codes(new), old.codes)


def _is_positional(value: Any) -> bool:
    return not isinstance(value, Mapping | pd.Series | pd.DataFrame) and np.ndim(value) > 0


def _positions(recipe: Recipe, settings: Mapping[str, Any]) -> Iterator[tuple[tuple[str, str], list[str]]]:
    """For each unlabelled vector or matrix in the settings: its argument and title, and what it is for."""
    if (prior := settings.get("prior")) is not None:
        for name in ("beta_mean", "beta_variance"):
            if _is_positional(getattr(prior, name)):
                yield ("prior", f"prior {name}"), recipe.fixed_names[recipe.family.ordered :]
        for group in recipe.groups:
            if _is_positional(prior.scale.get(group) if isinstance(prior.scale, Mapping) else prior.scale):
                columns = [name for term in recipe.terms if term.group == group for name in term.columns]
                yield ("prior", f"prior scale of {group}"), columns
    for key, choice in (settings.get("contrasts") or {}).items():
        if _is_positional(choice) or isinstance(getattr(choice, "index", None), pd.RangeIndex):
            for node in named_factors(key, recipe.model.fixed_variables):
                if (levels := recipe.codings[node.text].levels) is not None:
                    yield ("contrasts", f"contrast matrix of {key}"), list(as_labels(levels.values))
