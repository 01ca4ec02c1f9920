"""A guess at what a row of the design takes, before any design is built."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from glmmvb.formula.functions.catalogue import BASES, FACTOR_MAKERS, stated_width
from glmmvb.formula.grammar.algebra import Block
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.limits import MAX_ALL_RANDOM_COLUMNS, MAX_FIXED_COLUMNS
from glmmvb.formula.parsed import Formula, columns_of

_USUAL_WIDTH = 10


def _row_bytes(names: int, fixed: int, random: int) -> int:
    """In a fit in memory: the table, the design, the shards and their states."""
    return 8 * (names + 3 * (min(fixed, MAX_FIXED_COLUMNS) + min(random, MAX_ALL_RANDOM_COLUMNS)) + 8)


WIDEST_ROW_BYTES = _row_bytes(MAX_FIXED_COLUMNS, MAX_FIXED_COLUMNS, MAX_ALL_RANDOM_COLUMNS)


class Gauge:
    """Counts a formula's levels in all the frames that it is shown, as sorted data has few in its first."""

    def __init__(self, formula: Formula, names: Iterable[Any]) -> None:
        self._names = list(map(str, names))
        self._model = formula.resolve(self._names)
        makers = (node for node in self._model.coded if node.is_call(*FACTOR_MAKERS))
        self._factored = {part.value for node in makers for part in node.args if part.kind == "name"}
        self._levels: dict[str, set[Any]] = {}
        self._columns, self._shown = set(columns_of(self._model.coded)), set[str]()

    def add(self, frame: pd.DataFrame) -> Gauge:
        for name, column in ((str(name), column) for name, column in frame.items()):
            self._shown.add(name)
            if name in self._columns and (name in self._factored or column.dtype.kind == "O"):
                levels = self._levels.setdefault(name, set())
                # Values that are no labels get their error when the design is learned.
                with contextlib.suppress(TypeError, NotImplementedError):
                    if len(levels) <= MAX_FIXED_COLUMNS:
                        levels.update(pd.factorize(column)[1][: MAX_FIXED_COLUMNS + 1])
        return self

    def watching(self, frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for frame in frames:
            self.add(frame)
            yield frame

    def _variable_width(self, node: Node) -> int:
        if node.is_call(*BASES, "cut"):
            return max(stated_width(node), _USUAL_WIDTH // 2)
        names = columns_of([node])
        counts = [max(len(self._levels[name]) - 1, 1) for name in names if name in self._levels]
        if node.is_call(*FACTOR_MAKERS) and not counts:
            return _USUAL_WIDTH
        # A column that was never shown comes from the folders' names.
        return math.prod(counts + [_USUAL_WIDTH for name in names if name not in self._shown])

    def _block_width(self, block: Block) -> int:
        widths = [self._variable_width(node) for node in block.variables]
        return block.intercept + sum(math.prod(widths[at] for at in term) for term in block.terms)

    @property
    def row_bytes(self) -> int:
        random = sum(self._block_width(bar.block) for bar in self._model.bars)
        blocks = self._model.fixed, *(side.block for side in self._model.further.values())
        return _row_bytes(len(self._names), sum(map(self._block_width, blocks)), random)
