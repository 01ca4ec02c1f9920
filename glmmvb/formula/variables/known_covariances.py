"""The matrices of `covariances=`: checked, and matched to a grouping factor's levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import slices
from glmmvb.covariances.relation import IndefiniteError, Relation
from glmmvb.errors import ArgumentError, DataError
from glmmvb.formula.limits import MAX_RELATED_EFFECTS
from glmmvb.formula.variables.groups import Grouping
from glmmvb.formula.variables.levels import Levels, sort_order
from glmmvb.formula.variables.table import read_series
from glmmvb.formula.variables.values import Array, as_factor, as_labels, listing, parse_numbers
from glmmvb.habits import suggestion

_ASYMMETRY = 1e-6
"""As a share of the largest variance. Less than this is rounding."""


def _labels(index: pd.Index, what: str) -> Array:
    """As a column of the data would give them."""
    factor = as_factor(read_series(pd.Series(index.to_numpy()), what))
    if (factor.codes < 0).any():
        raise ArgumentError(f"{what} has a missing label.")
    if (twice := np.bincount(factor.codes) > 1).any():
        raise ArgumentError(f"{what} has the label {listing(factor.levels[twice])} more than once.")
    return factor.levels[factor.codes]


@dataclass(frozen=True, eq=False)
class KnownCovariance:
    """The caller's table, which is only read."""

    group: str
    table: pd.DataFrame
    labels: Levels
    """Of its rows."""
    columns: Array
    """The column of each row's unit."""

    @staticmethod
    def of(group: str, table: Any) -> KnownCovariance:
        what = f"covariances[{group!r}]"
        if not isinstance(table, pd.DataFrame):
            raise ArgumentError(
                f"{what} must be a pandas DataFrame with the units' labels on both sides, as in "
                f"pd.DataFrame(A, index=units, columns=units), not a {type(table).__name__}."
            )
        if len(table) != table.shape[1] or not len(table):
            hint = " If its first column has the labels, make that the index." * (
                table.shape[1] == len(table) + 1
            )
            raise ArgumentError(
                f"{what} must be square, and has {len(table):,} rows and {table.shape[1]:,} columns.{hint}"
            )
        if len(table) > MAX_RELATED_EFFECTS:
            raise ArgumentError(
                f"{what} has {len(table):,} units, which is past the limit of {MAX_RELATED_EFFECTS:,}. "
                "Leaving out the units that have no rows changes nothing for the others."
            )
        labels = _labels(table.index, f"The index of {what}")
        columns = Levels(_labels(table.columns, f"The header of {what}")).find(labels)
        if (columns < 0).any():
            raise ArgumentError(
                f"{what} must have the same labels on both sides, but has no column for its row "
                f"{listing(labels[columns < 0])}."
            )
        return KnownCovariance(group, table, Levels(labels), columns)

    @property
    def links_units(self) -> bool:
        return bool(np.count_nonzero(self.table.to_numpy()) > len(self.table))

    def grouping(self, seen: Grouping, *, sort: bool) -> Grouping:
        """The data's levels, and the units that have no rows."""
        if seen.cells is not None:
            raise ArgumentError(f"covariances takes a single column's units. Make a column for {self.group}.")
        values = seen.parts[0].values
        if ((places := self.labels.find(values)) < 0).any():
            raise DataError(
                f"covariances[{self.group!r}] lacks {np.sum(places < 0):,} of the data's units: "
                f"{listing(values[places < 0])}. Add them to the matrix, or drop their rows."
            )
        others = as_labels(np.delete(self.labels.values, places))
        if not len(others):
            return seen
        numbers = parse_numbers(others)
        if values.dtype.kind in "if" and np.array_equal(
            as_labels(cast := numbers.astype(values.dtype)), others
        ):
            values = np.append(values, cast)
        else:
            values = np.append(as_labels(values), others)
        return Grouping((Levels(values[sort_order(values)] if sort else values),))

    def relation(self, grouping: Grouping) -> Relation:
        """With the units in the order of that `grouping`."""
        what, units = f"covariances[{self.group!r}]", grouping.parts[0].values
        order = self.labels.find(units)
        try:
            matrix = self.table.to_numpy(dtype=float, na_value=np.nan)[order[:, None], self.columns[order]]
        except (TypeError, ValueError):
            raise ArgumentError(f"{what} must hold only numbers.") from None
        if not (finite := np.isfinite(matrix).all(axis=1)).all():
            raise ArgumentError(
                f"{what} has a missing or infinite entry in the row {listing(units[~finite])}."
            )
        if not (largest := matrix.diagonal().max()) > 0:
            raise ArgumentError(
                f"{what} has no positive variance on its diagonal. It must be a covariance, and not a "
                "matrix of distances."
            )
        for at in slices(len(matrix), 256):
            rows, columns = matrix[at, : at.stop], matrix[: at.stop, at].T
            if (gaps := np.abs(rows - columns)).max() > _ASYMMETRY * largest:
                i, j = np.unravel_index(gaps.argmax(), gaps.shape)
                raise ArgumentError(
                    f"{what} is not symmetric: for the units {listing(units[[at.start + i, j]])} it has both "
                    f"{rows[i, j]:g} and {columns[i, j]:g}."
                )
            rows[:] = columns[:] = (rows + columns) / 2
        relation = Relation(matrix)
        try:
            _ = relation.roots
        except IndefiniteError as error:
            raise ArgumentError(
                f"{what} is not positive semi-definite, which shows at the unit "
                f"{listing(units[[error.args[0]]])}. If that comes from rounding, add a small number to its "
                "diagonal."
            ) from None
        return relation


def known_covariances(given: Any, groups: Sequence[str]) -> dict[str, KnownCovariance]:
    if not isinstance(given, Mapping | None):
        raise ArgumentError('covariances must be a dict by grouping factor, such as {"animal": A}.')
    for name in given or ():
        if name not in groups:
            hint = suggestion(str(name), groups) or f" The model has {', '.join(groups) or 'none'}."
            raise ArgumentError(f"covariances names {name!r}, which is not a grouping factor.{hint}")
    return {name: KnownCovariance.of(name, table) for name, table in (given or {}).items()}
