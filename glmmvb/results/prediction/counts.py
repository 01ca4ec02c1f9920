"""The distribution of a count whose linear predictor is itself uncertain, by quadrature."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.errors import ArgumentError
from glmmvb.families.base import Family, Further
from glmmvb.montecarlo.weighted import weighted_quantiles
from glmmvb.posterior.draws import Posterior
from glmmvb.results.prediction.predictive import SCORES

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)
_REACH = 4.5
"""Normal scores beyond this are left out of the integral."""
_SETTLED = 1e-5
"""P(Y <= y | eta) counts as 0 or 1 once it is this near."""
_LARGEST_COUNT = 2.0**52

Nodes = list[tuple[Further, float]]
"""Values of the further predictors, with their weights."""


def require_counts(family: Family, what: str) -> None:
    """`CountPredictive` would round a continuous response."""
    if not family.discrete:
        raise ArgumentError(f"{what} serves counts and Gaussian responses, not the {family.name} family.")


def further_nodes(posterior: Posterior) -> Nodes:
    """Three Gauss-Hermite points over each further predictor or, if it is well known, one typical value."""
    nodes: Nodes = [({}, 1.0)]
    for predictor, psi in zip(posterior.parameters.further, posterior.psi.T):
        at = weighted_quantiles(psi[:, None], posterior.weights, np.array([0.0416, 0.5, 0.9584]))[:, 0]
        own = list(zip(predictor.value(at), (1 / 6, 2 / 3, 1 / 6)))
        if at[2] - at[0] <= np.log(2.5):
            own = [(predictor.typical(psi, posterior.weights), 1.0)]
        nodes = [
            ({**known, predictor.name: value}, share * weight)
            for known, share in nodes
            for value, weight in own
        ]
    return nodes


@dataclass(frozen=True)
class CountPredictive:
    """A count for each of n rows."""

    family: Family
    eta: Floats
    """(n, len(SCORES)): the quantiles of the linear predictor."""
    size: Floats
    """(n,) whole trials; unused by the other families."""
    nodes: Nodes

    def __getitem__(self, rows: Any) -> CountPredictive:
        return replace(self, eta=self.eta[rows], size=self.size[rows])

    def cdf(self, y: Floats) -> Floats:
        """P(Y <= y)."""
        inside = (y >= 0) & (y < self._largest)
        result = 1.0 * (y >= 0)
        if inside.any():
            rows = self[inside]
            result[inside] = sum(weight * rows._integral(y[inside], value) for value, weight in self.nodes)
        return result

    def quantile(self, probability: float) -> Floats:
        """The least y whose `cdf` reaches `probability`: steps that double from a guess, then bisection."""
        below, above = np.full(len(self.size), -1.0), self._largest.copy()
        trial, step = self._guess(probability), 1.0
        while len(open_rows := np.flatnonzero(above - below > 1)):
            y = np.clip(trial[open_rows], below[open_rows] + 1, above[open_rows] - 1)
            reached = self[open_rows].cdf(y) >= probability
            above[open_rows[reached]], below[open_rows[~reached]] = y[reached], y[~reached]
            half = (above - below)[open_rows] // 2
            trial[open_rows] = y + np.where(reached, -1, 1) * np.minimum(step, half)
            step *= 2
        return above

    @property
    def _largest(self) -> Floats:
        return self.size if self.family.has_trials else np.full(len(self.size), _LARGEST_COUNT)

    def _guess(self, probability: float) -> Floats:
        """Share the normal score between the predictor and the response, by their variances."""
        family, size, score = self.family, self.size[:, None], special().ndtri(probability)
        further = self.nodes[len(self.nodes) // 2][0]

        def moments(scores: Floats) -> tuple[Floats, Floats]:
            mean = family.link.mean(np.minimum(self._eta_at(scores), np.log(_LARGEST_COUNT)))
            return family.expected(mean, size), np.sqrt(family.variance(mean, size, further))

        mean, sd = moments(np.tile([-1.0, 0.0, 1.0], (len(size), 1)))
        angle = np.arctan2(sd[:, 1], (mean[:, 2] - mean[:, 0]) / 2)
        # A count's skewness times its SD is the slope of its variance in its mean.
        skew = (sd[:, 2] ** 2 - sd[:, 0] ** 2) / np.maximum(mean[:, 2] - mean[:, 0], 1e-300)
        mean, sd = moments(score * np.cos(angle)[:, None])
        own = score * np.sin(angle)
        return np.rint(mean[:, 0] + own * sd[:, 0] + skew * (own**2 - np.sin(angle) ** 2) / 6)

    def _integral(self, y: Floats, further: Further) -> Floats:
        """The nodes lie where the integrand changes, which for a large count is a narrow band of eta."""
        first, last = (self._score_of(edge) for edge in self._band(y, further))
        scores = (first + last)[:, None] / 2 + (last - first)[:, None] / 2 * _NODES
        weights = np.exp(-(scores**2) / 2) * _NODE_WEIGHTS
        given = self.family.cdf(
            y[:, None], self.family.link.mean(self._eta_at(scores)), self.size[:, None], further
        )
        low, high = special().ndtr([first, last])
        return low + (high - low) * np.sum(given * weights, axis=1) / weights.sum(axis=1)

    def _band(self, y: Floats, further: Further) -> Floats:
        """(2, n): the etas between which P(Y <= y | eta) falls from 1 to 0."""
        pairs, position = np.unique(y + 1j * self.size, return_inverse=True)
        targets = np.array([[1 - _SETTLED], [_SETTLED]])
        eta = np.zeros((2, len(pairs)))
        for step in 2.0 ** np.arange(7, -20, -1):
            below = self.family.cdf(pairs.real, self.family.link.mean(eta), pairs.imag, further)
            eta += np.where(below > targets, step, -step)
        return eta[:, position]

    def _eta_at(self, scores: Floats) -> Floats:
        place = np.clip((scores - SCORES[0]) / (SCORES[1] - SCORES[0]), 0, len(SCORES) - 1.000001)
        cell = place.astype(np.intp)
        low, high = (np.take_along_axis(self.eta, cell + side, axis=1) for side in (0, 1))
        return low + (place - cell) * (high - low)

    def _score_of(self, eta: Floats) -> Floats:
        cell = np.clip(np.sum(self.eta < eta[:, None], axis=1) - 1, 0, len(SCORES) - 2)
        low, high = (self.eta[np.arange(len(eta)), cell + side] for side in (0, 1))
        share = np.divide(eta - low, high - low, out=1.0 * (eta > low), where=high > low)
        return np.clip(SCORES[cell] + share * (SCORES[1] - SCORES[0]), -_REACH, _REACH)
