"""Kernels: functions that are compiled when they are first called, and cached on disk.

They have ints, floats, `Lanes`, tuples and arrays, with `if`, `while` and `for` over a range. Callers pass
the arrays for the results. A tuple that comes first among the arguments is a constant, and each value of it
gets its own machine code.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from glmmvb.compiler import sources
from glmmvb.compiler.cache import cached
from glmmvb.monitor import check_time

inlined = sources.Inlined

_DIGEST = sources.source_digest(Path(__file__).parent, Path(sources.__file__).parent)
_ENTRY = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.py_object)


class _Loader:
    """Gives each function's address. Threads take turns, and a fork waits for its own."""

    def __init__(self) -> None:
        self.compiled = 0
        """How many this process has not found in the cache."""
        self._addresses: dict[str, int] = {}
        self._lock = lock = threading.RLock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
            )

    def address(self, entry: str, function: Callable[..., Any], given: Any, key: str | None) -> int:
        """`entry` is a function of `compiler.entries`. `key` tells what it is `given` from all else."""
        from glmmvb.compiler import machine

        def build() -> bytes:
            from glmmvb.compiler import entries

            self.compiled += 1
            return machine.machine_code(getattr(entries, entry)(function, name, given))

        with self._lock:
            made_of = _DIGEST, sources.source_of(function), machine.processor(), sys.version
            identity = repr((*made_of, function.__qualname__, key or len(self._addresses)))
            name = f"{function.__name__.strip('_')}_{hashlib.sha256(identity.encode()).hexdigest()[:20]}"
            if name not in self._addresses:
                self._addresses[name] = machine.address_of(name, cached(name, build) if key else build())
            return self._addresses[name]


loader = _Loader()


class Kernel:
    """Its numbers' kinds come from their annotations. It returns nothing, or floats."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.__doc__ = function, function.__doc__
        self._entries: dict[Any, tuple[Any, ...]] = {}
        sources.source_of(function)

    def __call__(self, *arguments: Any) -> Any:
        check_time()
        constant = arguments[0] if type(arguments[0]) is tuple else None
        for entry in self._entries.get(constant, ()):
            if (result := entry(arguments, np.ndarray)) is not False:
                return result
        return self._first_call(constant, arguments)

    def _form(self, name: str, argument: Any) -> Any:
        annotation = self._function.__annotations__[name]
        if (kind := getattr(annotation, "__name__", annotation)) in ("int", "float", "bool"):
            return kind
        if not (isinstance(argument, np.ndarray) and argument.dtype in (np.float64, np.int64, np.int32)):
            raise TypeError(f"{self._function.__name__} needs an array of doubles or integers for {name}.")
        return [argument.dtype.char, argument.dtype.str[1:], argument.ndim]

    def _first_call(self, constant: Any, arguments: tuple[Any, ...]) -> Any:
        """Or a call with strided arrays, which runs on copies."""
        code, skipped = self._function.__code__, constant is not None
        named = zip(code.co_varnames[skipped : code.co_argcount], arguments[skipped:], strict=True)
        forms = [constant] * skipped + [self._form(*pair) for pair in named]
        packed = tuple(
            np.ascontiguousarray(each).view(form[0]) if isinstance(form, list) else each
            for each, form in zip(arguments, forms)
        )
        for entry in self._entries.get(constant, ()):
            if (result := entry(packed, np.ndarray)) is not False:
                break
        else:
            entry = _ENTRY(loader.address("from_python", self._function, forms, repr(forms)))
            self._entries[constant] = (*self._entries.get(constant, ()), entry)
            result = entry(packed, np.ndarray)
        for given, copy in zip(arguments, packed):
            if isinstance(given, np.ndarray) and given.flags.writeable and not given.flags.c_contiguous:
                given[...] = copy
        return result


def callback(function: Callable[..., None], constant: Any, key: str | None) -> int:
    """The address at which kernels call `function`, without its first argument, which is that `constant`.

    `key` must change whenever the constant does. Without one the code is not cached.
    """
    return loader.address("from_kernels", function, constant, key)
