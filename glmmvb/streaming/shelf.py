"""Arrays, and the objects that hold them, stored raw in the scratch file."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmmvb.streaming.scratch import PAGE_BYTES, Scratch


@dataclass(frozen=True, eq=False, slots=True)
class Place:
    """Where a C-contiguous array is on a shelf. A constant one has its `fill` instead."""

    offset: int | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fill: Any = None


def _bytes_of(array: NDArray[Any]) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _give_up(scratch: Scratch, pages: list[int]) -> None:
    scratch.take_back(pages)
    pages.clear()


class Shelf:
    """A run of bytes to which any thread may add arrays. Its pages go back once it is closed or dropped."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._lock, self._end = scratch, threading.Lock(), 0
        self._pages: list[int] = []
        self.close = weakref.finalize(self, _give_up, scratch, self._pages)

    def put(self, value: Any) -> Any:
        """Write the arrays within `value`. What comes back is `value` with a `Place` for each."""
        return _swap(value, np.ndarray, self._put_array, {})

    def get(self, stored: Any) -> Any:
        """The inverse of `put`. Each array is new, so that keeping one keeps no other in memory."""
        return _swap(stored, Place, self._get_array, {})

    def read_into(self, array: NDArray[Any], pieces: Iterable[tuple[int, int]]) -> None:
        """Fill the array from pieces of the shelf, each given by its offset and its bytes."""
        rest = _bytes_of(array)
        for offset, size in pieces:
            self._by_page(self._scratch.read, rest[:size], offset)
            rest = rest[size:]

    def append(self, array: NDArray[Any]) -> int:
        """Write one array in C order, and give its offset."""
        with self._lock:
            offset, self._end = self._end, self._end + array.nbytes
            while len(self._pages) * PAGE_BYTES < self._end:
                self._pages.append(self._scratch.lend_page())
        self._by_page(self._scratch.write, _bytes_of(np.ascontiguousarray(array)), offset)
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
        self.read_into(array, [(place.offset, array.nbytes)])
        return array

    def _by_page(self, move: Callable[[memoryview, int], None], rest: memoryview, offset: int) -> None:
        page, within = divmod(offset, PAGE_BYTES)
        while rest:
            move(rest[: PAGE_BYTES - within], self._pages[page] + within)
            rest, page, within = rest[PAGE_BYTES - within :], page + 1, 0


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
