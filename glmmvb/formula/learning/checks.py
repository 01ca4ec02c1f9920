"""Data and models that would fit without complaint, but not as their author meant."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection

import numpy as np

from glmmvb.errors import DataError, FormulaError, warn
from glmmvb.formula.design.coding import ColumnLayout
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.functions.catalogue import TEXT_MAKERS
from glmmvb.formula.functions.evaluate import SIZE_ADVICE
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.learning.survey import Survey
from glmmvb.formula.limits import MAX_FIXED_COLUMNS
from glmmvb.formula.variables.bands import MANY_LEVELS, are_bands, bands_are_common
from glmmvb.formula.variables.levels import Levels, Tally, case_twins
from glmmvb.formula.variables.values import Array, listing, parse_numbers

_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T]\d.*)?")
_SAMPLE = 1000  # labels that settle whether a long list could be numbers


def counted(missing: Counter[str]) -> str:
    shown = [f"{name} ({count:,})" for name, count in missing.most_common(8)]
    return ", ".join(shown) + (", ..." if len(missing) > 8 else "")


def check_rows(survey: Survey) -> None:
    if not survey.rows:
        raise DataError("The data has no rows.")
    if not survey.kept:
        empty = [name for name, count in survey.missing.items() if count == survey.rows]
        if empty:
            raise DataError(f"No rows are left: {', '.join(empty[:8])} is missing in every row.")
        raise DataError(f"No rows are left: each has a missing value, in {counted(survey.missing)}.")
    if not survey.live:
        raise DataError("No rows are left: each has a weight of 0, or no trials.")
    for name, count in survey.undefined.items():
        if count:
            warn(f"{name} is undefined in {count:,} of the rows whose columns have values. They are dropped.")


def check_digits(survey: Survey) -> None:
    for name, bits in survey.rounded.items():
        warn(
            f"{name} is stored as {bits}-bit floating-point numbers, which cannot hold all its digits, so "
            "different labels may have merged. Read it from its source as integers or text."
        )


def check_text_column(node: Node, tally: Tally, locate: Callable[[Array], str]) -> None:
    """Refuse to make a factor of text that is really dates, or numbers with a stray word."""
    words, name = tally.factor.levels, node.title
    if tally.factor.role != "text" or node.is_call(*TEXT_MAKERS):
        return
    if all(map(_DATE.fullmatch, words)):
        raise DataError(
            f"{name} holds dates as text. Use as.numeric(as.Date({node.text})) for a trend in days, or "
            f"factor({node.text}) for a level a date."
        )
    check_stray_words(node, tally, locate)
    if node.kind != "name" or not np.isfinite(_spelled(words[:_SAMPLE])).all():
        return
    if len(words) > MANY_LEVELS or (_spelled(words) % 1).any():
        warn(
            f"{name} holds numbers stored as text, so it is a factor with {len(words):,} levels. "
            f"Convert it to numbers, or write factor({node.text}) if that is meant."
        )


def _spelled(words: Array) -> Array:
    return parse_numbers(np.array([word.replace(",", ".") for word in words], dtype=object))


def check_stray_words(
    node: Node, tally: Tally, locate: Callable[[Array], str], response: bool = False
) -> None:
    words = tally.factor.levels
    if tally.factor.role != "text" or not np.isfinite(_spelled(words[:_SAMPLE])).any():
        return
    if not response and are_bands(words) and bands_are_common(words, tally.counts):
        return
    numeric = np.isfinite(_spelled(words))
    mostly = numeric.mean() >= 0.8 or 2 * tally.counts[numeric].sum() > tally.counts.sum()
    if mostly and 1 < numeric.sum() < len(words):
        other = "" if response else f", or write factor({node.text}) if it is a factor"
        raise DataError(
            f"{node.title} is mostly numbers, but holds {listing(words[~numeric])} in "
            f"{locate(words[~numeric])}. Correct those cells or make them missing{other}."
        )


def check_magnitude(layout: ColumnLayout, bad: Array, size: str) -> None:
    if bad.any():
        names = listing([layout.names[j] for j in np.flatnonzero(bad)])
        raise DataError(f"The column {names} has values too {size} to compute with. Rescale it.")


def check_factor(name: str, tally: Tally) -> None:
    if (count := np.count_nonzero(tally.counts)) > MAX_FIXED_COLUMNS:
        raise DataError(
            f"The factor {name} has {count:,} levels, past the limit of {MAX_FIXED_COLUMNS:,}. {SIZE_ADVICE}"
        )
    if tally.factor.role != "logical" and np.count_nonzero(tally.live) < 2:
        only = listing(tally.factor.levels[tally.live > 0])
        raise DataError(f"The factor {name} has only the level {only} in the rows used. It needs 2 or more.")


def check_labels(name: str, levels: Levels) -> None:
    if levels.values.dtype == object and not all(map(str.strip, levels.values)):
        warn(f"{name} has an empty label, which counts as a level. If it means missing, make it None.")
    if twins := case_twins(levels.values):
        warn(
            f"{name} has labels that differ only in letter case or spacing, and count as different "
            f"levels: {listing(twins, 6)}."
        )


def check_names(recipe: Recipe) -> None:
    for layout in (recipe.fixed, *recipe.random, *recipe.further.values()):
        if len(set(layout.names)) < layout.width:
            name = Counter(layout.names).most_common(1)[0][0]
            raise DataError(
                f"{layout.title} would have two columns named {name!r}. Rename a column or level."
            )


def check_groups(recipe: Recipe, survey: Survey, related: Collection[str]) -> None:
    """A series, or a known covariance between the `related` factors' units, tells effects from residuals."""
    units = {name: int(np.count_nonzero(tally.live)) for name, tally in survey.groups.items()}
    residual = recipe.family.has_unit and not recipe.known_dispersion
    for term in recipe.terms:
        text, count = recipe.model.bars[term.bar].text, units[term.group]
        series = term.structure.serial and len(term.columns) > 2 and count < survey.live
        if series or (term.group in related and count > 1):
            continue
        if count < 2:
            raise DataError(
                f"In {text}, the grouping factor {term.group} has only 1 level in the rows used. "
                "It needs 2 or more."
            )
        if residual and count >= survey.live:
            raise DataError(
                f"In {text}, each level of {term.group} has one row, so a Gaussian model cannot tell its "
                "effects from the residuals. Remove the term. Or, for a meta-analysis, give the rows' known "
                'standard errors, as in dispformula="~ 0 + offset(log(se))".'
            )
        if residual and count * len(term.columns) >= survey.live:
            visits = recipe.random[term.bar].indicates
            advice = ' For repeated measures, dispformula="~ 0" makes the term the residual.'
            warn(
                f"{text} has {count * len(term.columns):,} effects for {survey.live:,} rows, so only the "
                f"prior tells their variance from the residual one.{advice if visits else ''}"
            )
        elif count >= survey.live and len(term.columns) > 1:
            warn(
                f"In {text}, each level of {term.group} has one row, so the data say little about its "
                f"{len(term.columns)} effects. The grouping factor goes on the right of the bar."
            )
    _check_overlaps(recipe)


def _check_overlaps(recipe: Recipe) -> None:
    """Two terms that give the same units an effect on the same column share one variance."""
    bars = recipe.model.bars
    parts = [frozenset(part.text for part in bar.parts) for bar in bars]
    for a, b in itertools.combinations(recipe.terms, 2):
        nested = parts[a.bar] <= parts[b.bar] or parts[b.bar] <= parts[a.bar]
        if a.bar == b.bar or not nested or len(a.grouping) != len(b.grouping):
            continue
        if a.structure.serial != b.structure.serial and a.structure.pattern and b.structure.pattern:
            continue
        shared = [name for name in a.columns if name in b.columns]
        both = f"{bars[a.bar].text} and {bars[b.bar].text}"
        if parts[a.bar] == parts[b.bar] and set(a.columns) == set(b.columns):
            raise FormulaError(f"{both} are duplicates: both give {a.group} an effect on {listing(shared)}.")
        if shared:
            warn(
                f"{both} give the same units an effect on {listing(shared)}. Only the prior tells them apart."
            )
