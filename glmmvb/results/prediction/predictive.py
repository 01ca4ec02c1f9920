"""The posterior distribution of each row's linear predictor, one row at a time.

Most rows are near enough to normal that four cumulants describe them. The others (few groups, or a
separated coefficient) get draws. Every row uses the same draws, and the choice looks at that row alone, so no
answer depends on which other rows are asked for.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints, slices
from glmmvb._lazy import cached_property, special
from glmmvb.families.base import Family
from glmmvb.montecarlo.noise import skewed, sobol_normals
from glmmvb.montecarlo.weighted import resample, weighted_moments, weighted_quantiles
from glmmvb.posterior.draws import GlobalDraws, Posterior
from glmmvb.results.prediction.predictor import Parts, population_variances, quadratic

SCORES = np.linspace(-6, 6, 33)
"""The normal scores at which a distribution is tabulated, and integrated by the trapezoid rule."""
_SCORE_WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()

_DRAWS = 4096
_DRAWN_ROWS = 16
_NEIGHBOURS = 100
# The globals count as normal for a row if that moves a 95% limit by less than this many SDs.
_LIMIT_ERROR = 0.025
# ByCumulants serve a row when the globals give it no more skewness and kurtosis than this,
_LARGEST_SKEW, _LARGEST_KURTOSIS = 0.5, 1.0
# when the doubt about its fresh variance is below this share of its whole variance,
_VARIANCE_DOUBT = 0.3
# and, under a log link, when that variance is small enough for the mean to lie inside `SCORES`.
_LARGEST_LOG_VARIANCE = 2.0
# A population average counts as linear in the globals while the SD of its variance is below this share of
# the latent variance.
_AVERAGE_DOUBT = 0.25


def averaged_mean(family: Family, eta: Floats, variance: Floats) -> Floats:
    """The mean response over normal effects with that variance."""
    if family.link.linear:
        return eta
    if family.link.multiplicative:
        return family.link.mean(eta + variance / 2)
    sd = np.sqrt(np.maximum(variance, 0))
    total = np.zeros(np.broadcast(eta, sd).shape)
    for score, weight in zip(SCORES, _SCORE_WEIGHTS):
        total += weight * family.link.mean(eta + score * sd)
    return total


def normal_scores(level: float) -> Floats:
    """The scores of equal-tailed limits."""
    return special().ndtri((1 - level) / 2) * np.array([1.0, -1.0])


@dataclass(frozen=True)
class ByCumulants:
    """Distributions given by their first four cumulants, each (rows,)."""

    mean: Floats
    sd: Floats
    skewness: Floats
    kurtosis: Floats

    def at(self, scores: Floats) -> Floats:
        """(rows, len(scores)) quantiles."""
        shape = skewed(scores, self.skewness[:, None])
        near = np.clip(scores, -4, 4)  # Cornish and Fisher's term means nothing further out
        shape += self.kurtosis[:, None] * ((near**3 - 3 * near) / 24)
        return self.mean[:, None] + self.sd[:, None] * shape

    def response_mean(self, family: Family) -> Floats:
        return family.link.mean(self.at(SCORES)) @ _SCORE_WEIGHTS


@dataclass(frozen=True)
class ByDraws:
    """Distributions given by n draws."""

    known: Floats
    """(rows, n): the predictor without new units."""
    variance: Floats
    """(rows, n), or a scalar 0: what new units add, given the draw."""
    noise: Floats
    """(n,) standard normals for those units."""

    @cached_property
    def values(self) -> Floats:
        return self.known + np.sqrt(self.variance) * self.noise if self.variance.ndim else self.known

    def at(self, scores: Floats) -> Floats:
        """(rows, len(scores)) quantiles."""
        return np.sort(self.values, axis=1)[:, positions(scores, len(self.noise))]

    @cached_property
    def rates(self) -> Floats:
        """(rows, n) means under a log link. They lie in the far tail of the noise, so are taken exactly."""
        return np.exp(np.minimum(self.known + self.variance / 2, 700.0))

    def response_mean(self, family: Family) -> Floats:
        return (self.rates if family.link.multiplicative else family.link.mean(self.values)).mean(axis=1)

    def averaged_at(self, family: Family, scores: Floats) -> Floats:
        """(rows, len(scores)) quantiles of the response's mean over the population of units."""
        variance = np.broadcast_to(self.variance, self.known.shape)
        count = len(self.noise)
        if family.link.multiplicative:
            return family.link.mean(np.sort(self.known + variance / 2, axis=1)[:, positions(scores, count)])
        # Integrating every draw is dear. Order them by a stand-in, and integrate those near each limit.
        order = np.argsort(_stand_in(family, self.known, variance), axis=1)
        limits = []
        for position in positions(scores, count):
            first = max(min(position - _NEIGHBOURS, count - 2 * _NEIGHBOURS), 0)
            near = np.arange(len(order))[:, None], order[:, first : first + 2 * _NEIGHBOURS]
            means = averaged_mean(family, self.known[near], variance[near])
            limits.append(np.sort(means, axis=1)[:, position - first])
        return np.column_stack(limits)


def positions(scores: Floats, count: int) -> Ints:
    """Of the quantiles with those normal scores, among so many sorted draws."""
    return np.minimum(special().ndtr(scores) * count, count - 1).astype(np.intp)


def interpolated(table: Floats, scores: Floats) -> Floats:
    """Each row's quantiles at its own `scores`, from those at `SCORES`."""
    place = np.clip((scores - SCORES[0]) / (SCORES[1] - SCORES[0]), 0, len(SCORES) - 1.000001)
    cell = place.astype(np.intp)
    flat = cell + len(SCORES) * np.arange(len(table))[:, None]
    low = table.take(flat)
    return low + (place - cell) * (table.take(flat + 1) - low)


def _stand_in(family: Family, eta: Floats, variance: Floats) -> Floats:
    """(rows, n) values with the contours that `averaged_mean` has near each row's centre."""
    latent = family.pooled().latent_variance(np.zeros(1), {})
    scale = np.log(latent + variance)
    typical = np.exp(scale.mean(axis=1))
    return eta + (typical * _exchange_rate(family, eta.mean(axis=1), typical - latent))[:, None] * scale


def _exchange_rate(family: Family, eta: Floats, variance: Floats) -> Floats:
    """The rise in eta that moves `averaged_mean` as much as a unit rise in the variance does."""
    if family.link.multiplicative:
        return np.full_like(eta, 0.5)
    base, step = averaged_mean(family, eta, variance), 0.01
    by_variance = averaged_mean(family, eta, variance + step) - base
    return _ratio(by_variance, averaged_mean(family, eta + step, variance) - base)


class Predictive:
    """Turns the parts of rows' predictors into their distributions, under one posterior."""

    def __init__(self, posterior: Posterior, family: Family, draws: int = _DRAWS) -> None:
        self._posterior, self._family, self._count = posterior, family, draws
        self._variances = population_variances(posterior, family)
        self._variance_mean, self._variance_cov = weighted_moments(self._variances, posterior.weights)
        self._centred = np.asfortranarray(posterior.theta - posterior.moments[0])
        self._cross = (self._centred.T * posterior.weights) @ (self._variances - self._variance_mean)

    def __call__(self, parts: Parts) -> Iterator[tuple[Ints, ByCumulants | ByDraws]]:
        """Positions among the rows, with their distributions."""
        cumulants, regular = self._cumulants(parts)
        if regular.any():
            yield np.flatnonzero(regular), ByCumulants(*(values[regular] for values in cumulants))
        yield from self.draws(parts, np.flatnonzero(~regular))

    def draws(self, parts: Parts, rows: Ints) -> Iterator[tuple[Ints, ByDraws]]:
        """The distributions of those rows by draws, a few rows at a time."""
        if not len(rows):
            return
        basis, variances, noise = self._common_draws
        sd = np.sqrt(parts.own_variance)
        bend = np.clip(_ratio(parts.own_third, sd**3), -2, 2) / 6
        # The own noise is a z + b (z^2 - 1), which makes all of `known` one matrix product.
        features = np.column_stack([parts.slope, sd * np.sqrt(1 - 2 * bend**2), sd * bend, parts.mean])
        for start in range(0, len(rows), _DRAWN_ROWS):
            some = rows[start : start + _DRAWN_ROWS]
            fresh = parts.fresh[some]
            variance = np.maximum(fresh @ variances, 0) if fresh.any() else np.zeros(())
            yield some, ByDraws(features[some] @ basis, variance, noise)

    def averaged_at(self, parts: Parts, scores: Floats) -> Floats:
        """(rows, len(scores)) quantiles of the response's mean over the population. No unit is known."""
        found = [self._linear_average(parts, score) for score in scores]
        limits, regular = (np.column_stack(values) for values in zip(*found))
        for some, drawn in self.draws(parts, np.flatnonzero(~regular.all(axis=1))):
            limits[some] = drawn.averaged_at(self._family, scores)
        return limits

    def _linear_average(self, parts: Parts, score: float) -> tuple[Floats, Bools]:
        """One such quantile by cumulants, and the rows that it serves.

        The average rises with s = eta + rate * variance: exactly under a log link, and otherwise near the
        likeliest point at which s has that quantile. The rate is taken there.
        """
        family, count = self._family, len(parts.mean)
        variance = np.maximum(parts.fresh @ self._variance_mean, 0)
        doubt = np.maximum(quadratic(parts.fresh, self._variance_cov), 0)
        cross = quadratic(parts.slope, self._cross, parts.fresh)
        from_globals = quadratic(parts.slope, self._posterior.moments[1])
        eta, change = parts.mean, np.zeros(count)
        for _ in range(2):
            rate = _exchange_rate(family, eta, np.maximum(variance + change, 0))
            sd = np.sqrt(np.maximum(from_globals + rate * (2 * cross + rate * doubt), 0))
            lean = _ratio(cross + rate * doubt, sd)  # the variance's regression on s / sd
            change = lean * score
            eta = parts.mean + sd * score - rate * change
        regular = sd > 0
        if not family.link.multiplicative:
            latent = family.pooled().latent_variance(variance, {})
            regular &= np.sqrt(doubt) < _AVERAGE_DOUBT * (latent + variance)
        slope = np.column_stack([parts.slope, rate[:, None] * parts.fresh])[regular] / sd[regular, None]
        shape = np.zeros((2, count))
        shape[:, regular] = self._shape(slope, self._centred_with_variances)
        regular &= _is_mild(*shape)
        skew, excess = shape * regular
        standard = ByCumulants(np.zeros(count), np.ones(count), skew, np.maximum(excess, -0.1))
        move = standard.at(np.array([score]))[:, 0]
        # Two points stand for the variance's scatter about its regression.
        change = lean * move + np.array([[-1], [1]]) * np.sqrt(np.maximum(doubt - lean**2, 0))
        eta = parts.mean + sd * move - rate * change
        return averaged_mean(family, eta, variance + change).mean(axis=0), regular

    @cached_property
    def _centred_with_variances(self) -> Floats:
        return np.asfortranarray(np.hstack([self._centred, self._variances - self._variance_mean]))

    def _cumulants(self, parts: Parts) -> tuple[tuple[Floats, ...], Bools]:
        """The fields of `ByCumulants`, and the rows that they describe well."""
        from_globals = np.maximum(quadratic(parts.slope, self._posterior.moments[1]), 0)
        fresh = np.maximum(parts.fresh @ self._variance_mean, 0)
        variance = from_globals + parts.own_variance + fresh
        doubt = _ratio(np.sqrt(np.maximum(quadratic(parts.fresh, self._variance_cov), 0)), variance)
        third = parts.own_third + 3 * quadratic(parts.slope, self._cross, parts.fresh)
        skewness, kurtosis = _ratio(third, variance**1.5), 3 * doubt**2
        regular = doubt < _VARIANCE_DOUBT
        if self._family.link.multiplicative:
            regular &= fresh < _LARGEST_LOG_VARIANCE
        share = _ratio(from_globals, variance)
        felt = np.flatnonzero(regular & (self._departure * share**1.5 > _LIMIT_ERROR))
        skew, excess = self._shape(parts.slope[felt] / np.sqrt(from_globals[felt, None]), self._centred)
        skew, excess = skew * share[felt] ** 1.5, excess * share[felt] ** 2
        skewness[felt] += skew
        kurtosis[felt] += np.maximum(excess, -0.1)
        regular[felt] = _is_mild(skew, excess)
        return (parts.mean, np.sqrt(variance), skewness, kurtosis), regular

    def _shape(self, slope: Floats, centred: Floats) -> Floats:
        """(2, rows): the skewness and kurtosis, as `ByCumulants` takes them, of draws with variance 1."""
        moments, weights = np.empty((2, len(slope))), self._posterior.weights
        for some in slices(len(slope), _DRAWN_ROWS):
            values = slope[some] @ centred.T
            squares = values * values
            values *= squares
            squares *= squares
            moments[:, some] = values @ weights, squares @ weights - 3
        moments[1] -= 16 / 9 * moments[0] ** 2  # the skewed curve brings this much kurtosis by itself
        return moments

    @cached_property
    def _departure(self) -> float:
        """How many SDs a 95% limit of the globals lies from a normal's, in their least normal direction."""
        posterior = self._posterior
        if posterior.normal:
            return 0.0
        sd = np.sqrt(np.diag(posterior.moments[1]))
        values, vectors = np.linalg.eigh(_ratio(posterior.moments[1], np.outer(sd, sd)))
        kept = values > 1e-12
        white = _ratio(self._centred, sd) @ (vectors[:, kept] / np.sqrt(values[kept]))
        remote = white.T * (posterior.weights * np.sum(white**2, axis=1))
        skew = remote.sum(axis=1)
        directions = np.column_stack([_ratio(skew, np.linalg.norm(skew)), np.linalg.eigh(remote @ white)[1]])
        limits = weighted_quantiles(white @ directions, posterior.weights, np.array([0.025, 0.975]))
        return float(np.abs(limits - normal_scores(0.95)[:, None]).max())

    @cached_property
    def _chosen(self) -> Ints:
        return np.random.default_rng(0).permutation(resample(self._posterior.weights, self._count))

    @cached_property
    def globals(self) -> GlobalDraws:
        """The draws of the globals that go with those of `draws`."""
        return GlobalDraws(self._posterior.theta[self._chosen], self._posterior.parameters)

    @cached_property
    def _common_draws(self) -> tuple[Floats, Floats, Floats]:
        """The basis (d + 3, n) of `ByDraws.known`, the population variances (F, n), and new units' noise."""
        chosen = self._chosen
        centred = self._centred[chosen] - self._centred[chosen].mean(axis=0)
        own, fresh = sobol_normals(len(chosen), 2, 0).T
        # Chance correlation with the globals would bias every row's variance the same way.
        own, fresh = (_uncorrelated(noise, centred) for noise in (own, fresh))
        return np.vstack([centred.T, own, own**2 - 1, np.ones(len(own))]), self._variances[chosen].T, fresh


def _is_mild(skew: Floats, excess: Floats) -> Bools:
    return (np.abs(skew) < _LARGEST_SKEW) & (excess > -0.3) & (excess < _LARGEST_KURTOSIS)


def _uncorrelated(noise: Floats, centred: Floats) -> Floats:
    rest = noise - centred @ np.linalg.lstsq(centred, noise, rcond=None)[0]
    return (rest - rest.mean()) / rest.std()


def _ratio(top: Floats, bottom: Floats | np.floating) -> Floats:
    """top / bottom, and 0 where there is no variance to divide by."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
