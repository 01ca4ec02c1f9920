"""A recipe learned where the data lies. Each pass returns a summary of each part, and never its rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from glmmvb.errors import DataError
from glmmvb.formula.design.aliasing import Alias, RankProof, Triangle
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.learning import checks
from glmmvb.formula.learning.learn import _aliases, _Learning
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


def _stack(total: Triangle, part: Triangle) -> None:
    """Add `part`'s rows to `total`."""
    if part.shift is not None:
        total.shift = part.shift if total.shift is None else total.shift
        moved = part.r + np.outer(part.r[:, 0], np.append(0.0, part.shift - total.shift))
        total.r = np.asarray(np.linalg.qr(np.vstack([total.r, moved]), mode="r"))


@dataclass(frozen=True)
class _Examined:
    response: checks.ResponseRange
    matrices: dict[int, Any]


class _RemoteLearning(_Learning):
    def __init__(
        self, each: EachFrame, empty: pd.DataFrame, formula: Formula, family: str, **options: Any
    ) -> None:
        super().__init__(formula, lambda: [Table(empty)], family, **options)
        self._each = each

    def __getstate__(self) -> dict[str, Any]:
        # The work that travels refers to this object, but needs no way back to the data.
        return {name: value for name, value in vars(self).items() if name not in ("_each", "tables")}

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

    def _look(self, recipe: Recipe, kind: type, widths: dict[int, int], table: Table) -> _Examined:
        built = self.built(recipe, table)
        matrices = {j: kind(width) for j, width in widths.items()}
        for j, summary in matrices.items():
            summary.add(built.matrices[j], built.live)
        return _Examined(
            checks.response_range(built.response, built.live, self.family, self.weights), matrices
        )

    def _examine(self, recipe: Recipe) -> tuple[Alias, ...]:
        layouts = [recipe.fixed, *recipe.random]
        widths = {j: layout.width for j, layout in enumerate(layouts) if layout.terms}
        proofs, ranges = {j: RankProof(width) for j, width in widths.items()}, []
        for part in self.each_chunk(partial(self._look, recipe, RankProof, widths)):
            ranges.append(part.response)
            for j, proof in proofs.items():
                proof.products += part.matrices[j].products
                proof.squares += part.matrices[j].squares
        checks.check_response(recipe, ranges)
        for j, proof in proofs.items():
            checks.check_magnitude(layouts[j], ~np.isfinite(proof.squares), "large")
        doubtful = {j: widths[j] for j, proof in proofs.items() if not proof.holds()}
        triangles = {j: Triangle(width) for j, width in doubtful.items()}
        for part in self.each_chunk(partial(self._look, recipe, Triangle, doubtful)) if doubtful else ():
            for j, triangle in triangles.items():
                _stack(triangle, part.matrices[j])
        return {j: _aliases(layouts[j], found, dropping=j == 0) for j, found in triangles.items()}.get(0, ())


def learn_remotely(
    each: EachFrame, empty: pd.DataFrame, formula: Formula, family: str, **options: Any
) -> Recipe:
    """What `learn_recipe` gives. `empty` has the data's columns."""
    with np.errstate(all="ignore"):
        return _RemoteLearning(each, empty, formula, family, **options).run()
