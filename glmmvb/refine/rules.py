"""Ladders of quadrature rules for r standard normal effects, as `kernels.quadrature` takes them."""

from __future__ import annotations

import itertools
from functools import cache

import numpy as np

from glmmvb._arrays import Floats, padded
from glmmvb.refine.noise import sobol_normals, standardized

# Nodes an axis, by r. More effects get Sobol points.
_PRODUCTS = {
    1: (8, 16, 24, 32, 48, 64, 96, 160, 256),
    2: (4, 6, 8, 11, 14, 18, 24, 32, 48),
    3: (4, 5, 7, 9, 12, 16),
    4: (4, 5, 6, 8),
}
_SOBOL_POINTS = (512, 1024, 2048, 4096, 8192)
_LARGEST_STAR, _STRETCHED = 10, 24


def _product(r: int, count: int) -> tuple[Floats, Floats]:
    """Gauss-Hermite, or for a fine rule an even grid stretched by a sinh.

    A cluster with no events has one tail as wide as the prior, which the stretched grid reaches.
    """
    from scipy.special import roots_hermitenorm

    if count < _STRETCHED:
        steps, weights = roots_hermitenorm(count)
        nodes, log_weights = steps, np.log(weights)
    else:
        steps = np.linspace(-1, 1, count) * (7.5 + 2.6 * np.log(count / _STRETCHED))
        nodes = 4.2 * np.sinh(steps / 4.2)
        log_weights = np.log(np.cosh(steps / 4.2)) - nodes**2 / 2
    index = np.array(list(itertools.product(range(count), repeat=r)))
    # The grid's corners lie far beyond its reach along an axis, and add nothing.
    index = index[np.sum(steps[index] ** 2, axis=1) <= max(1.45 * steps[-1] ** 2, 14 + 3 * r)]
    return nodes[index], log_weights[index].sum(axis=1)


def _star(r: int) -> tuple[Floats, Floats]:
    """Stroud's rule of degree 5 on the axes and the corners of a cube, for r >= 3."""
    axes = np.sqrt((r + 2) / 2) * np.vstack([np.eye(r), -np.eye(r)])
    corners = np.sqrt((r + 2) / (r - 2)) * np.array(list(itertools.product((-1, 1), repeat=r)))
    return np.vstack([axes, corners]), np.log(np.repeat([4, (r - 2) ** 2 / 2**r], [2 * r, 2**r]))


def _sobol(r: int, count: int) -> tuple[Floats, Floats]:
    half = sobol_normals(count // 2, r, 0)
    return standardized(np.vstack([half, -half])), np.zeros(count)


def _finish(points: Floats, log_weights: Floats) -> Floats:
    count = len(log_weights)
    rule = np.zeros((points.shape[1] + 1, padded(count)))
    rule[:-1, :count], rule[-1] = points.T, -1e300
    rule[-1, :count] = log_weights - np.logaddexp.reduce(log_weights) + 0.5 * np.sum(points**2, axis=1)
    return rule


def _recipes(r: int) -> list[tuple[str, int]]:
    recipes = [("star", 2**r)] * (3 <= r <= _LARGEST_STAR) + [
        ("product", count) for count in _PRODUCTS.get(r, ())
    ]
    return recipes + [
        ("sobol", count) for count in _SOBOL_POINTS if r > 4 and count > min(2**r, 1024 * (r <= 10))
    ]


def rungs(r: int) -> int:
    return len(_recipes(r))


@cache
def rule(r: int, rung: int) -> Floats:
    """Up to r = 10 the lowest rung is exact for a Gaussian response, fourth moments included."""
    kind, count = _recipes(r)[rung]
    return _finish(*(_star(r) if kind == "star" else (_product if kind == "product" else _sobol)(r, count)))


@cache
def single_node(r: int) -> Floats:
    """Enough for the integral alone, where the integrand is exactly normal."""
    return _finish(np.zeros((1, r)), np.zeros(1))
