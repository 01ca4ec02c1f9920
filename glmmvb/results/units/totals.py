"""Draws of each unit's mean response, averaged over some effects, with no array of rows by draws.

The rows are visited once, at the posterior mean. One row then stands for each unit: it has the unit's mean
response there, and moves with the same slope as the parameters and effects do. No one row can stand for
a unit whose mean depends on more than eta, so those go `row_by_row`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints, slices
from glmmvb.posterior.draws import Posterior, Sample
from glmmvb.results.averages.row_means import group_means
from glmmvb.results.prediction.averaging import Averaging
from glmmvb.results.prediction.predictor import Splitter, population_variances, quadratic
from glmmvb.results.prediction.quantities import Quantity
from glmmvb.results.prediction.rows import Rows

_ROWS_AT_ONCE, _VALUES_AT_ONCE = 1 << 15, 2_000_000


def row_by_row(quantity: Quantity, sample: Sample, rows: Rows, units: Ints, at: slice) -> Floats:
    """(units, draws) mean responses of the units `at`. The terms that are redrawn are averaged over."""

    def values(some: Ints) -> Floats:
        return quantity.draws(sample, rows[some], averaged=True)[:, 0]

    return group_means(values, (len(sample.theta),), rows.size, units, at)


@dataclass(frozen=True)
class UnitMeans:
    """The rows that stand for some units. Each array has a first axis of units."""

    averaging: Averaging
    size: Floats
    """The real rows' trials or weights, in all."""
    slope: Floats
    """Of their mean response per trial, as all their etas move."""
    eta: Floats
    stretch: Floats
    """How far `eta` moves as theirs do."""
    X: Floats
    effects: dict[int, Any]
    """For each term that is kept, a CSR matrix (units, levels r) of its columns, averaged like `X`."""
    fresh: Floats
    """As in `Parts`."""
    doubt: Floats
    """The posterior variance of a real row's eta."""

    @staticmethod
    def of(posterior: Posterior, averaging: Averaging, rows: Rows, units: Ints, count: int) -> UnitMeans:
        """`units` numbers each row's from 0. The terms that are redrawn are averaged over."""
        from scipy.sparse import csr_array

        family, split = averaging.family, Splitter(posterior)
        variances, parts = posterior.weights @ population_variances(posterior, family), []
        for at in slices(len(rows), _ROWS_AT_ONCE):
            own = split(rows[at])
            doubt = own.own_variance + quadratic(own.slope, posterior.moments[1])
            # Under a log link that doubt has a long tail, which the draws supply.
            variance = own.fresh @ variances + doubt.clip(max=1.0)
            slope = np.maximum(averaging.slope(own.mean, variance), 1e-300)
            parts.append(
                np.column_stack([averaging(own.mean, variance), slope, doubt.clip(max=1.0), own.fresh])
            )
        table, size = np.vstack(parts), np.bincount(units, rows.size, count)
        mean, slope = (np.bincount(units, rows.size * column, count) / size for column in table.T[:2])
        shares = rows.size * table[:, 1] / (size * slope)[units]
        averages = csr_array((shares, (units, np.arange(len(rows)))), shape=(count, len(rows)))
        doubt, fresh = averages @ table[:, 2], averages @ table[:, 3:]
        eta = averaging.solve(mean, variance := fresh @ variances + doubt)
        stretch = np.clip(slope / np.maximum(averaging.slope(eta, variance), 1e-300), 0, 1)
        effects = {}
        for term in (term for term in rows.terms if not term.redrawn):
            levels, r = len(posterior.factors[posterior.terms[term.term].factor].seen), term.Z.shape[1]
            places = np.repeat(units, r), (term.codes[:, None].astype(np.int64) * r + np.arange(r)).ravel()
            effects[term.term] = csr_array(((term.Z * shares[:, None]).ravel(), places), (count, levels * r))
        return UnitMeans(averaging, size, slope, eta, stretch, averages @ rows.X, effects, fresh, doubt)

    def draws(self, sample: Sample, at: slice) -> Floats:
        """(units, draws) mean responses."""
        posterior, count = sample.posterior, len(sample.theta)
        moves = self.X[at] @ (sample.beta - posterior.beta_mean).T
        for term, columns in self.effects.items():
            means, columns = posterior.effect_mean(term), columns[at].tocsc()
            codes, r = np.unique(np.flatnonzero(np.diff(columns.indptr)) // means.shape[1]), means.shape[1]
            for some in (codes[part] for part in slices(len(codes), _VALUES_AT_ONCE // (r * count))):
                effects = (sample.effects(term, some) - means[some, :, None]).reshape(-1, count)
                moves += columns[:, (some[:, None] * r + np.arange(r)).ravel()] @ effects
        moves *= self.stretch[at, None]
        # What the rows' etas do not share of their doubt is averaged over.
        apart = np.maximum(self.doubt[at] - moves.var(axis=1), 0)
        variances = self.fresh[at] @ population_variances(sample, self.averaging.family).T + apart[:, None]
        return self.averaging(self.eta[at, None] + moves, variances)
