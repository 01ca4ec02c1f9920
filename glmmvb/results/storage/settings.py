"""The arguments of the call that made a fit, as JSON, so that a loaded fit can be updated."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.model.options import Control, Prior, given_fields
from glmmvb.results.state import ARGUMENTS, ROW_ARGUMENTS, LeftOut
from glmmvb.results.storage.archive import Archive, Members, entry, need

_OPTIONS: dict[str, Any] = {"Prior": Prior, "Control": Control}


def store(arguments: Mapping[str, Any], with_data: bool) -> Members:
    members: Members = {}
    document: dict[str, Any] = {}
    for name in (name for name in ARGUMENTS if name in arguments):
        value = arguments[name]
        if name not in ROW_ARGUMENTS or value is None or np.isscalar(value):
            document[name] = _encode(value)
        elif with_data and not isinstance(value, LeftOut):
            document[name], members[f"data/{name}.npy"] = {"type": "rows"}, _numbers(value)
        else:
            document[name] = {"type": "left out"}
    return {"arguments.json": document, **members}


def _numbers(values: Any) -> Any:
    cells = np.asarray(values).ravel()
    masked = np.ma.getmaskarray(values).ravel() if np.ma.isMaskedArray(values) else False
    return np.where(pd.isna(cells) | masked, np.nan, cells).astype(float)


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Prior | Control):
        fields = {name: _encode(field) for name, field in given_fields(value).items()}
        return {"type": "Prior" if isinstance(value, Prior) else "Control", "value": fields}
    if isinstance(value, pd.DataFrame):
        return {"type": "table", "value": _encode([value.to_numpy(), value.index, value.columns])}
    if isinstance(value, Mapping | pd.Series):
        return {"type": "series" if isinstance(value, pd.Series) else "dict", "value": _encode(value.items())}
    if isinstance(value, np.ndarray):
        return {"type": "array", "value": _encode(value.tolist())}
    return list(map(_encode, value))


def _decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return list(map(_decode, stored))
    if not isinstance(stored, dict):
        return stored
    kind = entry(stored, "type", str)
    if kind in _OPTIONS:
        return _OPTIONS[kind](**{key: _decode(item) for key, item in entry(stored, "value", dict).items()})
    value = _decode(stored["value"])
    if kind == "table":
        return pd.DataFrame(value[0], index=value[1], columns=value[2])
    if kind == "array":
        return np.array(value, dtype=float)
    return pd.Series(dict(value)) if kind == "series" else {"float": float, "dict": dict}[kind](value)


def restore(archive: Archive) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    for name, stored in archive.document("arguments.json").items():
        need(name in ARGUMENTS, "arguments.json has an unknown argument")
        if name in ROW_ARGUMENTS and stored == {"type": "rows"}:
            arguments[name] = archive.array(f"data/{name}.npy", "f", (None,))
        elif name in ROW_ARGUMENTS and stored == {"type": "left out"}:
            arguments[name] = LeftOut()
        else:
            arguments[name] = _decode(stored)
    return arguments
