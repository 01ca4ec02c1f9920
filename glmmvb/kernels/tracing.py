"""Compiling a row function by running it on symbols, each operation of which writes its own instruction.

numba sees one call, so the function may be any Python, and is quick to compile however long it is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from glmmvb.kernels import lanes


def _sample(kind: Any) -> Any:
    return tuple(map(_sample, kind)) if isinstance(kind, types.BaseTuple) else np.float64(0.5)


def _kind(result: Any) -> Any:
    return types.Tuple(tuple(map(_kind, result))) if isinstance(result, tuple) else lanes.KIND


def traced(function: Callable[..., Any]) -> Any:
    """`function` for kernels, which pass its arguments as one tuple. Each number that it gives is `Lanes`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def symbols(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return tuple(map(symbols, kind, cgutils.unpack_tuple(builder, value)))
            return lanes.Traced(builder, *lanes.vectors(context, builder, [kind], [value]))

        def packed(kind: Any, result: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, list(map(packed, kind, result)))
            return lanes.vector_of(result)

        return packed(signature.return_type, function(*symbols(signature.args[0], values[0])))

    def infer(typing: Any, arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return _kind(function(*_sample(arguments)))(arguments), lower

    return intrinsic(infer)
