"""A recipe learned where the data lies. Each pass returns a summary of each part, and never its rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from glmmvb.errors import DataError
from glmmvb.families.base import Family
from glmmvb.formula.learning.learn import Learning
from glmmvb.formula.parsed import Formula
from glmmvb.formula.variables.table import Table

T = TypeVar("T")
# Applies a function to each part of the data, and gives the results in order.
EachFrame = Callable[[Callable[[pd.DataFrame], Any]], Iterable[Any]]


def _on_table(work: Callable[[Table], Any], frame: pd.DataFrame) -> tuple[int, Any]:
    try:
        return len(frame), work(Table(frame)) if len(frame) else None
    except DataError as problem:
        return len(frame), problem


class RemoteLearning(Learning):
    """`empty` has the data's columns."""

    def __init__(
        self, each: EachFrame, empty: pd.DataFrame, formula: Formula, family: Family, **options: Any
    ) -> None:
        super().__init__(formula, lambda: [Table(empty)], family, **options)
        self._each = each

    def __getstate__(self) -> dict[str, Any]:
        # The work that travels refers to this object, but needs no way back to the data. Nor does it need
        # the contrasts as given, and patsy's refuse to be pickled.
        local = ("_each", "tables", "contrasts")
        return {name: value for name, value in vars(self).items() if name not in local}

    def each_chunk(self, work: Callable[[Table], T]) -> Iterator[T]:
        start = 0
        for size, found in self._each(partial(_on_table, work)):
            if isinstance(found, DataError):
                raise DataError(f"In the partition that starts at row {start:,}: {found}")
            if size:
                yield found
            start += size
        if not start:
            raise DataError("The data has no rows.")
