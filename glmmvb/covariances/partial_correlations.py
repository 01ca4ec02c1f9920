"""An unstructured covariance in Markov chains, as log SDs and partial correlations.

In log-Cholesky coordinates the entries beside a small SD shrink with it, which makes a funnel. Here row i of
L is its SD times (t_0, s_0 t_1, ..., s_0 s_1 ... s_(i-1)), with t = tanh w and s = sech w of its positions w.
"""

from __future__ import annotations

import math

import numpy as np

from glmmvb._arrays import LANES, Floats
from glmmvb.covariances.priors import WishartPrior
from glmmvb.kernels.chains import add, get, put
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import absolute, exp, log, spread, where
from glmmvb.kernels.rowwise import Lanes


@inlined
def _tanh_and_sech(w: Lanes) -> tuple[Lanes, Lanes]:
    small = exp(-absolute(w))
    share = 1.0 / (1.0 + small * small)
    return where(w > 0.0, 1.0, -1.0) * (2.0 * share - 1.0), 2.0 * small * share


@Kernel
def _write_root(positions: Floats, root: Floats, first: int, r: int) -> None:
    for i in range(r):
        own, line = i * (i + 1) // 2, (first + i) * len(root) + first
        rest = exp(get(positions, own + i))
        for j in range(i):
            tanh, sech = _tanh_and_sech(get(positions, own + j))
            put(root, line + j, rest * tanh)
            rest = rest * sech
        put(root, line + i, rest)


@Kernel
def _pull_back(
    positions: Floats,
    root: Floats,
    first: int,
    root_slope: Floats,
    slope: Floats,
    value: Floats,
    columns: Floats,
    df: float,
    nu: float,
    constant: float,
    work: Floats,
) -> None:
    r, width, total = len(columns), len(root), spread(constant)
    corner = first * width + first
    for k in range(r):
        # c' Lambda c is the squared length of y = L^-1 c, and its slope in L is -2 L^-T y y'.
        form = spread(0.0)
        for i in range(r):
            rest = spread(columns[i, k])
            for j in range(i):
                rest -= get(root, corner + i * width + j) * get(work, j)
            put(work, i, rest / get(root, corner + i * width + i))
            form += get(work, i) * get(work, i)
        weight = (nu + r) * nu / (1.0 + nu * form) if nu else spread(1.0)
        total -= 0.5 * (nu + r) * log(1.0 + nu * form) if nu else 0.5 * form
        for i in range(r - 1, -1, -1):
            rest = get(work, i)
            for j in range(i + 1, r):
                rest -= get(root, corner + j * width + i) * get(work, r + j)
            put(work, r + i, rest / get(root, corner + i * width + i))
            for j in range(i + 1):
                add(root_slope, corner + i * width + j, weight * get(work, r + i) * get(work, j))
    for i in range(r):
        own, line = i * (i + 1) // 2, corner + i * width
        rest = get(root, line + i)
        later = get(root_slope, line + i) * rest
        for j in range(i - 1, -1, -1):
            tanh, sech = _tanh_and_sech(get(positions, own + j))
            put(slope, own + j, get(root_slope, line + j) * rest * sech + (df + j + 1.0 - later) * tanh)
            total -= (df + j + 1.0) * log(sech)
            later += get(root_slope, line + j) * get(root, line + j)
            rest = rest / sech
        put(slope, own + i, later - df)
        total -= df * get(positions, own + i)
    add(value, 0, total)


class PartialCorrelations:
    """`base.ChainedCovariance`."""

    def __init__(self, prior: WishartPrior) -> None:
        self._size, constant = prior.size, prior.constant + prior.size * math.log(2)
        self._prior = np.ascontiguousarray(prior.columns), float(prior.df), float(prior.nu), constant
        self._work = np.empty((2 * prior.size, LANES))

    def write_root(self, positions: Floats, root: Floats, first: int) -> None:
        _write_root(positions, root, first, self._size)

    def pull_back(
        self, positions: Floats, root: Floats, first: int, root_slope: Floats, slope: Floats, value: Floats
    ) -> None:
        _pull_back(positions, root, first, root_slope, slope, value, *self._prior, self._work)
