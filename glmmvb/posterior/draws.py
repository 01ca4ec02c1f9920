"""The joint posterior that a fit keeps: weighted draws of the globals and a summary of each unit.

The globals are theta, on whitened columns, as `model.parameters` names them.
Every method answers in the user's own units. `term` indexes the random terms in formula order.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints, slices
from glmmvb._lazy import cached_property, special
from glmmvb.covariances.base import Report
from glmmvb.families.further import Columns, Regression, Thresholds
from glmmvb.model.parameters import Parameters, TermMap
from glmmvb.montecarlo.noise import keyed_normals, skewed
from glmmvb.montecarlo.weighted import resample, weighted_moments, weighted_quantiles

# Resampled draws get this share of fresh noise, in posterior SDs, so that none repeats.
_JITTER = 0.15
_AT_ONCE, _PIECES = 100_000, 40
"""Effects are drawn about so many numbers at a time, and in so many pieces at least."""


@dataclass(frozen=True)
class UnitEffects:
    """One factor's whitened effects: mean + slope (theta - E theta) + root noise + loading shared."""

    seen: Bools
    """(levels,): False for a level with no weight and no relatives, whose effects follow the prior."""
    mean: Floats
    """(levels, r)"""
    cov: Floats
    """(levels, r, r): the whole posterior covariance."""
    slope: Floats
    """(levels, r, d)"""
    root: Floats
    """(levels, r, r): a square root of the covariance that is the unit's own."""
    skew: Floats
    """(levels, r): the skewness of each noise component."""
    loading: Any = None
    """A CSR matrix (levels r, G) on the noise that units of different factors share."""


@dataclass(frozen=True)
class Estimates:
    """Marginal summaries of k quantities, each (k,)."""

    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats
    median: Floats
    p_positive: Floats


@dataclass(frozen=True)
class GlobalDraws:
    """S values of theta, read in the user's units."""

    theta: Floats
    """(S, d)"""
    parameters: Parameters

    @property
    def beta_map(self) -> Floats:
        """(p, p): takes the whitened beta to the user's."""
        return self.parameters.fixed.to_user

    @property
    def terms(self) -> tuple[TermMap, ...]:
        return self.parameters.terms

    @property
    def hyper(self) -> Floats:
        return self.theta[:, self.parameters.p :]

    @property
    def psi(self) -> Floats:
        return self.hyper[:, self.parameters.psi]

    @cached_property
    def beta(self) -> Floats:
        """(S, p)"""
        return self.theta[:, : self.parameters.p] @ self.beta_map.T

    def root(self, term: TermMap) -> Floats:
        """(S, r, r) square roots of a term's covariance."""
        return term.to_user @ term.covariance.root(self.hyper[:, term.coordinates])

    def variances(self) -> list[Floats]:
        """Each term's `Covariance.variances`."""
        return [term.covariance.variances(self.hyper[:, term.coordinates]) for term in self.terms]

    @cached_property
    def reports(self) -> tuple[Report, ...]:
        """For each term, its SDs and correlations."""
        return tuple(term.covariance.report(self.hyper[:, term.coordinates]) for term in self.terms)

    @property
    def further(self) -> dict[str, Floats]:
        """By name, (S,) values of each further predictor, such as sigma, at the mean row."""
        return self.parameters.further_values(self.hyper)

    def further_at(self, columns: Mapping[str, Columns]) -> dict[str, Floats]:
        """The same at some rows. Each broadcasts against (rows, S), and thresholds have a last axis more."""
        return self.parameters.further_values(self.hyper, columns)

    @property
    def further_reports(self) -> list[Floats]:
        """For each further predictor, (S, names) values of its rows in the tables."""
        hidden = self.beta[:, : self.parameters.hidden]
        return [each.report(own, hidden) for each, own in self.parameters.each_further(self.psi)]

    @property
    def spreads(self) -> Floats:
        """(S, k): each term's SDs and correlations, then the further predictors."""
        terms = (
            column
            for report in self.reports
            for column in (report.sds, *report.correlations.values(), report.rho)
        )
        return np.column_stack([self.theta[:, :0], *terms, *self.further_reports])

    @property
    def table(self) -> Floats:
        """All that `Parameters.names` names."""
        return np.column_stack([self.beta[:, self.parameters.hidden :], self.spreads])

    def theta_in(self, other: Parameters) -> Floats:
        """(S, d): the same values, on the whitened columns of another fit of the same model."""
        beta, psi = self.beta.copy(), []
        for to, (each, own) in zip(other.further, self.parameters.each_further(self.psi)):
            if isinstance(each, Regression) and isinstance(to, Regression):
                own = np.linalg.solve(to.whitening.to_user, each.whitening.to_user @ own.T).T
            elif isinstance(each, Thresholds):
                beta[:, 0] += to.value(own)[:, 0] - each.value(own)[:, 0]
            psi.append(own)
        hyper = other.join(map(self._coordinates_in, self.terms, other.terms), np.hstack([beta[:, :0], *psi]))
        return np.hstack([np.linalg.solve(other.fixed.to_user, beta.T).T, hyper])

    def _coordinates_in(self, own: TermMap, other: TermMap) -> Floats:
        coordinates, change = (
            self.hyper[:, own.coordinates].copy(),
            np.linalg.solve(other.to_user, own.to_user),
        )
        if not np.array_equal(own.to_user, other.to_user):
            for run in slices(len(coordinates), _AT_ONCE // own.size**2):
                root = change @ own.covariance.root(coordinates[run])
                coordinates[run] = other.covariance.coordinates(root @ root.swapaxes(1, 2))
        return coordinates


@dataclass(frozen=True)
class Posterior(GlobalDraws):
    """Weighted draws of the globals, with the units' effects given them."""

    weights: Floats
    """(S,), adding to 1."""
    normal: bool
    """Whether beta is normal, with exactly the draws' mean and covariance."""
    factors: tuple[UnitEffects, ...] = ()
    shared_root: Any = None
    """A CSR matrix (G, G): a square root of the shared noise's covariance."""

    @staticmethod
    def evenly_weighted(theta: Floats, parameters: Parameters, *, normal: bool) -> Posterior:
        return Posterior(theta, parameters, np.full(len(theta), 1 / len(theta)), normal)

    def with_draws(self, theta: Floats) -> Posterior:
        """With other, equally weighted draws of the globals, which the units' means follow."""
        shift = theta.mean(axis=0) - self.moments[0]
        factors = tuple(replace(units, mean=units.mean + units.slope @ shift) for units in self.factors)
        return replace(self, theta=theta, weights=np.full(len(theta), 1 / len(theta)), factors=factors)

    @property
    def is_finite(self) -> bool:
        units = [part for factor in self.factors for part in (factor.mean, factor.cov)]
        variances = [report.sds**2 for report in self.reports]
        return all(np.isfinite(part.sum()) for part in (*self.moments, *variances, *units))

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and covariance of theta."""
        return weighted_moments(self.theta, self.weights)

    @property
    def centre(self) -> GlobalDraws:
        """The mean of theta, as one draw."""
        return GlobalDraws(self.moments[0][None], self.parameters)

    @property
    def beta_mean(self) -> Floats:
        return self.beta_map @ self.moments[0][: len(self.beta_map)]

    @property
    def beta_cov(self) -> Floats:
        p = len(self.beta_map)
        return self.beta_map @ self.moments[1][:p, :p] @ self.beta_map.T

    def estimates(self, values: Floats, level: float) -> Estimates:
        """Summarize `values` (S, k), one row for each of the weighted draws."""
        mean = self.weights @ values
        sd = np.sqrt(self.weights @ (values - mean) ** 2)
        tail = (1 - level) / 2
        lower, median, upper = weighted_quantiles(values, self.weights, np.array([tail, 0.5, 1 - tail]))
        return Estimates(mean, sd, lower, upper, median, np.minimum(self.weights @ (values > 0), 1.0))

    def linear_estimates(self, rows: Floats, level: float, shift: Floats | float = 0.0) -> Estimates:
        """Summarize `rows` (k, p) @ beta + `shift`."""
        p = len(self.beta_map)
        white = rows @ self.beta_map
        if not self.normal:
            return self.estimates(self.theta[:, :p] @ white.T + shift, level)
        mean = white @ self.moments[0][:p] + shift
        sd = np.sqrt(np.maximum(np.sum(white @ self.moments[1][:p, :p] * white, axis=1), 0))
        half = sd * special().ndtri((1 + level) / 2)
        positive = np.where(sd > 0, special().ndtr(mean / np.where(sd > 0, sd, 1)), mean > 0)
        return Estimates(mean, sd, mean - half, mean + half, mean, positive)

    def mean_covariance(self, term: int) -> Floats:
        """(r, r): a term's."""
        place = self.terms[term]
        return (
            place.to_user
            @ place.covariance.mean_covariance(self.hyper[:, place.coordinates], self.weights)
            @ place.to_user.T
        )

    def effect_mean(self, term: int) -> Floats:
        """(levels, r)"""
        place = self.terms[term]
        return self.factors[place.factor].mean[:, place.columns] @ place.to_user.T

    def effect_estimates(self, term: int, level: float) -> tuple[Floats, ...]:
        """Each unit's mean, SD, lower and upper limits and median, all (levels, r)."""
        place = self.terms[term]
        units = self.factors[place.factor]
        cov = units.cov[:, place.columns, place.columns]
        variance = np.einsum("nib,ib->ni", place.to_user @ cov, place.to_user)
        variance[~units.seen] = self.mean_covariance(term).diagonal()
        sd = np.sqrt(variance)
        third = np.einsum("nik,nk->ni", (place.to_user @ units.root[:, place.columns]) ** 3, units.skew)
        mean, z = self.effect_mean(term), special().ndtri((1 + level) / 2)
        return mean, sd, *(mean + sd * skewed(score, third / sd**3) for score in (-z, z, 0.0))

    def sample(self, n: int, seed: int) -> Sample:
        """n equally weighted joint draws."""
        rng = np.random.default_rng([seed, 0])
        mean = self.moments[0]
        centred = self.theta[rng.permutation(resample(self.weights, n, rng.random()))] - mean
        # Noise mixed from the draws themselves has their covariance in any coordinates.
        mixers = (self.theta[at] - mean for at in rng.choice(len(self.theta), (4, n), p=self.weights))
        noise = (next(mixers) - next(mixers) + next(mixers) - next(mixers)) / 2
        # It would blur the sharp edge of a very skewed parameter: a separated coefficient, or an SD near 0.
        moves = np.hstack([self.beta - self.beta_mean, self.hyper - self.centre.hyper])
        skewed_edge = np.abs(self.weights @ (moves * moves * moves)) > 0.5 * (self.weights @ moves**2) ** 1.5
        jitter = _JITTER / 30 if skewed_edge.any() else _JITTER
        centred = np.sqrt(1 - jitter**2) * centred + jitter * noise
        if n >= 100:
            centred -= centred.mean(axis=0)
        return Sample(mean + centred, self.parameters, self, seed)


@dataclass(frozen=True)
class Sample(GlobalDraws):
    """Equally weighted joint draws. A unit's draws do not depend on which others are asked for."""

    posterior: Posterior
    seed: int
    skipped: int = 0
    """How many of the seed's draws come before these."""
    _kept: dict[int, Floats] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _shared(self) -> Floats:
        root = self.posterior.shared_root
        noise = np.empty((root.shape[1], len(self.theta)), root.dtype)
        for at in self._pieces(len(noise), 1):
            noise[at] = self._noise((1,), np.arange(at.start, at.stop), 1)[:, 0]
        return root @ noise

    def _pieces(self, units: int, r: int) -> list[slice]:
        return slices(units, min(_AT_ONCE // (r * (self.skipped + len(self.theta))), units // _PIECES))

    def _noise(self, stream: tuple[int, ...], codes: Ints, r: int) -> Floats:
        keys = (codes[:, None].astype(np.int64) * r + np.arange(r)).ravel()
        noise = keyed_normals((self.seed, *stream), keys, self.skipped + len(self.theta))
        return noise[:, self.skipped :].reshape(len(codes), r, -1)

    def _related_noise(self, term: int) -> Floats:
        """(levels, r, n), with the covariance A between the units."""
        if term not in self._kept:
            place = self.terms[term]
            relation = self.parameters.relations[place.factor]
            noise = self._noise((2, term), np.arange(len(relation.matrix)), place.size)
            self._kept[term] = relation.apply(relation.roots, noise)
        return self._kept[term]

    def new_effects(self, term: int, codes: Ints) -> Floats:
        """(len(codes), r, n) effects from the population; equal codes give equal draws."""
        place, noise = self.terms[term], self._noise((2, term), codes, self.terms[term].size)
        if (relation := self.parameters.relations.get(place.factor)) is not None:
            noise *= np.sqrt(relation.mean_variance)
            if (listed := codes < len(relation.matrix)).any():
                noise[listed] = self._related_noise(term)[codes[listed]]
        return place.to_user @ place.covariance.effects(self.hyper[:, place.coordinates], noise)

    def effects(self, term: int, codes: Ints) -> Floats:
        """(len(codes), r, n) effects of those levels. A code past the last level is a new unit."""
        place = self.terms[term]
        units = self.posterior.factors[place.factor]
        known = codes < len(units.seen)
        known[known] = units.seen[codes[known]]
        effects = np.empty((len(codes), place.size, len(self.theta)))
        if not known.all():
            effects[~known] = self.new_effects(term, codes[~known])
        if known.any():
            effects[known] = (
                place.to_user @ self.whitened_effects(place.factor, codes[known])[:, place.columns]
            )
        return effects

    def write_effects(self, term_lines: Mapping[int, Floats]) -> None:
        """Fill in each term's (r, levels, n) array with all its `effects`, using little other memory."""
        root, n = self.posterior.shared_root, len(self.theta)
        # The shared noise is held for a run of the draws, in at most a quarter of those arrays' size.
        share = 0 if root is None else root.shape[0] * n / sum(own.size for own in term_lines.values())
        for run in slices(n, -(-n // int(1 + 4 * share))):
            part = replace(self, theta=self.theta[run], skipped=self.skipped + run.start)
            for term, lines in term_lines.items():
                for at in part._pieces(lines.shape[1], self.parameters.width(self.terms[term].factor)):
                    lines[:, at, run] = part.effects(term, np.arange(at.start, at.stop)).swapaxes(0, 1)

    def whitened_effects(self, factor: int, codes: Ints) -> Floats:
        """(len(codes), r, n): all of a factor's whitened effects, for levels that were seen."""
        units = self.posterior.factors[factor]
        count, r = len(codes), units.mean.shape[1]
        slope = units.slope[codes].reshape(count * r, -1)
        effects = slope @ (self.theta - self.posterior.moments[0]).T
        if units.loading is not None:
            effects += (
                units.loading[(codes[:, None].astype(np.int64) * r + np.arange(r)).ravel()] @ self._shared
            )
        noise = skewed(self._noise((3, factor), codes, r), units.skew[codes][:, :, None])
        return effects.reshape(count, r, -1) + units.mean[codes][:, :, None] + units.root[codes] @ noise
