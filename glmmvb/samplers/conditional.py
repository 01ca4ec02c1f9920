"""A normal approximation to gamma given h, from the rows' quadratic approximations.

Its spread follows h, as the intercept's does the clusters' SD. For a Gaussian response it is exact.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats, batch_cholesky, slices
from glmmvb._lazy import lapack
from glmmvb.kernels.matrices import size_tag
from glmmvb.kernels.shifts import shift_information
from glmmvb.model.shards import Shard
from glmmvb.policy import Plan
from glmmvb.samplers.density import Density, Draws, Integrand, prior_gradient
from glmmvb.variational.clusters import Locals
from glmmvb.variational.messages import Scheme
from glmmvb.variational.state import Run, VariationalState

_CELLS = 1_500_000
"""How many numbers the precisions of the draws at hand may take."""


def _shifts(shard: Shard, locals_: Locals, integrand: Integrand, changes: Floats) -> Floats:
    A = locals_.coupling.on_gamma(shard, integrand.model.layout.p)
    stacked = np.concatenate([A.swapaxes(1, 2), locals_.effects[:, None]], axis=1)
    (_, width, r), precisions = stacked.shape, locals_.precision
    products = np.empty((len(changes), width * (width + 1) // 2))
    shift_information(size_tag(r), np.ascontiguousarray(stacked), precisions, changes, products)
    return products


def _response_moments(shard: Shard, _: Locals, integrand: Integrand, scale: float, centre: Floats) -> Floats:
    X = shard.X[:, : len(centre)]
    marks = np.tanh(
        0.3 + (integrand.model.layout.family.start(shard.y, shard.size) - shard.offset - X @ centre) / scale
    )
    return (X.T * (marks * shard.size)) @ np.column_stack([X, np.ones(shard.rows)])


def _roots(precisions: Floats, large: int) -> Floats:
    """Cholesky factors from the lower triangles, which it may overwrite; singular where there is none."""
    if precisions.shape[1] < large:
        return batch_cholesky(precisions)
    for precision in precisions:
        if lapack().dpotrf(precision.T, overwrite_a=1)[1]:
            precision[:] = np.nan
    return precisions


def _solve(roots: Floats, right: Floats, large: int, *, transposed: bool = False) -> Floats:
    """L^-1 X, or L^-T X, for `roots` (S count, size, size) and `right` (S, count size, m)."""
    q = roots.shape[1]
    solved = right.reshape(len(roots), q, right.shape[2]).copy()
    if q >= large and solved.size:
        from scipy.linalg import blas

        for root, X in zip(roots, solved):
            if X.shape[1] == 1:
                blas.dtrsv(root.T, X[:, 0], trans=not transposed, overwrite_x=1)
            else:
                blas.dtrsm(1.0, root.T, X.T, side=1, trans_a=transposed, overwrite_b=1)
        return solved.reshape(right.shape)
    for a in reversed(range(q)) if transposed else range(q):
        known = slice(a + 1, q) if transposed else slice(a)
        factors = roots[:, known, a] if transposed else roots[:, a, known]
        solved[:, a] -= np.einsum("sk,skm->sm", factors, solved[:, known])
        solved[:, a] /= roots[:, a, a, None]
    return solved.reshape(right.shape)


_BlockRoots = list[tuple[slice, Floats]]
"""For each size of block, its columns in b and the Cholesky factors of all the draws' blocks."""


def _solve_blocks(blocks: _BlockRoots, right: Floats, large: int, *, transposed: bool = False) -> Floats:
    parts = [_solve(roots, right[:, at], large, transposed=transposed) for at, roots in blocks]
    return np.concatenate(parts, axis=1) if parts else right


@dataclass(frozen=True)
class Normals:
    """For each of some draws of h, a normal over gamma, as a map from a standard normal z.

    With b ahead of beta, the precision's Cholesky factor is [[blocks, 0], [border', roots]].
    """

    centre: Floats
    axes: Floats
    """The rotation of beta under which that holds."""
    blocks: _BlockRoots
    border: Floats
    """(S, G, p)"""
    roots: Floats
    slope: Floats
    """Of the log density at `centre`."""
    large: int
    """The size of block that goes to LAPACK."""

    @property
    def log_determinant(self) -> Floats:
        """Of z in gamma."""
        factors = [self.roots, *(roots for _, roots in self.blocks)]
        logs = (np.log(np.einsum("sii->si", roots)).reshape(len(self.roots), -1) for roots in factors)
        return np.sum([each.sum(axis=1) for each in logs], axis=0)

    def slope_in_z(self, slope: Floats) -> Floats:
        p = len(self.axes)
        b = _solve_blocks(self.blocks, slope[:, p:, None], self.large)
        beta = _solve(
            self.roots,
            (slope[:, :p] @ self.axes)[:, :, None] - self.border.transpose(0, 2, 1) @ b,
            self.large,
        )
        return np.hstack([beta, b])[:, :, 0]

    def gamma(self, z: Floats) -> Floats:
        p, white = len(self.axes), (z + self.slope_in_z(self.slope))[:, :, None]
        beta = _solve(self.roots, white[:, :p], self.large, transposed=True)
        b = _solve_blocks(self.blocks, white[:, p:] - self.border @ beta, self.large, transposed=True)
        return self.centre + np.hstack([beta[:, :, 0] @ self.axes.T, b[:, :, 0]])


class Conditional:
    def __init__(self, density: Density, state: VariationalState, plan: Plan) -> None:
        self._plan = plan
        self._density, self._globals = density, state.globals
        layout, sums = density.model.layout, Run(density.source, Scheme()).informed(state).sums
        p, q, information = layout.p, len(state.globals.mean), sums.information
        # gamma's slope, the columns of its information that belong to beta, and b's blocks, end to end.
        columns = np.vstack([information.dense, information.border])
        self._expansion = np.concatenate([sums.gradient, columns.ravel(), information.blocks])
        # Where the same entries are in the lower triangle of the information, with the slope under it.
        pairs = np.arange(q)[:, None], np.arange(q + 1)
        places = (high := np.maximum(*pairs)) * (high + 1) // 2 + np.minimum(*pairs)
        first = layout.blocks.first
        within = places[p:, p:q][first[:, None] == first]
        self._places = np.concatenate([places[:, q], places[:, :p].ravel(), within])
        # Axes for beta that the responses fix, so that the draws are the same under every contrast coding.
        moments = density.read(
            _response_moments, layout.family.residual_sd(state.globals.psi), state.globals.beta
        )
        axes = np.linalg.eigh(moments[:, :p])[1]
        self._axes = axes * np.where(moments[:, p] @ axes < 0, -1, 1)

    def _shifted(self, Lambdas: Floats) -> Floats:
        """The expansion for each of those precisions of the clusters' effects."""
        changes = Lambdas - self._globals.Lambdas[self._density.model.layout.lead]
        runs = slices(len(changes), _CELLS // (len(self._globals.mean) + 8) ** 2)
        shifts = (self._density.read(_shifts, changes[at]) for at in runs)
        return self._expansion + np.vstack([each.take(self._places, axis=1) for each in shifts])

    def _expansions(self, Lambdas: Floats) -> Callable[[slice], Floats]:
        """The same for any run of them, by the cheapest way that serves."""
        layout = self._density.model.layout
        pinned = layout.clusters > self._plan.pinning_clusters + 10 * layout.sparse_count
        count = self._plan.knots
        if not layout.r or (pinned and not layout.quadratic):
            return lambda _: self._expansion
        if layout.r > 1 or len(Lambdas) <= 2 * count:
            return lambda at: self._shifted(Lambdas[at])
        # Between knots, which crowd where the draws do, a straight line keeps the precision positive.
        logs = np.log(Lambdas[:, 0, 0]).clip(-300, 300)
        centre, sd = np.median(logs), logs.std()
        low, high = np.arcsinh((np.array([logs.min(), logs.max()]) - centre) / sd)
        knots = centre + sd * np.sinh(np.linspace(low, high, count))
        table = self._shifted(np.exp(knots)[:, None, None])
        shares = np.column_stack([np.interp(logs, knots, one) for one in np.eye(count)])
        return lambda at: shares[at] @ table

    def _normals(self, hyper: Floats, expansions: Floats) -> Normals:
        model, layout = self._density.model, self._density.model.layout
        globals_, axes = self._globals, self._axes
        S, p, q = len(hyper), layout.p, len(globals_.mean)
        slope, columns, entries = np.split(expansions, [q, q + q * p], axis=1)
        slope = slope + prior_gradient(model, Draws(np.tile(globals_.mean, (S, 1)), hyper))
        columns, blocks, large = columns.reshape(S, q, p), [], self._plan.lapack_block
        for factor in layout.further_columns:
            Lambdas = model.parameters.precision(hyper, factor)
            entries[:, layout.blocks.own_entries(factor)] += Lambdas[:, None]
        for at, stack in layout.blocks.stacks(entries):
            blocks.append((at, _roots(np.ascontiguousarray(stack).reshape(-1, *stack.shape[2:]), large)))
        border = _solve_blocks(blocks, columns[:, p:] @ axes, large)
        corner = axes.T @ (columns[:, :p] + model.beta_prior.precision) @ axes
        roots = _roots(corner - border.transpose(0, 2, 1) @ border, large)
        return Normals(globals_.mean, axes, blocks, border, roots, slope, large)

    def given(self, hyper: Floats) -> Iterator[tuple[slice, Normals]]:
        """The normals for `hyper` (S, k), a few draws at a time."""
        model, curvature_scale = self._density.model, self._density.integrand.curvature_scale(hyper)[:, None]
        expansions = self._expansions(
            model.parameters.precision(hyper, model.layout.lead) / curvature_scale[:, None]
        )
        for at in slices(len(hyper), _CELLS // (len(self._expansion) + 64)):
            yield at, self._normals(hyper[at], expansions(at) * curvature_scale[at])
