"""Categorical columns in data that is read in parts.

Every chunk of such a column carries all its categories. For ids that would cost levels times chunks,
in time and in memory, so such a column is read as its plain values.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import pandas as pd

from glmmvb.formula.variables.levels import all_categories, settle

MOST_CATEGORIES = 50_000


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def joint_type(parts: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Of the parts stacked. It is ordered if they all are, and if together they allow that order alone."""
    parts = [part for part in parts if len(part.categories)] or parts
    levels = all_categories(own := [part.categories for part in parts])
    return pd.CategoricalDtype(levels, all(part.ordered for part in parts) and settle(own, levels))


class Decoder:
    """Follows the chunks of one table. Any of `ids` that outgrows the limit is plain from then on."""

    def __init__(self, ids: Collection[str]) -> None:
        self.ids = ids
        self._seen: dict[str, pd.Index] = {}
        self._plain: set[str] = set()

    def __call__(self, chunk: pd.DataFrame) -> pd.DataFrame:
        for name, column in chunk.items():
            if str(name) in self.ids and self._is_plain(str(name), column) and is_categorical(column):
                values = column.cat.categories.array
                # Long integers beside a gap would be rounded as floats.
                values = pd.array(values.to_numpy()) if values.dtype.kind in "iu" else values
                chunk = chunk.copy(deep=False)
                chunk[name] = values.take(column.cat.codes.to_numpy(), allow_fill=True)
        return chunk

    def _is_plain(self, name: str, column: pd.Series) -> bool:
        if name in self._plain:
            return True
        if is_categorical(column):
            own = column.cat.categories
            seen = self._seen.setdefault(name, own)
            if len(own) <= MOST_CATEGORIES and not seen.equals(own):
                seen = self._seen[name] = seen.append(own).unique()
            if max(len(own), len(seen)) <= MOST_CATEGORIES:
                return False
        elif column.isna().all():
            return False
        self._plain.add(name)
        self._seen.pop(name, None)
        return True
