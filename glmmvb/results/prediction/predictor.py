"""The linear predictor of some rows, split into its independent sources of doubt.

    eta = mean + slope (theta - E theta) + the known units' own noise + the new units' effects

The slope holds both the fixed columns and each effect's dependence on the globals. Their sum is what
carries the strong correlation between fixed and random effects into a prediction.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb._lazy import cached_property
from glmmvb.families.base import Family
from glmmvb.posterior.draws import GlobalDraws, Posterior, Sample
from glmmvb.results.prediction.rows import Rows, TermRows

_LARGEST_DENSE_SHARED = 3000
_PAIRS_AT_ONCE = 1 << 20
_NARROW = 4
"""So few columns are not worth searching for zeros."""


@dataclass(frozen=True)
class Parts:
    """The pieces of eta for n rows."""

    mean: Floats
    """(n,)"""
    slope: Floats
    """(n, d), on the globals."""
    own_variance: Floats
    """(n,), of the known units' effects given the globals."""
    own_third: Floats
    """(n,), their third cumulant."""
    fresh: Floats
    """(n, F): times a row of `population_variances`, the variance that new units and residuals add."""

    def __getitem__(self, rows: Any) -> Parts:
        return Parts(*(getattr(self, field.name)[rows] for field in fields(self)))

    def distinct(self, *others: Floats) -> tuple[Ints, Ints]:
        """The rows that differ, here or in the `others`, and each row's place among them."""
        table = np.column_stack([*(getattr(self, field.name) for field in fields(self)), *others])
        _, first, position = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first, position.ravel()

    def without_fresh(self) -> Parts:
        return replace(self, fresh=np.zeros_like(self.fresh))

    def with_residual(self, weights: Floats) -> Parts:
        """The parts of a Gaussian response, whose residual is one more fresh normal."""
        return replace(self, fresh=np.column_stack([self.fresh[:, :-1], 1 / weights]))


def population_variances(draws: GlobalDraws, family: Family) -> Floats:
    """(S, F): every term's `Covariance.variances`, and last a normal residual's variance."""
    return np.column_stack([*draws.variances(), family.residual_sd(draws.psi) ** 2])


def quadratic(left: Floats, matrix: Floats, right: Floats | None = None) -> Floats:
    """left[i] @ matrix @ right[i] for each row."""
    return np.einsum("ni,ni->n", left @ matrix, left if right is None else right)


def mean_predictor(posterior: Posterior, rows: Rows) -> Floats:
    """The posterior mean of eta."""
    mean = rows.offset + rows.X @ posterior.beta_mean
    for term in rows.terms:
        place = posterior.terms[term.term]
        known = _known(posterior, term)
        effects = posterior.factors[place.factor].mean[term.codes[known], place.columns]
        mean[known] += np.einsum("ni,ni->n", term.Z[known] @ place.to_user, effects)
    return mean


def _row_entries(Z: Floats) -> tuple[Ints, Floats]:
    """(rows, k) columns and values, with all that is not 0 in as few as every row needs."""
    most = int(np.count_nonzero(Z, axis=1).max(initial=0)) if Z.shape[1] > _NARROW else Z.shape[1]
    if most == Z.shape[1]:
        return np.broadcast_to(np.arange(most), Z.shape), Z
    columns = np.argsort(Z == 0, axis=1, kind="stable")[:, :most]
    return columns, np.take_along_axis(Z, columns, 1)


def predictor_draws(sample: Sample, rows: Rows) -> Floats:
    """(rows, n) joint draws of eta. Rows of one unit share its effects."""
    eta = rows.offset[:, None] + rows.X @ sample.beta.T
    for term in rows.terms:
        codes, position = np.unique(term.codes, return_inverse=True)
        effects = sample.new_effects(term.term, codes) if term.redrawn else sample.effects(term.term, codes)
        for columns, values in zip(*(part.T for part in _row_entries(term.Z))):
            eta += values[:, None] * effects[position, columns]
    return eta


def fresh_features(posterior: Posterior, rows: Rows) -> Floats:
    """`Parts.fresh`."""
    widths = (place.covariance.features(place.to_user[:0]).shape[1] for place in posterior.terms)
    blocks = [np.zeros((len(rows), width)) for width in widths]
    for term in rows.terms:
        place, new = posterior.terms[term.term], ~_known(posterior, term)
        sizes = posterior.parameters.unit_variances(place.factor, term.codes[new])
        blocks[term.term][new] = sizes[:, None] * place.covariance.features(term.Z[new] @ place.to_user)
    return np.column_stack([*blocks, np.zeros(len(rows))])


def _known(posterior: Posterior, term: TermRows) -> Bools:
    """Which rows belong to a unit that the data spoke of."""
    seen = posterior.factors[posterior.terms[term.term].factor].seen
    known = (term.codes < len(seen)) & (not term.redrawn)
    known[known] = seen[term.codes[known]]
    return known


class Splitter:
    """Splits rows' predictors into `Parts`."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    def __call__(self, rows: Rows) -> Parts:
        posterior, count = self._posterior, len(rows)
        slope = np.zeros((count, posterior.theta.shape[1]))
        slope[:, : rows.X.shape[1]] = rows.X @ posterior.beta_map
        variance, third, loadings = np.zeros(count), np.zeros(count), []
        for factor, (Z, codes) in self._known_columns(rows).items():
            units, (columns, z) = posterior.factors[factor], _row_entries(Z)
            r = Z.shape[1]
            places = codes[:, None].astype(np.int64) * r + columns
            tilt = np.einsum("ni,nid->nd", z, units.slope.reshape(-1, slope.shape[1]).take(places, axis=0))
            slope += tilt
            whole = np.einsum("ni,nij,nj->n", z, units.cov.take(places[:, :, None] * r + columns[:, None]), z)
            variance += whole - quadratic(tilt, posterior.moments[1])
            noise = np.einsum("ni,nik->nk", z, units.root.reshape(-1, r).take(places, axis=0))
            third += np.einsum("nk,nk,nk,nk->n", noise, noise, noise, units.skew[codes])
            if units.loading is not None:
                loadings.append((units.loading, z, places))
        for at, first in enumerate(loadings):
            for second in loadings[:at]:
                variance += 2 * self._shared_covariance(_row_loading(*first), _row_loading(*second))
        mean, fresh = mean_predictor(posterior, rows), fresh_features(posterior, rows)
        return Parts(mean, slope, np.maximum(variance, 0), third, fresh)

    def _known_columns(self, rows: Rows) -> dict[int, tuple[Floats, Ints]]:
        """By factor, the whitened columns of all its terms, and the codes; both 0 for a new unit."""
        columns: dict[int, tuple[Floats, Ints]] = {}
        for term in rows.terms:
            place, known = self._posterior.terms[term.term], _known(self._posterior, term)
            width = self._posterior.factors[place.factor].mean.shape[1]
            z, _ = columns.setdefault(place.factor, (np.zeros((len(rows), width)), term.codes * known))
            z[:, place.columns] = (term.Z @ place.to_user) * known[:, None]
        return columns

    @cached_property
    def _shared(self) -> Any:
        """The covariance of the noise that factors share."""
        root = self._posterior.shared_root
        if root.shape[0] > _LARGEST_DENSE_SHARED:
            return (root @ root.T).tocsr().sorted_indices()
        dense = root.toarray()
        return dense @ dense.T

    def _shared_covariance(self, first: Any, second: Any) -> Floats:
        """first[i] @ shared @ second[i] for the rows of two CSR matrices, entry by entry."""
        widths = np.diff(second.indptr)
        pairs = np.diff(first.indptr).astype(np.int64) * widths
        if pairs.sum() > _PAIRS_AT_ONCE and len(pairs) > 1:
            halves = slice(len(pairs) // 2), slice(len(pairs) // 2, None)
            return np.concatenate([self._shared_covariance(first[half], second[half]) for half in halves])
        if not pairs.any():
            return np.zeros(len(pairs))
        row = np.repeat(np.arange(len(pairs)), pairs)
        left, right = np.divmod(np.arange(len(row)) - (np.cumsum(pairs) - pairs)[row], widths[row])
        left, right = left + first.indptr[row], right + second.indptr[row]
        shared = np.asarray(self._shared[first.indices[left], second.indices[right]]).ravel()
        return np.bincount(row, first.data[left] * shared * second.data[right], len(pairs))


def _row_loading(loading: Any, z: Floats, places: Ints) -> Any:
    """A CSR matrix (rows, G): each row's loading on the shared noise, through one factor."""
    from scipy import sparse

    count, r = z.shape
    picker = sparse.csr_matrix(
        (z.ravel(), places.ravel(), np.arange(count + 1) * r), (count, loading.shape[0])
    )
    return (picker @ loading).tocsr()
