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

_MEMBER, _ROWS, _RECORD_BYTES = b"HEADER RECORD*******MEMB", b"HEADER RECORD*******OBS", 80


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
    content, read = path.read_bytes(), require("pyreadstat", "sas").read_xport
    if (members := content.count(_MEMBER)) > 1:
        raise DataError(f"{path} holds {members} tables. Export the one that the model needs on its own.")
    row_bytes = sum(read(path, metadataonly=True)[1].variable_storage_width.values())
    rest = (len(content) - content.find(_ROWS) - _RECORD_BYTES) % row_bytes
    if len(content) % _RECORD_BYTES or content[len(content) - rest :].strip(b" \0"):
        raise ValueError("it ends within a row, so it is cut short")
    frame, about, selection = _read(read, path, choose)
    return stored_frame(frame, _catalogue_labels(path, about), selection, path)


def _format_name(written: str) -> str:
    """Without its width, as in ARMS8."""
    return written.rstrip(".0123456789").upper()


def _catalogue_labels(path: Path, about: Any) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a catalogue of formats beside the data."""
    candidates = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    formats = {name: _format_name(form) for name, form in about.variable_to_label.items()}
    catalogue = next(filter(Path.is_file, candidates), None)
    if catalogue is None or not formats:
        return {}
    readstat = require("pyreadstat", "sas")
    try:
        sets = readstat.read_sas7bcat(catalogue)[1].value_labels
    except readstat.ReadstatError as error:
        raise DataError(f"{catalogue} is not a readable catalogue of formats: {error}.") from error
    sets = {_format_name(title): labels for title, labels in sets.items()}
    return {name: sets[form] for name, form in formats.items() if form in sets}
