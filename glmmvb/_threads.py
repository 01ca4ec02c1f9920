"""Running a function over items on threads that live only as long as the call."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


def _run_here(function: Callable[[Any], Result], item: Any) -> Future[Result]:
    future: Future[Result] = Future()
    try:
        future.set_result(function(item))
    except Exception as error:
        future.set_exception(error)
    return future


def _run_as_caller(settings: Any, function: Callable[[Any], Result], item: Any) -> Result:
    with np.errstate(**settings):
        return function(item)


def threaded_map(function: Callable[[Any], Result], items: Sequence[Any], threads: int) -> Iterator[Result]:
    """The results in order. An error, or Ctrl-C, drops the items that have not begun.

    The calling thread is one of `threads`: while the next result is not ready, it takes an item from the
    queue. Left to wait, it would wake for each result and compete with the workers. They follow its
    `np.errstate`.
    """
    if min(threads, len(items)) <= 1:
        yield from map(function, items)
        return
    function = partial(_run_as_caller, np.geterr(), function)
    pool = ThreadPoolExecutor(min(threads, len(items)) - 1, "glmmvb")
    try:
        futures, spare = {index: pool.submit(function, item) for index, item in enumerate(items)}, 0
        for index in range(len(items)):
            spare = max(spare, index)
            while spare < len(items) and not futures[index].done():
                if futures[spare].cancel():
                    futures[spare] = _run_here(function, items[spare])
                spare += 1
            yield futures.pop(index).result()
    finally:
        pool.shutdown(cancel_futures=True)
