"""Import optional dependencies."""

from __future__ import annotations

import importlib
from types import ModuleType

from glmmvb.errors import MissingExtraError

_REQUIREMENTS = {
    "plot": "matplotlib",
    "parquet": "pyarrow",
    "dask": '"dask[dataframe,distributed]"',
    "excel": "openpyxl",
    "spss": "pyreadstat",
    "sas": "pyreadstat",
    "r": "rdata",
    "delta": '"deltalake[pyarrow]"',
    "arviz": "arviz",
}


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the `extra` that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which could not be imported ({error}). Install it with "
            f'`pip install {_REQUIREMENTS[extra]}`, or with `pip install ".[{extra}]"` in a clone of glmmvb.'
        ) from error
