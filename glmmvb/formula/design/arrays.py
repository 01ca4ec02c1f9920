"""The arrays that a formula and a table come to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.errors import ArgumentError
from glmmvb.formula.variables.values import Array, listing


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """A random term: row i has the covariates `Z[i]`, and belongs to the unit `levels[codes[i]]`."""

    group: str
    columns: list[str]
    Z: Array
    levels: pd.Index
    codes: Array

    def __repr__(self) -> str:
        return f"Term(group={self.group!r}, columns={self.columns}, {len(self.levels)} levels)"


@dataclass(frozen=True, eq=False, repr=False)
class FurtherDesign:
    """The arrays of `ziformula` or `dispformula`."""

    names: list[str]
    X: Array
    offset: Array

    def __repr__(self) -> str:
        return f"FurtherDesign(names={self.names})"


@dataclass(frozen=True, eq=False)
class Cluster:
    """One unit's rows. `Z` has the columns of every term on the unit's factor."""

    label: Any
    rows: Array
    y: Array
    trials: Array
    offset: Array
    weights: Array
    X: Array
    Z: Array


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A model's arrays, all aligned with `rows`, the positions of the table's complete rows.

    Binomial weights are folded into `y` and `trials`. A constant array may be a read-only view.
    """

    rows: Array
    y: Array
    trials: Array
    offset: Array
    weights: Array
    X: Array
    fixed_names: list[str]
    terms: list[Term]
    further: dict[str, FurtherDesign] = field(default_factory=dict)
    """Under "zi" and "disp", if the model has those formulas."""

    def __repr__(self) -> str:
        return f"Design({len(self.rows)} rows, fixed_names={self.fixed_names}, terms={self.terms})"

    def clusters(self, group: str | None = None) -> Iterator[Cluster]:
        """Each unit's blocks, in the order of the levels. Name `group` if there are several factors."""
        groups = list(dict.fromkeys(term.group for term in self.terms))
        if not groups:
            raise ArgumentError("The model has no random term, so its rows fall into no clusters.")
        if group not in groups and (group is not None or len(groups) > 1):
            raise ArgumentError(f"group must be one of {listing(groups, 20)}, not {group!r}.")
        return self._clusters([term for term in self.terms if group in (None, term.group)])

    def _clusters(self, terms: list[Term]) -> Iterator[Cluster]:
        codes, levels = terms[0].codes, terms[0].levels
        order = np.argsort(codes, kind="stable")
        counts = np.bincount(codes, minlength=len(levels))
        arrays = (self.rows, self.y, self.trials, self.offset, self.weights, self.X)
        for label, count, stop in zip(levels, counts, np.cumsum(counts)):
            if count:
                at = order[stop - count : stop]
                blocks = [array[at] for array in arrays] + [np.hstack([term.Z[at] for term in terms])]
                yield Cluster(label, *blocks)


@dataclass(frozen=True, eq=False)
class NewDesign:
    """A recipe applied to a table, with a row for each of the table's.

    Where `complete` is False the numbers are NaN and the codes -1. `estimable` is False where a
    prediction would depend on a dropped column. `terms` are those asked for, in that order, and a
    new unit's code is past the last level. The last three are None unless the response was asked for.
    """

    complete: Array
    estimable: Array
    X: Array
    offset: Array
    terms: list[Term]
    further: dict[str, FurtherDesign]
    y: Array | None = None
    trials: Array | None = None
    weights: Array | None = None
