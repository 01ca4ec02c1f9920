"""The likelihood replicates of a further factor's units, where they have one effect and are not normal.

All the units walk together along their own effects, each in steps of its own. At each step the clusters that
are nested in them are integrated out by quadrature, and other nested effects by Laplace's method. The rows of
a crossed cluster have their log-likelihood averaged over its effects, as its other rows give those.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints, batch_cholesky, batch_inverse
from glmmvb.diagnostics.cells import Cells
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.diagnostics.inner_effects import InnerOrder
from glmmvb.diagnostics.lines import Factorized, Pattern
from glmmvb.kernels import rows
from glmmvb.kernels.quadrature import SLOPES
from glmmvb.model.shards import Shard, join_shards
from glmmvb.montecarlo.weighted import normalized
from glmmvb.samplers.density import Density, Draws, Integrand, integrate
from glmmvb.variational.clusters import Locals
from glmmvb.variational.sweep import load_rows

_STEP = 1.3
"""In SDs of the replicate, as its curvature on the spot has them."""
_LONGEST_STEP = 2.0
"""In units of eta, or in SDs of what is integrated out if those are larger."""
_DEPTH = 12.0
"""The walk ends this far below the log density at its start."""
_MOST_STEPS, _MOST_REPEATS, _POINTS = 60, 5, 97


class _Rows(NamedTuple):
    """Some units' own."""

    shard: Shard
    """Its clusters are cells, and its codes their units. The offsets lack only nested clusters."""
    inner: Any
    crossed: Bools
    variances: Floats
    """That a crossed cluster gives eta."""
    f: Floats
    natural_mean: Floats


def _own_rows(
    shard: Shard, locals_: Locals, integrand: Integrand, centre: Draws, grouping: UnitGrouping, wanted: Bools
) -> list[_Rows]:
    from scipy.sparse import csr_array

    if not len(cells := Cells(shard, locals_, integrand, grouping, wanted)):
        return []
    (run,), at, own, Z = cells.runs(centre), cells.rows, cells.of_rows, cells.Z
    others = cells.given_others(run, cells.pulls(run), cells.slopes.at(run.gamma), cells.split)
    crossed = cells.split[own]
    offset = cells.bases(at).at(run.gamma)[:, 0] + crossed * np.sum(Z * others.means[own, :, 0], axis=1)
    variances = crossed * np.einsum("na,nab,nb->n", Z, others.covs[own, :, :, 0], Z)
    parts = shard.y[at], shard.size[at], offset, Z[:, :0], Z * ~crossed[:, None], shard.further[at]
    (columns, values), inner = cells.entries(at), grouping.inner(wanted)
    pointers = np.append(0, np.cumsum((kept := inner[columns]).sum(axis=1)))
    W = csr_array((values[kept], columns[kept], pointers), shape=(len(at), len(inner)))
    return [
        _Rows(
            Shard(cells.units, cells.starts, *parts), W, crossed, variances, cells.f, locals_.natural_mean[at]
        )
    ]


class _Spot(NamedTuple):
    """Where the units stand."""

    effects: Floats
    """All the inner ones."""
    f: Floats
    natural_mean: Floats
    value: Floats
    """By unit, the log density of its replicate."""
    slope: Floats
    information: Floats
    following: Floats
    """How far each inner effect moves with its unit's own."""


class _Walk:
    def __init__(self, density: Density, centre: Draws, grouping: UnitGrouping, units: Ints) -> None:
        from scipy import sparse

        layout = density.model.layout
        parts = density.read(_own_rows, centre, grouping, grouping.marking(units))
        self._shard = shard = join_shards([part.shard for part in parts])
        inner = sparse.vstack([part.inner for part in parts], format="csr")
        order = InnerOrder(layout, grouping, inner.indices, units)
        self._integrand, self._draw = density.integrand, Draws(centre.gamma[:, :0], centre.hyper)
        self._W, self._holders = inner[:, order.columns], order.holders
        self._effects = centre.gamma[0, layout.p + order.columns]
        self._cell_units, self._cell = (
            np.searchsorted(units, shard.codes),
            shard.per_row(np.arange(shard.clusters)),
        )
        self._Lambda = layout.parameters.precision(centre.hyper[0], layout.lead)
        self._blank = Locals.blank(shard, self._Lambda)
        # The units' own effects, which come last, have a flat prior.
        self.own = order.factors[grouping.factor][:, 0]  # type: ignore[index]
        self._prior = sparse.csr_array((len(order.columns),) * 2)
        for factor in set(order.factors) - {grouping.factor}:
            first, second, values = order.prior(factor, centre.hyper[0])
            self._prior += sparse.csr_array((values, (first, second)), shape=self._prior.shape)
        self._nested = np.flatnonzero(self._prior.diagonal())
        variances = np.einsum("na,ab,nb->n", shard.Z, np.linalg.inv(self._Lambda), shard.Z)
        variances += self._W[:, self._nested] ** 2 @ (1 / self._prior.diagonal()[self._nested])
        self.longest = _LONGEST_STEP * max(1.0, float(np.sqrt(variances.mean())))
        self._crossed, self._variances, *sites = (np.concatenate(each) for each in list(zip(*parts))[2:])
        self.start = self.settle(self._effects, *sites)

    def _expectations(self, offset: Floats, f: Floats, natural_mean: Floats) -> tuple[Floats, ...]:
        """Each cell's log-likelihood, and the rows' mean slopes, curvatures and etas."""
        shard, crossed, family = self._shard, self._crossed, self._integrand.model.layout.family
        values, (g, bends), eta = np.zeros(shard.clusters), np.zeros((2, shard.rows)), offset
        if not crossed.all():
            nested = replace(shard, offset=offset, y=shard.y * ~crossed, size=shard.size * ~crossed)
            locals_ = replace(self._blank, f=f, natural_mean=natural_mean, site=self._sites(f))
            found = integrate(nested, locals_, self._integrand, self._draw, SLOPES)
            values, (g, bends) = found.values[0], found.row_means[0, :2]
            eta = offset + np.einsum("na,na->n", shard.Z, found.mean[0, self._cell])
        if crossed.any():
            work = load_rows(shard, family, rows.MEAN, offset)
            work[rows.VARIANCE, : shard.rows] = self._variances
            family.loops.evaluate(
                work, shard.rows, self._integrand.model.row_psi(shard.further, self._draw.hyper[0])
            )
            each = np.where(crossed, work[rows.VALUE : rows.F + 1, : shard.rows], 0.0)
            values, g, bends = values + shard.per_cluster(each[0]), g + each[1], bends + each[2]
        return values, *np.nan_to_num([g, bends], posinf=0.0, neginf=0.0), eta

    def _sites(self, f: Floats) -> Floats:
        return self._shard.per_cluster(f[:, None, None] * self._shard.Z[:, :, None] * self._shard.Z[:, None])

    def _precision(self, f: Floats) -> Any:
        """Of the inner effects, with the cells' integrated out."""
        from scipy.sparse import csc_array

        shard, W, r = self._shard, self._W, len(self._Lambda)
        roots = batch_cholesky(batch_inverse(self._sites(f) + self._Lambda))[self._cell]
        weights, places = (
            np.einsum("na,nab->nb", shard.Z * f[:, None], roots),
            self._cell[:, None] * r + np.arange(r),
        )
        by_cell = weights.ravel(), places.ravel(), np.arange(shard.rows + 1) * r
        links = csc_array(by_cell, shape=(shard.clusters * r, shard.rows)) @ W
        return (W.T @ (W * f[:, None]) - links.T @ links + self._prior).tocsc()

    def settle(self, effects: Floats, f: Floats, natural_mean: Floats) -> _Spot:
        """With the nested effects at their mode, given the units' own."""
        nested, own, count = self._nested, self.own, len(self.own)
        for _ in range(_MOST_REPEATS):
            offset = self._shard.offset + self._W @ (effects - self._effects)
            cell_values, g, f, eta = self._expectations(offset, f, natural_mean)
            natural_mean = g + f * eta
            precision, pull = self._precision(f), self._prior @ effects
            slope, step, following = self._W.T @ g - pull, np.zeros(len(effects)), np.ones(len(effects))
            values = -0.5 * pull * effects
            if len(nested):
                block = precision[nested][:, nested].tocoo()
                pattern = Pattern(block.row, block.col, len(nested))
                within = Factorized(pattern, pattern.placing(block.row, block.col) @ block.data[:, None])
                right = np.column_stack([slope[nested], -precision[nested][:, own].sum(axis=1)])
                step[nested], following[nested] = within.solve(right[:, :, None])[:, :, 0].T
                values[nested] += 0.5 * (slope * step)[nested] - 0.5 * within.log_pivots[:, 0]
            effects = effects + step
            if not (np.bincount(self._holders, slope * step, count) > 0.1).any():
                break
        information = np.maximum((precision @ following)[own], 1e-300)
        value = np.bincount(self._cell_units, cell_values, count) + np.bincount(self._holders, values, count)
        slope = np.bincount(self._holders, slope * following, count)
        return _Spot(
            effects, f, natural_mean, value + 0.5 * np.log(information), slope, information, following
        )

    def steps(self, direction: int) -> tuple[Floats, Floats, Bools]:
        """(steps, units) effects and log densities, NaN past a unit's last, and which units did not end."""
        spot, going, places, values = self.start, np.isfinite(self.start.value), list[Floats](), []
        while going.any() and len(places) < _MOST_STEPS:
            # Far from the mode, half of Newton's step is longer.
            length = np.maximum(
                _STEP / np.sqrt(spot.information), 0.5 * direction * spot.slope / spot.information
            )
            move = np.where(going, direction * np.minimum(length, self.longest), 0.0)
            spot = self.settle(spot.effects + spot.following * move[self._holders], spot.f, spot.natural_mean)
            going &= np.isfinite(spot.value)
            places.append(np.where(going, spot.effects[self.own], np.nan))
            values.append(spot.value)
            going &= spot.value > self.start.value - _DEPTH
        return np.reshape(places, (-1, len(going))), np.reshape(values, (-1, len(going))), going


def _spline(knots: Floats, values: Floats, points: Floats) -> Floats:
    """The cubic spline through four knots or more, with no break at the second or the last but one."""
    n, widths, inner = len(knots), np.diff(knots), np.arange(1, len(knots) - 1)
    system, rises = np.zeros((n, n)), np.diff(values) / widths
    system[inner, inner - 1], system[inner, inner + 1] = widths[:-1], widths[1:]
    system[inner, inner] = 2 * (widths[:-1] + widths[1:])
    for line, (a, b) in ((system[0, :3], widths[:2]), (system[-1, -3:], widths[-2:])):
        line[:] = b, -a - b, a
    bends = np.linalg.solve(system, np.concatenate([[0], np.diff(rises), [0]]))
    at = np.searchsorted(knots[1:-1], points)
    past, width = points - knots[at], widths[at]
    curve = (bends[at] * (2 * width - past) + bends[at + 1] * (width + past)) / width
    return values[at] + past * (rises[at] - (width - past) * curve)


def replicate_grids(
    density: Density, centre: Draws, grouping: UnitGrouping, units: Ints
) -> list[tuple[Floats, Floats] | None]:
    """For each of the sorted `units`, points and their probabilities. None if its rows do not bound it."""
    walk = _Walk(density, centre, grouping, units)
    (below, low_values, open_below), (above, high_values, open_above) = walk.steps(-1), walk.steps(1)
    places = np.vstack([below[::-1], walk.start.effects[walk.own], above])
    values = np.vstack([low_values[::-1], walk.start.value, high_values])
    grids: list[tuple[Floats, Floats] | None] = []
    for knots, logs, unbounded in zip(places.T, values.T, open_below | open_above):
        knots, logs = knots[np.isfinite(knots)], logs[np.isfinite(knots)]
        if unbounded or len(knots) < 4:
            grids.append(None)
            continue
        points = np.interp(np.linspace(0, len(knots) - 1, _POINTS), np.arange(len(knots)), knots)
        # On this scale a cliff at the last knot cannot make the spline swing.
        fall = np.sinh(_spline(knots, np.arcsinh((logs.max() - logs) / _DEPTH), points)) * _DEPTH
        grids.append((points, normalized(np.log(np.gradient(points)) - fall)))
    return grids
