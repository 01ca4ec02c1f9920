"""Estimate tables of average predictions, and of the average effects of setting a variable."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, slices
from glmmvb.errors import ArgumentError, warn
from glmmvb.families.links import LOG, LOGIT
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.variables.values import label, listing, quietly
from glmmvb.model.options import check_choice
from glmmvb.posterior.draws import Sample
from glmmvb.results.arguments import check_level
from glmmvb.results.averages.population import Population, find_population
from glmmvb.results.averages.row_means import RowMeans
from glmmvb.results.effects.grid import chosen_values, predictor_named, usual_values
from glmmvb.results.effects.slopes import difference_step, number_column
from glmmvb.results.prediction.quantities import Quantity
from glmmvb.results.state import FitState
from glmmvb.results.tables import FIGURES, keyed_index, with_median
from glmmvb.results.tails import tail_driven, warn_of_tails

_SCALES = ("difference", "ratio", "odds_ratio")
_VALUES_AT_ONCE = 2_000_000


@dataclass
class Summarizer:
    """Summarizes draws by group and category, and counts the means that a far tail decides."""

    population: Population
    quantity: Quantity
    level: float
    unstable: int = 0

    def keys(self) -> pd.DataFrame:
        """What each row of `figures` is of."""
        labels, categories = self.population.labels, self.quantity.categories
        keys = labels.iloc[np.arange(len(labels)).repeat(self.quantity.width)].reset_index(drop=True)
        if categories is not None:
            keys.insert(keys.shape[1], "category", np.tile(categories, len(labels)), allow_duplicates=True)
        return keys

    def figures(self, draws: Callable[[slice], Floats], count: int, *, unbounded: bool) -> Floats:
        """The `FIGURES` of so many `draws` of each group."""
        parts, tail = [], (1 - self.level) / 2
        for at in slices(len(self.population.labels), _VALUES_AT_ONCE // (count * self.quantity.width)):
            values = draws(at).reshape(-1, count)
            if unbounded:
                self.unstable += int(tail_driven(np.abs(values), np.full(count, 1 / count)).sum())
            limits = np.quantile(values, [tail, 1 - tail, 0.5], axis=1)
            parts.append(np.column_stack([values.mean(axis=1), values.std(axis=1), *limits]))
        return np.vstack(parts)

    def table(self, figures: Floats, keys: pd.DataFrame, median: bool) -> pd.DataFrame:
        warn_of_tails(self.unstable, "averages")
        population, dropped = self.population, self.population.state.recipe.dropped_names
        weighted = np.bincount(population.groups, population.weights).repeat(self.quantity.width) > 0
        if dropped and (np.isnan(figures[:, 0]) & np.resize(weighted, len(figures))).any():
            warn(f"Some averages are NaN: they depend on {listing(dropped, 10)}, dropped as aliased.")
        return with_median(pd.DataFrame(figures, keyed_index(keys), list(FIGURES)), median)


@quietly
def average_predictions(
    state: FitState,
    newdata: Any = None,
    *,
    by: Any = None,
    weights: Any = None,
    re_form: str | None = None,
    allow_new_levels: bool = False,
    type: str = "response",
    level: float = 0.95,
    median: bool = False,
) -> pd.DataFrame:
    quantity, level = Quantity(state, type), check_level(level)
    kept = quantity.effects(re_form).kept
    population = find_population(state, "average_predictions()", newdata, by, weights, terms=kept)
    means = population.means(quantity, re_form, allow_new_levels=allow_new_levels)
    sample, summarizer = means.sample(), Summarizer(population, quantity, level)
    figures = summarizer.figures(
        partial(means.draws, sample), len(sample.theta), unbounded=quantity.link is LOG
    )
    return summarizer.table(figures, summarizer.keys(), median)


@quietly
def average_effects(
    state: FitState,
    variables: Any,
    *,
    by: Any = None,
    newdata: Any = None,
    weights: Any = None,
    scale: str = "difference",
    re_form: str | None = "marginal",
    type: str = "response",
    level: float = 0.95,
    median: bool = False,
) -> pd.DataFrame:
    quantity, level = Quantity(state, type), check_level(level)
    _check_scale(quantity, check_choice("scale", scale, _SCALES))
    settings, kept = _read_variables(state.recipe, variables), quantity.effects(re_form).kept
    # A lone variable that is set needs no values of its own.
    replaced = [name for name, values in settings.items() if values and len(settings) == 1]
    population = find_population(
        state, "average_effects()", newdata, by, weights, terms=kept, replaced=replaced
    )
    summarizer, figures, keys = Summarizer(population, quantity, level), [], []
    for name, values in settings.items():
        sample = None
        for change in _changes(population, quantity, re_form, name, values):
            sample = sample or change.before.sample()
            unbounded = quantity.link is LOG or scale != "difference"
            draws = partial(change.draws, scale, sample)
            figures.append(summarizer.figures(draws, len(sample.theta), unbounded=unbounded))
            own = summarizer.keys()
            titles = pd.DataFrame({"variable": name, "contrast": change.title(scale)}, own.index)
            keys.append(pd.concat([titles, own], axis=1))
    return summarizer.table(np.vstack(figures), pd.concat(keys), median)


def _check_scale(quantity: Quantity, scale: str) -> None:
    what = f'type="{quantity.type}" of the {quantity.family.name} family'
    advice = ' For each category\'s, add type="probability".' * quantity.family.ordered
    if scale == "odds_ratio" and quantity.link is not LOGIT:
        raise ArgumentError(f'scale="odds_ratio" compares probabilities, and {what} is none.{advice}')
    if scale == "ratio" and (quantity.type == "link" or (quantity.family.ordered and quantity.is_mean)):
        raise ArgumentError(f'scale="ratio" needs a scale with a true zero, which {what} lacks.{advice}')


def _read_variables(recipe: Recipe, variables: Any) -> dict[str, list[Any]]:
    """By column, the values that it is set to, the reference first. There are none for a slope."""
    if not isinstance(variables, Mapping):
        many = pd.api.types.is_list_like(variables)
        pairs = [(name, None) for name in (variables if many else [variables])]
    else:
        pairs = list(variables.items())
    if not pairs:
        raise ArgumentError("variables must name one or more predictors.")
    settings = {}
    for key, given in pairs:
        name = predictor_named(recipe, recipe.predictors, key, "variables")
        own = recipe.predictors[name]
        settings[name] = usual_values(own) if own.levels else []
        if given is not None:
            settings[name] = chosen_values(key, given, "variables")
        if len(settings[name]) == 1:
            raise ArgumentError(f"variables needs two or more values of {name}: the reference, then others.")
    return settings


@dataclass(frozen=True)
class _Change:
    """Between the means at two values, or over a small `step`."""

    before: RowMeans
    after: RowMeans
    values: tuple[Any, Any] | None = None
    step: float = 1.0

    def title(self, scale: str) -> str:
        if self.values is None:
            return "slope" if scale == "difference" else "per unit"
        return (" - " if scale == "difference" else " / ").join(map(label, reversed(self.values)))

    def draws(self, scale: str, sample: Sample, at: slice) -> Floats:
        before, after = (means.draws(sample, at) for means in (self.before, self.after))
        quantity = self.before.quantity
        if scale == "difference":
            return (after - before) / self.step
        if quantity.linear and ((before <= 0).any() or (after <= 0).any()):
            raise ArgumentError(
                'scale="ratio" needs mean responses that are sure to be positive, and these are not. '
                'Use scale="difference".'
            )
        logs = quantity.linked if scale == "odds_ratio" else lambda means: np.log(np.maximum(means, 1e-300))
        # The cap keeps the square finite, which an SD needs.
        return np.exp(np.minimum((logs(after) - logs(before)) / self.step, 300.0))


def _changes(
    population: Population, quantity: Quantity, re_form: str | None, name: str, values: list[Any]
) -> Iterator[_Change]:
    means = partial(population.means, quantity, re_form)
    if values:
        reference = means({name: values[0]})
        for value in values[1:]:
            yield _Change(reference, means({name: value}), (values[0], value))
        return
    state, advice = population.state, f'Give two values to compare, as in variables={{"{name}": [a, b]}}.'
    x = number_column(state.recipe, population.frame, name, advice)
    step = difference_step(state, population.frame, name, advice)
    before = means({name: x - step})
    yield _Change(before, means({name: x + step}, like=before), step=2 * step)
