"""The complete rows of a table, with the value of each of the model's variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.errors import DataError
from glmmvb.formula.functions.catalogue import BASES
from glmmvb.formula.functions.evaluate import Evaluator, State, blame, check_size
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.limits import MAX_BASIS, MAX_WIDE_CELLS
from glmmvb.formula.parsed import columns_of
from glmmvb.formula.variables.table import Table, read_series
from glmmvb.formula.variables.values import (
    Array,
    Factor,
    Matrix,
    Unsuitable,
    Value,
    as_factor,
    as_number,
    missing_rows,
    name_rows,
    quick_sum,
    take,
)
from glmmvb.habits import suggestion


@dataclass(eq=False)
class ModelFrame:
    """`rows` is None when every row is kept. `values` are by each variable's text.

    `missing` counts the gaps of each variable, and `undefined` those of them that its columns do not
    explain, as when log() meets a negative number. `sums` saves adding a column up twice.
    """

    size: int
    rows: Array | None
    values: dict[str, Value]
    offset: Array | None
    weights: Array | None
    missing: dict[str, int]
    undefined: dict[str, int]
    sums: dict[str, float]
    _factors: dict[str, Factor] = field(default_factory=dict)

    def factor(self, node: Node) -> Factor:
        if node.text not in self._factors:
            with blame(node):
                self._factors[node.text] = as_factor(self.values[node.text])
        return self._factors[node.text]

    def where(self, bad: Array) -> str:
        return name_rows(bad, self.rows)


def gather(
    table: Table,
    state: State,
    variables: Sequence[Node],
    offsets: Sequence[Node] = (),
    unused: Sequence[Node] = (),
    offset: Any = None,
    weights: Any = None,
) -> ModelFrame:
    """Evaluate the variables, and drop each row in which any is missing."""
    nodes = {node.text: node for node in (*variables, *offsets, *unused)}
    values = _evaluate(table, state, list(nodes.values()))
    # No variable's text starts with a space.
    given = {" offset": offset, " weights": weights}
    values.update({key: _argument(table, v, key[1:]) for key, v in given.items() if v is not None})
    whole = {
        key for key, value in values.items() if isinstance(value, np.ndarray) and value.dtype.kind != "f"
    }
    sums = {key: quick_sum(value) for key, value in values.items() if key not in whole}
    gaps = {key: missing_rows(values[key]) for key, total in sums.items() if not math.isfinite(total)}
    incomplete = np.zeros(table.size if gaps else 0, dtype=bool)
    for gap in gaps.values():
        incomplete |= gap
    rows = np.flatnonzero(~incomplete) if incomplete.any() else None
    titles = {key: nodes[key].title if key in nodes else f"the{key}" for key in gaps}
    missing = {titles[key]: int(gap.sum()) for key, gap in gaps.items() if gap.any()}
    undefined = {key: _unexplained(table, nodes[key], gap) for key, gap in gaps.items() if key in nodes}
    needed = {node.text for node in (*variables, *offsets)} | set(given)
    kept = {key: take(values.pop(key), rows) for key in list(values) if key in needed}
    for key in gaps:
        if key in kept:
            _refuse_infinite(kept[key], titles[key], rows)
    parts = [as_number(kept[key]) for key in (*(node.text for node in offsets), " offset") if key in kept]
    total = sum(parts[1:], parts[0].copy()) if parts else None
    if len(parts) > 1 and total is not None:
        _refuse_infinite(total, "the offset", rows)
    size = table.size if rows is None else len(rows)
    return ModelFrame(
        size,
        rows,
        kept,
        total,
        _weights(kept.get(" weights"), rows),
        missing,
        undefined,
        sums if rows is None else {},
    )


def _evaluate(table: Table, state: State, nodes: Sequence[Node]) -> dict[str, Value]:
    computed = [node for node in nodes if node.kind != "name"]
    if table.size * len(computed) * MAX_BASIS > MAX_WIDE_CELLS:
        # A dry run on no rows gives the widths before anything is allocated.
        dry = Evaluator(state, Table(table.frame.iloc[:0]))
        wide = [dry.rows(node) for node in computed if node.is_call(*BASES, "cbind", "dummy")]
        extra = sum(len(value.suffixes) - 1 for value in wide if isinstance(value, Matrix))
        check_size(table.size, len(computed) + extra, "The formula's variables")
    evaluator = Evaluator(state, table)
    return {node.text: evaluator.rows(node) for node in nodes}


def _unexplained(table: Table, node: Node, gap: Array) -> int:
    for name in columns_of([node]):
        gap = gap & ~missing_rows(table.column(name))
    return int(gap.sum())


def _refuse_infinite(value: Value, name: str, rows: Array | None) -> None:
    if isinstance(value, Factor):
        return
    bad = np.asarray(np.isinf(value.values).any(axis=1) if isinstance(value, Matrix) else np.isinf(value))
    if bad.any():
        hint = " The log of 0 is the usual cause." if "log" in name else ""
        raise DataError(f"{name} is not finite: it has infinite values in {name_rows(bad, rows)}.{hint}")


def _weights(value: Value | None, rows: Array | None) -> Array | None:
    if value is None:
        return None
    weights = as_number(value)
    if weights.min(initial=0) < 0:
        raise DataError(f"The weights are negative in {name_rows(weights < 0, rows)}.")
    return weights


def _argument(table: Table, given: Any, what: str) -> Array:
    """`offset=` or `weights=`: a column's name, or a value for each row."""
    if isinstance(given, str):
        if given not in table.names:
            # The nearest name to log(n) is n, which would be another model.
            computed = any(sign in given for sign in "(*/^")
            hint = " It takes no expression: make a column." if computed else suggestion(given, table.names)
            raise DataError(f"The data has no column {given!r} for {what}=.{hint}")
        value = table.column(given)
    else:
        value = read_series(_as_series(table, given, what), f"{what}=")
    try:
        return as_number(value, given if isinstance(given, str) else "the array")
    except Unsuitable as problem:
        raise DataError(f"In {what}=, {problem}.") from None


def _as_series(table: Table, given: Any, what: str) -> pd.Series:
    if isinstance(given, pd.Series):
        series, index = given, table.frame.index
        if len(index) == len(series) and not series.index.equals(index) and series.index.isin(index).all():
            raise DataError(
                f"{what}= has the data's index in another order. Reorder it, or pass its values as an array."
            )
    else:
        try:
            array = (
                np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
            )
        except (TypeError, ValueError):
            array = np.empty(())
        array = array[:, 0] if array.shape[1:] == (1,) else array
        if array.ndim != 1:
            raise DataError(f"{what}= must be a column's name, or an array with a value for each row.")
        series = pd.Series(array)
    if len(series) != table.size:
        raise DataError(f"{what}= has {len(series):,} values, but the data has {table.size:,} rows.")
    return series
