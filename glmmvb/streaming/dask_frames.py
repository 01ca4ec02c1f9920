"""The user's Dask frame, as a fit computes it and refers to it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from glmmvb.errors import DataError
from glmmvb.sources.chunks import estimate_extent, has_files
from glmmvb.sources.dask_reads import read_paths
from glmmvb.sources.frames import is_dask_frame


class KeptFrame:
    """Lets a fit be pickled, although the frame's graph may hold lambdas."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame

    def __getstate__(self) -> bytes:
        import cloudpickle

        return bytes(cloudpickle.dumps(self.frame))

    def __setstate__(self, stored: bytes) -> None:
        import cloudpickle

        self.frame = cloudpickle.loads(stored)


def keepable(data: Any) -> Any:
    return KeptFrame(data) if is_dask_frame(data) else data


def unwrapped(data: Any) -> Any:
    return data.frame if isinstance(data, KeptFrame) else data


@contextmanager
def computing(frame: Any) -> Iterator[None]:
    """Around the user's own graph, which fails in the ways of whatever library reads its files."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        # Arrow does not always say which file is damaged. Opening them here does.
        paths = read_paths(frame)
        for path in filter(has_files, paths):
            estimate_extent(path)
        origin = f" from {', '.join(paths[:3])}{', ...' * (len(paths) > 3)}" if paths else ""
        raise DataError(
            f"The Dask frame{origin} cannot be computed: {type(error).__name__}: {error}"
        ) from error


def partitions(frame: Any) -> Iterator[pd.DataFrame]:
    with computing(frame):
        for part in frame.to_delayed():
            yield part.compute()
