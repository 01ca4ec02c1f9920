"""Estimate tables of average predictions, and of the average effects of setting a variable."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb.errors import ArgumentError
from glmmvb.families.links import IDENTITY, LOG, LOGIT
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.variables.values import label, quietly
from glmmvb.model.options import check_choice
from glmmvb.posterior.draws import Sample
from glmmvb.results.arguments import check_level
from glmmvb.results.averages import pitfalls
from glmmvb.results.averages.population import Population, find_population
from glmmvb.results.averages.row_means import RowMeans
from glmmvb.results.averages.summaries import Averages, pooled, summarize
from glmmvb.results.effects.grid import chosen_values, predictor_named, usual_values
from glmmvb.results.effects.scales import is_transformed
from glmmvb.results.effects.slopes import difference_step, number_column
from glmmvb.results.prediction.quantities import Quantity, linked
from glmmvb.results.state import FitState

_SCALES = ("difference", "ratio", "odds_ratio")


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
    copies: Sequence[FitState] = (),
) -> pd.DataFrame:
    """If `state` pools some `copies`, each is averaged over its own rows and units."""

    def averages(own: FitState, weights: Any) -> Iterator[Averages]:
        quantity = Quantity(own, type)
        kept = quantity.averaged_effects(re_form).kept
        population = find_population(own, "average_predictions()", newdata, by, weights, terms=kept)
        means = population.means(quantity, re_form, allow_new_levels=allow_new_levels)
        sample, link = means.sample(), quantity.link
        if weights is not None:
            pitfalls.check_labels(own, means.rows)
        yield Averages(
            population, quantity, partial(means.draws, sample), len(sample.theta), link, link is LOG
        )

    return _table(averages, copies or [state], newdata, weights, check_level(level), median)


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
    allow_new_levels: bool = False,
    type: str = "response",
    level: float = 0.95,
    median: bool = False,
    copies: Sequence[FitState] = (),
) -> pd.DataFrame:
    _check_scale(state.recipe, Quantity(state, type), check_choice("scale", scale, _SCALES))
    settings = _read_variables(state.recipe, variables)
    # A lone variable that is set needs no values of its own.
    replaced = [name for name, values in settings.items() if values and len(settings) == 1]
    link = IDENTITY if scale == "difference" else LOG

    def averages(own: FitState, weights: Any) -> Iterator[Averages]:
        quantity = Quantity(own, type)
        kept = quantity.averaged_effects(re_form).kept
        population = find_population(
            own, "average_effects()", newdata, by, weights, terms=kept, replaced=replaced
        )
        if quantity.averages(re_form):
            pitfalls.check_groups(population)
        means = partial(population.means, quantity, re_form, allow_new_levels=allow_new_levels)
        for name, values in settings.items():
            sample = None
            for change in _changes(population, means, name, values):
                if sample is None:
                    sample = change.before.sample()
                    if weights is not None:
                        pitfalls.check_labels(own, change.before.rows)
                titles = ("variable", name), ("contrast", change.title(scale))
                draws, unbounded = partial(change.draws, scale, sample), LOG in (link, quantity.link)
                yield Averages(population, quantity, draws, len(sample.theta), link, unbounded, titles)

    return _table(averages, copies or [state], newdata, weights, check_level(level), median)


def _table(
    averages: Callable[[FitState, Any], Iterator[Averages]],
    copies: Sequence[FitState],
    newdata: Any,
    weights: Any,
    level: float,
    median: bool,
) -> pd.DataFrame:
    def weighted(each: Sequence[Any]) -> pd.DataFrame:
        return summarize(map(pooled, zip(*map(averages, copies, each))), level, median)

    table = weighted([weights] * len(copies))
    if newdata is None and weights is None:
        pitfalls.check_sizes(copies, table, weighted)
    return table


def _check_scale(recipe: Recipe, quantity: Quantity, scale: str) -> None:
    what = f'type="{quantity.type}" of the {quantity.family.name} family'
    advice = ' For each category\'s, add type="probability".' * quantity.family.ordered
    if scale == "odds_ratio" and quantity.link is not LOGIT:
        raise ArgumentError(f'scale="odds_ratio" compares probabilities, and {what} is none.{advice}')
    if scale == "ratio" and (quantity.type == "link" or (quantity.family.ordered and quantity.is_mean)):
        raise ArgumentError(f'scale="ratio" needs a scale with a true zero, which {what} lacks.{advice}')
    if scale == "ratio" and is_transformed(recipe):
        raise ArgumentError(
            f"The averages are of {recipe.response_name}, so their ratio is not one of the response. Use "
            'emmeans(type="response"), or fit the response itself, as with family="lognormal".'
        )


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
        before, after = (linked(LOGIT if scale == "odds_ratio" else LOG, each) for each in (before, after))
        # The cap keeps the square finite, which an SD needs.
        return np.exp(np.minimum((after - before) / self.step, 300.0))


def _changes(
    population: Population, means: Callable[..., RowMeans], name: str, values: list[Any]
) -> Iterator[_Change]:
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
