"""Ladders of quadrature rules for r standard normal effects, as `kernels.quadrature` takes them."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import roots_hermitenorm

from glmmvb._arrays import Floats, padded
from glmmvb.kernels.quadrature import NO_WEIGHT
from glmmvb.montecarlo.noise import sobol_normals, standardized
from glmmvb.montecarlo.weighted import normalized

# Nodes an axis, by r. More effects get Sobol points.
_PRODUCTS = {
    1: (8, 16, 24, 32, 48, 64, 96, 160, 256),
    2: (4, 6, 8, 10, 13, 17, 24, 32, 48),
    3: (4, 5, 7, 9, 12, 16),
    4: (4, 5, 6, 8),
}
_SOBOL_POINTS = (128, 256, 512, 1024, 2048, 4096)
_LARGEST_STAR, _STRETCHED = 10, 24


def _product(r: int, count: int) -> tuple[Floats, Floats]:
    """Gauss-Hermite, or for a fine rule an even grid stretched by a sinh.

    A cluster with no events has one tail as wide as the prior, which the stretched grid reaches.
    """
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
    points, log_weights = nodes[index], log_weights[index].sum(axis=1)
    # The variance must still be exact: where an SD is near 0, its slope is that error times the clusters.
    return points / np.sqrt(normalized(log_weights) @ points[:, 0] ** 2), log_weights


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
    rule[:-1, :count], rule[-1] = points.T, NO_WEIGHT
    rule[-1, :count] = log_weights - np.logaddexp.reduce(log_weights) + 0.5 * np.sum(points**2, axis=1)
    return rule


@cache
def _recipes(r: int) -> list[tuple[Callable[[int, int], tuple[Floats, Floats]], int]]:
    star = [(lambda r, _: _star(r), 0)] if 3 <= r <= 6 else []
    products = [(_product, count) for count in _PRODUCTS.get(r, ())]
    return [*star, *products, *((_sobol, count) for count in _SOBOL_POINTS if r > 4 and count > 8 * r)]


def rungs(r: int) -> int:
    return len(_recipes(r))


@cache
def rule(r: int, rung: int) -> Floats:
    build, count = _recipes(r)[rung]
    return _finish(*build(r, count))


def ladder_from(first: Floats) -> list[Floats]:
    """That rule, and the larger ones."""
    r = len(first) - 1
    return [first, *(rule(r, rung) for rung in range(rungs(r)) if rule(r, rung).size > first.size)]


@cache
def exact_rule(r: int, degree: int) -> Floats:
    """A small rule that is exact to degree 1, 3 or 5 where the integrand is normal; nearly so past r = 10."""
    if degree == 1 or r == 0:
        return _finish(np.zeros((1, r)), np.zeros(1))
    if degree == 3:
        return _finish(np.sqrt(r) * np.vstack([np.eye(r), -np.eye(r)]), np.zeros(2 * r))
    return rule(r, 0) if r < 3 else _finish(*(_star(r) if r <= _LARGEST_STAR else _sobol(r, 4096)))
