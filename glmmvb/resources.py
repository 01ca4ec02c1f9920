"""What a fit borrows from the process: cores, BLAS threads and the terminal."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_PATIENCE = 2.0


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max", encoding="ascii") as limit:
        quota, period = limit.read().split()
        return max(1, min(cores, round(int(quota) / int(period))))
    return cores


def thread_count(wanted: int | None) -> int:
    return wanted or available_cores()


class _SingleBlas:
    """Holds BLAS to one thread while any fit runs: its threads would only fight ours over small matrices.

    The setting is process-wide, so the last fit to end restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._controllers: dict[bool, Any] = {}
        self._limiters: dict[bool, Any] = {}
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    def _forget_other_threads(self) -> None:
        self._restore()
        self._lock, self._users = threading.Lock(), 0

    def _restore(self) -> None:
        while self._limiters:
            self._limiters.popitem()[1].restore_original_limits()

    def hold(self) -> None:
        """SciPy brings a BLAS of its own, which cannot be found until it is loaded."""
        with self._lock:
            if self._users and (with_scipy := "scipy.linalg" in sys.modules) not in self._limiters:
                if with_scipy not in self._controllers:
                    from threadpoolctl import ThreadpoolController

                    self._controllers[with_scipy] = ThreadpoolController().select(user_api="blas")
                self._limiters[with_scipy] = self._controllers[with_scipy].limit(limits=1)

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
        self.hold()

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restore()


single_blas = _SingleBlas()


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextlib.contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Callable[[str, float | None], None] | None]:
    """Gives a function to call with the stage and the bound after each pass, or None for no bar."""
    if wanted is False or not (wanted or _is_interactive()):
        yield None
        return
    due, passes = time.perf_counter() + (0 if wanted else _PATIENCE), 0
    bar: Any = None

    def report(stage: str, bound: float | None) -> None:
        nonlocal bar, passes
        passes += 1
        if bar is None and time.perf_counter() >= due:
            from tqdm import tqdm

            bar = tqdm(desc="glmmvb", unit=" passes", initial=passes - 1, leave=False, file=sys.stderr)
        if bar is not None:
            bar.set_postfix_str(
                stage if bound is None else f"{stage}, lower bound {bound:.2f}", refresh=False
            )
            bar.update()

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()
