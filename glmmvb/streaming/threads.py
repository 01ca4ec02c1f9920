"""Work on threads, with results in order and only a few of them held."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

Result = TypeVar("Result")


@contextmanager
def in_order(work: Callable[[Any], Result], items: Iterable[Any], threads: int) -> Iterator[Iterator[Result]]:
    """Gives `map(work, items)`. The block's end waits for the threads, so none outlives its files."""
    if threads <= 1:
        yield map(work, items)
        return
    pool = ThreadPoolExecutor(threads, "glmmvb")

    def results() -> Iterator[Result]:
        ahead: deque[Future[Result]] = deque()
        for item in items:
            ahead.append(pool.submit(work, item))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()

    try:
        yield results()
    finally:
        pool.shutdown(cancel_futures=True)
