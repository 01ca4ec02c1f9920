"""Running a function over items on threads that live only as long as the call."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, copy_context
from functools import partial
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]


def _run_here(function: Callable[[Any], Result], item: Any) -> Future[Result]:
    future: Future[Result] = Future()
    try:
        future.set_result(function(item))
    except Exception as error:
        future.set_exception(error)
    return future


def _run_as_caller(context: Context, settings: Any, function: Callable[[Any], Result], item: Any) -> Result:
    return context.copy().run(np.errstate(**settings)(function), item)


def threaded_map(function: Callable[[Any], Result], items: Sequence[Any], threads: int) -> Iterator[Result]:
    """The results in order. An error, or Ctrl-C, drops the items that have not begun.

    The calling thread is one of `threads`: while the next result is not ready, it takes an item from the
    queue. Left to wait, it would wake for each result and compete with the workers. They follow its
    `np.errstate` and its deadline.
    """
    with thread_pool(min(threads, len(items))) as mapper:
        yield from mapper(function, items)


def _pooled_map(
    pool: ThreadPoolExecutor, function: Callable[[Any], Result], items: Sequence[Any]
) -> Iterator[Result]:
    if len(items) == 1:
        yield function(items[0])
        return
    function = partial(_run_as_caller, copy_context(), np.geterr(), function)
    futures, spare = {index: pool.submit(function, item) for index, item in enumerate(items)}, 0
    for index in range(len(items)):
        spare = max(spare, index)
        while spare < len(items) and not futures[index].done():
            if futures[spare].cancel():
                futures[spare] = _run_here(function, items[spare])
            spare += 1
        yield futures.pop(index).result()


@contextmanager
def thread_pool(threads: int) -> Iterator[Mapper]:
    """A `threaded_map` whose threads last for many calls."""
    if threads <= 1:
        yield map
        return
    pool = ThreadPoolExecutor(threads - 1, "glmmvb")
    try:
        yield partial(_pooled_map, pool)
    finally:
        pool.shutdown(cancel_futures=True)
