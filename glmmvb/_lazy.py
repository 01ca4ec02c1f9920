"""What is put off until first use: attributes of objects that threads share, and slow imports."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from glmmvb.resources import single_blas


class _CachedProperty:
    """As `functools.cached_property`, but it gives the object a new `__dict__` rather than add to the old.

    Another thread may be pickling or copying the object, and so running over the old one. It also takes no
    lock, which a fork could leave held. Threads that race each work the value out.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        value = self._function(instance)
        object.__setattr__(instance, "__dict__", {**instance.__dict__, self._function.__name__: value})
        return value


if TYPE_CHECKING:
    from functools import cached_property  # noqa: TID251
else:
    cached_property = _CachedProperty


class _Module:
    """Stands for one of the package's modules, which is imported when a name is first asked of it."""

    def __init__(self, name: str) -> None:
        self._name = f"{__package__}.{name}"

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self._name), attribute)


def modules(folder: str, *names: str) -> list[Any]:
    return [_Module(f"{folder}.{name}") for name in names]


def special() -> Any:
    """`scipy.special`."""
    from scipy import special

    return special


def sparse() -> Any:
    """`scipy.sparse`."""
    from scipy import sparse

    return sparse


def linalg() -> Any:
    """`scipy.linalg`, on one thread if a fit is running."""
    from scipy import linalg

    single_blas.hold()
    return linalg


def lapack() -> Any:
    return linalg().lapack


__all__ = ["cached_property", "lapack", "linalg", "modules", "sparse", "special"]
