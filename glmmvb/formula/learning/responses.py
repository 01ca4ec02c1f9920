"""What all the responses together must obey, and what a family learns from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from glmmvb.errors import DataError, warn
from glmmvb.families.base import Family
from glmmvb.families.further import ZI
from glmmvb.families.ordinal import Ordinal
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.design.response import Response, not_whole, with_categories
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.learning.checks import check_stray_words
from glmmvb.formula.learning.survey import Survey
from glmmvb.formula.limits import MAX_FURTHER_COLUMNS
from glmmvb.formula.variables.levels import Levels, Tally
from glmmvb.formula.variables.values import Array, label, listing


def learn_response(
    family: Family, node: Node, survey: Survey, locate: Callable[[Array], str]
) -> tuple[Family, Levels | None]:
    """The family with any categories, and the levels of a response that has some."""
    tally = survey.factors.get(node.text)
    if tally is None:
        return family, None
    check_stray_words(node, tally, locate, response=True)
    if isinstance(family, Ordinal):
        levels, counts = _categories(node, tally)
        return with_categories(family, levels, counts), levels
    if not family.has_trials:
        return family, None
    levels = tally.levels(node.title)
    if len(levels) != 2:
        ordinal = ' For ordered categories, use family="ordinal".' * (len(levels) > 2)
        raise DataError(
            f"The response {node.title} has {len(levels):,} level{'s' * (len(levels) > 1)} "
            f"({listing(levels.values)}), but a binomial response needs two. Say which is the success, "
            f'as in {node.text} == "{label(levels.values[-1])[:60]}" ~ ...{ordinal}'
        )
    return family, levels


def _categories(node: Node, tally: Tally) -> tuple[Levels, Array]:
    """Those that a row with weight has, in order, and how many rows each has."""
    factor, name, values = tally.factor, node.title, tally.levels(node.title).values
    if values.dtype == object and not factor.ordered and factor.role != "logical":
        shown = ", ".join(f'"{label(value)[:30]}"' for value in values[:6]) + ", ..." * (len(values) > 6)
        raise DataError(
            f"The response {name} is text with no order, and an ordinal response needs one. Write "
            f"ordered({node.text}, levels = c({shown})) with the levels from lowest to highest, or make it "
            "an ordered Categorical."
        )
    sorted_words = values.dtype == object and not factor.declared and factor.role != "logical"
    if sorted_words and not all(
        len(word) == 1 or (word[:1].isdigit() and not word[1].isdigit()) for word in values
    ):
        warn(
            f"{name} puts its labels in alphabetical order: {listing(values, 10)}. If that is not from "
            "lowest to highest, give levels = c(...)."
        )
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise DataError(f"The response {name} has infinite values. Correct them, or make them missing.")
    if values.dtype.kind == "f" and not factor.ordered and (values % 1).any():
        raise DataError(
            f"The response {name} has {listing(values[values % 1 > 0])}: an ordinal response must be whole "
            f"numbers or ordered categories. If each value is a category, write ordered({node.text})."
        )
    counts = tally.live[Levels(factor.levels).find(values)]
    if (seen := np.count_nonzero(counts)) > MAX_FURTHER_COLUMNS:
        raise DataError(
            f"The response {name} has {seen:,} categories, past the limit of {MAX_FURTHER_COLUMNS} for an "
            "ordinal one. Merge some, or fit it as a count or a measurement."
        )
    if seen < 2:
        raise DataError(
            f"The response {name} is constant: it is {listing(values[counts > 0])} in every row used."
        )
    return Levels(values[counts > 0]), counts[counts > 0]


class ResponseRange(NamedTuple):
    """The least and greatest response, or proportion, and what else the rows with weight have."""

    low: float
    high: float
    least_positive: float
    most_trials: float
    fractional: bool
    """Whether any successes are fractions."""
    fractional_trials: bool

    def merge(self, other: ResponseRange) -> ResponseRange:
        picks: tuple[Any, ...] = min, max, min, max, max, max
        return ResponseRange(*(pick(a, b) for pick, a, b in zip(picks, self, other)))


def response_range(response: Response, live: Array | None, family: Family, weights: Any) -> ResponseRange:
    y, trials = (array if live is None else array[live] for array in response[:2])
    shares = y / trials if (varied := trials.strides != (0,)) else y
    weighted = family.has_trials and weights is not None
    fractions = (weighted and bool(not_whole(counts).any()) for counts in (y, trials))
    low, high = shares.min(initial=np.inf), shares.max(initial=-np.inf)
    positive = shares.min(initial=np.inf, where=shares > 0) if family.support.zero_too else low
    return ResponseRange(low, high, positive, trials.max(initial=0) if varied else 1, *fractions)


def check_response(recipe: Recipe, found: ResponseRange) -> None:
    name, family, low, high = recipe.response_name, recipe.family, found.low, found.high
    if not max(-low, high) < 1e140:
        raise DataError(f"The response {name} has values too large to compute with. Rescale it.")
    edge = low == 0 or (low == 1 and (family.has_trials or bool(family.support.for_zero)))
    if low == high and (edge or not family.discrete):
        raise DataError(f"The response {name} is constant: it is {listing([low])} in every row used.")
    if family.support.zero_too and found.least_positive == high and (high == 1 or not family.discrete):
        raise DataError(
            f"The response {name} is only ever 0 or {listing([high])}, which leaves nothing to model past "
            f'the hurdle. Fit {recipe.model.response.text} > 0 with family="binomial".'
        )
    if family.has_trials and family.further:
        _check_trials(recipe, found)
    if found.fractional_trials:
        warn(
            f"The weights are not whole numbers, yet they count as trials: a row of {name} with weight 2.5 "
            "stands for 2.5 such rows. Survey weights are not trials, and give intervals of the wrong width. "
            "Leave them out, and put what they were made from in the formula."
        )
    elif found.fractional:
        warn(f"{name} times the weights is not a whole number of successes. The weights count as trials.")


def _check_trials(recipe: Recipe, found: ResponseRange) -> None:
    """Beyond the plain binomial, two rows of one trial are not one row of two."""
    name = recipe.response_name
    model = "a ziformula" if ZI in recipe.further else f"the {recipe.family.name} family"
    if found.most_trials <= 1:
        raise DataError(
            f"The response {name} has one trial a row, so its mean fixes its distribution, and {model} has "
            'nothing to add. Use family="binomial" alone, or give cbind(successes, failures).'
        )
    if found.fractional or found.fractional_trials:
        raise DataError(
            f"The weights count as trials, and with {model} they and {name} times them must be whole "
            "numbers. Give cbind(successes, failures)."
        )


def response_notes(recipe: Recipe, survey: Survey, found: ResponseRange) -> Iterator[str]:
    name, levels = recipe.response_name, recipe.response_levels
    if ZI in recipe.further and found.low > 0:
        yield f"{name} has no zeros, so the zi_ rows say only that extra zeros are rare. Leave ziformula out."
    if levels is None:
        return
    if not recipe.family.ordered:
        failure, success = (listing([level]) for level in levels.values.tolist())
        yield f"Success is {name} = {success}, against {failure}."
        return
    factor, seen = survey.factors[recipe.model.response.text].factor, levels.values
    unseen = factor.levels[levels.find(factor.levels) < 0]
    if seen.dtype.kind == "i" and not factor.declared and seen[-1] - seen[0] < 2 * len(seen):
        unseen = np.union1d(unseen, np.setdiff1d(np.arange(seen[0], seen[-1]), seen))
    if len(unseen):
        yield f"{name} is never {listing(unseen)} in the rows used, so the model has no such category."
