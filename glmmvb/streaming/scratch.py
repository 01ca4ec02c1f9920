"""A scratch folder, and files in it that hold raw arrays."""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmmvb.errors import DataError

_POSITIONAL = hasattr(os, "preadv") and hasattr(os, "pwrite")
"""Whether threads can read and write without sharing the file's position."""


def _unusable(folder: str, error: OSError) -> DataError:
    return DataError(
        f"Cannot use the scratch folder {folder}: {error.strerror or error}. Free some space there, or set "
        "the environment variable TMPDIR to a folder on a larger disk."
    )


class Scratch:
    """A temporary folder that lasts as long as a `with` block."""

    def __enter__(self) -> Scratch:
        try:
            self.folder = tempfile.mkdtemp(prefix="glmmvb-")
        except OSError as error:
            raise _unusable(tempfile.tempdir or "for temporary files", error) from error
        self._shelves: weakref.WeakSet[Shelf] = weakref.WeakSet()
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            for shelf in list(self._shelves):
                shelf.close()
        finally:
            shutil.rmtree(self.folder, ignore_errors=True)

    def shelf(self) -> Shelf:
        self._shelves.add(shelf := Shelf(self.folder))
        return shelf


@dataclass(frozen=True, eq=False, slots=True)
class Place:
    """Where a C-contiguous array is on a shelf. A constant one has its `fill` instead."""

    offset: int | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fill: Any = None


class Shelf:
    """A file to which any thread may add arrays.

    It has no name, so its space is freed once it is closed or garbage collected, or the process is killed.
    """

    def __init__(self, folder: str) -> None:
        self._folder, self._lock, self._end = folder, threading.Lock(), 0
        try:
            self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        except OSError as error:
            raise _unusable(folder, error) from error
        self.close = weakref.finalize(self, self._file.close)

    def put(self, value: Any) -> Any:
        """Write the arrays within `value`. What comes back is `value` with a `Place` for each."""
        return _swap(value, np.ndarray, self._put_array, {})

    def get(self, stored: Any) -> Any:
        """The inverse of `put`. Each array is new, so that keeping one keeps no other in memory."""
        return _swap(stored, Place, self._get_array, {})

    def rewind(self) -> None:
        """Give up what is stored, and write over it from here on."""
        self._end = 0

    def read_into(self, array: NDArray[Any], offset: int) -> None:
        self._transfer(self._read, array, offset)

    def append(self, array: NDArray[Any]) -> int:
        """Write one array in C order, and give its offset."""
        with self._lock:
            offset, self._end = self._end, self._end + array.nbytes
        self._transfer(self._write, np.ascontiguousarray(array), offset)
        return offset

    def _put_array(self, array: NDArray[Any]) -> Any:
        if array.dtype.hasobject or not array.size:
            return array.copy()
        first = array.flat[0]
        if first == array.flat[-1] and (array == first).all():
            return Place(None, array.shape, array.dtype, first)
        return Place(self.append(array), array.shape, array.dtype)

    def _get_array(self, place: Place) -> NDArray[Any]:
        if place.offset is None:
            return np.full(place.shape, place.fill, place.dtype)
        array = np.empty(place.shape, place.dtype)
        self.read_into(array, place.offset)
        return array

    def _transfer(self, move: Callable[[memoryview, int], int], array: NDArray[Any], offset: int) -> None:
        rest = array.reshape(-1).view(np.uint8).data
        try:
            while rest:
                if not (done := move(rest, offset)):
                    raise OSError("a file there was cut short")
                rest, offset = rest[done:], offset + done
        except OSError as error:
            raise _unusable(self._folder, error) from error

    def _read(self, buffer: memoryview, offset: int) -> int:
        if _POSITIONAL:
            return os.preadv(self._file.fileno(), [buffer], offset)
        with self._lock:
            self._file.seek(offset)
            return int(self._file.readinto(buffer) or 0)

    def _write(self, buffer: memoryview, offset: int) -> int:
        if _POSITIONAL:
            return os.pwrite(self._file.fileno(), buffer, offset)
        with self._lock:
            self._file.seek(offset)
            return int(self._file.write(buffer))


def _swap(value: Any, kind: type, change: Callable[[Any], Any], done: dict[int, Any]) -> Any:
    """`value`, with each `kind` within its dataclasses, tuples and lists changed, and only once."""
    if isinstance(value, kind):
        if id(value) not in done:
            done[id(value)] = change(value)
        return done[id(value)]
    if type(value) in (tuple, list):
        return type(value)(_swap(item, kind, change, done) for item in value)
    if names := _field_names(type(value)):  # type: ignore[arg-type]
        return type(value)(**{name: _swap(getattr(value, name), kind, change, done) for name in names})
    return value


@cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind) if field.init) if is_dataclass(kind) else ()


def array_bytes(value: Any) -> int:
    """The size of the arrays within `value`."""
    sizes: list[int] = []
    _swap(value, np.ndarray, lambda array: sizes.append(array.nbytes), {})
    return sum(sizes)


def narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """In the smallest type that loses nothing."""
    if not (len(values) and values.min() >= 0 and values.max() < 2**32):
        return values
    narrow = values.astype(np.min_scalar_type(int(values.max())))
    return narrow if np.array_equal(narrow, values) else values
