"""E log(1 + exp(eta)) under a normal eta, and its derivatives in the mean, from a table.

The expectation obeys the heat equation: its derivative in the variance is half the second in the mean. So
eight derivatives in the mean, one cache line a cell, give its whole Taylor series around the cell.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from glmmvb._arrays import LANES, Floats
from glmmvb.kernels.compiling import inlined
from glmmvb.kernels.lanes import absolute, gather, nearest, sqrt, where

# Cells lie at means -k / 8, and at variances whose sqrt(variance + 1) is 1 + k / 64.
_MEAN_CELLS, _VARIANCE_CELLS = 193, 201
LARGEST_VARIANCE = (1 + (_VARIANCE_CELLS - 1) / 64) ** 2 - 1
LARGEST_MEAN = (_MEAN_CELLS - 1) / 8


def logistic_table() -> Floats:
    """(variances, means, 8), flat. Each line is a normal blur of the one at variance 0."""
    reach = 400
    x = -np.arange(-reach, _MEAN_CELLS + reach) / 8
    share, polynomial = 1 / (1 + np.exp(np.abs(x))), np.polynomial.Polynomial([0, 1])
    derivatives = [np.logaddexp(0, x), np.where(x > 0, 1 - share, share)]
    for order in range(2, LANES):
        polynomial = polynomial.deriv() * np.polynomial.Polynomial([0, 1, -1])
        derivatives.append(polynomial(share) * np.where(x > 0, (-1) ** order, 1))
    windows = np.lib.stride_tricks.sliding_window_view(np.column_stack(derivatives), 2 * reach + 1, axis=0)
    variances = np.maximum((1 + np.arange(_VARIANCE_CELLS) / 64) ** 2 - 1, 1e-9)
    blurs = np.exp(np.maximum(-0.5 * (np.arange(-reach, reach + 1) / 8) ** 2 / variances[:, None], -300))
    return (blurs / blurs.sum(axis=1, keepdims=True) @ windows.reshape(-1, 2 * reach + 1).T).ravel()


@inlined
def expected_softplus(mean: Any, variance: Any, table: Any) -> Any:
    """The value and four derivatives, to about 1e-7. Past the table's edges they are wrong but harmless."""
    depth = where(absolute(mean) < LARGEST_MEAN, absolute(mean), LARGEST_MEAN)
    variance = where(absolute(variance) < LARGEST_VARIANCE, absolute(variance), LARGEST_VARIANCE)
    column, line = nearest(8.0 * depth), nearest(64.0 * sqrt(variance + 1.0)) - 64.0
    d = gather(table, (line * _MEAN_CELLS + column) * LANES)
    # The coefficients of exp(shift t + widening t^2 / 2).
    c1, widening = 0.125 * column - depth, variance - line * (line * (1 / 4096) + 1 / 32)
    c2 = 0.5 * (c1 * c1 + widening)
    c3 = (1 / 3) * (c1 * c2 + widening * c1)
    c4 = 0.25 * (c1 * c3 + widening * c2)
    c5 = 0.2 * (c1 * c4 + widening * c3)
    c6 = (1 / 6) * (c1 * c5 + widening * c4)
    value = d[0] + c1 * d[1] + c2 * d[2] + c3 * d[3] + c4 * d[4] + c5 * d[5] + c6 * d[6]
    first = d[1] + c1 * d[2] + c2 * d[3] + c3 * d[4] + c4 * d[5] + c5 * d[6] + c6 * d[7]
    second = d[2] + c1 * d[3] + c2 * d[4] + c3 * d[5] + c4 * d[6] + c5 * d[7]
    third = d[3] + c1 * d[4] + c2 * d[5] + c3 * d[6] + c4 * d[7]
    fourth = d[4] + c1 * d[5] + c2 * d[6] + c3 * d[7]
    above = mean > 0.0
    return (
        value + where(above, mean, 0.0),
        where(above, 1.0 - first, first),
        second,
        where(above, -third, third),
        fourth,
    )
