"""The errors and warnings that glmmvb raises."""

from __future__ import annotations

import os
import warnings

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class GlmmvbError(Exception):
    """Base of every error that glmmvb raises."""


class FormulaError(GlmmvbError, ValueError):
    """The formula cannot be read, or names something that does not exist."""


class DataError(GlmmvbError, ValueError):
    """The data, or a file, does not suit the model."""


class OutOfMemory(DataError, MemoryError):
    """The model does not fit in memory."""


class ArgumentError(GlmmvbError, ValueError):
    """An argument has a value that the call cannot take."""


class MissingExtraError(GlmmvbError, ImportError):
    """An optional dependency is not installed."""


class GlmmvbWarning(UserWarning):
    """Base of every warning that glmmvb gives."""


class ConvergenceWarning(GlmmvbWarning):
    """The fit stopped early, or its accuracy is in doubt."""


def warn(message: str, category: type[GlmmvbWarning] = GlmmvbWarning) -> None:
    """Warn, pointing at the nearest line outside this package."""
    import inspect

    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
