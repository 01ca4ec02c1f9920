"""Integrating out the further effects that leave with a unit: its own, and those of the units nested in it.

Given the rest, the rows' quadratic approximations make a normal q of these *inner* effects w. At a draw of w
from the posterior, q(w) / p(y_j, w) has the mean 1 / p(y_j), whatever q is (Gelfand and Dey, 1994). So one
evaluation of the likelihood a draw gives an unbiased weight, which for a Gaussian response has no noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints, batch_inverse, slices
from glmmvb.diagnostics.grouping import Cells, Grouping, summing
from glmmvb.model.layout import Layout
from glmmvb.model.shards import Shard
from glmmvb.model.source import Additive
from glmmvb.samplers.density import Draws, Integrand
from glmmvb.variational.clusters import Locals

_ENTRIES = 1_000_000
"""Of the precisions that are factorized together."""


@dataclass(frozen=True)
class Keyed:
    """A line of `values` for each of some sorted `keys`. Adding joins them."""

    keys: Ints
    values: Floats

    @staticmethod
    def nothing(draws: int) -> Keyed:
        return Keyed(np.zeros(0, np.int64), np.zeros((0, draws)))

    def __add__(self, other: Keyed) -> Keyed:
        keys = np.union1d(self.keys, other.keys)
        values = np.zeros((len(keys), *self.values.shape[1:]))
        for part in (self, other):
            values[np.searchsorted(keys, part.keys)] += part.values
        return Keyed(keys, values)


@dataclass(frozen=True)
class InnerTerms(Additive):
    """What the rows say of the inner effects at each draw, with the clusters integrated out."""

    slopes: Keyed
    """By column of b."""
    precisions: Keyed
    """By a pair of them, as first G + second."""

    @staticmethod
    def nothing(draws: int) -> InnerTerms:
        return InnerTerms(Keyed.nothing(draws), Keyed.nothing(draws))


def inner_columns(shard: Shard, inner: Bools) -> Any:
    """W as a CSR matrix, with only those columns filled. It keeps their zeros."""
    from scipy.sparse import csr_array

    W: Any = shard.sparse
    kept = inner[W.columns]
    pointers = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    return csr_array((W.values[kept], W.columns[kept], pointers), shape=(shard.rows, W.count))


def _pairs(matrix: Any) -> tuple[Ints, Ints, Ints, Floats]:
    """For each two entries in one row of a CSR matrix: that row, their columns and their product."""
    widths = np.diff(matrix.indptr).astype(np.int64)
    row = np.repeat(np.arange(len(widths)), widths**2)
    places = np.divmod(np.arange(len(row)) - (np.cumsum(widths**2) - widths**2)[row], widths[row])
    left, right = (place + matrix.indptr[row] for place in places)
    columns = matrix.indices.astype(np.int64)
    return row, columns[left], columns[right], matrix.data[left] * matrix.data[right]


def inner_terms(
    shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws, cells: Cells, inner: Bools
) -> InnerTerms:
    from scipy.sparse import csr_array

    if shard.sparse is None or not inner[shard.sparse.touched].any():
        return InnerTerms.nothing(len(draws))
    layout, n, f = integrand.model.layout, shard.clusters, locals_.f
    W, r, G = inner_columns(shard, inner), layout.r, layout.sparse_count
    by_cluster = summing(shard.per_row(np.arange(n)), n, shard.Z)
    # Z'FW by cell, as a cluster links only those effects that leave together.
    links = (
        (summing(cells.of_rows, len(cells), shard.Z * f[:, None]) @ W).reshape((len(cells), r * G)).tocsr()
    )
    (row, first, second, products), (cell, left, right, linked) = _pairs(W), _pairs(links)
    keys, place = np.unique(np.append(first * G + second, left % G * G + right % G), return_inverse=True)
    plain = np.bincount(place[: len(row)], f[row] * products, len(keys))[:, None]
    entries = (cells.clusters[cell] * r + left // G) * r + right // G
    taken = csr_array((linked, (place[len(row) :], entries)), shape=(len(keys), n * r * r))

    columns = np.unique(W.indices).astype(np.int64)
    totals = W.T.tocsr()[columns]
    through_clusters = totals @ summing(shard.per_row(np.arange(n)), n, shard.Z * f[:, None]).T
    slopes, precisions = np.empty((len(columns), len(draws))), np.empty((len(keys), len(draws)))
    for at in slices(len(draws), 400_000 // (shard.rows + n * r * r)):
        hyper = draws.hyper[at]
        scale, Lambdas = integrand.curvature_scale(hyper), layout.parameters.precision(hyper, layout.lead)
        covs = batch_inverse(scale[:, None, None] * locals_.site[:, None] + Lambdas)
        slope = np.multiply(shard.base_means(draws.gamma[at], layout.p).T, -f[:, None], order="C")
        slope += locals_.natural_mean[:, None]
        effects = np.einsum("nsab,nbs->nas", covs, (by_cluster @ slope).reshape(n, r, -1)) * scale
        slopes[:, at] = scale * (totals @ slope - through_clusters @ effects.reshape(n * r, -1))
        precisions[:, at] = scale * (
            plain - scale * (taken @ covs.transpose(0, 2, 3, 1).reshape(n * r * r, -1))
        )
    return InnerTerms(Keyed(columns, slopes), Keyed(keys, precisions))


class Factorized:
    """A sparse positive definite matrix, in an order that leaves little to fill in."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        # What has overflowed shows in the likelihood, and must not stop the other blocks.
        if not (finite := np.isfinite(matrix.data)).all():
            matrix.data = np.where(finite, matrix.data, np.equal(*matrix.tocoo().coords))
        try:
            self._factors = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
        self.solve = self._factors.solve

    @property
    def log_pivots(self) -> Floats:
        """One for each column. Those of a block add up to its log determinant."""
        return np.log(self._factors.U.diagonal()[self._factors.perm_c])


class InnerOrder:
    """Some of b's columns, with the finest factor's first."""

    def __init__(self, layout: Layout, grouping: Grouping, columns: Ints, units: Ints) -> None:
        chosen = np.zeros(layout.sparse_count, bool)
        chosen[columns] = True
        factors = sorted(layout.further_columns, key=lambda factor: -layout.units[factor])
        each = {f: own[chosen[own[:, 0]]] for f in factors for own in [layout.further_columns[f]]}
        self.columns = np.concatenate([own.ravel() for own in each.values()])
        self.place = np.zeros(layout.sparse_count, np.int64)
        self.place[self.columns] = np.arange(len(self.columns))
        self.factors = {factor: self.place[own] for factor, own in each.items() if len(own)}
        """By factor, (units, r) places."""
        self.holders = np.searchsorted(units, grouping.owners[self.columns])
        """Each column's place among the sorted `units`."""


class OwnMessages(NamedTuple):
    """What each unit's rows say of its own effects at each draw: exp(t'u - u'Hu / 2)."""

    H: Floats
    """(units, S, r, r)"""
    t: Floats


def integrate_inner(
    layout: Layout, grouping: Grouping, terms: InnerTerms, draws: Draws, units: Ints
) -> tuple[Floats, OwnMessages | None]:
    """log p(w) - log q(w) for the sorted `units`, (units, S), and a further factor's messages."""
    from scipy.sparse import csc_array

    order = InnerOrder(layout, grouping, terms.slopes.keys, units)
    m, parameters, by_unit = len(order.columns), layout.parameters, summing(order.holders, len(units))
    first, second = (order.place[part] for part in np.divmod(terms.precisions.keys, layout.sparse_count))
    by_column = np.argsort(first * m + second)
    keys, own = (first * m + second)[by_column], order.factors.get(grouping.factor)  # type: ignore[arg-type]
    ratios, messages = np.empty((len(units), len(draws))), []
    for at in slices(len(draws), _ENTRIES // len(keys)):
        hyper, w = draws.hyper[at], draws.gamma[at, layout.p + order.columns]
        entries = terms.precisions.values[by_column, at].T
        slope = terms.slopes.values[np.searchsorted(terms.slopes.keys, order.columns), at].T
        S, values = len(hyper), np.empty_like(w)
        Lambdas = {factor: parameters.precision(hyper, factor) for factor in order.factors}
        for factor, places in order.factors.items():
            pull, volume = w[:, places] @ Lambdas[factor], parameters.log_precision(hyper, factor)
            entries[:, np.searchsorted(keys, places[:, :, None] * m + places[:, None])] += Lambdas[factor][
                :, None
            ]
            slope[:, places] -= pull
            values[:, places] = volume[:, None, None] / places.shape[1] - pull * w[:, places]
        # The draws' matrices lie along one diagonal.
        counts, rows = np.tile(np.bincount(keys // m), S), keys % m + m * np.arange(S)[:, None]
        precision = Factorized(csc_array((entries.ravel(), rows.ravel(), np.append(0, np.cumsum(counts)))))
        step = precision.solve(slope.ravel()).reshape(S, m)
        ratios[:, at] = 0.5 * by_unit @ (values + slope * step - precision.log_pivots.reshape(S, m)).T
        if own is not None:
            picks = np.zeros((S, m, own.shape[1]))
            picks[:, own] = np.eye(own.shape[1])
            whole = batch_inverse(precision.solve(picks.reshape(S * m, -1)).reshape(picks.shape)[:, own])
            t = np.einsum("snab,snb->sna", whole, (w + step)[:, own])
            messages.append((whole - Lambdas[grouping.factor][:, None], t))  # type: ignore[index]
    if own is None:
        return ratios, None
    return ratios, OwnMessages(*(np.concatenate(parts).swapaxes(0, 1) for parts in zip(*messages)))
