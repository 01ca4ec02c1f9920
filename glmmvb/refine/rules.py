"""Ladders of quadrature rules for r standard normal effects, as `kernels.quadrature` takes them."""

from __future__ import annotations

import itertools
from functools import cache

import numpy as np

from glmmvb._arrays import Floats, padded
from glmmvb.refine.noise import sobol_normals, standardized

# Gauss-Hermite nodes an axis, by r. More effects get Sobol points.
_PRODUCTS = {
    1: (8, 16, 24, 32, 48, 64, 96, 160, 256),
    2: (4, 6, 8, 11, 14, 18, 24, 32, 48),
    3: (4, 5, 7, 9, 12, 16),
    4: (4, 5, 6, 8),
}
_SOBOL_POINTS = (512, 1024, 2048, 4096, 8192)
_LARGEST_STAR = 10


def _product(r: int, count: int) -> tuple[Floats, Floats]:
    from scipy.special import roots_hermitenorm

    nodes, weights = roots_hermitenorm(count)
    index = np.array(list(itertools.product(range(count), repeat=r)))
    points, weights = nodes[index], weights[index].prod(axis=1)
    # The grid's corners lie far beyond its reach along an axis, and add nothing.
    kept = np.sum(points**2, axis=1) <= max(1.45 * nodes[-1] ** 2, 14 + 3 * r)
    return points[kept], weights[kept]


def _star(r: int) -> tuple[Floats, Floats]:
    """Stroud's rule of degree 5 on the axes and the corners of a cube, for r >= 3."""
    axes = np.sqrt((r + 2) / 2) * np.vstack([np.eye(r), -np.eye(r)])
    corners = np.sqrt((r + 2) / (r - 2)) * np.array(list(itertools.product((-1, 1), repeat=r)))
    return np.vstack([axes, corners]), np.repeat([4, (r - 2) ** 2 / 2**r], [2 * r, 2**r])


def _sobol(r: int, count: int) -> tuple[Floats, Floats]:
    half = sobol_normals(count // 2, r, 0)
    return standardized(np.vstack([half, -half])), np.ones(count)


def _finish(points: Floats, weights: Floats) -> Floats:
    count = len(weights)
    rule = np.zeros((points.shape[1] + 1, padded(count)))
    rule[:-1, :count], rule[-1] = points.T, -1e300
    rule[-1, :count] = np.log(weights / weights.sum()) + 0.5 * np.sum(points**2, axis=1)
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
    return _finish(np.zeros((1, r)), np.ones(1))
