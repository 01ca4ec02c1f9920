"""The functions of a formula that make factors, or turn them into something else."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.formula.functions import options, statistics
from glmmvb.formula.functions.contrasts import CONTRAST_NAMES
from glmmvb.formula.functions.statistics import Learner
from glmmvb.formula.limits import MAX_BASIS
from glmmvb.formula.variables.groups import GroupTally, cell_labels, distinct_cells
from glmmvb.formula.variables.levels import Levels, sort_order
from glmmvb.formula.variables.values import (
    Array,
    Factor,
    Matrix,
    Unsuitable,
    Value,
    as_factor,
    as_labels,
    as_number,
    is_date,
    is_text,
    label,
    listing,
    name_rows,
    parse_numbers,
    relabel,
    tidy_numbers,
)


def level_array(items: Sequence[Any]) -> Array:
    """Constants as levels: all text, all logical or all numbers."""
    if any(item is None or item != item for item in items):
        raise Unsuitable("a level cannot be missing")
    if any(isinstance(item, str) for item in items):
        return np.array([label(item) for item in items], dtype=object)
    levels = np.array(items)
    return levels if levels.dtype == bool else tidy_numbers(levels)


def learn_factor(levels: Any, labels: Any, **_: Any) -> Learner[list[Any] | None]:
    """Labels without levels go to the data's sorted levels, so those must be kept."""
    if labels is None or levels is not None:
        return None
    found = yield from statistics.all_levels(only_factors=False)
    return None if found is None else list(found.values.tolist())


def factor(
    x: Value, state: Any = None, levels: Any = None, labels: Any = None, ordered: Any = False
) -> Factor:
    contrast = "poly" if options.flag(ordered, "ordered") else None
    result = replace(as_factor(x), role="factor", contrast=contrast)
    if levels is not None or state is not None:
        known = Levels(level_array(options.as_list(state or levels)))
        if not len(known) or not known.index.is_unique:
            raise Unsuitable("the levels must be a list without repeats")
        codes = known.codes(result) if levels is not None else _known_codes(known, result)
        result = Factor(codes, known.values, declared=True, contrast=contrast)
    result = replace(result, codebook=None, ordered=result.ordered or bool(contrast) or levels is not None)
    if labels is None:
        return result
    names = level_array(options.as_list(labels))
    if len(names) != len(result.levels):
        raise Unsuitable(f"there are {len(names)} labels for {len(result.levels)} levels")
    return relabel(result, names)


def _known_codes(known: Levels, x: Factor) -> Array:
    codes = known.codes(x)
    new = (codes < 0) & (x.codes >= 0)
    if new.any():
        words = listing(x.levels[np.unique(x.codes[new])])
        raise Unsuitable(f"{words} in {name_rows(new)} is not among the fitted levels")
    return codes


def relevel(x: Value, ref: Any) -> Factor:
    if not isinstance(ref, str | int | float):
        raise Unsuitable("ref must be one level")
    reference = label(ref) if isinstance(ref, bool) else ref
    return replace(as_factor(x), role="factor", reference=reference, contrast=None, codebook=None)


def treatment(reference: Any) -> Factor:
    """patsy's Treatment("a"), as a constant that C() reads."""
    name = "treatment" if reference is None else f"treatment={label(reference)}"
    return Factor(np.zeros(1, dtype=np.intp), np.array([name], dtype=object), "text")


def with_contrast(x: Value, contr: Any, levels: Any) -> Factor:
    result = factor(x, levels=levels)
    if contr is None:
        return result
    kind, named, reference = options.word(contr, "the contrast").partition("=")
    if kind not in CONTRAST_NAMES:
        raise Unsuitable("the contrast must be contr.treatment, contr.sum, contr.helmert or contr.poly")
    return replace(result, contrast=CONTRAST_NAMES[kind], reference=reference if named else result.reference)


def learn_dummy(levelstokeep: Any) -> Learner[list[str]]:
    """The levels that get a column: by default all but the first."""
    found = yield from statistics.all_levels(only_factors=False)
    known = [] if found is None else list(as_labels(found.values))
    options.whole(len(known), "the number of levels", 2, MAX_BASIS + 1)
    if levelstokeep is None:
        return known
    kept = [label(level) for level in options.as_list(levelstokeep)]
    if unknown := [level for level in kept if level not in known]:
        raise Unsuitable(f"{listing(unknown)} is not among the levels {listing(known, 10)}")
    return known


def dummy(x: Value, state: list[str], levelstokeep: Any) -> Value:
    """lme4's: indicators as numbers, for terms such as (0 + dummy(f, "a") | g)."""
    kept = state[1:] if levelstokeep is None else [label(level) for level in options.as_list(levelstokeep)]
    codes = _known_codes(Levels(np.array(state, dtype=object)), as_factor(x))[:, None]
    values = np.where(codes < 0, np.nan, codes == [state.index(level) for level in kept])
    return values[:, 0] if len(kept) == 1 else Matrix(values, tuple(kept))


def as_character(x: Value) -> Factor:
    found = as_factor(x)
    return Factor(found.codes, np.array([label(item) for item in found.levels.tolist()], object), "text")


def paste(values: Sequence[Value], sep: Any) -> Factor:
    """Each row's labels joined. A row with a missing part is missing."""
    factors = [as_factor(value) for value in values]
    present = np.all([part.codes >= 0 for part in factors], axis=0)
    codes = np.full(len(present), -1)
    codes[present], cells = distinct_cells([part.codes[present] for part in factors])
    labels = cell_labels([part.levels for part in factors], cells, options.word(sep, "sep"))
    return relabel(Factor(codes, labels, "text"), labels)


def _tally_cells(reverse: bool, values: Any, _: str) -> GroupTally | None:
    factors = [as_factor(value) for value in values][:: -1 if reverse else 1]
    present = np.all([part.codes >= 0 for part in factors], axis=0)
    kept = [replace(part, codes=part.codes[present]) for part in factors]
    return GroupTally.of(kept, None) if present.any() else None


def learn_interaction(sep: Any, lex_order: Any, **_: Any) -> Learner[list[str]]:
    """The combinations that occur, in R's order: the first factor varies fastest."""
    reverse = not options.flag(lex_order, "lex.order")
    tallies = [tally for tally in (yield partial(_tally_cells, reverse)) if tally is not None]
    if not tallies:
        raise Unsuitable("every value is missing")
    found = GroupTally.merge(tallies, "interaction()").grouping("interaction()")
    cells = np.arange(len(found))[:, None] if found.cells is None else found.cells
    step = -1 if reverse else 1
    levels = [part.values for part in found.parts][::step]
    labels = cell_labels(levels, cells[:, ::step], options.word(sep, "sep")).tolist()
    if len(set(labels)) < len(labels):
        raise Unsuitable("different combinations get the same label. Choose another sep")
    return list(labels)


def interaction(values: Sequence[Value], state: list[str], sep: str, **_: Any) -> Factor:
    joined = paste(values, sep)
    positions, levels = pd.factorize(np.concatenate([np.array(state, dtype=object), joined.levels]))
    return Factor(joined.spread(positions[len(state) :], -1), levels, declared=True)


def learn_numeric() -> Learner[list[Any] | None]:
    found = yield from statistics.all_levels(only_factors=True)
    return None if found is None else list(found.values.tolist())


def as_numeric(x: Value, state: list[Any] | None) -> Array:
    """As in R: a factor gives its codes, a date its days since 1970, and text what it spells.

    Value labels give the codes that they label.
    """
    if state is not None:
        codes = _known_codes(Levels(level_array(state)), as_factor(x))
        return np.where(codes < 0, np.nan, codes + 1.0)
    if isinstance(x, Factor) and is_text(x) and x.codebook is None:
        return x.spread(parse_numbers(x.levels), np.nan)
    return days(x) if isinstance(x, Factor) and is_date(x) else as_number(x)


def days(x: Factor) -> Array:
    spans = x.levels if x.levels.dtype.kind == "m" else x.levels - np.datetime64("1970-01-01")
    return x.spread(spans / np.timedelta64(1, "D"), np.nan)


def as_date(x: Value, format: Any = None) -> Factor:
    pattern = "ISO8601" if format is None else options.word(format, "format")
    if isinstance(x, Factor) and is_date(x):
        return x
    found = as_character(x)
    try:
        dates = pd.to_datetime(found.levels, format=pattern, errors="coerce", utc=True).tz_localize(None)
    except Exception as problem:  # pandas passes on whatever its pattern compiler raises
        raise Unsuitable(f"the format cannot be used: {problem}") from None
    if dates.hasnans:
        words = found.levels[dates.isna()]
        shown = listing(words[sort_order(words)])
        raise Unsuitable(f'{shown} is not a date such as 2020-12-31. Give its format, as in "%d/%m/%Y"')
    return relabel(replace(found, role="date"), dates.to_numpy())
