"""A scratch folder with one file, whose pages are lent out and used again."""

from __future__ import annotations

import itertools
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable

from glmmvb.errors import DataError

PAGE_BYTES = 1 << 22
_POSITIONAL = hasattr(os, "preadv") and hasattr(os, "pwrite")
"""Whether threads can read and write without sharing the file's position."""


def _unusable(folder: str, error: OSError) -> DataError:
    return DataError(
        f"Cannot use the scratch folder {folder}: {error.strerror or error}. Free some space there, or set "
        "the environment variable TMPDIR to a folder on a larger disk."
    )


class Scratch:
    """Space on disk that lasts as long as a `with` block. Any thread may use it.

    The file has no name, so its space is freed even if the process is killed. It grows only when no page is
    free, since writing over a file is much faster than extending one.
    """

    def __init__(self) -> None:
        self._lock, self._fresh = threading.Lock(), itertools.count(0, PAGE_BYTES)
        self._free: list[int] = []

    def __enter__(self) -> Scratch:
        try:
            self._folder = tempfile.mkdtemp(prefix="glmmvb-")
        except OSError as error:
            raise _unusable(tempfile.tempdir or "for temporary files", error) from error
        try:
            self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)
        except BaseException as error:
            shutil.rmtree(self._folder, ignore_errors=True)
            if isinstance(error, OSError):
                raise _unusable(self._folder, error) from error
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self._file.close()
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)

    def lend_page(self) -> int:
        """The offset of PAGE_BYTES that nothing else uses."""
        with self._lock:
            return self._free.pop() if self._free else next(self._fresh)

    def take_back(self, pages: Iterable[int]) -> None:
        # The garbage collector may call this while the lock is held. Extending a list needs none.
        self._free.extend(sorted(pages, reverse=True))

    def read(self, buffer: memoryview, offset: int) -> None:
        self._transfer(self._read, buffer, offset)

    def write(self, buffer: memoryview, offset: int) -> None:
        self._transfer(self._write, buffer, offset)

    def _transfer(self, move: Callable[[memoryview, int], int], rest: memoryview, offset: int) -> None:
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
