"""The response as each family needs it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmvb.errors import DataError
from glmmvb.families.base import Family
from glmmvb.families.ordinal import Ordinal
from glmmvb.formula.design.frame import ModelFrame
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.variables.levels import Levels
from glmmvb.formula.variables.values import Array, Matrix, Unsuitable, as_labels, as_number, constant, listing

_ROUNDING = 1e-8


class Response(NamedTuple):
    y: Array
    trials: Array
    weights: Array


def live_rows(sample: ModelFrame, node: Node) -> Array | None:
    """The rows that have weight and trials, or None if all do."""
    value = sample.values[node.text]
    live: Any = True if sample.weights is None else sample.weights > 0
    if isinstance(value, Matrix) and len(value.suffixes) == 2:
        live = live & value.values.any(axis=1)
    return None if np.all(live) else np.asarray(live)


def read_response(sample: ModelFrame, node: Node, family: Family, levels: Levels | None) -> Response:
    """`levels` are an ordinal response's categories, or a binomial one's failure and success."""
    reader = _Reader(sample, node)
    ones = constant(1.0, sample.size)
    if family.has_trials:
        y, trials = reader.binomial(levels)
        if sample.weights is None:
            return Response(y, trials, ones)
        if family.further and reader.has_two_columns:
            raise DataError(
                f"weights= would multiply the trials of {node.text}, which only for the plain binomial is "
                "the same as repeating a row. Repeat the rows instead."
            )
        successes = y * sample.weights
        return Response(
            np.where(not_whole(successes), successes, np.rint(successes)), trials * sample.weights, ones
        )
    weights = ones if sample.weights is None else sample.weights.copy()
    if isinstance(family, Ordinal) and levels is not None:
        return Response(np.array(family.scores)[reader.categories(levels, weights > 0)], ones, weights)
    y, support = reader.numbers(), family.support
    if support.outside is not None:
        bad = support.outside(y) & (y != 0) if support.zero_too else support.outside(y)
        way_out = f". {support.for_zero}" if support.for_zero and (y[bad] == 0).any() else ""
        reader.require(bad, y, f"a {family.name} response {support.rule}{way_out}")
    if family.discrete:
        rule = (
            f"a {family.name} response must be whole numbers (integer counts). For a rate, model the count "
            "and add offset(log(exposure))"
        )
        y = reader.whole(y, rule)
    return Response(y, ones, weights)


def with_categories(family: Ordinal, levels: Levels, counts: Array) -> Ordinal:
    """Rising whole numbers stand for themselves in y. Other categories count from 1."""
    values = levels.values
    own = values.dtype.kind == "i" and (np.diff(values.astype(float)) > 0).all()
    return family.with_categories(
        list(as_labels(values)), values if own else np.arange(len(values)) + 1, counts
    )


def not_whole(counts: Array) -> Array:
    """Where a count is further from a whole number than rounding explains."""
    return np.asarray(np.abs(counts - np.rint(counts)) > np.clip(_ROUNDING * counts, 0, 1e-3) + 1e-12)


class _Reader:
    def __init__(self, sample: ModelFrame, node: Node) -> None:
        self.sample = sample
        self.node = node
        self.value = sample.values[node.text]

    def require(self, bad: Array, shown: Array, rule: str) -> None:
        if bad.any():
            where = self.sample.where(bad)
            raise DataError(
                f"The response {self.node.title} has {listing(pd.unique(shown[bad]))} in {where}: {rule}."
            )

    @property
    def has_two_columns(self) -> bool:
        return isinstance(self.value, Matrix) and len(self.value.suffixes) == 2

    def categories(self, levels: Levels, live: Array | bool = True) -> Array:
        """Each row's place among the `levels`. A row that is not `live` may have any label."""
        factor = self.sample.factor(self.node)
        codes = levels.codes(factor)
        if codes.min(initial=0) < 0:
            self.require(
                (codes < 0) & live, factor.levels[factor.codes], f"its levels are {listing(levels.values)}"
            )
        return codes

    def numbers(self) -> Array:
        """A copy, so that a later change to the user's table leaves the design alone."""
        if self.has_two_columns:
            raise DataError(f"The response {self.node.text} has two columns, which needs family='binomial'.")
        try:
            numbers = as_number(self.value, self.node.title, self.sample.rows)
        except Unsuitable as problem:
            raise DataError(f"The response {problem}.") from None
        return numbers.copy() if numbers is self.value else numbers

    def whole(self, counts: Array, rule: str) -> Array:
        if isinstance(self.value, np.ndarray) and self.value.dtype.kind in "iu":
            return counts
        rounded = np.rint(counts)
        if (rounded != counts).any():
            self.require(not_whole(counts), counts, rule)
        return np.asarray(rounded)

    def binomial(self, levels: Levels | None) -> tuple[Array, Array]:
        if isinstance(self.value, Matrix) and len(self.value.suffixes) == 2:
            return self.counts(*self.value.values.T)
        ones = constant(1.0, self.sample.size)
        if levels is not None:
            return self.categories(levels).astype(float), ones
        y = self.numbers()
        counts = "For counts write cbind(successes, failures)"
        if y.min(initial=0) < 0 or y.max(initial=0) > 1:
            self.require((y < 0) | (y > 1), y, f"a binomial response must lie between 0 and 1. {counts}")
        if self.sample.weights is None:
            rule = f"a proportion needs its number of trials as weights=, or must be 0 or 1. {counts}"
            y = self.whole(y, rule)
        return y, ones

    def counts(self, successes: Array, failures: Array) -> tuple[Array, Array]:
        self.require(successes < 0, successes, "the successes cannot be negative")
        self.require(failures < 0, failures, "the failures are negative, so the successes exceed the trials")
        rule = "successes and failures must be whole numbers"
        successes = self.whole(successes, rule)
        return successes, successes + self.whole(failures, rule)
