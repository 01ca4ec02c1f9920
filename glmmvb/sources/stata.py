"""Read a Stata file."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from glmmvb.sources.labelled import stored_frame
from glmmvb.sources.selection import Choose


def read_stata(path: Path, choose: Choose) -> pd.DataFrame:
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        selection = choose(list(reader.variable_labels()))
        names = list(selection.columns.values()) or None
        frame, labelled = reader.read(columns=names), bool(reader.value_labels())
    return stored_frame(frame, _value_labels(path, names) if labelled else {}, selection, path)


def _value_labels(path: Path, names: list[str] | None) -> dict[str, dict[int, str]]:
    """By column. pandas tells which set of labels a column has only by applying it, and refuses a set that
    repeats a label. So it is given labels that name their set."""
    with pd.read_stata(path, iterator=True) as reader:
        sets = {}
        for title, labels in reader.value_labels().items():
            sets[title] = {int(code): name for code, name in labels.items()}
            labels.update({code: f"{title} {code}" for code in labels})
        frame = reader.read(columns=names)
    return {
        name: sets[level.rpartition(" ")[0]]
        for name, column in frame.select_dtypes("category").items()
        for level in column.cat.categories
        if isinstance(level, str)
    }
