"""Ladders of quadrature rules for r standard normal effects, as `kernels.quadrature` takes them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from glmmvb._arrays import Floats, padded
from glmmvb.kernels.quadrature import NO_WEIGHT
from glmmvb.montecarlo.weighted import normalized

Nodes = tuple[Floats, Floats]
"""Points (Q, r), and their log weights up to a constant."""

# Nodes an axis, by r. More effects get shells: so many radii, with so many turns of a sphere's rule on each.
_PRODUCTS = {
    1: (8, 16, 24, 32, 48, 64, 96, 160, 256),
    2: (4, 6, 8, 10, 13, 17, 24, 32, 48),
    3: (4, 5, 7, 9, 12, 16),
    4: (4, 5, 6, 8),
}
_SHELLS = (2, 1), (3, 1), (4, 2), (5, 4), (6, 8), (8, 12)
_STRETCHED, _MOST_NODES = 24, 5000
_LARGEST_EXACT = 22
"""With more effects a rule of degree 5 would have too many nodes."""


def _gauss(diagonal: Floats, beside: Floats) -> Nodes:
    """Golub and Welsch's rule, from the recurrence of the weight's orthogonal polynomials."""
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return nodes, 2 * np.log(np.abs(vectors[0]))


def _axis(count: int) -> tuple[Floats, Floats, Floats]:
    """Gauss-Hermite, or for a fine rule an even grid stretched by a sinh. Also gives that grid.

    A cluster with no events has one tail as wide as the prior, which the stretched grid reaches.
    """
    if count < _STRETCHED:
        nodes, log_weights = _gauss(np.zeros(count), np.sqrt(np.arange(1, count)))
        return (nodes - nodes[::-1]) / 2, (log_weights + log_weights[::-1]) / 2, nodes
    steps = np.linspace(-1, 1, count) * (7.5 + 2.6 * np.log(count / _STRETCHED))
    nodes = 4.2 * np.sinh(steps / 4.2)
    return nodes, np.log(np.cosh(steps / 4.2)) - nodes**2 / 2, steps


def _product(*counts: int) -> Nodes:
    index = np.indices(counts).reshape(len(counts), -1)
    points, log_weights, steps = np.stack([np.array(_axis(n))[:, at] for n, at in zip(counts, index)], axis=2)
    # The grid's corners lie far beyond its reach along an axis, and add nothing.
    kept = np.sum(steps**2, axis=1) <= max(1.45 * steps.max() ** 2, 14 + 3 * len(counts))
    points, log_weights = points[kept], log_weights[kept].sum(axis=1)
    # The variance must still be exact: where an SD is near 0, its slope is that error times the clusters.
    return points / np.sqrt(normalized(log_weights) @ points**2), log_weights


def _corners(r: int) -> Floats:
    """Few of a cube's corners, with the same moments as all of them up to degree 5.

    Column a has the sign of the bits that its row's number shares with a mask. No two pairs of masks differ
    in the same bits, so no four columns multiply to a constant.
    """
    masks, differences = [0], {0}
    for mask in itertools.count(1):
        if len(masks) == r:
            break
        if differences.isdisjoint(new := {mask ^ other for other in masks}):
            masks, differences = [*masks, mask], differences | new
    rows = range(1 << masks[-1].bit_length())
    half = (-1.0) ** np.array([[(row & mask).bit_count() for mask in masks] for row in rows])
    return np.vstack([half, -half])


@cache
def _sphere(r: int) -> Nodes:
    """On the unit sphere: the axes, which have degree 3, and the corners, which raise that to 5."""
    axes = np.vstack([np.eye(r), -np.eye(r)])
    if r > _LARGEST_EXACT:
        return axes, np.zeros(2 * r)
    corners = _corners(r) / math.sqrt(r)
    return np.vstack([axes, corners]), np.log(np.repeat([1 / r, r / len(corners)], [2 * r, len(corners)]))


def _star(r: int) -> Nodes:
    """Stroud's rule of degree 5 on the axes and the corners, for r >= 3."""
    points, _ = _sphere(r)
    counts = 2 * r, len(points) - 2 * r
    squares, shares = ((r + 2) / 2, r * (r + 2) / (r - 2)), (4, (r - 2) ** 2 / counts[1])
    return points * np.sqrt(np.repeat(squares, counts))[:, None], np.log(np.repeat(shares, counts))


def _shells(r: int, radii: int, turns: int) -> Nodes:
    """Gauss-Laguerre in the radius. Each copy of the sphere's rule is turned at random, once and for all."""
    order, (sphere, shares) = np.arange(radii), _sphere(r)
    halves, log_weights = _gauss(2 * order + r / 2, np.sqrt(order * (order + r / 2 - 1))[1:])
    turned = sphere @ np.linalg.qr(np.random.default_rng(r).standard_normal((turns, radii, r, r)))[0]
    points = turned * np.sqrt(2 * halves)[:, None, None]
    return points.reshape(-1, r), np.tile((log_weights[:, None] + shares).ravel(), turns)


def _finish(points: Floats, log_weights: Floats) -> Floats:
    count = len(log_weights)
    rule = np.zeros((points.shape[1] + 1, padded(count)))
    rule[:-1, :count], rule[-1] = points.T, NO_WEIGHT
    rule[-1, :count] = log_weights - np.logaddexp.reduce(log_weights) + 0.5 * np.sum(points**2, axis=1)
    return rule


@cache
def _recipes(r: int) -> list[Callable[[], Nodes]]:
    star = [partial(_star, r)] if 3 <= r <= _LARGEST_EXACT else []
    if r in _PRODUCTS:
        return [*star, *(partial(_product, *[count] * r) for count in _PRODUCTS[r])]
    affordable = [each for each in _SHELLS if math.prod(each) * len(_sphere(r)[0]) <= _MOST_NODES]
    return [*star, *(partial(_shells, r, *each) for each in affordable or _SHELLS[:2])]


def rungs(r: int) -> int:
    return len(_recipes(r))


@cache
def rule(r: int, rung: int) -> Floats:
    return _finish(*_recipes(r)[rung]())


@cache
def lopsided(r: int, rung: int) -> Floats | None:
    """That product rule with half the nodes on all axes but the first, if there is such.

    The first effect is usually the intercept, whose posterior is much the furthest from normal.
    """
    rung -= r >= 3
    if r < 2 or r not in _PRODUCTS or rung < 0:
        return None
    count = _PRODUCTS[r][rung]
    return _finish(*_product(count, *[max(3, (count + 1) // 2)] * (r - 1)))


def ladder_from(first: Floats) -> list[Floats]:
    """That rule, and the larger ones that reach as far along its first axis."""
    r = len(first) - 1
    larger = (rule(r, rung) for rung in range(rungs(r)) if rule(r, rung).size > first.size)
    return [first, *(each for each in larger if r not in _PRODUCTS or each[0].max() > 0.99 * first[0].max())]


@cache
def exact_rule(r: int, degree: int) -> Floats:
    """A small rule that is exact to degree 1, 3 or 5 for a normal integrand; nearly so for a large r."""
    if degree == 1 or r == 0:
        return _finish(np.zeros((1, r)), np.zeros(1))
    if degree == 3:
        return _finish(np.sqrt(r) * np.vstack([np.eye(r), -np.eye(r)]), np.zeros(2 * r))
    if r < 3:
        return _finish(*_product(*[3] * r))
    return rule(r, 0 if r <= _LARGEST_EXACT else rungs(r) - 1)
