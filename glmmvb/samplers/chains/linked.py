"""The chains' positions for linked factors, which are placed after the others: related units, then series."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmmvb._arrays import LANES, Bools, Floats
from glmmvb.covariances.autoregressive import Autoregressive
from glmmvb.kernels.chains import GRADIENT
from glmmvb.kernels.series import place_series, pull_series
from glmmvb.model.layout import Layout
from glmmvb.model.parameters import TermMap
from glmmvb.variational.updates import Globals


def _links(globals_: Globals, information: Any, columns: Floats, earlier: Bools) -> Any:
    """(columns, p + G): what the rows say of those effects, jointly with beta and the `earlier` ones."""
    from scipy import sparse

    on_b = information[columns] @ sparse.diags_array(earlier.astype(float))
    links = sparse.hstack([sparse.csr_array(globals_.information.border[columns]), on_b], format="csr")
    links.eliminate_zeros()
    return links


class Rotation:
    """Related units' effects as u = B v, with BB' = A. The v are independent, and placed as any unit is.

    Among all such B, this one also leaves the rows' information on v diagonal. Each v takes a unit's lines.
    """

    def __init__(self, globals_: Globals, factor: int, information: Any, earlier: Bools) -> None:
        from scipy import sparse

        layout, self._relation = globals_.model.layout, globals_.model.parameters.relations[factor]
        columns, relation = layout.further_columns[factor], self._relation
        (count, r), self.lines, self._stacks = columns.shape, layout.p + columns, []
        self.sites = np.empty((count, r, r))
        for units, root in zip(relation.members, relation.roots):
            within = [
                [_within(information, columns[units, a], columns[units, b]) for b in range(r)]
                for a in range(r)
            ]
            whitened = root.swapaxes(1, 2) @ _times(sum(within[a][a] for a in range(r)), root)
            stack = root @ np.linalg.eigh(whitened)[1]
            for a, b in np.ndindex(r, r):
                self.sites[units, a, b] = np.einsum("nik,nik->nk", stack, _times(within[a][b], stack))
            self._stacks.append(stack)
        links = _links(globals_, information, columns.ravel(), earlier)
        used = np.unique(links.indices)
        turned = self._back(links[:, used].toarray().reshape(count, r, -1)).reshape(count * r, -1)
        self.links = (sparse.csr_array(turned) @ sparse.eye_array(links.shape[1], format="csr")[used]).tocsr()
        centre = self.independent(globals_.b[columns])
        own = np.einsum("nab,nb->na", self.sites + globals_.Lambdas[factor], centre)
        self.messages = own.ravel() + self.links @ globals_.mean

    def _back(self, values: Floats) -> Floats:
        return self._relation.apply((stack.swapaxes(1, 2) for stack in self._stacks), values)

    def independent(self, effects: Floats) -> Floats:
        """v, from u (units, ...)."""
        return self._back(self._relation.solve(effects))

    def place(self, source: Floats, gamma: Floats) -> None:
        """Write u to gamma, from the v in `source`."""
        gamma[self.lines] = self._relation.apply(self._stacks, source[self.lines])

    def pull_back(self, gamma_slope: Floats) -> None:
        gamma_slope[self.lines] = self._back(gamma_slope[self.lines])


def _times(within: Any, stack: Floats) -> Floats:
    return (within @ stack.reshape(-1, stack.shape[1])).reshape(stack.shape)


def _within(information: Any, rows: Floats, columns: Floats) -> Any:
    """The entries of those `rows` and `columns` (kindreds, size) that lie within a kindred."""
    entries = information[rows.ravel()][:, columns.ravel()].tocoo()
    entries.data *= entries.row // rows.shape[1] == entries.col // rows.shape[1]
    return entries.tocsr()


class Series:
    """One long series. `kernels.series` has the formulas."""

    def __init__(self, globals_: Globals, term: TermMap, information: Any, earlier: Bools) -> None:
        assert isinstance(term.covariance, Autoregressive)
        layout, self.term, self._covariance = globals_.model.layout, term, term.covariance
        self.columns = columns = layout.further_columns[term.factor][:, term.columns]
        self.lines = slice(layout.p + term.coordinates.start, layout.p + term.coordinates.stop)
        """Of its covariance's positions."""
        links = _links(globals_, information, columns.ravel(), earlier)
        sites, centre = information.diagonal()[columns], globals_.b[columns]
        own = centre @ globals_.Lambdas[term.factor][term.columns, term.columns] + sites * centre
        self._bands, self._slopes = np.zeros((2, 2, term.size, LANES))
        self._work = np.empty((2 * columns.size, LANES))
        csr = links.indptr.astype(np.int64), links.indices.astype(np.int32), links.data
        firsts = layout.p + columns[:, 0]
        self._given = firsts, sites.ravel(), own.ravel() + links @ globals_.mean, *csr, *self._bands

    def mean_sd(self, x: Floats) -> Floats:
        """The geometric mean of its SDs, which beta's spread follows."""
        return np.exp(x[self.lines][:-1].mean(axis=0))

    def place(self, x: Floats, z: Floats, scale: Floats, gamma: Floats, value: Floats, task: int) -> None:
        self._bands[0].T[:], self._bands[1, :-1].T[:] = self._covariance.bands(x[self.lines].T)
        place_series(*self._given, scale, z, gamma, self._work, value, task)
        if task != GRADIENT:
            value += 0.5 * len(self.columns) * self._covariance.log_precision(x[self.lines].T)

    def pull_effects(
        self, z_slope: Floats, scale: Floats, gamma: Floats, gamma_slope: Floats, scale_slope: Floats
    ) -> None:
        self._slopes.fill(0.0)
        pull_series(
            *self._given,
            scale,
            z_slope,
            gamma,
            self._work,
            gamma_slope,
            self._slopes.reshape(-1, LANES),
            scale_slope,
        )

    def pull_covariance(self, x: Floats, by_mean_sd: Floats, gradient: Floats, value: Floats) -> None:
        """Write the slope in its covariance's positions, and add their log prior to `value`."""
        own, covariance = x[self.lines].T, self._covariance
        prior, slopes = covariance.prior_and_slope(own)
        slopes += covariance.band_slopes(own, self._slopes[0].T, self._slopes[1, :-1].T, len(self.columns))
        slopes[:, :-1] += (by_mean_sd * self.mean_sd(x) / covariance.sd_count)[:, None]
        gradient[self.lines] = slopes.T
        value += prior


def linked_maps(globals_: Globals) -> tuple[dict[int, Rotation], list[Series]]:
    """By factor, and from the series with the fewest units."""
    layout = globals_.model.layout
    if not layout.linked:
        return {}, []
    information, earlier = layout.blocks.sparse(globals_.information.blocks), plain_columns(layout)
    rotations = {
        factor: Rotation(globals_, factor, information, earlier) for factor in layout.parameters.relations
    }
    for factor in rotations:
        earlier[layout.further_columns[factor]] = True
    series = []
    for term in sorted(layout.series, key=lambda term: layout.units[term.factor]):
        series.append(Series(globals_, term, information, earlier))
        earlier[series[-1].columns] = True
    return rotations, series


def plain_columns(layout: Layout) -> Bools:
    """Which of b's are neither a related unit's nor a series'."""
    plain = np.ones(layout.sparse_count, bool)
    for term in layout.terms:
        if layout.is_series(term) or term.factor in layout.parameters.relations:
            plain[layout.further_columns[term.factor][:, term.columns]] = False
    return plain
