"""A normal approximation to gamma given h, from the rows' quadratic approximations.

Its spread follows h, as the intercept's does the clusters' SD. For a Gaussian response it is exact.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from glmmvb._arrays import Floats, padded
from glmmvb.engine.position import Position, Run
from glmmvb.engine.state import Locals, Scheme
from glmmvb.engine.tuning import joint_tuning
from glmmvb.kernels.matrices import size_tag
from glmmvb.kernels.quadrature import shift_information
from glmmvb.model.shards import Shard
from glmmvb.refine.marginal import Draws, Integrand, Target, prior_gradient
from glmmvb.refine.variational import sparse_loading

# With more clusters than this their D is so well known that its effect on the spread can be ignored.
_FEW_CLUSTERS = 400
_SMALL = 24


def dense_tuning(shard: Shard, state: Locals, p: int) -> Floats:
    """A on all of gamma, (clusters, r, p + G)."""
    if shard.sparse is None:
        return state.next_tuning[:, :, :p]
    dense = joint_tuning(shard, shard.X, state.f, state.next_tuning)[:, :, :p]
    return np.concatenate(
        [dense, -sparse_loading(shard, state).toarray().reshape(*dense.shape[:2], -1)], axis=2
    )


def _shifts(shard: Shard, state: Locals, integrand: Integrand, changes: Floats) -> Floats:
    A = dense_tuning(shard, state, integrand.model.layout.p)
    n, r, q = A.shape
    stacked, products = np.zeros((n, r, padded(q + 1))), np.zeros((len(changes), q, padded(q + 1)))
    stacked[:, :, :q], stacked[:, :, q] = A, state.effects
    shift_information(size_tag(r), stacked, state.precision, changes, products, np.empty((4, r, r)))
    return products[:, :, : q + 1]


def _response_moments(shard: Shard, _: Locals, integrand: Integrand, scale: float, centre: Floats) -> Floats:
    X = shard.X[:, : len(centre)]
    marks = np.tanh(
        0.3 + (integrand.model.layout.family.start(shard.y, shard.size) - shard.offset - X @ centre) / scale
    )
    return (X.T * (marks * shard.size)) @ np.column_stack([X, np.ones(shard.rows)])


def _roots(precisions: Floats) -> Floats:
    """Cholesky factors, NaN where there is none. It may overwrite its argument."""
    if precisions.shape[1] < _SMALL:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(precisions)
    for precision in precisions:
        if lapack.dpotrf(precision.T, overwrite_a=1)[1]:
            precision[:] = np.nan
    return precisions


def _solve(roots: Floats, right: Floats, *, transposed: bool) -> Floats:
    """L^-1 x, or L^-T x, for each L in `roots` and x in `right`."""
    q, solved = right.shape[1], right.copy()
    if q >= _SMALL:
        return np.array([blas.dtrsv(root.T, x, trans=not transposed) for root, x in zip(roots, right)])
    for a in reversed(range(q)) if transposed else range(q):
        known = slice(a + 1, q) if transposed else slice(a)
        factors = roots[:, known, a] if transposed else roots[:, a, known]
        solved[:, a] = (solved[:, a] - np.einsum("sk,sk->s", factors, solved[:, known])) / roots[:, a, a]
    return solved


@dataclass(frozen=True)
class Normals:
    """For each of some draws of h, a normal over gamma, as a map from a standard normal z."""

    centre: Floats
    axes: Floats
    """The rotation of beta under which `roots` are the Cholesky factors of the precisions."""
    roots: Floats
    slope: Floats
    """Of the log density at `centre`."""

    @property
    def log_determinant(self) -> Floats:
        """Of z in gamma."""
        return np.log(np.einsum("sii->si", self.roots)).sum(axis=1)

    def slope_in_z(self, slope: Floats) -> Floats:
        p = len(self.axes)
        return _solve(self.roots, np.hstack([slope[:, :p] @ self.axes, slope[:, p:]]), transposed=False)

    def gamma(self, z: Floats) -> Floats:
        p, move = len(self.axes), _solve(self.roots, z + self.slope_in_z(self.slope), transposed=True)
        return self.centre + np.hstack([move[:, :p] @ self.axes.T, move[:, p:]])


class Conditional:
    def __init__(self, target: Target, position: Position) -> None:
        self._target, self._state = target, position.state
        layout, information = (
            target.model.layout,
            Run(target.source, Scheme()).informed(position).sums.information,
        )
        p, q = layout.p, len(position.state.mean)
        self._expansion = np.zeros((q, q + 1))
        self._expansion[:p, :p], self._expansion[:, q] = information.dense, position.sums.gradient
        self._expansion[p:, :p], self._expansion[:p, p:q] = information.border, information.border.T
        if layout.blocks is not None:
            rows, columns = np.nonzero(np.tril(layout.blocks.first[:, None] == layout.blocks.first))
            entries = information.blocks[layout.blocks.base[rows] + columns]
            self._expansion[p + rows, p + columns] = self._expansion[p + columns, p + rows] = entries
        # Axes for beta that the responses fix, so that the draws are the same under every contrast coding.
        moments = target.read(
            _response_moments, np.exp(position.state.psi * layout.family.quadratic), position.state.beta
        )
        axes = np.linalg.eigh(moments[:, :p])[1]
        self._axes = axes * np.where(moments[:, p] @ axes < 0, -1, 1)

    def _normals(self, hyper: Floats) -> Normals:
        model, layout, state = self._target.model, self._target.model.layout, self._state
        p, q, stiffness = layout.p, len(state.mean), self._target.integrand.stiffness(hyper)[:, None, None]
        expansion = np.broadcast_to(self._expansion, (len(hyper), q, q + 1))
        if layout.units[layout.lead] <= _FEW_CLUSTERS or layout.family.quadratic:
            changes = model.precision(hyper, layout.lead) / stiffness - state.Lambdas[layout.lead]
            expansion = self._target.read(_shifts, changes)
            expansion += self._expansion
        precision, slope = expansion[:, :, :q] * stiffness, expansion[:, :, q] * stiffness[:, 0]
        precision = np.ascontiguousarray(precision)
        slope += prior_gradient(model, Draws(np.broadcast_to(state.mean, slope.shape).copy(), hyper))
        precision[:, :p, :p] += model.beta_prior.precision
        for factor, columns in layout.further_columns.items():
            own = p + columns
            precision[:, own[:, :, None], own[:, None, :]] += model.precision(hyper, factor)[:, None]
        precision[:, :p] = self._axes.T @ precision[:, :p]
        precision[:, :, :p] = precision[:, :, :p] @ self._axes
        return Normals(state.mean, self._axes, _roots(precision), slope)

    def given(self, hyper: Floats) -> Iterator[tuple[slice, Normals]]:
        """The normals for `hyper` (S, k), a few draws at a time."""
        step = max(1, 500_000 // (len(self._state.mean) + 8) ** 2)
        for start in range(0, len(hyper), step):
            yield slice(start, start + step), self._normals(hyper[start : start + step])
