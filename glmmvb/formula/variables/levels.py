"""A factor's levels: counted by chunk, merged, put in R's order and matched to new data."""

from __future__ import annotations

import string
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._lazy import cached_property
from glmmvb.errors import DataError
from glmmvb.formula.variables.value_labels import code_names
from glmmvb.formula.variables.values import (
    EXACT_INTEGERS,
    Array,
    Factor,
    as_factor,
    as_labels,
    label,
    listing,
    parse_numbers,
)

# R in an English locale: spaces, punctuation, digits, then letters whatever their case.
_ORDER = "\t\n\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$" + string.digits + string.ascii_lowercase
_RANKS = str.maketrans(_ORDER, "".join(chr(32 + rank) for rank in range(len(_ORDER))))
_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "œ": "oe"})
_TRUTH = {"TRUE": 1, "True": 1, "true": 1, "FALSE": 0, "False": 0, "false": 0}


def sort_order(levels: Array) -> Array:
    """The permutation that sorts levels as R does."""
    if levels.dtype != object:
        return np.argsort(levels, kind="stable")
    words = levels.tolist()
    joined = "\0".join(words)
    keys: list[Any] = joined.lower().translate(_RANKS).split("\0")
    if not joined.isascii() or len(set(keys)) != len(words) or len(keys) != len(words):
        keys = [_collation_key(word) for word in words]
    return np.array(sorted(range(len(words)), key=keys.__getitem__), dtype=np.intp)


def _collation_key(word: str) -> tuple[str, str, str]:
    """Letters decide first, then accents, then case, with lower case ahead."""
    letters = accented = word.casefold()
    if not word.isascii():
        accented = unicodedata.normalize("NFD", accented)
        letters = "".join(c for c in accented if not unicodedata.combining(c)).translate(_LETTERS)
    return letters.translate(_RANKS), accented, word.swapcase()


def case_twins(levels: Array) -> list[str]:
    """Labels that differ only in letter case, character width, outer spaces or a final stop."""
    if levels.dtype != object:
        return []
    words = levels.tolist()
    if not "".join(words).isascii():
        words = [unicodedata.normalize("NFKC", word) for word in words]
    folded = [word.casefold().strip().rstrip(".") for word in words]
    if len(set(folded)) == len(folded):
        return []
    return list(levels[pd.Index(folded, dtype=object).duplicated(keep=False)])


def searchable(index: pd.Index) -> pd.Index:
    """`index` with its hash table built. pandas builds it on first use, when another thread may see half."""
    index.get_indexer(index[:1])
    return index


@dataclass(frozen=True, eq=False)
class Levels:
    """Known levels, in their final order."""

    values: Array

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index(self.values)

    @cached_property
    def _lookup(self) -> pd.Index:
        return searchable(pd.Index(self.values, dtype=self.values.dtype))

    @cached_property
    def _consecutive(self) -> bool:
        """Whether the levels count up by one, as ids often do. They need no hash table then."""
        known = self.values
        if known.dtype != np.int64 or not len(known) or int(known[-1]) - int(known[0]) != len(known) - 1:
            return False
        return bool((known[1:] > known[:-1]).all())

    def find(self, labels: Array) -> Array:
        """Each label's position, or -1. The number 10, 10.0 and the text "10" are one label."""
        known = self.values
        if labels.dtype == known.dtype:
            if np.array_equal(labels, known):
                return np.arange(len(known))
            if self._consecutive:
                return np.where((labels >= known[0]) & (labels <= known[-1]), labels - known[0], -1)
            return self._lookup.get_indexer(pd.Index(labels, dtype=labels.dtype))
        if labels.dtype.kind == "f" and (long := np.abs(labels) > EXACT_INTEGERS).any():
            raise DataError(
                f"The label {listing(labels[long], 1)} is a floating-point number, which cannot hold all "
                "its digits. Give the labels as integers or text."
            )
        if known.dtype != object:
            positions = {level: j for j, level in enumerate(known.tolist())}
            return np.array([positions.get(key, -1) for key in _as_keys(labels)], dtype=np.intp)
        found = self.find(as_labels(labels))
        return found if (found >= 0).all() else self._find_spelled(labels, found)

    def _find_spelled(self, labels: Array, found: Array) -> Array:
        """Numbers against text levels: 7 is "007", unless "07" is a level too."""
        spellings: dict[Any, list[int]] = {}
        for j, key in enumerate(_as_keys(self.values)):
            spellings.setdefault(key, []).append(j)
        for i in np.flatnonzero(found < 0):
            matches = spellings.get(labels[i].item(), [-1])
            if len(matches) > 1:
                raise DataError(
                    f"{label(labels[i])} could be any of the levels "
                    f"{listing(self.values[matches])}. Give the labels as text."
                )
            found[i] = matches[0]
        return found

    def _find_levels(self, factor: Factor) -> Array:
        """Known numbers are codes to a factor of value labels."""
        codes = code_names(factor.codebook) if factor.codebook and self.values.dtype != object else {}
        labels = np.array([codes.get(n, n) for n in factor.levels], dtype=object) if codes else factor.levels
        return self.find(labels)

    def codes(self, factor: Factor) -> Array:
        """Each row's position, with -1 for a missing or unknown label."""
        if factor.levels is self.values:
            return factor.codes.astype(np.intp, copy=False)
        return factor.spread(self._find_levels(factor), -1)

    def codes_or_new(self, factor: Factor) -> Array:
        """Each row's position, with unknown labels counting on from the last level."""
        if factor.levels is self.values:
            return self.codes(factor)
        found = self._find_levels(factor)
        new = (found < 0) & (np.bincount(factor.codes, minlength=len(found)) > 0)
        found[new] = len(self) + np.arange(new.sum())
        return found[factor.codes]


def _as_keys(labels: Array) -> list[Any]:
    """The number that each label spells, exactly for long integers, or None."""
    if labels.dtype != object:
        return list(labels.tolist())
    keys: list[Any] = []
    for word, number in zip(labels.tolist(), parse_numbers(labels).tolist(), strict=True):
        if not np.isfinite(number):
            keys.append(_TRUTH.get(word))
        else:
            keys.append(int(Decimal(word)) if abs(number) >= 2**53 else number)
    return keys


@dataclass(frozen=True, eq=False)
class Tally:
    """How many rows have each level of `factor`, whose own rows are left out."""

    factor: Factor
    counts: Array
    live: Array

    @classmethod
    def of(cls, factor: Factor, live: Array | None = None) -> Tally:
        """Count a factor that has no missing rows. `live` marks the rows with weight."""
        size = len(factor.levels)
        counts = np.bincount(factor.codes, minlength=size)
        weighted = counts if live is None else np.bincount(factor.codes[live], minlength=size)
        return cls(replace(factor, codes=np.empty(0, dtype=np.intp)), counts, weighted)

    @classmethod
    def merge(cls, tallies: Sequence[Tally], name: str) -> Tally:
        """Chunks that declare different levels get the order that a folder of such files would."""
        tallies = [tally for tally in tallies if len(tally.counts)] or tallies
        first = tallies[0].factor
        if all(np.array_equal(tally.factor.levels, first.levels) for tally in tallies[1:]):
            return cls(first, np.sum([t.counts for t in tallies], 0), np.sum([t.live for t in tallies], 0))
        labels = join_labels([tally.factor.levels for tally in tallies], name)
        if declared := all(tally.factor.declared for tally in tallies):
            parts = (
                as_labels(t.factor.levels) if labels.dtype == object else t.factor.levels for t in tallies
            )
            order = all_categories(own := [pd.Index(part, dtype=labels.dtype) for part in parts])
            first = replace(first, ordered=all(t.factor.ordered for t in tallies) and settle(own, order))
            pooled = Factor(order.get_indexer(pd.Index(labels, dtype=labels.dtype)), order.to_numpy())
        else:
            pooled = as_factor(labels) if labels.dtype.kind == "i" else Factor(*pd.factorize(labels))
        counts = np.bincount(pooled.codes, np.concatenate([tally.counts for tally in tallies]))
        live = np.bincount(pooled.codes, np.concatenate([tally.live for tally in tallies]))
        return cls(replace(first, levels=pooled.levels, declared=declared), counts, live)

    def levels(self, name: str, keep_unused: bool = False) -> Levels:
        """The levels in order: declared or sorted, and then the reference first."""
        levels, reference = self.factor.levels, self.factor.reference
        order = np.arange(len(levels)) if self.factor.declared else sort_order(levels)
        if reference is not None:
            first = _reference(levels[order], reference, name)
            order = np.append(order[first], np.delete(order, first))
        if not keep_unused:
            order = order[self.counts[order] > 0]
        unchanged = len(order) == len(levels) and (order[1:] > order[:-1]).all()
        return Levels(levels if unchanged else levels[order])


def all_categories(parts: Sequence[pd.Index]) -> pd.Index:
    """In the order of a part that has them all; sorted if every part is; or else as they appear."""
    levels = parts[0].append(list(parts[1:])).unique()
    if whole := [part for part in parts if len(part) == len(levels)]:
        return whole[0]
    return levels.sort_values() if all(part.is_monotonic_increasing for part in parts) else levels


def settle(parts: Sequence[pd.Index], levels: pd.Index) -> bool:
    """Whether the parts' own orders allow that of `levels`, and no other."""
    places = [levels.get_indexer(part) for part in parts]
    joined = np.unique(np.concatenate([own[:-1][np.diff(own) == 1] for own in places]))
    return len(joined) >= len(levels) - 1 and all((np.diff(own) > 0).all() for own in places)


def join_labels(pieces: Sequence[Array], name: str) -> Array:
    if len({piece.dtype == object for piece in pieces if len(piece)}) > 1:
        # Integers that are too long for NumPy are labelled by their digits.
        digits = (parse_numbers(piece) for piece in pieces if piece.dtype == object and len(piece))
        if not all(np.abs(numbers).max() >= 2**63 for numbers in digits):
            raise DataError(f"{name} is text in one part of the data and numeric in another.")
        pieces = list(map(as_labels, pieces))
    return np.concatenate([piece for piece in pieces if len(piece)] or pieces)


def _reference(levels: Array, reference: Any, name: str) -> int:
    """As in R, text names a level and a number counts them from 1."""
    if isinstance(reference, str):
        position = int(Levels(levels).find(np.array([reference], dtype=object))[0])
    else:
        position = int(reference) - 1 if reference in range(1, len(levels) + 1) else -1
    if position < 0:
        hint = "" if isinstance(reference, str) else " A number is a position: quote a label."
        raise DataError(
            f"{name}: {listing([reference])} is not one of the levels {listing(levels, 10)}.{hint}"
        )
    return position
