"""The distribution of a count whose linear predictor is itself uncertain, by quadrature."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb._lazy import special
from glmmvb.families.base import Family, Further
from glmmvb.families.further import Scalar
from glmmvb.montecarlo.weighted import weighted_quantiles
from glmmvb.posterior.draws import Posterior
from glmmvb.results.prediction.predictive import SCORES, interpolated

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)
_REACH = 4.5
"""Normal scores beyond this are left out of the integral."""
_SETTLED = 1e-5
"""P(Y <= y | eta) counts as 0 or 1 once it is this near."""
_LARGEST_COUNT = 2.0**52

Nodes = list[tuple[Further, float]]
"""Values of the further predictors, with their weights."""


def largest_counts(family: Family, size: Floats) -> Floats:
    return size if family.has_trials else np.full(len(size), _LARGEST_COUNT)


def least_count(
    reaches: Callable[[Ints, Floats], Bools], guess: Floats, step: Floats | float, largest: Floats
) -> Floats:
    """Each row's least count of which `reaches(rows, counts)` holds: steps that double, then bisection."""
    below, above, trial = np.full(len(guess), -1.0), largest.copy(), guess.copy()
    steps = np.zeros(len(guess)) + step
    while len(rows := np.flatnonzero(above - below > 1)):
        y = np.clip(trial[rows], below[rows] + 1, above[rows] - 1)
        reached = reaches(rows, y)
        above[rows[reached]], below[rows[~reached]] = y[reached], y[~reached]
        trial[rows] = y + np.where(reached, -1, 1) * np.minimum(steps, (above - below) // 2)[rows]
        steps *= 2
    return above


def further_nodes(posterior: Posterior) -> Nodes:
    """Three Gauss-Hermite points over each further predictor or, if it is well known, one typical value."""
    nodes: Nodes = [({}, 1.0)]
    for predictor, psi in zip(posterior.parameters.further, posterior.psi.T):
        assert isinstance(predictor, Scalar)
        at = weighted_quantiles(psi[:, None], posterior.weights, np.array([0.0416, 0.5, 0.9584]))[:, 0]
        own = list(zip(predictor.inverse_link(at), (1 / 6, 2 / 3, 1 / 6)))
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
        inside = (y >= 0) & (y < largest_counts(self.family, self.size))
        result = 1.0 * (y >= 0)
        if inside.any():
            rows = self[inside]
            result[inside] = sum(weight * rows._integral(y[inside], value) for value, weight in self.nodes)
        return result

    def quantile(self, probability: float) -> Floats:
        """The least y whose `cdf` reaches `probability`."""
        guess, largest = self._guess(probability), largest_counts(self.family, self.size)
        return least_count(lambda rows, y: self[rows].cdf(y) >= probability, guess, 1.0, largest)

    def _guess(self, probability: float) -> Floats:
        """Share the normal score between the predictor and the response, by their variances."""
        family, size, score = self.family, self.size[:, None], special().ndtri(probability)
        further = self.nodes[len(self.nodes) // 2][0]

        def moments(scores: Floats) -> tuple[Floats, Floats]:
            mean = family.link.mean(np.minimum(interpolated(self.eta, scores), np.log(_LARGEST_COUNT)))
            return family.expected(mean, size, further), np.sqrt(family.variance(mean, size, further))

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
        mean = self.family.link.mean(interpolated(self.eta, scores))
        given = self.family.cdf(y[:, None], mean, self.size[:, None], further)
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

    def _score_of(self, eta: Floats) -> Floats:
        cell = np.clip(np.sum(self.eta < eta[:, None], axis=1) - 1, 0, len(SCORES) - 2)
        low, high = (self.eta[np.arange(len(eta)), cell + side] for side in (0, 1))
        share = np.divide(eta - low, high - low, out=1.0 * (eta > low), where=high > low)
        return np.clip(SCORES[cell] + share * (SCORES[1] - SCORES[0]), -_REACH, _REACH)
