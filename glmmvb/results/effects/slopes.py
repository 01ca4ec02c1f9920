"""Slopes in a predictor by central differences: the step, and whether the formula has a slope at all."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb.errors import ArgumentError
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.functions.evaluate import Evaluator
from glmmvb.formula.parsed import columns_of
from glmmvb.formula.variables.values import Factor, Matrix, as_number
from glmmvb.results.state import FitState

_STEP = 1e-5
"""In SDs of the predictor."""
_PROBED_ROWS = 20_000


def number_column(recipe: Recipe, frame: pd.DataFrame, name: str, advice: str) -> Floats:
    if (kind := recipe.predictors[name].kind) != "numeric":
        raise ArgumentError(f"{name} is a {kind}, so it has no slope. {advice}")
    return as_number(recipe.table(frame).column(name))


def difference_step(state: FitState, frame: pd.DataFrame, name: str, advice: str) -> float:
    """For slopes at the rows of `frame`. It keeps a positive number so, for the sake of logs and roots."""
    x = number_column(state.recipe, frame, name, advice)
    size = max(abs(state.recipe.predictors[name].mean), 1.0)
    if state.frame is not None and state.design is not None:
        size = float(number_column(state.recipe, state.frame, name, advice)[state.design.rows].std()) or size
    step = _STEP * size
    if (least := np.nanmin(x, initial=np.inf)) > 0:
        step = float(np.clip(least / 1000, _STEP * step, step))
    rows = slice(None, None, len(frame) // _PROBED_ROWS + 1)
    _require_smooth(state.recipe, frame.iloc[rows], name, x[rows], step, advice)
    return step


def _require_smooth(
    recipe: Recipe, frame: pd.DataFrame, name: str, x: Floats, step: float, advice: str
) -> None:
    """A variable made from the predictor may be neither a factor nor a staircase, nor jump at one of `x`."""
    moved = [frame.copy(deep=False) for _ in range(4)]
    for own, steps in zip(moved, (-2, -1, 1, 2)):
        own[name] = x + steps * step
    evaluators = [Evaluator(recipe.state, recipe.table(own)) for own in moved]
    for node in (*recipe.model.fixed_variables, *recipe.model.all_offsets):
        columns = columns_of([node])
        if node.kind == "name" or name not in columns or not set(columns) <= set(map(str, frame.columns)):
            continue
        found = [evaluator.rows(node) for evaluator in evaluators]
        if not (jumps := isinstance(found[0], Factor)):
            a, b, c, d = (own.values if isinstance(own, Matrix) else as_number(own) for own in found)
            near, far = np.nan_to_num(c - b), np.nan_to_num(d - a)
            flat = len(columns) == 1 and not far.any() and np.nanmax(b) > np.nanmin(b)
            jumps = flat or np.abs(far - 2 * near).max() > np.abs(near).max() / 2 > 0
        if jumps:
            raise ArgumentError(f"{node.text} changes by jumps, so {name} has no slope. {advice}")
