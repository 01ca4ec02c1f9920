"""R's operators inside a call such as I(), with its rules for missing values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from glmmvb.formula.functions import options
from glmmvb.formula.functions.factors import as_date, days
from glmmvb.formula.limits import MAX_SEQUENCE
from glmmvb.formula.variables.value_labels import spellings
from glmmvb.formula.variables.values import (
    Array,
    Factor,
    Unsuitable,
    Value,
    as_factor,
    as_labels,
    as_number,
    as_strings,
    is_date,
    is_labelled,
    is_logical,
    is_text,
    logical,
    missing_rows,
    text,
)

_ARITHMETIC: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": lambda a, b: np.floor(a / b) if not b.all() else a // b,
}
_COMPARISONS: dict[str, Callable[[Array, Array], Array]] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}


def unary(symbol: str, value: Value, name: str) -> Value:
    numbers = as_number(value, name)
    if symbol == "!":
        return logical(numbers == 0, np.isnan(numbers))
    return -numbers if symbol == "-" else numbers


def binary(symbol: str, left: Value, right: Value, names: Sequence[str]) -> Value:
    if symbol == "%in%":
        return _among(left, right)
    if (is_date(left) or is_date(right)) and (symbol == "-" or symbol in _COMPARISONS):
        left, right = (days(as_date(v)) if is_date(v) or is_text(v) else v for v in (left, right))
    if symbol in ("==", "!=") and (is_text(left) or is_text(right)):
        same = _same(left, right)
        return logical(same == (symbol == "=="), missing_rows(left) | missing_rows(right))
    a, b = as_number(left, names[0]), as_number(right, names[1])
    if symbol in _ARITHMETIC:
        return _ARITHMETIC[symbol](a, b)
    missing = np.isnan(a) | np.isnan(b)
    if symbol in _COMPARISONS:
        return logical(_COMPARISONS[symbol](a, b), missing)
    # One FALSE settles &, and one TRUE settles |, whatever is missing.
    if symbol in ("&", "&&"):
        false = (a == 0) | (b == 0)
        return logical(~false, missing & ~false)
    true = (np.abs(a) > 0) | (np.abs(b) > 0)
    return logical(true, missing & ~true)


def _same(left: Value, right: Value) -> Array:
    for coded, other in ((left, right), (right, left)):
        if is_labelled(coded) and not is_labelled(other):
            factor, words = as_factor(coded), as_factor(other)
            places = {word: at for at, word in enumerate(as_labels(words.levels))}
            same = np.zeros(np.broadcast_shapes(len(factor), len(words)), dtype=bool)
            for names in zip_longest(*spellings(factor)):
                same |= factor.spread(np.array([places.get(name, -1) for name in names]), -1) == words.codes
            return same
    return np.asarray(as_strings(left) == as_strings(right))


def _among(value: Value, choices: Value) -> Factor:
    if not (is_text(value) or is_text(choices)):
        return logical(np.isin(as_number(value), as_number(choices)))
    factor, wanted = as_factor(value), set(as_strings(choices).tolist())
    found = [not wanted.isdisjoint(names) for names in spellings(factor)]
    return logical(factor.spread(np.array(found, bool), False))


def ifelse(test: Array, yes: Value, no: Value) -> Value:
    if is_labelled(yes) and isinstance(no, np.ndarray):
        yes = as_number(yes)
    elif is_labelled(no) and isinstance(yes, np.ndarray):
        no = as_number(no)
    if is_text(yes) or is_text(no):
        chosen = np.where(test != 0, as_strings(yes), as_strings(no))
        chosen[np.isnan(test)] = None
        # Making some rows missing leaves the others their codes.
        books = [getattr(one, "codebook", None) for one, other in ((yes, no), (no, yes)) if is_logical(other)]
        return replace(text(chosen), codebook=next(iter(books), None))
    numbers = np.where(np.isnan(test), np.nan, np.where(test != 0, as_number(yes), as_number(no)))
    known = [value for value in (yes, no) if is_logical(value) or not missing_rows(value).all()]
    return logical(numbers == 1, np.isnan(numbers)) if known and all(map(is_logical, known)) else numbers


def concatenate(values: Sequence[Value]) -> Value:
    if sum(map(len, values)) > MAX_SEQUENCE:
        raise Unsuitable(f"it is past the limit of {MAX_SEQUENCE:,} values")
    if any(map(is_text, values)):
        return text(np.concatenate([as_strings(value) for value in values]))
    numbers = np.concatenate([as_number(value) for value in values])
    return logical(numbers == 1, np.isnan(numbers)) if all(map(is_logical, values)) else numbers


def sequence(start: Any, to: Any, by: Any = None, length_out: Any = None) -> Array:
    start, to = options.number(start, "the start"), options.number(to, "the end")
    if length_out is not None:
        return np.linspace(start, to, options.whole(length_out, "length.out", 1, MAX_SEQUENCE))
    step = (1.0 if to >= start else -1.0) if by is None else options.number(by, "by")
    if step == 0 or not 0 <= (to - start) / step < MAX_SEQUENCE:
        raise Unsuitable(f"a sequence must reach its end within the limit of {MAX_SEQUENCE:,} values")
    values = start + step * np.arange(int((to - start) / step + 1e-10) + 1)
    return np.minimum(values, to) if step > 0 else np.maximum(values, to)
