"""How kernels are compiled and cached.

Kernels allocate nothing: callers pass C-contiguous, writable arrays, workspace included. That keeps
compilation short and reference counting out of the loops.
"""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
# What numba raises when its cache has no writable home, or holds a damaged file.
_CACHE_FAULTS = (RuntimeError, EOFError, OSError, pickle.UnpicklingError)

inlined = register_jitable(forceinline=True, **_OPTIONS)
"""Marks a function that only kernels call."""


def source_digest(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(folder.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


# numba checks only the kernel's own file for changes, so the cache key also carries this.
_DIGEST = source_digest(Path(__file__).parent)


class _Notice(event.Listener):
    """Explains the pause the first time that a process has to compile one of our kernels."""

    given = False
    cached = True

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith(__package__) and sys.stderr is not None:
            self.given = True
            outlook = (
                "later fits reuse the result"
                if self.cached
                else "the cache cannot be used, so each new process will do so again. Set NUMBA_CACHE_DIR "
                "to an empty folder that can be written"
            )
            with contextlib.suppress(OSError, ValueError):
                print(f"glmmvb: compiling for this machine; {outlook}.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())


class Kernel:
    """A function compiled on its first call, and cached on disk where that is possible."""

    def __init__(self, function: Callable[..., Any]) -> None:
        function.__qualname__ = f"{function.__name__}_{_DIGEST}"
        self.__doc__ = function.__doc__
        self._function = function
        try:
            self._compiled = self._compile(cache=True)
        except _CACHE_FAULTS:
            self._compiled = self._compile(cache=False)

    def _compile(self, *, cache: bool) -> Any:
        _Notice.cached &= cache
        return numba.njit(nogil=True, cache=cache, no_cfunc_wrapper=True, **_OPTIONS)(self._function)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._compiled(*arguments)
        except _CACHE_FAULTS:
            self._compiled = self._compile(cache=False)
            return self._compiled(*arguments)


def callback(function: Callable[..., Any], signature: Any, cache_name: str | None) -> Any:
    """Compile `function` for kernels to call by its `address`. Keep the result alive."""
    if cache_name is not None:
        function.__qualname__ = f"{cache_name}{function.__name__}_{_DIGEST}"
        with contextlib.suppress(*_CACHE_FAULTS):
            return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
        _Notice.cached = False
    return numba.cfunc(signature, **_OPTIONS)(function)
