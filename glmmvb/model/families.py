"""Response families. A new one is a class here and a row function in `kernels.families`.

Throughout, `size` is a row's trials (binomial) or its weight (the others), `mean` is per trial,
and `psi` is the log of the dispersion.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.errors import ArgumentError

_CELLS = 1_000_000
"""The most draws times distinct counts that are held at once."""
_LARGEST_POISSON_RATE = 1e18


def _special() -> Any:
    from scipy import special

    return special


def merge_tally(tally: Floats) -> Floats:
    """The same tally with each value once."""
    values, position = np.unique(tally[0], return_inverse=True)
    return np.stack([values, np.bincount(position, tally[1], len(values))])


class Family(ABC):
    """A response distribution with its link."""

    name: ClassVar[str]
    link: ClassVar[str]
    kernel: ClassVar[str]
    """Its row function in `kernels.families`."""
    discrete: ClassVar[bool] = False
    """Whether the response is a count."""
    dispersion: ClassVar[str | None] = None
    dispersion_power: ClassVar[float] = 1.0
    """The dispersion to this power has the exponential prior."""
    canonical: ClassVar[bool] = False
    """Whether the curvature in eta is free of y."""
    quadratic: ClassVar[bool] = False
    """Whether the log-likelihood is quadratic in eta, which makes Gaussian integrals exact."""
    effort: ClassVar[float] = 1.0
    """The time that its row function takes, against the logit's. It scales the budgets of work."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""

    @abstractmethod
    def start(self, y: Floats, size: Floats) -> Floats:
        """A finite eta near each response."""

    @abstractmethod
    def constants(self, y: Floats, size: Floats) -> Floats:
        """The part of each row's log-likelihood that depends on no parameter."""

    def constant(self, y: Floats, size: Floats) -> float:
        return float(self.constants(y, size).sum())

    def tally(self, y: Floats, size: Floats) -> Floats:
        """What `normalizer` needs of these rows: values over weights, (2, k). Tallies join side by side."""
        return np.zeros((2, 0))

    def normalizer(self, tally: Floats, psi: Floats) -> Floats:
        """The part that depends on psi (S,) but not on eta, and two derivatives: (3, S)."""
        return np.zeros((3, len(psi)))

    def normalizer_value(self, tally: Floats, psi: Floats) -> Floats:
        """Its first row alone, for many draws of psi."""
        return self.normalizer(tally, psi)[0]

    def expected(self, eta: Floats, size: Floats) -> Floats:
        """E y, on the scale of `y`."""
        return self.mean(eta)

    @abstractmethod
    def variance(self, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        """Var y, on the scale of `y`."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        """Responses, shaped like `mean`."""

    @abstractmethod
    def cdf(self, y: Floats, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        """P(Y <= y)."""

    @abstractmethod
    def deviance(self, y: Floats, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        """Each row's weighted deviance, as R's `dev.resids`."""

    @abstractmethod
    def latent_variance(self, mean: Floats, dispersion: Any) -> Floats:
        """The residual variance on the link scale, at a typical `mean`."""

    def escape(self, y: Floats, size: Floats) -> Floats:
        """+1 or -1 where a row's likelihood rises for ever with eta in that direction, else 0."""
        return np.zeros_like(y)

    def pooled(self) -> Family:
        """The family of the pooled GLM that starts the fit and scales the prior."""
        return self


class Poisson(Family):
    name = "poisson"
    link = "log"
    kernel = "poisson"
    discrete = True
    canonical = True

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, 700.0))

    def start(self, y: Floats, size: Floats) -> Floats:
        return np.log(y + 0.5)

    def constants(self, y: Floats, size: Floats) -> Floats:
        values, many = np.zeros(len(y)), np.flatnonzero(y > 1)
        values[many] = -size[many] * _special().gammaln(y[many] + 1)
        return values

    def variance(self, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return mean

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return rng.poisson(np.minimum(mean, _LARGEST_POISSON_RATE))

    def cdf(self, y: Floats, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return np.where(y < 0, 0.0, _special().gammaincc(np.maximum(y, 0) + 1, mean))

    def deviance(self, y: Floats, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return 2 * size * _special().kl_div(y, mean)

    def latent_variance(self, mean: Floats, dispersion: Any) -> Floats:
        return np.log1p(1 / mean)

    def escape(self, y: Floats, size: Floats) -> Floats:
        return -1.0 * (y == 0)


class NegativeBinomial(Poisson):
    """Variance mean + mean^2 / theta."""

    name = "negative_binomial"
    kernel = "negative_binomial"
    canonical = False
    dispersion = "theta"
    dispersion_power = -0.5
    effort = 2.0

    def tally(self, y: Floats, size: Floats) -> Floats:
        return merge_tally(np.stack([y[y > 0], size[y > 0]]))

    def normalizer(self, tally: Floats, psi: Floats) -> Floats:
        special = _special()
        counts, weight = tally
        theta = np.exp(psi)[:, None]
        first = theta * (special.digamma(counts + theta) - special.digamma(theta)) @ weight
        second = theta**2 * (special.zeta(2, counts + theta) - special.zeta(2, theta)) @ weight
        return np.stack([self.normalizer_value(tally, psi), first, first + second])

    def normalizer_value(self, tally: Floats, psi: Floats) -> Floats:
        special, (counts, weight) = _special(), tally
        gammas, parts = special.gammaln(counts), np.array_split(psi, 1 + len(psi) * len(counts) // _CELLS)
        # betaln keeps its precision where theta dwarfs the counts.
        return np.concatenate(
            [(gammas - special.betaln(counts, np.exp(at)[:, None])) @ weight for at in parts]
        )

    def variance(self, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return mean + mean**2 / dispersion

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return super().sample(rng, rng.gamma(dispersion, mean / dispersion), size, None)

    def cdf(self, y: Floats, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        below = _special().betainc(dispersion, np.maximum(y, 0) + 1, dispersion / (dispersion + mean))
        return np.where(y < 0, 0.0, below)

    def deviance(self, y: Floats, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        rel_entr = _special().rel_entr
        return 2 * size * (rel_entr(y, mean) - rel_entr(y + dispersion, mean + dispersion))

    def latent_variance(self, mean: Floats, dispersion: Any) -> Floats:
        return np.log1p(1 / mean + 1 / dispersion)

    def pooled(self) -> Family:
        return Poisson()


class Binomial(Family):
    """What the binomial links share."""

    name = "binomial"
    discrete = True
    _latent: ClassVar[float]

    @abstractmethod
    def _link(self, share: Floats) -> Floats: ...

    def start(self, y: Floats, size: Floats) -> Floats:
        return self._link((y + 0.5) / (size + 1))

    def constants(self, y: Floats, size: Floats) -> Floats:
        values, mixed = np.zeros(len(y)), np.flatnonzero((y > 0) & (y < size))
        y, size = y[mixed], size[mixed]
        values[mixed] = -np.log1p(size) - _special().betaln(y + 1, size - y + 1)
        return values

    def expected(self, eta: Floats, size: Floats) -> Floats:
        return size * self.mean(eta)

    def variance(self, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return size * mean * (1 - mean)

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return rng.binomial(np.rint(size).astype(np.int64), mean)

    def cdf(self, y: Floats, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        below = _special().betainc(np.maximum(size - y, 1), np.maximum(y, 0) + 1, 1 - mean)
        return np.where(y < 0, 0.0, np.where(y >= size, 1.0, below))

    def deviance(self, y: Floats, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        rel_entr = _special().rel_entr
        return 2 * (rel_entr(y, size * mean) + rel_entr(size - y, size * (1 - mean)))

    def latent_variance(self, mean: Floats, dispersion: Any) -> Floats:
        return np.full_like(mean, self._latent)

    def escape(self, y: Floats, size: Floats) -> Floats:
        return 1.0 * (y == size) - (y == 0)


class Logit(Binomial):
    link = kernel = "logit"
    canonical = True
    _latent = math.pi**2 / 3

    def mean(self, eta: Floats) -> Floats:
        return _special().expit(eta)

    def _link(self, share: Floats) -> Floats:
        return np.log(share / (1 - share))


class Probit(Binomial):
    link = kernel = "probit"
    _latent = 1.0
    effort = 4.0

    def mean(self, eta: Floats) -> Floats:
        return _special().ndtr(eta)

    def _link(self, share: Floats) -> Floats:
        return _special().ndtri(share)


class Cloglog(Binomial):
    link = kernel = "cloglog"
    _latent = math.pi**2 / 6
    effort = 4.0

    def mean(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(np.minimum(eta, 700.0)))

    def _link(self, share: Floats) -> Floats:
        return np.log(-np.log1p(-share))


class Gaussian(Family):
    """Variance sigma^2 / weight."""

    name = kernel = "gaussian"
    link = "identity"
    dispersion = "sigma"
    canonical = quadratic = True

    def mean(self, eta: Floats) -> Floats:
        return eta

    def start(self, y: Floats, size: Floats) -> Floats:
        return y

    def constants(self, y: Floats, size: Floats) -> Floats:
        return 0.5 * np.log(size / (2 * math.pi))

    def tally(self, y: Floats, size: Floats) -> Floats:
        return np.array([[0.0], [len(y)]])

    def normalizer(self, tally: Floats, psi: Floats) -> Floats:
        return -tally[1].sum() * np.stack([psi, np.ones_like(psi), np.zeros_like(psi)])

    def variance(self, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return np.zeros_like(mean) + dispersion**2 / size

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return rng.normal(mean, dispersion / np.sqrt(size))

    def cdf(self, y: Floats, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return _special().ndtr((y - mean) * np.sqrt(size) / dispersion)

    def deviance(self, y: Floats, mean: Floats, size: Floats, dispersion: Any) -> Floats:
        return size * (y - mean) ** 2

    def latent_variance(self, mean: Floats, dispersion: Any) -> Floats:
        return np.zeros_like(mean) + dispersion**2


# The first entry under a name has that family's usual link.
FAMILIES: tuple[Family, ...] = (Poisson(), Logit(), Probit(), Cloglog(), NegativeBinomial(), Gaussian())
_SYNONYMS = {"bernoulli": "binomial"}


def find_family(name: str, link: str | None = None) -> Family:
    """The family called `name`, with `link` or its usual one."""
    wanted = _SYNONYMS.get(name.lower(), name.lower()) if isinstance(name, str) else None
    named = [family for family in FAMILIES if family.name == wanted]
    if not named:
        known = ", ".join(map(repr, dict.fromkeys([*(family.name for family in FAMILIES), *_SYNONYMS])))
        raise ArgumentError(f"Unknown family {name!r}. Choose from {known}.")
    for family in named:
        if link is None or link == family.link:
            return family
    links = ", ".join(repr(family.link) for family in named)
    raise ArgumentError(f"The {wanted} family has no link {link!r}. Choose from {links}.")
