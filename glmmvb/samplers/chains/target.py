"""The log posterior that the chains sample, as a function of their positions.

A position is (beta's, h's, the further effects', the clusters' effects'), with a column for each chain.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import LANES, Floats
from glmmvb._threads import Mapper
from glmmvb.covariances.base import ChainedCovariance
from glmmvb.kernels import chains
from glmmvb.model.row_predictors import RowPredictors
from glmmvb.model.shards import Shard
from glmmvb.samplers.chains.hamiltonian import ChainState, Ray
from glmmvb.samplers.chains.linked import Series, linked_maps
from glmmvb.samplers.chains.transport import coefficient_map, further_map, roots_of
from glmmvb.samplers.density import Draws
from glmmvb.variational.clusters import Locals
from glmmvb.variational.updates import Globals


class _Term(NamedTuple):
    covariance: ChainedCovariance
    lines: slice
    """Of its positions."""
    first: int
    root: Floats
    """Its factor's, like `root_slope`."""
    root_slope: Floats


class _Series(NamedTuple):
    series: Series
    lines: slice
    """Of its effects' positions."""
    root: int


class _Part(NamedTuple):
    """Some clusters, as `chains.visit_clusters` takes them."""

    rows: tuple[Any, ...]
    lines: slice
    outputs: tuple[Floats, ...]
    further: Floats
    """The rows' columns for their own further predictors."""


def _lines(count: Any) -> Floats:
    return np.zeros((int(count), LANES))


def _cuts(shard: Shard, rows: int) -> list[tuple[int, int]]:
    """Runs of whole clusters, of about so many rows."""
    ends = np.linspace(0, shard.rows, max(round(shard.rows / rows), 1) + 1)
    return list(pairwise(np.unique(np.searchsorted(shard.starts, ends)).tolist()))


def _rows(shard: Shard, locals_: Locals, low: int, high: int) -> list[Any]:
    # Rows with no effects are quicker as one cluster.
    starts = shard.starts[low : high + 1] if shard.Z.size else shard.starts[[low, high]]
    W = shard.sparse
    sparse = (np.zeros((0, 0), np.int32), np.zeros((0, 0))) if W is None else (W.columns, W.values)
    arrays = starts, shard.y, shard.size, shard.offset, shard.X, shard.Z, *sparse
    sites = locals_.f, locals_.natural_mean, locals_.site[low:high]
    return [np.require(array, requirements=["C", "W"]) for array in (*arrays, *sites)]


class Target:
    """It keeps its workspace, so only one call may run at a time. `mapper` runs a function on each part."""

    def __init__(
        self, globals_: Globals, held: list[tuple[Shard, Locals]], part_rows: int, mapper: Mapper = map
    ) -> None:
        self._model, self._psi, self._mapper = globals_.model, globals_.psi, mapper
        layout, message = globals_.model.layout, globals_.bare_message
        p, r, G = layout.p, layout.r, layout.sparse_count
        self.leading = p + layout.parameters.hyper_count
        """How many of the positions belong to theta."""
        self.size = self.leading + G + layout.clusters * r
        self._further = slice(self.leading, self.leading + G)
        self._psi_lines = slice(self.leading - len(self._psi), self.leading)
        # A dispersion comes first among the further predictors.
        self._stiffness = float(layout.parameters.stiffness[:1].sum())

        falls = np.concatenate([own.coupling.on_beta(shard, message)[1][:, :, :p] for shard, own in held])
        self._rotations, series = linked_maps(globals_)
        coefficients, (further, self._copies) = (
            coefficient_map(globals_, falls),
            further_map(globals_, self._rotations),
        )
        self._maps = *coefficients, *further
        self._constant = self._model.constant + float(np.linalg.slogdet(coefficients.axes)[1])
        self._constant -= 0.5 * (self.size - self.leading) * math.log(2 * math.pi)

        roots, self._terms, self._series = roots_of(layout), list[_Term](), list[_Series]()
        self._roots, self._root_slopes = (_lines(sum(self._copies.shape)) for _ in range(2))
        self._lead = next(root.lines for root in roots if root.factor == layout.lead)
        for term in (term for term in layout.terms if not layout.is_series(term)):
            _, columns, own, _ = next(root for root in roots if root.holds(term))
            shape, first = (columns.stop - columns.start,) * 2, term.columns.start - columns.start
            squares = (array[own].reshape(*shape, LANES) for array in (self._roots, self._root_slopes))
            lines = slice(p + term.coordinates.start, p + term.coordinates.stop)
            self._terms.append(_Term(term.covariance.in_chains(), lines, first, *squares))
        first = self.leading + len(further.messages)
        for each in series:
            line = next(root.lines.start for root in roots if root.holds(each.term))
            self._series.append(_Series(each, slice(first, first := first + each.columns.size), line))
        self._gamma, self._sds, self._scale, self._value = _lines(p + G), _lines(p), _lines(1) + 1, _lines(1)
        self._unrotated = _lines(p + G) if self._rotations else self._gamma
        self._work = _lines(chains.unit_lines(further.units[:, chains.WIDTH]).sum())
        self._effects = _lines(layout.clusters * r)
        # Each part returns the slopes of all of b, which must not dwarf its rows.
        self._sums, self._parts = self._divide(held, max(part_rows, 4 * G))

    def _divide(self, held: list[tuple[Shard, Locals]], rows: int) -> tuple[Floats, list[_Part]]:
        layout, r, loops = self._model.layout, self._model.layout.r, self._model.layout.family.loops
        cuts = [(shard, _rows(shard, locals_, *cut)) for shard, locals_ in held for cut in _cuts(shard, rows)]
        sums = np.zeros((len(cuts), len(self._gamma) + r * r + 3 + len(self._psi), LANES))
        parts = []
        first = 0
        for (shard, arrays), own_sums in zip(cuts, sums):
            sizes = np.diff(arrays[0])
            own = slice(first, first := first + len(sizes) * r)
            outputs = self._effects[own], own_sums, _lines(sizes.max()), _lines(chains.unit_lines(r) + r)
            lines = slice(self._further.stop + own.start, self._further.stop + own.stop)
            family, further = (loops.at_chains, loops.psi_step), shard.further[arrays[0][0] : arrays[0][-1]]
            parts.append(_Part((*arrays, *family, layout.p), lines, outputs, further))
        return sums, parts

    def _place_globals(self, x: Floats, task: int) -> tuple[Any, ...]:
        """Write the roots, and gamma but for the linked factors. Returns what the reverse pass shares."""
        for series, _, line in self._series:
            self._roots[line] = series.mean_sd(x)
        for term in self._terms:
            term.covariance.write_root(x[term.lines], term.root, term.first)
        if copied := len(self._copies):
            self._roots[-copied:] = self._copies @ self._roots[:-copied]
        if self._stiffness:
            np.exp(self._stiffness * (x[self._psi_lines.start] - self._psi[0]), out=self._scale[0])
        positions = x[: len(self._sds)], x[self._further]
        shared = *self._maps, self._roots, self._scale, *positions, self._sds, self._unrotated, self._work
        chains.place_globals(*shared, self._value, task)
        return shared

    def _place(self, x: Floats, task: int) -> tuple[Any, ...]:
        """The same with all of gamma."""
        shared = self._place_globals(x, task)
        if self._rotations:
            self._gamma[:] = self._unrotated
            for rotation in self._rotations.values():
                rotation.place(self._unrotated, self._gamma)
        for series, lines, _ in self._series:
            series.place(x, x[lines], self._scale, self._gamma, self._value, task)
        return shared

    def _visit(self, x: Floats, gradient: Floats, task: int) -> Floats:
        """The parts' sums."""
        psi, by_row = x[self._psi_lines], self._model.parameters.row_predictors

        def visit(part: _Part, psi: Floats = psi) -> None:
            globals_, own = (
                (self._gamma, self._roots[self._lead], psi, self._scale),
                (x[part.lines], gradient[part.lines]),
            )
            chains.visit_clusters(*part.rows, *globals_, *own, *part.outputs, task)

        run: Callable[[_Part], None] = visit
        if isinstance(by_row, RowPredictors):
            loadings = by_row.loadings(psi.T).reshape(LANES, -1).T.reshape(-1, by_row.lines * LANES)

            def run(part: _Part) -> None:
                visit(part, (values := part.further @ loadings).reshape(-1, LANES))
                slopes, sums = (part.further.T @ values).reshape(-1, LANES), part.outputs[1]
                sums[len(sums) - len(psi) :] = by_row.pulled_back(psi.T, slopes.T).T

        return self._sums[0] if len(list(self._mapper(run, self._parts))) == 1 else self._sums.sum(axis=0)

    def _evaluate(self, x: Floats, gradient: Floats, task: int) -> tuple[Floats, Floats]:
        """The log density, in two parts. The second is of the effects given D, with the Jacobian."""
        model, shared, p, q = self._model, self._place(x, task), len(self._sds), len(self._gamma)
        sums, psi = self._visit(x, gradient, task), x[self._psi_lines].T
        end, prior, value = len(sums) - len(self._psi), model.beta_prior, np.zeros((1, LANES))
        self._root_slopes.fill(0.0)
        self._root_slopes[self._lead], scale_slope = sums[q : end - 3], sums[end - 3 : end - 2]
        for series, lines, _ in reversed(self._series):
            series.pull_effects(gradient[lines], self._scale, self._gamma, sums[:q], scale_slope)
        for rotation in self._rotations.values():
            rotation.pull_back(sums[:q])
        slopes = sums[:q], self._root_slopes, scale_slope, gradient[:p], gradient[self._further]
        chains.pull_globals(*shared, prior.mean, prior.precision, *slopes)
        if copied := len(self._copies):
            self._root_slopes[:-copied] += self._copies.T @ self._root_slopes[-copied:]
        for covariance, lines, first, root, root_slope in self._terms:
            covariance.pull_back(x[lines], root, first, root_slope, gradient[lines], value)
        for series, _, line in self._series:
            series.pull_covariance(x, self._root_slopes[line], gradient, value)
        if self._stiffness:
            sums[end] += self._stiffness * scale_slope[0]
        if psi.size:
            gradient[self._psi_lines] = sums[end:] + model.further_slopes(psi).T
        if task != chains.GRADIENT:
            value += prior.log_density(self._gamma[:p].T) + model.further_value(psi) + self._constant
        return value[0] + sums[end - 1], self._value[0] + sums[end - 2]

    def __call__(self, x: Floats, gradient: Floats, valued: bool) -> Floats:
        """Write the gradient at `x`. Returns the log density if it is `valued`, and otherwise nonsense."""
        return np.add(*self._evaluate(x, gradient, chains.VALUE if valued else chains.GRADIENT))

    def ray(self, x: Floats) -> Ray:
        """The points at which beta, the effects, their SDs and any thresholds are one multiple of `x`'s."""
        start = self._evaluate(x, np.empty_like(x), chains.VALUE)[0]
        p = len(self._sds)
        gamma = self._unrotated.copy()
        for series, *_ in self._series:
            gamma[p + series.columns] = self._gamma[p + series.columns]
        effects = self._effects.copy()
        mean, axes, *_ = self._maps
        logs = self._model.parameters.log_scales[:, None]

        def at(log_factor: Floats) -> tuple[ChainState, Floats]:
            moved, gradient, factor = x.copy(), np.empty_like(x), np.exp(log_factor)
            np.multiply(gamma, factor, out=self._unrotated)
            np.multiply(effects, factor, out=self._effects)
            moved[:p] = np.linalg.solve(axes.T, self._unrotated[:p] - mean[:, None])
            moved[p : self.leading] += logs * log_factor
            value, volume = self._evaluate(moved, gradient, chains.LOCATE)
            return ChainState(moved, gradient, value + volume), value - start + p * log_factor

        return at

    def globals_at(self, positions: Floats, *, with_b: bool = True) -> Draws:
        """For positions (iterations, size, chains), with each iteration's chains side by side."""
        p, place = len(self._sds), self._place if with_b else self._place_globals
        source = self._gamma if with_b else self._unrotated[:p]
        gammas = np.empty((len(positions), LANES, len(source)))
        for x, gamma in zip(positions, gammas):
            place(np.asarray(x, dtype=float), chains.GRADIENT)
            gamma[:] = source.T
        own = np.concatenate(positions[:, p : self.leading].transpose(0, 2, 1), dtype=float)
        return Draws(gammas.reshape(len(own), -1), self._model.parameters.from_positions(own)[0])

    def effects_at(self, positions: Floats) -> Floats:
        """The same for the clusters' effects, shard after shard: (draws, clusters r)."""
        effects = np.empty((len(positions), LANES, len(self._effects)), np.float32)
        for single, own in zip(positions, effects):
            self._place(x := np.asarray(single, dtype=float), chains.GRADIENT)
            self._visit(x, np.empty_like(x), chains.GRADIENT)
            own[:] = self._effects.T
        return effects.reshape(-1, len(self._effects))
