"""Read one file, whatever its format."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pandas as pd

from glmmvb.errors import DataError, GlmmvbError, GlmmvbWarning
from glmmvb.sources.arrow_files import OPENERS, read_arrow
from glmmvb.sources.delimited import read_delimited
from glmmvb.sources.formats import file_format
from glmmvb.sources.r_files import read_r
from glmmvb.sources.selection import Choose
from glmmvb.sources.spss_sas import read_sas, read_sas_transport, read_spss
from glmmvb.sources.stata import read_stata
from glmmvb.sources.workbook import read_workbook

_READERS: dict[str, Callable[[Path, Choose], pd.DataFrame]] = {
    "text": read_delimited,
    "xlsx": read_workbook,
    "Stata": read_stata,
    "SPSS": read_spss,
    "SAS": read_sas,
    "SAS transport": read_sas_transport,
    "R": read_r,
    **{kind: partial(read_arrow, kind) for kind in OPENERS},
}


def read_file(path: Path, choose: Choose) -> pd.DataFrame:
    with reading(path) as kind:
        return _READERS[kind](path, choose)


@contextmanager
def reading(path: Path) -> Iterator[str]:
    """Gives the file's format, and turns a failure to read it into an error that names it."""
    kind = "data"
    try:
        kind = file_format(path)
        yield kind
    except (GlmmvbError, GlmmvbWarning, MemoryError):
        raise
    except PermissionError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    except Exception as error:  # each format's library has its own ways to fail on a damaged file
        raise DataError(f"{path} is not a readable {kind} file: {str(error).strip()}") from error
