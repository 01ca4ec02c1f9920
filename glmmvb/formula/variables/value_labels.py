"""Codes that carry labels, as Stata, SPSS and SAS store categories.

Such a column is a factor of its labels, and gives its codes wherever a number is needed. In a pandas frame
it is a categorical whose categories are `ValueLabel`s.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.formula.variables.values import (
    Codebook,
    Factor,
    Value,
    as_factor,
    as_labels,
    label,
    parse_number,
    relabel,
)


class ValueLabel(str):
    """A label that knows its code."""

    code: Any


def with_codes(column: pd.Series, book: Codebook) -> pd.Series:
    """A categorical column whose categories have their codes from `book`."""
    labels = [ValueLabel(name) for name in column.cat.categories]
    for name in labels:
        name.code = book.get(name)
    kind = pd.CategoricalDtype(pd.Index(labels, dtype=object))
    return pd.Series(pd.Categorical.from_codes(column.cat.codes, dtype=kind), index=column.index)


def codebook(column: pd.Series) -> Codebook | None:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    names = column.cat.categories
    labelled = len(names) and isinstance(names[0], ValueLabel)
    return {str(name): getattr(name, "code", None) for name in names} if labelled else None


def merge_codebooks(books: Iterable[Codebook]) -> Codebook:
    """A label on whose code the books disagree has none."""
    merged: Codebook = {}
    for book in books:
        for name, code in book.items():
            merged[name] = code if merged.get(name, code) == code else None
    return merged


def told_apart(name: str, code: Any) -> str:
    """The level of a code that shares its label with another."""
    return f"{name} ({label(code)})"


def code_names(book: Codebook) -> dict[str, str]:
    """Each label's code as text.

    Where some label spells another number, as a year can, a number means the label, and this is empty.
    """
    spelled = ((parse_number(name), code) for name, code in book.items())
    if any(math.isfinite(number) and number != parse_number(label(code)) for number, code in spelled):
        return {}
    return {name: label(code) for name, code in book.items() if code is not None}


def spellings(factor: Factor) -> list[tuple[str, ...]]:
    """The words that name each level: its own, the label that it shares, and its code."""
    book = factor.codebook or {}
    codes = {name: code for name, code in code_names(book).items() if code not in book}
    return [
        (name, name.removesuffix(told_apart("", book[name])), codes.get(name, name))
        if name in book
        else (name,)
        for name in as_labels(factor.levels)
    ]


def as_labelled(value: Value, book: Codebook) -> Value:
    """New data's labels or codes, for a column that was fitted with `book`."""
    if isinstance(value, Factor) and (value.codebook is not None or value.role in ("date", "logical")):
        return value
    factor, codes = as_factor(value), code_names(book)
    labels = {code: name for name, code in codes.items()}
    names = [name if name in book else labels.get(name, name) for name in as_labels(factor.levels)]
    unlabelled = {name: name for name in names if codes and math.isfinite(parse_number(name))}
    return replace(relabel(factor, np.array(names, dtype=object)), role="factor", codebook=unlabelled | book)
