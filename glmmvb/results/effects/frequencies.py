"""Proportional weights for marginal means: how often the data has each combination of levels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, Ints
from glmmvb.errors import ArgumentError
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.variables.levels import Levels
from glmmvb.formula.variables.values import as_factor
from glmmvb.model.layout import row_sizes
from glmmvb.results.effects.grid import Values
from glmmvb.results.state import FitState


class Frequencies:
    """As in R's emmeans, a row counts by its weight or trials, and every cell shown gets the same weights.

    The `parents` of nested factors are the exception: each level has its own. Values of a number that `at`
    gives count equally.
    """

    def __init__(
        self, states: Sequence[FitState], values: Values, shown: Sequence[str], parents: set[str]
    ) -> None:
        recipe, what = states[0].recipe, 'weights="proportional"'
        counted = parents.union(name for name in values if name not in shown)
        factors = [name for name in values if recipe.predictors[name].levels and name in counted]
        tables = []
        for state in states:
            design = state.require_design(what)
            assert state.frame is not None
            places = {
                name: places_in(recipe, state.frame, name, values[name])[design.rows] for name in factors
            }
            tables.append(pd.DataFrame(places).assign(**{" ": row_sizes(design, state.family)}))
        rows = pd.concat(tables, ignore_index=True)
        # A number with two values is a factor only while `at` keeps to them.
        self._factors = [name for name in factors if (rows[name] >= 0).any()]
        self._rows = rows[(rows[self._factors] >= 0).all(axis=1)]
        if not self._rows[" "].any():
            raise ArgumentError(f"{what} needs rows with the levels in at=, and the data has none.")

    def __call__(self, codes: pd.DataFrame) -> Floats:
        if not (names := [name for name in codes if name in self._factors]):
            return np.ones(len(codes))
        counts = self._rows.groupby(names, as_index=False)[" "].sum()
        return codes[names].merge(counts, "left")[" "].fillna(0).to_numpy(float)


def places_in(recipe: Recipe, frame: pd.DataFrame, name: str, values: list[Any]) -> Ints:
    """Each row's position in the predictor's `values`, or -1."""
    wanted, found = (
        as_factor(recipe.table(own).column(name)) for own in (pd.DataFrame({name: values}), frame)
    )
    return Levels(wanted.levels[wanted.codes]).codes(found)
