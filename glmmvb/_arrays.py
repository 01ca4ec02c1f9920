"""The array types that the package passes around, and their padding."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The element type is left open because NumPy's stubs lose it in ordinary arithmetic.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

LANES = 8
"""The kernels compute on this many doubles at once."""


def padded(count: int) -> int:
    """The least positive multiple of LANES that holds `count`."""
    return max(-(-count // LANES), 1) * LANES


def batch_inverse(matrices: Floats) -> Floats:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)
