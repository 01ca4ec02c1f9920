"""A new response's distribution, mixed over the joint posterior of eta and the further predictors.

Each node pairs a normal score, from an even grid, with a posterior draw of psi. A row's eta at a node is its
own quantile at a blend of the two, which has eta's correlation with psi. All rows share the nodes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints, slices
from glmmvb._lazy import special
from glmmvb.families.base import Family, Further
from glmmvb.families.ordinal import Ordinal
from glmmvb.posterior.draws import GlobalDraws, Posterior
from glmmvb.results.prediction.counts import largest_counts, least_count
from glmmvb.results.prediction.further_doubt import FurtherDoubt, table_sd
from glmmvb.results.prediction.predictive import interpolated
from glmmvb.results.prediction.predictor import Parts
from glmmvb.results.prediction.quantities import Quantity, own_sizes
from glmmvb.results.prediction.rows import Rows

_REACH = 4.8
_MEAN_NODES = 256, 1024
_LIMIT_NODES = np.array([24, 64, 160, 512])
_NODES_PER_RATIO = 10
"""Per unit of a new response's whole SD over that of its own noise, on the link scale."""
_WELL_KNOWN = 0.15
"""The fewest nodes serve only while no direction of psi has a larger posterior SD."""
_PAIRINGS = 64
_VALUES_AT_ONCE = 1 << 16
_SCORE_ERROR, _MOST_STEPS = 3e-3, 200


@dataclass(frozen=True)
class _Nodes:
    scores: Floats
    weights: Floats
    white: Floats
    """(n, K): psi, standardized."""
    globals: GlobalDraws


class Mixer:
    """Means and quantiles for rows whose `table` holds the quantiles of eta at `SCORES`."""

    def __init__(self, posterior: Posterior, family: Family) -> None:
        self._posterior, self._family, self.doubt = posterior, family, FurtherDoubt(posterior)
        self._fewest = int(self.doubt.largest_sd > _WELL_KNOWN)
        self._made: dict[int, _Nodes] = {}

    def means(self, quantity: Quantity, parts: Parts, rows: Rows, table: Floats, plain: Floats) -> Floats:
        """(rows, width). `plain` is the posterior mean of the inverse link."""
        if quantity.type == "zero" and self._fewest:
            return self._zero_chances(rows)[:, None]
        means, family = np.empty((len(rows), quantity.width)), self._family
        count = _MEAN_NODES[self._fewest]
        for some, eta, further, weights in self._at_nodes(parts, rows, table, np.arange(len(rows)), count):
            means[some] = quantity(eta, rows.size[some], further) @ weights
            if quantity.is_mean and family.link.multiplicative:
                # The nodes miss the far tail of exp(eta), which `plain` has.
                found = np.maximum(family.link.mean(eta) @ weights, 1e-300)
                factor = np.minimum(means[some, 0], found if family.truncated else np.inf) / found
                means[some, 0] += factor * (plain[some] - found)
        return means

    def _zero_chances(self, rows: Rows) -> Floats:
        """They depend on psi alone. A loosely known one has a long tail, which takes all of its draws."""
        posterior, chances = self._posterior, np.empty(len(rows))
        for block in slices(len(rows), _VALUES_AT_ONCE // len(posterior.weights)):
            drawn = self._family.zero_chance(posterior.further_at(rows[block].further))
            chances[block] = drawn @ posterior.weights
        return chances

    def quantiles(self, parts: Parts, rows: Rows, table: Floats, tails: Sequence[float]) -> Floats:
        """(rows, len(tails)): the least responses at which the distribution function reaches those."""
        family, limits = self._family, np.empty((len(rows), len(tails)))
        size = own_sizes(family, rows.size)[:, None]
        # Where eta's doubt dwarfs the response's own noise, P(Y <= y | eta) is a step, and needs a fine grid.
        eta = interpolated(table, np.array([[-2.0, 0.0, 2.0]]))
        mean = family.link.mean(eta if family.link.linear else eta.clip(-100, 100))
        centre, doubt = self._posterior.centre.further_at(rows.further), table_sd(table) ** 2
        information = family.conditional.information(mean, mean, size, centre)
        wanted = _NODES_PER_RATIO * np.sqrt(1 + doubt * information.max(axis=1))
        grades = np.searchsorted(_LIMIT_NODES, wanted).clip(self._fewest, len(_LIMIT_NODES) - 1)
        spread = np.sqrt(doubt + 1 / np.maximum(information[:, 1], 1e-300 if family.link.linear else 0.1))
        for grade in np.unique(grades):
            chosen, count = np.flatnonzero(grades == grade), int(_LIMIT_NODES[grade])
            for some, at, further, weights in self._at_nodes(parts, rows, table, chosen, count):
                mixture = _Mixture(family, family.link.mean(at), size[some], further, weights)
                for column, tail in enumerate(tails):
                    limits[some, column] = mixture.quantile(tail, eta[some, 1], spread[some])
        return limits

    def _at_nodes(
        self, parts: Parts, rows: Rows, table: Floats, chosen: Ints, count: int
    ) -> Iterator[tuple[Ints, Floats, Further, Floats]]:
        """A few of the `chosen` rows at a time, with eta and the further predictors, and the weights."""
        if count not in self._made:
            self._made[count] = self._nodes(count)
        nodes, leans = self._made[count], self.doubt.correlations(parts, table)
        for some in (chosen[block] for block in slices(len(chosen), _VALUES_AT_ONCE // count)):
            lean = leans[some]
            rest = np.sqrt(np.maximum(1 - np.sum(lean**2, axis=1, keepdims=True), 1e-12))
            scores = lean @ nodes.white.T + rest * nodes.scores
            scores /= np.sqrt(scores**2 @ nodes.weights)[:, None]
            further = nodes.globals.further_at(rows.further_of(some))
            yield some, interpolated(table[some], scores), further, nodes.weights

    def _nodes(self, count: int) -> _Nodes:
        """The best of some random pairings, moved to have psi's mean and covariance, free of the score."""
        posterior, scores = self._posterior, np.linspace(-_REACH, _REACH, count)
        weights = special().softmax(-(scores**2) / 2)
        drawn = np.random.default_rng(0).choice(
            len(self.doubt.white), (_PAIRINGS, count), p=posterior.weights
        )
        wanted = [posterior.weights @ self.doubt.white**power for power in (3, 4)]

        def matched(white: Floats) -> Floats:
            white = white - weights @ white - np.outer(scores, (weights * scores) @ white)
            values, vectors = np.linalg.eigh((white.T * weights) @ white)
            # With more coefficients than the nodes can span, stretching would make wild ones.
            return white @ (vectors / np.sqrt(np.maximum(values, 0.25))) @ vectors.T

        def misfit(white: Floats) -> float:
            third, fourth = (weights @ white**power - own for power, own in zip((3, 4), wanted))
            leaning = (weights * scores) @ white**2, (weights * scores**2) @ white
            return float(np.sum(third**2 + fourth**2 / 8 + 3 * leaning[0] ** 2 + 3 * leaning[1] ** 2))

        white = min((matched(self.doubt.white[each]) for each in drawn), key=misfit)
        return _Nodes(scores, weights, white, self.doubt.globals_at(white))


@dataclass(frozen=True)
class _Mixture:
    """Some rows' responses. `mean` is (rows, nodes), and `size` (rows, 1)."""

    family: Family
    mean: Floats
    size: Floats
    further: Further
    weights: Floats

    def cdf(self, rows: Any, y: Floats) -> Floats:
        further = {name: own[rows] if own.ndim == 2 else own for name, own in self.further.items()}
        return self.family.cdf(y[:, None], self.mean[rows], self.size[rows], further) @ self.weights

    def quantile(self, probability: float, eta: Floats, spread: Floats) -> Floats:
        """`eta` and `spread` are about the response's centre and SD on the link scale."""
        family = self.family
        if isinstance(family, Ordinal):
            cuts = family.cuts(self.further)
            passed = sum(
                family.binary.link.mean(cut - self.mean) @ self.weights < probability for cut in cuts
            )
            return np.array(family.scores)[passed]
        zero = np.broadcast_to(family.zero_chance(self.further), self.mean.shape) @ self.weights
        limits, rows = np.zeros(len(zero)), np.flatnonzero(zero < probability)
        score = special().ndtri((probability - zero[rows]) / (1 - zero[rows]))
        if family.discrete:
            limits[rows] = self._count(rows, probability, score)
        else:
            limits[rows] = self._measurement(rows, zero[rows], score, eta[rows], spread[rows])
        return limits

    def _count(self, rows: Ints, probability: float, score: Floats) -> Floats:
        """The search starts from a gamma distribution with the mean and variance past any extra zeros."""
        family, given = self.family.conditional, (np.minimum(self.mean, 1e12), self.size, self.further)
        expected = family.expected(*given)
        mean = np.maximum(expected @ self.weights, 1e-100)
        variance = ((family.variance(*given) + (expected - mean[:, None]) ** 2) @ self.weights)[rows]
        ninth = np.minimum(variance / (9 * mean[rows] ** 2), 0.4)
        guess = np.rint(mean[rows] * np.maximum(1 - ninth + score * np.sqrt(ninth), 0) ** 3)
        step = np.ceil(0.05 * np.minimum(np.sqrt(variance), guess) + 0.01)
        largest = largest_counts(family, self.size[rows, 0])
        return least_count(lambda some, y: self.cdf(rows[some], y) >= probability, guess, step, largest)

    def _measurement(self, rows: Ints, zero: Floats, score: Floats, eta: Floats, spread: Floats) -> Floats:
        """Secant steps, within a bracket, on the link scale, where the normal score is nearly a line."""
        inverse = self.family.link.mean
        at, low, high = eta + score * spread, np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
        last, last_miss, left = np.full(len(rows), np.nan), np.zeros(len(rows)), np.arange(len(rows))
        for _ in range(_MOST_STEPS):
            if not len(left):
                break
            here = at[left]
            share = (self.cdf(rows[left], inverse(here)) - zero[left]) / (1 - zero[left])
            miss = special().ndtri(np.clip(share, 1e-16, 1 - 1e-16)) - score[left]
            low[left], high[left] = np.where(miss < 0, [here, high[left]], [low[left], here])
            with np.errstate(divide="ignore", invalid="ignore"):
                run = (here - last[left]) / (miss - last_miss[left])
                run = np.where(np.isnan(run), spread[left], np.abs(run))
                longest = 4 * (spread[left] + np.abs(here - eta[left]))
                ahead = here - np.clip(miss * run, -longest, longest)
                inside = (ahead >= low[left]) & (ahead <= high[left])
                middle = np.where(np.abs(miss) > _SCORE_ERROR, (low[left] + high[left]) / 2, here)
            at[left] = np.where(inside, ahead, middle)
            last[left], last_miss[left] = here, miss
            left = left[(np.abs(miss) > _SCORE_ERROR) & (high[left] - low[left] > 1e-6 * spread[left])]
        return inverse(at)
