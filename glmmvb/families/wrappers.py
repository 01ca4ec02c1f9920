"""Families made from another: with a dispersion that varies, without its zeros, or with more of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.families.base import VARY_DISPERSION, Family, Further, Support, refit
from glmmvb.families.binomial import log_any_event
from glmmvb.families.counts import Poisson
from glmmvb.families.further import ExtraZero
from glmmvb.kernels.rowwise import Lanes, softplus, where

_TINY_MEAN = 1e-6
"""Below this a truncated count's distribution is linear in the mean, and its formulas lose their digits."""


class Wrapper(Family):
    """It leaves to its `base` whatever it does not change."""

    def __init__(self, base: Family) -> None:
        self.base, self.effort = base, base.effort + 3
        for name in ("name", "link", "support", "size", "further", "plain_mean", "bounded_slope"):
            setattr(self, name, getattr(base, name))
        self.truncated, self.advice = base.truncated, dict(base.advice)

    def __reduce__(self) -> tuple[Any, ...]:
        # Its link and support hold lambdas.
        return type(self), (self.base,)

    @property
    def key(self) -> str:
        return f"{type(self).__name__}_{type(self.base).__name__}_{self.base.key}"

    @property
    def shipped(self) -> bool:
        return self.base.shipped

    def working(self, y: Floats) -> Floats:
        return self.base.working(y)

    def sharpness(self, psi: Any) -> Lanes:
        return self.base.sharpness(psi)

    def constants(self, y: Floats, size: Floats) -> Floats:
        return self.base.constants(y, size)

    def information(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return self.base.information(y, mean, size, further)

    def pooled(self) -> Family:
        return self.base.pooled()

    def pooled_rows(self, y: Floats, size: Floats) -> tuple[Floats, Floats]:
        return self.base.pooled_rows(y, size)

    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        return self.base.latent_variance(mean, further)

    @property
    def of_events(self) -> Family | None:
        return self.base.of_events


class VaryingDispersion(Wrapper):
    by_row = True

    @property
    def normal(self) -> bool:
        return self.base.normal

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        return self.base.log_density(y, size, eta, psi)

    def expected(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return self.base.expected(mean, size, further)

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return self.base.variance(mean, size, further)

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        return self.base.sample(rng, mean, size, further)

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return self.base.cdf(y, mean, size, further)

    def deviance(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats | None:
        return self.base.deviance(y, mean, size, further)

    def of_total(self, further: Further, rows: float) -> Further:
        return self.base.of_total(further, rows)


class Truncated(Wrapper):
    """A count, given that it is not 0. Its `mean` is that of the count before truncation."""

    base: Poisson

    def __init__(self, base: Poisson) -> None:
        super().__init__(base)
        self.name, self.plain_mean = f"truncated_{base.name}", False
        wider = VARY_DISPERSION if base.further else refit(family="truncated_negative_binomial")
        self.truncated, self.advice = True, {"dispersion": f"try {wider}"}
        remedy = f'For a hurdle add ziformula="~ 1". Or use family="{base.name}"'
        self.support = Support(lambda y: y <= 0, "must be at least 1", whole=True, for_zero=remedy)

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        return self.base.log_density(y, size, eta, psi) - log_any_event(self.base.log_rate(eta, psi))

    def sharpness(self, psi: Any) -> Lanes:
        return 2.4

    def information(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        natural = mean / np.maximum(self.base.variance(mean, size, further), 1e-300)
        return size * natural**2 * self.variance(mean, size, further)

    def pooled_rows(self, y: Floats, size: Floats) -> tuple[Floats, Floats]:
        return np.maximum(y - 1, 0), size

    @property
    def of_events(self) -> None:
        return None

    def _positive(self, mean: Floats, further: Further) -> Floats:
        return -np.expm1(-self.base.rate(mean, further))

    def expected(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return (mean := np.maximum(mean, 1e-200)) / self._positive(mean, further)

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        raised = np.maximum(mean, _TINY_MEAN)
        expected, zero = self.expected(raised, size, further), np.exp(-self.base.rate(raised, further))
        return (
            expected
            * (self.base.variance(raised, size, further) / raised - expected * zero)
            * (mean / raised)
        )

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        first = -np.log1p(-self._positive(mean, further) * rng.random(np.shape(mean)))
        return 1 + self.base.sample_later(rng, mean, first, further)

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        raised = np.maximum(mean, _TINY_MEAN)
        above = (1 - self.base.cdf(y, raised, size, further)) / self._positive(raised, further)
        return np.where(y < 1, 0.0, np.clip(1 - above * (mean / raised), 0, 1))


class ExtraZeros(Wrapper):
    """With some chance y is 0, and otherwise it comes from the base."""

    by_row = True

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self.further, self.plain_mean = (*base.further, ExtraZero("extra_zero")), False
        varying = f"let their chance vary with some x, {refit(ziformula='~ x')}"
        self.advice = {**base.advice, "zeros": varying}

    @property
    def conditional(self) -> Family:
        return self.base

    def sharpness(self, psi: Any) -> Lanes:
        return self.base.sharpness(psi[:-1])

    def zero_chance(self, further: Further) -> Floats:
        return further["extra_zero"]

    def expected(self, mean: Floats, size: Floats, further: Further) -> Floats:
        return (1 - self.zero_chance(further)) * self.base.expected(mean, size, further)

    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        zero, expected = self.zero_chance(further), self.base.expected(mean, size, further)
        return (1 - zero) * (self.base.variance(mean, size, further) + zero * expected**2)

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        responses = self.base.sample(rng, mean, size, further)
        return responses * (rng.random(responses.shape) >= self.zero_chance(further))

    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        zero = self.zero_chance(further)
        return zero * (y >= 0) + (1 - zero) * self.base.cdf(y, mean, size, further)


class ZeroInflated(ExtraZeros):
    """The base is a count, with zeros of its own."""

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        own, logit = self.base.log_density(y, size, eta, psi[:-1]), psi[-1]
        # Starting from the larger part keeps the precision where the other vanishes.
        larger, smaller = where(own > logit, own, logit), where(own > logit, logit, own)
        gap = smaller - larger
        either = larger + softplus(where(gap > -200.0, gap, -200.0))
        return where(y > 0.0, own, either) - softplus(logit)

    def sharpness(self, psi: Any) -> Lanes:
        return 3.0

    def information(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return (1 - self.zero_chance(further)) * self.base.information(y, mean, size, further)

    def unbounded(self, y: Floats) -> bool:
        return not y.any()


class Hurdle(ExtraZeros):
    """The base is positive, so a zero says nothing of eta."""

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self._zero = float(base.working(np.zeros(1))[0])
        self.support = replace(base.support, zero_too=True)

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        return where(y > self._zero, self.base.log_density(y, size, eta, psi[:-1]), psi[-1]) - softplus(
            psi[-1]
        )

    def constants(self, y: Floats, size: Floats) -> Floats:
        values, positive = np.zeros(len(y)), y > self._zero
        values[positive] = self.base.constants(y[positive], size[positive])
        return values

    def information(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        return np.where(y > self._zero, self.base.information(y, mean, size, further), 0.0)

    def pooled_rows(self, y: Floats, size: Floats) -> tuple[Floats, Floats]:
        return self.base.pooled_rows(y * (y > self._zero), size * (y > self._zero))
