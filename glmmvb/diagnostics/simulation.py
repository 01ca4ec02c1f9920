"""Marshall and Spiegelhalter's conflicts for some units of one factor, from draws of the globals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints, slices
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.diagnostics.inner_effects import OwnMessages, own_messages
from glmmvb.diagnostics.replicates import Shape, message_conflict, unit_conflict
from glmmvb.diagnostics.reweighting import Reweighted
from glmmvb.diagnostics.shapes import replicate_grids
from glmmvb.diagnostics.unit_likelihood import UnitTerms, unit_terms
from glmmvb.model.shards import Shard
from glmmvb.samplers.density import Density, Draws, Sampled
from glmmvb.variational.clusters import Locals, take_clusters

_AT_ONCE = 4_000_000
"""Units times draws times the entries of a message."""


def _each_cluster(shard: Shard, locals_: Locals, _: object, wanted: Bools) -> list[tuple[Shard, Locals]]:
    return [take_clusters(shard, locals_, at) for at in np.flatnonzero(wanted[shard.codes])[:, None]]


class Simulation:
    def __init__(
        self, density: Density, condensed: Density | None, grouping: UnitGrouping, centre: Draws, codes: Ints
    ) -> None:
        """`centre` is the posterior mean. `condensed` is a quicker density for the weights."""
        self._density, self._quick, self._grouping = density, condensed or density, grouping
        assert grouping.factor is not None
        self._layout, self._factor = density.model.layout, grouping.factor
        self.found = np.full((len(grouping.seen), 2), np.nan)
        """Each level's z and p, as last worked out."""
        self._width = self._layout.parameters.width(self._factor)
        shaped = not (grouping.of_clusters or self._layout.family.quadratic or self._width > 1)
        self._shapes = self._find_shapes(centre, np.unique(codes)) if shaped else None

    def _find_shapes(self, centre: Draws, codes: Ints) -> dict[int, Shape]:
        messages = self._messages(self._terms(centre, codes), centre)
        grids = replicate_grids(self._density, centre, self._grouping, codes)
        each = zip(codes.tolist(), grids, messages.H.ravel(), messages.t.ravel())
        return {code: Shape(*grid, t / H, 1 / H) for code, grid, H, t in each if grid is not None}

    def _terms(self, draws: Draws, codes: Ints) -> UnitTerms:
        grouping = self._grouping
        return self._quick.read(
            unit_terms, draws, grouping, grouping.marking(codes), not grouping.of_clusters
        )

    def _messages(self, terms: UnitTerms, draws: Draws) -> OwnMessages:
        return own_messages(self._layout, self._grouping, terms.replicated, draws, terms.values.keys)

    def _batches(self, sampled: Sampled, codes: Ints) -> list[Ints]:
        return [codes[at] for at in slices(len(codes), _AT_ONCE // (len(sampled.draws) * self._width**2))]

    def _alone(self, unit: Shard, draws: Draws, *, leave_out: bool) -> tuple[Shard, Draws]:
        """One cluster, with just the further effects that it touches. Leaving it out frees its inner ones."""
        if (W := unit.sparse) is None:
            return unit, draws
        layout, p, rng = self._layout, self._layout.p, np.random.default_rng(0)
        gamma = draws.gamma[:, np.append(np.arange(p), p + W.touched)]
        if leave_out and (self._grouping.owners[W.touched] >= 0).any():
            for factor, columns in layout.further_columns.items():
                own = np.searchsorted(
                    W.touched, columns[self._grouping.owners[columns[:, 0]] == unit.codes[0]]
                )
                noise = rng.standard_normal((len(gamma), *own.shape))
                gamma[:, p + own] = noise @ layout.parameters.root(draws.hyper, factor).swapaxes(1, 2)
        return replace(unit, sparse=replace(W, columns=W.slots, first=W.first[W.touched])), Draws(
            gamma, draws.hyper
        )

    def _of_clusters(self, draws: Draws, codes: Ints, weights: Floats, *, leave_out: bool) -> None:
        for unit, locals_ in self._density.read(_each_cluster, self._grouping.marking(codes)):
            code, (alone, own) = unit.codes[0], self._alone(unit, draws, leave_out=leave_out)
            if np.isfinite((own_weights := weights[np.searchsorted(codes, code)]).sum()):
                self.found[code] = unit_conflict(self._density.model, alone, locals_, own, own_weights)

    def _of_messages(self, draws: Draws, terms: UnitTerms, weights: Floats) -> None:
        roots, shapes = self._layout.parameters.root(draws.hyper, self._factor), self._shapes
        for code, own, *message in zip(terms.values.keys.tolist(), weights, *self._messages(terms, draws)):
            if np.isfinite(own.sum()) and (shapes is None or code in shapes):
                self.found[code] = message_conflict(
                    OwnMessages(*message), roots, own, None if shapes is None else shapes[code]
                )

    def reweighting(self, sampled: Sampled, codes: Ints) -> Ints:
        """Cross-validate those sorted units. Returns their `Reweighted.table`."""
        tables = []
        for batch in self._batches(sampled, codes):
            terms = self._terms(sampled.draws, batch)
            tables.append((found := Reweighted.of(terms, self._layout, self._grouping, sampled)).table)
            if self._grouping.of_clusters:
                self._of_clusters(sampled.draws, batch, found.weights, leave_out=True)
            else:
                self._of_messages(sampled.draws, terms, found.weights)
        return np.concatenate(tables)

    def given(self, sampled: Sampled, codes: Ints) -> None:
        """Judge them by the draws as they are: the whole fit's, or a refit's."""
        for batch in self._batches(sampled, codes):
            weights = np.broadcast_to(sampled.weights, (len(batch), len(sampled.draws)))
            if self._grouping.of_clusters:
                self._of_clusters(sampled.draws, batch, weights, leave_out=False)
            else:
                self._of_messages(sampled.draws, self._terms(sampled.draws, batch), weights)
