"""A normal approximation to gamma given h, from the rows' quadratic approximations.

Its spread follows h, as the intercept's does the clusters' SD. For a Gaussian response it is exact.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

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


def _inverse_roots(precisions: Floats) -> Floats:
    """L^-1 for each L L', NaN where there is none."""
    if precisions.shape[1] < 20:
        try:
            return np.linalg.inv(np.linalg.cholesky(precisions))
        except np.linalg.LinAlgError:
            pass
    roots = np.empty_like(precisions)
    for precision, root in zip(precisions, roots):
        upper, failed = lapack.dpotrf(precision.T)
        root[:] = np.nan if failed else lapack.dtrtri(upper, overwrite_c=1)[0].T
    return roots


@dataclass(frozen=True)
class Normals:
    """For each of some draws of h, gamma = mean + z root with z standard normal."""

    mean: Floats
    root: Floats
    log_determinant: Floats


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
        expansion = self._expansion
        if layout.units[layout.lead] <= _FEW_CLUSTERS or layout.family.quadratic:
            changes = model.precision(hyper, layout.lead) / stiffness - state.Lambdas[layout.lead]
            expansion = expansion + self._target.read(_shifts, changes)
        expansion = expansion * stiffness
        precision, slope = expansion[:, :, :q], expansion[:, :, q]
        slope += prior_gradient(model, Draws(np.broadcast_to(state.mean, slope.shape).copy(), hyper))
        precision[:, :p, :p] += model.beta_prior.precision
        for factor, columns in layout.further_columns.items():
            own = p + columns
            precision[:, own[:, :, None], own[:, None, :]] += model.precision(hyper, factor)[:, None]
        precision[:, :p] = self._axes.T @ precision[:, :p]
        precision[:, :, :p] = precision[:, :, :p] @ self._axes
        roots = _inverse_roots(precision)
        log_determinant = np.log(np.einsum("sii->si", roots)).sum(axis=1)
        roots[:, :, :p] = roots[:, :, :p] @ self._axes.T
        white = np.einsum("sab,sb->sa", roots, slope)
        return Normals(state.mean + np.einsum("sa,sab->sb", white, roots), roots, log_determinant)

    def given(self, hyper: Floats) -> Iterator[tuple[slice, Normals]]:
        """The normals for `hyper` (S, k), a few draws at a time."""
        step = max(1, 3_000_000 // (len(self._state.mean) + 8) ** 2)
        for start in range(0, len(hyper), step):
            yield slice(start, start + step), self._normals(hyper[start : start + step])
