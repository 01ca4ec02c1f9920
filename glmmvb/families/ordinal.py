"""Ordered categories, by cumulative links: P(y <= k) = F(threshold k - eta)."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import cached_property
from glmmvb.families.base import Family, Further, Support, refit
from glmmvb.families.binomial import Binomial, Cloglog, Logit, Probit, log_any_event, log_normal_cdf
from glmmvb.families.further import OPEN_END, FurtherPredictor, Thresholds
from glmmvb.families.links import IDENTITY
from glmmvb.kernels.rowwise import Lanes, exp, log, softplus, where


def _log_rest(gap: Lanes) -> Lanes:
    """log(1 - exp(-gap))"""
    return log_any_event(log(where(gap > 1e-300, gap, 1e-300)))


def _try_link(link: str) -> MappingProxyType[str, str]:
    return MappingProxyType({"parallel": f"try {refit(link=link)}, or a binomial model of each split"})


@dataclass(frozen=True)
class Ordinal(Family):
    """Its `mean` is eta itself, the latent mean, and its `working` y counts the categories from 0."""

    labels: tuple[str, ...] = ()
    scores: tuple[float, ...] = ()
    """The rising numbers that stand for the categories in y."""
    counts: tuple[float, ...] = ()
    """The rows in each."""

    name = "ordinal"
    support = Support(whole=True)
    by_row = ordered = True
    plain_mean = False
    advice = _try_link("logit")
    binary: ClassVar[Binomial]
    """The family whose inverse link is F."""

    def with_categories(self, labels: list[str], scores: Floats, counts: Floats) -> Self:
        return replace(
            self, labels=tuple(labels), scores=tuple(map(float, scores)), counts=tuple(map(float, counts))
        )

    @cached_property
    def further(self) -> tuple[FurtherPredictor, ...]:  # type: ignore[override]
        shares = np.array(self.counts) / sum(self.counts)
        below = np.cumsum(shares)[:-1]
        weights = (shares[:-1] + shares[1:]) * below * (1 - below)
        guess = self.binary.link.eta(below)
        return (Thresholds("thresholds", self.labels, tuple(guess), tuple(weights / weights.sum())),)

    def working(self, y: Floats) -> Floats:
        return np.searchsorted(self.scores, y).astype(float)

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        first, last = psi[0] < -OPEN_END / 2, psi[1] > OPEN_END / 2
        low, high = where(first, psi[1] - 1.0, psi[0]), where(last, psi[0] + 1.0, psi[1])
        return self._log_chance(low - eta, high - eta, high - low, first, last)

    @abstractmethod
    def _log_chance(self, low: Lanes, high: Lanes, gap: Lanes, first: Any, last: Any) -> Lanes:
        """log(F(high) - F(low)), where the `first` category has no lower end and the `last` no upper."""

    def sharpness(self, psi: Any) -> Lanes:
        return self.binary.sharpness(())

    def information(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        below = self._below(mean, further)
        slopes, chances = (
            np.diff(self.binary.link.slope(below), prepend=0, append=0),
            self.chances(mean, further),
        )
        return size * np.sum(slopes**2 / np.maximum(chances, 1e-15), axis=-1)

    def essential(self, y: Floats) -> Floats:
        return np.array([(y == end) / self.counts[end] for end in (0, len(self.counts) - 1)])

    def pooled(self) -> Family:
        return Logit()

    def pooled_rows(self, y: Floats, size: Floats) -> tuple[Floats, Floats]:
        return size * y, size * (len(self.labels) - 1)

    def _below(self, mean: Floats, further: Further) -> Floats:
        return self.binary.link.mean(further["thresholds"] - mean[..., None])

    def cuts(self, further: Further) -> Floats:
        """Each threshold's draws, (thresholds, S)."""
        return further["thresholds"].T

    def chances(self, mean: Floats, further: Further) -> Floats:
        """(..., categories)"""
        return np.diff(self._below(mean, further), prepend=0, append=1)

    def expected(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return self.chances(mean, further) @ self.scores

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        chances = self.chances(mean, further)
        return np.sum(chances * (self.scores - (chances @ self.scores)[..., None]) ** 2, axis=-1)

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        passed = self._below(mean, further) < rng.random((*np.shape(mean), 1))
        return np.array(self.scores)[passed.sum(axis=-1)]

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return np.sum(self.chances(mean, further) * (self.scores <= np.asarray(y)[..., None]), axis=-1)

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return self.binary.latent_variance(mean, further)


class OrdinalLogit(Ordinal):
    binary = Logit()
    link = replace(IDENTITY, name="logit", linear=False, ratio="odds ratio")
    advice = _try_link("cloglog")
    bounded_slope = True
    effort = 3.0

    def _log_chance(self, low: Lanes, high: Lanes, gap: Lanes, first: Any, last: Any) -> Lanes:
        """Without log(1 - exp(-gap)), which is the `normalizer`."""
        return -where(first, 0.0, softplus(low)) - where(last, 0.0, softplus(-high))

    def left_out_of_density(self, y: Floats, psi: Floats) -> Floats:
        return np.pad(np.log(-np.expm1(-np.exp(psi.T))), ((1, 1), (0, 0)))[y.astype(int)]

    def tally_entries(self, y: Floats, size: Floats) -> tuple[Floats, Floats]:
        """Each inner category's gap."""
        return y - 1, size * ((y > 0) & (y < len(self.labels) - 1))

    def normalizer(self, tally: Floats, psi: Floats) -> Floats:
        return np.log(-np.expm1(-np.exp(psi[:, tally[0].astype(int)]))) @ tally[1]

    def normalizer_slopes(self, tally: Floats, psi: Floats) -> Floats:
        gaps = np.exp(psi)
        return np.bincount(tally[0].astype(int), tally[1], psi.shape[1]) * gaps / np.expm1(gaps)

    def normalizer_derivatives(self, tally: Floats, psi: Floats) -> tuple[Floats, Floats]:
        slopes, gaps = self.normalizer_slopes(tally, psi), np.exp(psi)
        return slopes, (slopes * (1 + gaps / np.expm1(-gaps)))[:, :, None] * np.eye(psi.shape[1])


class OrdinalProbit(Ordinal):
    binary = Probit()
    link = replace(IDENTITY, name="probit", linear=False)
    effort = 9.0

    def _log_chance(self, low: Lanes, high: Lanes, gap: Lanes, first: Any, last: Any) -> Lanes:
        # A category that lies above eta is mirrored, as only the lower tail keeps its precision.
        above = where(first, -1.0, where(last, 1.0, low + high)) > 0.0
        near, far = (log_normal_cdf(where(above, -a, b)) for a, b in ((low, high), (high, low)))
        return near + where(first, 0.0, where(last, 0.0, _log_rest(near - far)))


class OrdinalCloglog(Ordinal):
    binary = Cloglog()
    link = replace(IDENTITY, name="cloglog", linear=False, exponential=True)
    effort = 6.0

    def _log_chance(self, low: Lanes, high: Lanes, gap: Lanes, first: Any, last: Any) -> Lanes:
        within = log_any_event(high + where(first, 0.0, _log_rest(gap)))
        return where(last, 0.0, within) - where(first, 0.0, exp(low))
