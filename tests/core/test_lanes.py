"""The vector arithmetic and the small matrix algebra that the kernels are built from."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from glmmvb._arrays import LANES, Floats
from glmmvb.kernels.compiling import Kernel
from glmmvb.kernels.lanes import absolute, exp, largest, load, log, sqrt, store, total, where
from glmmvb.kernels.matrices import cholesky, invert


@Kernel
def _apply(x: Floats, out: Floats):
    n = len(x)
    for j in range(0, n, LANES):
        lanes = load(x, j)
        store(out, j, exp(lanes))
        store(out, n + j, log(lanes))
        store(out, 2 * n + j, sqrt(absolute(lanes)))
        store(out, 3 * n + j, where(lanes > 0.5, 1.0 - lanes, -lanes / 4.0))
        store(out, 4 * n + j, total(lanes))
        store(out, 5 * n + j, largest(lanes))


def apply(x):
    out = np.empty((6, len(x)))
    _apply(np.array(x, dtype=float), out)
    return dict(zip(["exp", "log", "root", "choice", "total", "largest"], out))


def test_exp_is_right_to_fourteen_digits():
    x = np.concatenate([np.linspace(-700, 700, 80_000), np.linspace(-1, 1, 8000)])
    assert_allclose(apply(x)["exp"], np.exp(x), rtol=1e-14)


def test_exp_clamps_its_argument_and_keeps_nan():
    x = np.array([-np.inf, -1e300, -701, 0, 701, 1e300, np.inf, np.nan])
    assert_allclose(apply(x)["exp"], np.exp(np.clip(x, -700, 700)), rtol=1e-14)


def test_log_is_exact_to_rounding():
    near_one = 1 + np.outer([-1, 1], np.logspace(-16, -0.5, 400)).ravel()
    x = np.concatenate([np.logspace(-307, 308, 8000), np.linspace(0.5, 2, 8000), near_one])
    assert_allclose(apply(x)["log"], np.log(x), rtol=1e-15)


def test_arithmetic_and_reductions():
    x = np.random.default_rng(0).normal(size=20 * LANES)
    found, groups = apply(x), x.reshape(-1, LANES)
    assert_array_equal(found["root"], np.sqrt(np.abs(x)))
    assert_array_equal(found["choice"], np.where(x > 0.5, 1 - x, -x / 4))
    assert_allclose(found["total"][::LANES], groups.sum(axis=1), atol=1e-14)
    assert_array_equal(found["largest"][::LANES], groups.max(axis=1))


@Kernel
def inverted(matrix: Floats, inverse: Floats, r: int):
    return invert(matrix, inverse, r)


@Kernel
def factorize(matrix: Floats, r: int):
    cholesky(matrix, r)


@pytest.mark.parametrize("r", [1, 2, 3, 10])
def test_inverse_and_cholesky_factor(r):
    half = np.random.default_rng(r).normal(size=(r, r + 2))
    matrix, inverse = half @ half.T, np.empty((r, r))
    assert inverted(matrix, inverse, r) == pytest.approx(np.linalg.det(matrix))
    assert_allclose(inverse @ matrix, np.eye(r), atol=1e-12)
    factorize(matrix, r)
    assert_allclose(np.tril(matrix), np.linalg.cholesky(half @ half.T))


@pytest.mark.parametrize("matrix", [[[1.0, 2.0], [2.0, 1.0]], [[-1.0, 0.0], [0.0, -1.0]]])
def test_a_matrix_that_is_not_positive_definite_has_no_determinant(matrix):
    assert np.isnan(inverted(np.array(matrix), np.empty((2, 2)), 2))
