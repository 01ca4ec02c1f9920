"""Terms and their variables' values to a model matrix, with R's column names."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._lazy import cached_property
from glmmvb._threads import threaded_map
from glmmvb.errors import DataError
from glmmvb.formula.design.frame import ModelFrame
from glmmvb.formula.functions.contrasts import contrast_matrix, contrast_names
from glmmvb.formula.functions.evaluate import SIZE_ADVICE, blame, check_size
from glmmvb.formula.grammar.algebra import Block
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.variables.levels import Levels
from glmmvb.formula.variables.values import Array, Matrix, as_labels, as_number, constant, listing

INTERCEPT = "(Intercept)"


@dataclass(frozen=True, eq=False)
class Coding:
    """How one variable becomes columns: a factor has `levels`, and a matrix several `suffixes`.

    `random_contrast` is for random terms, which `contrasts=` does not reach in lme4.
    """

    levels: Levels | None = None
    contrast: Any = "treatment"
    suffixes: tuple[str, ...] = ("",)
    random_contrast: str = "treatment"

    def width(self, contrasted: bool) -> int:
        if self.levels is None:
            return len(self.suffixes)
        if contrasted and isinstance(self.contrast, dict):
            return len(self.contrast["names"])
        return len(self.levels) - contrasted

    def names(self, contrasted: bool) -> list[str]:
        if self.levels is None:
            return list(self.suffixes)
        return (
            contrast_names(self.contrast, self.levels) if contrasted else list(as_labels(self.levels.values))
        )

    @cached_property
    def matrix(self) -> Array:
        assert self.levels is not None
        return contrast_matrix(self.contrast, len(self.levels))

    def read(self, sample: ModelFrame, node: Node) -> Array:
        """A factor's codes, or numbers (rows, columns)."""
        value = sample.values[node.text]
        if self.levels is None:
            if isinstance(value, Matrix):
                return value.values
            with blame(node):
                return (
                    value if isinstance(value, np.ndarray) else as_number(value, node.title, sample.rows)
                )[:, None]
        factor = sample.factor(node)
        codes = self.levels.codes(factor)
        if codes.min(initial=0) < 0:
            new = listing(factor.levels[np.unique(factor.codes[codes < 0])])
            raise DataError(
                f"{node.title} has the level {new} in {sample.where(codes < 0)}, which the fitted data "
                f"did not have. Its levels are {listing(self.levels.values, 10)}."
            )
        return codes

    def column(self, data: Array, contrasted: bool, j: int) -> Array:
        if self.levels is None:
            return data[:, j]
        if contrasted and self.contrast != "treatment":
            return self.matrix[:, j][data]
        return np.asarray(data == j + contrasted)


class ColumnLayout:
    """The columns of one model matrix. `spans` has each term's columns, by its label."""

    def __init__(self, block: Block, codings: Mapping[str, Coding], title: str, limit: int) -> None:
        self.block = block
        self.title = title
        self.codings = [codings[node.text] for node in block.variables]
        self.terms = self._choose_contrasts()
        widths = [math.prod(self.codings[i].width(c) for i, c in term) for term in self.terms]
        self.width = block.intercept + sum(widths)
        if self.width > limit:
            widest = block.labels[widths.index(max(widths))]
            raise DataError(
                f"{title} would have more than the limit of {limit:,} columns: {widest[:200]} alone has "
                f"{min(max(widths), 10**18):,}. {SIZE_ADVICE}"
            )
        stops = list(itertools.accumulate(widths, initial=int(block.intercept)))
        self.spans = dict(zip(block.labels, itertools.starmap(range, itertools.pairwise(stops))))
        self.names = [INTERCEPT] * block.intercept + [n for term in self.terms for n in self._names(term)]

    def _choose_contrasts(self) -> list[list[tuple[int, bool]]]:
        """Each term's variables, and whether each takes contrasts.

        Without an intercept, the first factor stands in for it and keeps all its levels.
        """
        terms = [list(zip(*pair)) for pair in zip(self.block.terms, self.block.has_margin)]
        places = ((term, k) for term in terms for k, (i, _) in enumerate(term) if self.codings[i].levels)
        for term, k in itertools.islice(places, 0 if self.block.intercept else 1):
            term[k] = (term[k][0], False)
        return terms

    def _names(self, term: list[tuple[int, bool]]) -> list[str]:
        parts = [[self.block.variables[i].text + end for end in self.codings[i].names(c)] for i, c in term]
        return [":".join(reversed(names)) for names in itertools.product(*reversed(parts))]

    @property
    def ones(self) -> range:
        """The columns that add up to 1 in every row: the intercept, or a factor's indicators."""
        if self.block.intercept:
            return range(1)
        for term, span in zip(self.terms, self.spans.values()):
            if all(self.codings[i].levels and not contrasted for i, contrasted in term):
                return span
        return range(0)

    @property
    def indicates(self) -> bool:
        """Whether the columns are just the indicators of some levels."""
        return not self.block.intercept and len(self.ones) == self.width

    def build(self, sample: ModelFrame, threads: int = 1) -> Array:
        """The matrix in Fortran order, each column written in place."""
        matrix = self._allocate(sample.size)
        data = [coding.read(sample, node) for coding, node in zip(self.codings, self.block.variables)]

        def write(rows: slice) -> None:
            matrix[rows, : self.block.intercept] = 1.0
            for term, span in zip(self.terms, self.spans.values()):
                choices = itertools.product(*(range(self.codings[i].width(c)) for i, c in reversed(term)))
                for position, choice in zip(span, choices):
                    parts = zip(term, choice[::-1])
                    columns = (self.codings[i].column(data[i][rows], c, j) for (i, c), j in parts)
                    target = matrix[rows, position]
                    target[:] = next(columns)
                    for column in columns:
                        target *= column

        cuts = [sample.size * part // threads for part in range(threads + 1)]
        list(threaded_map(write, list(map(slice, cuts, cuts[1:])), threads))
        return matrix

    def build_effects(self, sample: ModelFrame) -> Array:
        """The same, but a lone intercept takes no memory."""
        return self.build(sample) if self.terms else constant(1.0, sample.size)[:, None]

    def _allocate(self, rows: int) -> Array:
        check_size(rows, self.width, self.title)
        try:
            return np.empty((rows, self.width), order="F")
        except MemoryError:
            raise DataError(
                f"{self.title} would have {rows:,} rows by {self.width:,} columns, which memory cannot hold."
            ) from None
