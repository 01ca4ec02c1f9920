"""The text of the kernels, which is what is compiled and what names the result in the cache."""

from __future__ import annotations

import hashlib
import linecache
from collections.abc import Callable
from pathlib import Path
from typing import Any

_SOURCES: dict[str, str] = {}


def source_of(function: Callable[..., Any]) -> str:
    """That of its whole module. The first reading is kept, as the file may change under a running program."""
    if (path := function.__code__.co_filename) not in _SOURCES:
        _SOURCES[path] = "".join(linecache.getlines(path, function.__globals__))
    return _SOURCES[path]


def source_digest(*folders: Path) -> str:
    digest = hashlib.sha256()
    for path in (path for folder in folders for path in sorted(folder.glob("*.py"))):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class Inlined:
    """A function that only kernels call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__, self.__doc__ = function, function.__doc__
        source_of(function)

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"Only a kernel can call {self.__wrapped__.__name__}.")
