"""The user's Dask frame, as a fit refers to it."""

from __future__ import annotations

from typing import Any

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
