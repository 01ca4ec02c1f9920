"""Read SPSS and SAS files. pyreadstat makes their declared missing values NaN."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from glmmvb._extras import require
from glmmvb.errors import DataError
from glmmvb.sources.labelled import stored_frame
from glmmvb.sources.selection import Choose, Selection

_MEMBER = b"HEADER RECORD*******MEMB"


def _read(read: Callable[..., Any], path: Path, choose: Choose) -> tuple[pd.DataFrame, Any, Selection]:
    selection = choose(read(path, metadataonly=True)[1].column_names)
    frame, about = read(path, usecols=list(selection.columns.values()) or None, dates_as_pandas_datetime=True)
    return frame, about, selection


def read_spss(path: Path, choose: Choose) -> pd.DataFrame:
    frame, about, selection = _read(require("pyreadstat", "spss").read_sav, path, choose)
    return stored_frame(frame, about.variable_value_labels, selection, path)


def read_sas(path: Path, choose: Choose) -> pd.DataFrame:
    frame, about, selection = _read(require("pyreadstat", "sas").read_sas7bdat, path, choose)
    return stored_frame(frame, _catalogue_labels(path, about), selection, path)


def read_sas_transport(path: Path, choose: Choose) -> pd.DataFrame:
    # The format gives no count of rows, so a further table would be read as rows, and a cut pass unseen.
    if (members := path.read_bytes().count(_MEMBER)) > 1:
        raise DataError(f"{path} holds {members} tables. Export the one that the model needs on its own.")
    if path.stat().st_size % 80:
        raise ValueError("it ends within a record, so it is cut short")
    frame, about, selection = _read(require("pyreadstat", "sas").read_xport, path, choose)
    return stored_frame(frame, _catalogue_labels(path, about), selection, path)


def _catalogue_labels(path: Path, about: Any) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a catalogue of formats beside the data."""
    candidates = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    formats = {
        name: (form or "").rstrip(".0123456789").upper()
        for name, form in about.original_variable_types.items()
    }
    catalogue = next(filter(Path.is_file, candidates), None)
    if catalogue is None or not any(formats.values()):
        return {}
    readstat = require("pyreadstat", "sas")
    try:
        sets = readstat.read_sas7bcat(catalogue)[1].value_labels
    except readstat.ReadstatError as error:
        raise DataError(f"{catalogue} is not a readable catalogue of formats: {error}.") from error
    sets = {title.upper(): labels for title, labels in sets.items()}
    return {name: sets[form] for name, form in formats.items() if form in sets}
