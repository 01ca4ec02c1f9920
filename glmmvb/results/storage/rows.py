"""The data of a fit that is saved with it: the table, and the responses as they were fitted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb.errors import DataError
from glmmvb.formula.design.arrays import Design
from glmmvb.formula.variables.value_labels import with_codes
from glmmvb.results.fingerprint import DesignFingerprint
from glmmvb.results.state import FitState
from glmmvb.results.storage import frame
from glmmvb.results.storage.archive import Archive, Members, need

_VECTORS = ("y", "trials", "offset", "weights")


def store(state: FitState) -> Members:
    if state.frame is None or state.design is None:
        raise DataError("data=True needs the rows in memory, and this fit does not hold them.")
    vectors = {f"design/{name}.npy": getattr(state.design, name).astype(float) for name in _VECTORS}
    return {**frame.store(state.frame), "design/rows.npy": state.design.rows.astype(np.int64), **vectors}


def restore(archive: Archive, state: FitState) -> FitState:
    """The state with its data. The recipe builds X and Z again, as they would dwarf the table."""
    table, recipe = frame.restore(archive), state.recipe
    for name, column in table.select_dtypes("category").items():
        table[name] = with_codes(column, recipe.codebooks[name]) if name in recipe.codebooks else column
    rows = archive.counts("design/rows.npy", (None,), below=len(table))
    need(len(rows) and (np.diff(rows) > 0).all(), "design/rows.npy is out of order")
    vectors = {name: archive.finite(f"design/{name}.npy", rows.shape) for name in _VECTORS}
    built = recipe.apply(table.iloc[rows], offset=np.zeros(len(rows)))
    design = Design(
        rows, **vectors, X=built.X, fixed_names=recipe.fixed_names, terms=built.terms, further=built.further
    )
    need(built.complete.all() and DesignFingerprint(design)() == state.fingerprint(), "its data has changed")
    return replace(state, frame=table, design=design, source=table)
