"""What a series, a residual covariance and related units ask of the data."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from glmmvb.errors import DataError, FormulaError, warn
from glmmvb.formula.design.arrays import Design
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.learning.survey import Survey
from glmmvb.formula.limits import MAX_RANDOM_COLUMNS, MAX_RELATED_EFFECTS, MAX_SERIES_CELLS
from glmmvb.formula.variables.levels import Levels, Tally
from glmmvb.formula.variables.values import Array, as_labels, listing, name_rows

_NUMBER = re.compile(r"(?:(?<![^\s=(])-)?\d+(?:\.\d+)?")
_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T][\d:]+)?)?")
_EVEN = 0.12
"""Steps may differ by this share, as months do."""


def _times(levels: Levels) -> Array:
    """Each level's time, as far as its label tells: a number, a date, or a word with one number. Else NaN."""
    if levels.values.dtype != object:
        return levels.values.astype(float)
    words = levels.values.tolist()
    if all(map(_DATE.fullmatch, words)):
        try:
            return np.array(words, dtype="datetime64[s]").astype(float)
        except ValueError:
            return np.full(len(words), np.nan)
    return np.array(
        [float(found[0]) if len(found := _NUMBER.findall(word)) == 1 else np.nan for word in words]
    )


def _check_times(text: str, node: Node, tally: Tally, levels: Levels) -> None:
    times, labels = _times(levels), as_labels(levels.values)
    known = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[known]) / np.diff(known)
    start = f"{text} takes the levels of {node.title} as evenly spaced times, in their order"
    reorder = "Give their order, with an ordered categorical or factor(..., levels = c(...))."
    if len(steps) > 1 and not ((steps > 0).all() or (steps < 0).all()):
        warn(f"{start}, but they are out of order: {listing(labels, 12)}. {reorder}")
    elif len(steps) > 1 and np.ptp(steps) > _EVEN * np.abs(steps).min():
        short, long = (
            "{} to {}".format(*labels[known[[at, at + 1]]]) for at in np.argsort(np.abs(steps))[[0, -1]]
        )
        warn(
            f"{start}, but they are unevenly spaced: {long} counts as one step, like {short}. us() and cs() "
            "need no spacing."
        )
    elif len(known) < len(times) > 2 and not tally.factor.declared and max(map(len, labels)) > 1:
        warn(
            f"{start}, which is alphabetical: {listing(labels, 12)}. If that is not the order in time: "
            f"{reorder.lower()}"
        )
    elif len(known) < len(times) and not np.trim_zeros(tally.counts).all():
        warn(f"{start}, but a level between others has no rows, so its neighbours count as one step apart.")


def check_series(recipe: Recipe, survey: Survey) -> None:
    for bar, layout in zip(recipe.model.bars, recipe.random):
        if not bar.structure.serial:
            continue
        (node,), (coding,), units = bar.block.variables, layout.codings, len(recipe.groupings[bar.group])
        if coding.levels is None:
            raise FormulaError(
                f"{bar.text} needs a factor of times, and {node.text} is a number. Write factor({node.text})."
            )
        if units * layout.width**2 > MAX_SERIES_CELLS:
            raise DataError(
                f"{bar.text} has {units:,} units and {layout.width:,} times. The units times the square of "
                f"the times may be {MAX_SERIES_CELLS:,} at most. Use coarser times, or count them from each "
                "unit's first."
            )
        _check_times(bar.text, node, survey.factors[node.text], coding.levels)


def check_residual(recipe: Recipe) -> None:
    if recipe.model.lacks_residual and recipe.residual_bar is None:
        raise FormulaError(
            'dispformula="~ 0" leaves no residual, so a term with an effect for each visit must stand for '
            "it, as in us(0 + visit | id), where visit is a factor. For known standard errors, write "
            'dispformula="~ 0 + offset(log(se))".'
        )


def check_visits(recipe: Recipe, design: Design) -> None:
    """A residual belongs to one row."""
    if (at := recipe.residual_bar) is None:
        return
    bar, terms = recipe.model.bars[at], [design.terms[term] for term in recipe.residual_terms]
    (visits,), width = recipe.random[at].codings, recipe.random[at].width
    cells = terms[0].codes.astype(np.int64) * width + np.hstack([term.Z for term in terms]).argmax(axis=1)
    distinct, counts = np.unique(cells, return_counts=True)
    if len(repeated := distinct[counts > 1]):
        unit, visit = divmod(int(repeated[0]), width)
        others = f" So do {len(repeated) - 1:,} more pairs of a unit and a visit." * (len(repeated) > 1)
        raise DataError(
            f'Under dispformula="~ 0", {bar.text} is the residual, so a unit may have only one row at each '
            f"visit. {bar.group} {listing([terms[0].levels[unit]])} has "
            f"{name_rows(cells == repeated[0], design.rows)} at {bar.block.variables[0].title} "
            f"{listing([visits.names(False)[visit]])}.{others} Keep one row of each, or drop dispformula."
        )


def check_related(recipe: Recipe, groups: Collection[str]) -> None:
    for group in groups:
        units, width = (
            len(recipe.groupings[group]),
            sum(len(t.columns) for t in recipe.terms if t.group == group),
        )
        if units * width > MAX_RELATED_EFFECTS or width > MAX_RANDOM_COLUMNS:
            raise DataError(
                f"The {units:,} related units of {group} have {width} effects each, which is past the limit "
                f"of {MAX_RELATED_EFFECTS:,} in all, or {MAX_RANDOM_COLUMNS} each. Drop an effect, or the "
                "units that have no rows."
            )
