"""Joint draws of a quantity's weighted mean over each group of rows, with no array of rows by draws.

Many rows are merged into cells. A cell's rows share their group and units, and have nearly one linear
predictor at the posterior mean. Their mean row stands for them, which is exact to first order in every
parameter. The rows themselves are visited in as many draws as the budget allows, and show what is left.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, Ints, slices
from glmmvb._lazy import cached_property, sparse
from glmmvb.families.further import Regression
from glmmvb.posterior.draws import Posterior, Sample
from glmmvb.results.prediction.predictor import fresh_features, mean_predictor, population_variances
from glmmvb.results.prediction.quantities import Quantity, linked
from glmmvb.results.prediction.rows import Rows

_CELL_WIDTH = 0.1
"""On the link scale."""
_FEWEST_DRAWS, _FEWEST_VISITS = 500, 8
_VALUES_AT_ONCE, _ROWS_AT_ONCE = 1 << 17, 1 << 13


class DrawBudget(NamedTuple):
    draws: int
    values: int
    """Rows or cells times draws, unless that leaves too few draws."""

    def draws_for(self, width: int, fewest: int) -> int:
        return int(np.clip(self.values // max(width, 1), fewest, self.draws))


BUDGET = DrawBudget(4000, 4_000_000)


def group_means(
    values: Callable[[Ints], Floats], shape: tuple[int, ...], weights: Floats, groups: Ints, at: slice
) -> Floats:
    """For the groups `at`, the weighted means of some rows' `values`, each of that shape. NaN if empty."""
    chosen = np.flatnonzero((groups >= at.start) & (groups < at.stop))
    chosen = chosen[np.argsort(groups[chosen], kind="stable")]
    sizes = np.bincount(groups[chosen] - at.start, weights[chosen], at.stop - at.start)
    means = np.zeros((len(sizes), *shape))
    for block in (chosen[part] for part in slices(len(chosen), _VALUES_AT_ONCE // int(np.prod(shape)))):
        own = groups[block] - at.start
        codes, starts = np.unique(own, return_index=True)
        shares, found = weights[block] / sizes[own], values(block)
        if len(codes) == 1:
            means[codes] += np.tensordot(shares, found, 1)
        else:
            means[codes] += np.add.reduceat((found.T * shares).T, starts)
    means[sizes == 0] = np.nan
    return means


@dataclass(frozen=True)
class RowMeans:
    """Some rows with positive `weights`, in `groups`. The terms that are redrawn are averaged over."""

    posterior: Posterior
    quantity: Quantity
    rows: Rows
    weights: Floats
    groups: Ints
    budget: DrawBudget = BUDGET
    like: RowMeans | None = None
    """The same rows, slightly moved. A difference between the two needs the same cells."""

    def sample(self) -> Sample:
        """As many draws as the cells can afford."""
        count = self.budget.draws_for((self._cells.max(initial=0) + 1) * self.quantity.width, _FEWEST_DRAWS)
        return self.posterior.sample(count, 0)

    def draws(self, sample: Sample, at: slice) -> Floats:
        """(groups, the quantity's width, draws)"""
        count, scale = len(sample.theta), self.quantity.link
        if self.quantity.linear:
            return self._by_cells(sample, at)
        visits = self.budget.draws_for(len(self.rows) * self.quantity.width, _FEWEST_VISITS)
        if visits >= count:
            return self._by_rows(sample, at)
        merged = linked(scale, self._by_cells(sample, at))
        exact = linked(scale, self._by_rows(replace(sample, theta=sample.theta[:visits]), at))
        return scale.mean(merged + (exact - merged[..., :visits])[..., np.arange(count) % visits])

    def _by_rows(self, sample: Sample, at: slice) -> Floats:
        order, shape = self._order, (self.quantity.width, len(sample.theta))

        def values(some: Ints) -> Floats:
            return self.quantity.draws(sample, self.rows[order[some]], averaged=True)

        return group_means(values, shape, self.weights[order], self.groups[order], at)

    def _by_cells(self, sample: Sample, at: slice) -> Floats:
        (rows, fresh, weights, groups), shape = self._merged, (self.quantity.width, len(sample.theta))

        def values(some: Ints) -> Floats:
            return self.quantity.averaged_draws(sample, rows[some], None if fresh is None else fresh[some])

        return group_means(values, shape, weights, groups, at)

    @cached_property
    def _cells(self) -> Ints:
        """Each row's, in the order of the groups and then the units, so that few blocks draw each unit."""
        if self.like is not None:
            return self.like._cells
        kept = {self.posterior.terms[t.term].factor: t.codes for t in self.rows.terms if not t.redrawn}
        finest = sorted(kept, key=lambda factor: -len(self.posterior.factors[factor].seen))
        keys = [
            *(kept[factor] for factor in finest),
            *(np.floor(x / _CELL_WIDTH) for x in self._predictors()),
        ]
        cells = pd.factorize(self.groups, sort=True)[0]
        for codes, distinct in (pd.factorize(key, sort=True) for key in keys):
            cells = pd.factorize(cells * len(distinct) + codes, sort=True)[0]
        return cells

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self._cells)

    def _predictors(self) -> Iterator[Floats]:
        """At the posterior mean, all that the quantity is not linear in."""
        posterior, rows, quantity = self.posterior, self.rows, self.quantity
        if quantity.linear:
            return
        yield mean_predictor(posterior, rows.part(redrawn=False))
        variances = population_variances(posterior.centre, quantity.family)[0]
        if sds := [np.sqrt(np.abs(fresh @ variances)) for _, fresh in self._fresh()]:
            yield np.concatenate(sds)
        for each, psi in posterior.parameters.each_further(posterior.centre.psi):
            if isinstance(each, Regression) and each.part and not quantity.plain:
                X, offset = rows.further[each.part]
                yield X @ (each.whitening.to_user @ psi[0]) + offset
        if quantity.weighted:
            yield np.log(np.maximum(rows.size, 1e-300))

    def _fresh(self) -> Iterator[tuple[slice, Floats]]:
        """`Parts.fresh` of the terms that are averaged over, by blocks of rows."""
        redrawn = self.rows.part(redrawn=True)
        for block in (
            slices(len(redrawn), _ROWS_AT_ONCE) if redrawn.terms and not self.quantity.linear else ()
        ):
            yield block, fresh_features(self.posterior, redrawn[block])

    @cached_property
    def _merged(self) -> tuple[Rows, Floats | None, Floats, Ints]:
        """The cells' mean rows and `Parts.fresh`, their weights and their groups."""
        rows, cells, count = self.rows, self._cells, len(self.rows)
        weights = np.bincount(cells, self.weights)
        member = np.empty(len(weights), np.intp)
        member[cells] = np.arange(count)
        mean: Any = sparse().csc_array(
            (self.weights / weights[cells], cells, np.arange(count + 1)), (len(weights), count)
        )
        terms = tuple(replace(t, Z=mean @ t.Z, codes=t.codes[member]) for t in rows.terms if not t.redrawn)
        further = {part: (mean @ X, mean @ offset) for part, (X, offset) in rows.further.items()}
        fresh = None
        for block, own in self._fresh():
            fresh = mean[:, block] @ own + (0 if fresh is None else fresh)
        merged = Rows(mean @ rows.X, mean @ rows.offset, mean @ rows.size, terms, further)
        return merged, fresh, weights, self.groups[member]
