"""Derivatives by central differences."""

import numpy as np


def derivative(function, x, step=1e-3):
    """Of an elementwise function, with an error of order step^4."""
    near, far = (function(x + k * step) - function(x - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def jacobian(function, x, step=1e-5):
    """One row for each entry of x."""
    return np.array(
        [(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))]
    )
