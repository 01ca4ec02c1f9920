"""What the complete rows hold: types, levels, counts and means. Surveys of chunks merge."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from glmmvb._threads import threaded_map
from glmmvb.errors import DataError
from glmmvb.formula.design.frame import ModelFrame
from glmmvb.formula.design.response import live_rows
from glmmvb.formula.functions.evaluate import blame
from glmmvb.formula.functions.factors import days
from glmmvb.formula.grammar.syntax import Node, name_node
from glmmvb.formula.parsed import ResolvedFormula
from glmmvb.formula.variables.groups import GroupTally
from glmmvb.formula.variables.levels import Tally
from glmmvb.formula.variables.table import Table
from glmmvb.formula.variables.value_labels import merge_codebooks
from glmmvb.formula.variables.values import (
    DATE_ADVICE,
    Array,
    Codebook,
    Factor,
    Matrix,
    Value,
    as_factor,
    as_number,
    is_date,
    is_logical,
    is_text,
    missing_rows,
    take,
)


class Total(NamedTuple):
    """A numeric column's sum and count, and its distinct values unless they are more than two."""

    amount: float
    size: int
    values: frozenset[float] | None

    def merge(self, other: Total) -> Total:
        values = None if self.values is None or other.values is None else self.values | other.values
        few = values if values is not None and len(values) <= 2 else None
        return Total(self.amount + other.amount, self.size + other.size, few)


@dataclass(eq=False)
class Survey:
    """`factors` and `suffixes` are by variable; `labels` and `totals` by predictor; the rest by column.

    `rounded` has the columns of ids that are floats with too few digits, each with the floats' bits.
    """

    rows: int
    kept: int
    missing: Counter[str]
    undefined: Counter[str]
    live: int = 0
    types: dict[str, str] = field(default_factory=dict)
    factors: dict[str, Tally] = field(default_factory=dict)
    suffixes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    groups: dict[str, GroupTally] = field(default_factory=dict)
    labels: dict[str, Tally] = field(default_factory=dict)
    totals: dict[str, Total] = field(default_factory=dict)
    codebooks: dict[str, Codebook] = field(default_factory=dict)
    rounded: dict[str, int] = field(default_factory=dict)

    @property
    def bulk(self) -> int:
        return sum(len(t.live) for t in self.groups.values()) + sum(
            len(t.live) for t in self.factors.values()
        )


def survey_chunk(
    model: ResolvedFormula, predictors: dict[str, bool], table: Table, sample: ModelFrame, *, categories: bool
) -> Survey:
    """With `categories`, even a numeric response is tallied."""
    found = Survey(table.size, sample.size, Counter(sample.missing), Counter(sample.undefined))
    if not sample.size:
        return found
    live = live_rows(sample, model.response)
    found.live = sample.size if live is None else int(live.sum())
    found.types = {name: kind for name in model.columns if (kind := _type(table.column(name)))}
    found.codebooks = {
        name: book for name in model.columns if (book := getattr(table.column(name), "codebook", None))
    }
    ids = (node.value for node in model.group_parts if node.kind == "name")
    found.rounded = {
        name: bits for name in (*ids, *model.label_columns) if (bits := table.rounded_bits(name))
    }
    for node in model.coded:
        _survey_variable(found, sample, node, live)
    if categories or is_text(sample.values[model.response.text]):
        found.factors[model.response.text] = Tally.of(sample.factor(model.response), live)
    sums = sample.sums if live is None else {}

    def count_units() -> None:
        for name, parts in model.groups.items():
            found.groups[name] = GroupTally.of([sample.factor(part) for part in parts], live)

    def describe(name: str) -> None:
        node = name_node(name)
        value = (
            sample.values[node.text] if node.text in sample.values else take(table.column(name), sample.rows)
        )
        with blame(node):
            _survey_predictor(found, name, take(value, live), predictors[name], sums.get(node.text))

    jobs = [count_units, *(partial(describe, name) for name in predictors)]
    list(threaded_map(operator.call, jobs, table.threads))
    return found


def _type(value: Value) -> str | None:
    if not isinstance(value, Factor):
        return None if np.isnan(value[0]) and missing_rows(value).all() else "numeric"  # type: ignore[index]
    if not len(value.levels):
        return None
    return {"factor": "text", "number": "numeric"}.get(value.role, value.role)


def _survey_variable(found: Survey, sample: ModelFrame, node: Node, live: Array | None) -> None:
    value = sample.values[node.text]
    if is_date(value):
        raise DataError(f"{node.title} holds dates. {DATE_ADVICE.format(node.text)}.")
    if is_text(value) or is_logical(value):
        found.factors[node.text] = Tally.of(sample.factor(node), live)
    elif isinstance(value, Matrix) and len(value.suffixes) > 1:
        found.suffixes[node.text] = value.suffixes


def _survey_predictor(found: Survey, name: str, value: Value, as_label: bool, amount: float | None) -> None:
    if as_label or is_text(value) or is_logical(value):
        factor = as_factor(value)
        found.labels[name] = Tally.of(as_factor(take(factor, factor.codes >= 0)))
        return
    x = value if isinstance(value, np.ndarray) else days(value) if is_date(value) else as_number(value)  # type: ignore[arg-type]
    if amount is None or x is not value:
        amount = x.sum(dtype=float)
    if not np.isfinite(amount):
        x = x[np.isfinite(x)]
        amount = x.sum()
    found.totals[name] = Total(float(amount), len(x), _at_most_two(x))


def _at_most_two(x: Array) -> frozenset[float] | None:
    if not len(x):
        return frozenset()
    # The first rows settle most columns.
    for part in (x[:32], x):
        low, high = part.min(), part.max()
        if not ((part == low) | (part == high)).all():
            return None
    return frozenset([low.item(), high.item()])


def merge_surveys(surveys: Iterable[Survey]) -> Survey:
    """Merges whenever the waiting chunks outgrow the merged ones, which bounds time and memory."""
    pending: list[Survey] = []
    for survey in surveys:
        pending.append(survey)
        if len(pending) > 1 and sum(later.bulk for later in pending[1:]) >= pending[0].bulk:
            pending = [_merge(pending)]
    return pending[0] if len(pending) == 1 else _merge(pending)


def _merge(surveys: Sequence[Survey]) -> Survey:
    merged = Survey(0, 0, Counter(), Counter())
    for survey in surveys:
        merged.rows += survey.rows
        merged.kept += survey.kept
        merged.live += survey.live
        merged.missing.update(survey.missing)
        merged.undefined.update(survey.undefined)
        merged.suffixes.update(survey.suffixes)
        merged.rounded.update(survey.rounded)
        for name, book in survey.codebooks.items():
            merged.codebooks[name] = merge_codebooks([merged.codebooks.get(name, {}), book])
        for name, kind in survey.types.items():
            if merged.types.setdefault(name, kind) != kind:
                raise DataError(
                    f"{name} is {merged.types[name]} in one part of the data and {kind} in another."
                )
        for name, total in survey.totals.items():
            merged.totals[name] = merged.totals[name].merge(total) if name in merged.totals else total
    for part, merge in (("factors", Tally.merge), ("labels", Tally.merge), ("groups", GroupTally.merge)):
        tables = [getattr(survey, part) for survey in surveys]
        for name in dict.fromkeys(name for table in tables for name in table):
            getattr(merged, part)[name] = merge([table[name] for table in tables if name in table], name)
    return merged
