"""Running a function over items on threads that live only as long as the call."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")


def threaded_map(function: Callable[[Any], Result], items: Sequence[Any], threads: int) -> Iterator[Result]:
    """The results in order. An error, or Ctrl-C, drops the items that have not begun."""
    if min(threads, len(items)) <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(min(threads, len(items)), "glmmvb")
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
