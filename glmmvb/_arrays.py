"""Names for the array types that the package passes around."""

from typing import Any

from numpy.typing import NDArray

# The element type is left open because NumPy's stubs lose it in ordinary arithmetic.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
