"""The record of a run, and its budget."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy

_GRACE = 0.5
"""Seconds past `max_time` in which a step may end, and a route may make a result of what it has."""
_DEADLINE: ContextVar[float | None] = ContextVar("deadline", default=None)


class OutOfTime(Exception):
    """Ends a step that has overrun `max_time`."""


def check_time() -> None:
    """Every kernel calls this, and so does any long loop that calls none."""
    if (deadline := _DEADLINE.get()) is not None and time.perf_counter() > deadline:
        raise OutOfTime


class Monitor:
    """Keeps the trace, and tells `report` the stage and the bound after each pass over the data."""

    def __init__(
        self,
        max_sweeps: int,
        max_time: float | None = None,
        report: Callable[[str, float | None], None] | None = None,
    ) -> None:
        self.trace: list[tuple[str, float, float]] = []
        self._max_sweeps, self._report, self._start = max_sweeps, report, time.perf_counter()
        self._max_time, self._reserve = float("inf") if max_time is None else max_time, 0.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def seconds_left(self) -> float:
        return self._max_time - self._reserve - self.seconds

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left <= 0

    @property
    def spent(self) -> bool:
        return len(self.trace) >= self._max_sweeps or self.out_of_time

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """For work that can be dropped: the block ends, without an error, once it has overrun."""
        token = _DEADLINE.set(self._start + self._max_time + _GRACE)
        try:
            yield
        except OutOfTime:
            pass
        finally:
            _DEADLINE.reset(token)

    def record(self, algorithm: str, bound: float) -> None:
        self.trace.append((algorithm, bound, self.seconds))
        self.tick(algorithm, bound)

    def tick(self, stage: str, bound: float | None = None) -> None:
        if self._report is not None:
            self._report(stage, bound)

    def for_sampling(self) -> Monitor:
        """Out of time soon enough to sum the draws up, which takes up to a tenth as long as making them."""
        other = copy(self)
        other._reserve = max(0.1 * self._max_time - _GRACE / 2, 0.0) if self._max_time < float("inf") else 0.0
        return other

    def aside(self, max_sweeps: int) -> Monitor:
        """A monitor for a preparatory fit: the same clock, and a trace of its own."""
        other = Monitor(max_sweeps, self._max_time, lambda stage, bound: self.tick("start"))
        other._start = self._start
        return other
