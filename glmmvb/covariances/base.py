"""What the rest of the package may ask of a random term's covariance D.

D is that of the whitened effects, and Lambda is its inverse. `coordinates` (..., count) are free numbers.
`units` is the number of the term's units, and `moment` their sum of E u u'.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from glmmvb._arrays import Floats, Ints, batch_inverse, batch_outer
from glmmvb._lazy import cached_property
from glmmvb.covariances.priors import PriorChoice
from glmmvb.whitening import Moments, Whitening


class Report(NamedTuple):
    """S draws of what users read of a covariance."""

    sds: Floats
    """(S, k)"""
    correlations: dict[tuple[int, int], Floats]
    """(S,) values, by the SDs' places, the later first."""
    rho: Floats
    """(S, 1) if a pattern has that parameter, and else (S, 0)."""


class ChainedCovariance(Protocol):
    """Each array has a last axis of chains, and the term starts at column `first` of its factor."""

    def write_root(self, positions: Floats, root: Floats, first: int) -> None:
        """Write the Cholesky factor of D into the factor's `root` (width, width)."""

    def pull_back(
        self, positions: Floats, root: Floats, first: int, root_slope: Floats, slope: Floats, value: Floats
    ) -> None:
        """Add the log prior of the positions to `value`, and write the whole `slope` in them.

        `root_slope` is that of the rest of the log posterior, and may be overwritten.
        """


@dataclass(frozen=True)
class Covariance(ABC):
    whitening: Whitening
    prior: Any = None
    """None until the pooled GLM has scaled it, and in a fit that was loaded."""

    conjugate: ClassVar[bool] = False
    """Whether it takes the inverse Wishart priors. The others have half-t SDs."""
    serial: ClassVar[bool] = False
    """Whether its effects are a series: each row has just one of them, and Lambda is tridiagonal."""

    @classmethod
    def of(cls, columns: Moments, unit: float) -> Self:
        """For a term with those columns, where eta is measured in that `unit`."""
        return cls(Whitening.of(columns, unit, full_rank=False))

    @cached_property
    def size(self) -> int:
        """The effects of a unit."""
        return len(self.whitening.to_user)

    # Its coordinates

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of coordinates."""

    @abstractmethod
    def root(self, coordinates: Floats) -> Floats:
        """The Cholesky factor of D, (..., r, r)."""

    @abstractmethod
    def coordinates(self, D: Floats) -> Floats:
        """Those of D, or of the nearest matrix that has this structure."""

    def precision(self, coordinates: Floats) -> Floats:
        """Lambda, (..., r, r)."""
        half = batch_inverse(self.root(coordinates)).swapaxes(-1, -2)
        return batch_outer(half, half)

    def precision_entries(self, coordinates: Floats) -> tuple[Ints, Ints, Floats]:
        """The rows, columns and values (..., entries) of all of Lambda that need not be 0."""
        rows, columns = np.indices((self.size, self.size)).reshape(2, -1)
        return rows, columns, self.precision(coordinates)[..., rows, columns]

    @abstractmethod
    def log_precision(self, coordinates: Floats) -> Floats:
        """log |Lambda|."""

    @abstractmethod
    def tangents(self, at: TermCovariance) -> Floats:
        """(count, r, r): the derivative of D in each coordinate."""

    @abstractmethod
    def scales(self, coordinates: Floats) -> Floats:
        """The size of each coordinate that makes a change of about one in a log SD or a correlation."""

    @property
    @abstractmethod
    def log_sds(self) -> Floats:
        """(count,): 1 for each coordinate that is a log SD, else 0."""

    # Its prior

    @abstractmethod
    def elicit(self, choice: PriorChoice) -> Any:
        """The prior that the user chose."""

    @abstractmethod
    def faint_prior(self, coordinates: Floats) -> Any:
        """Just enough of one to keep D off the boundary."""

    def with_prior(self, prior: Any) -> Self:
        return replace(self, prior=prior)

    @abstractmethod
    def log_prior(self, coordinates: Floats) -> Floats:
        """The log density of the coordinates."""

    # Its place in the samplers

    @abstractmethod
    def positions(self, coordinates: Floats) -> Floats:
        """(..., count): the same D, in numbers that suit a sampler. Those that `log_sds` marks scale it."""

    @abstractmethod
    def from_positions(self, positions: Floats) -> tuple[Floats, Floats]:
        """The coordinates, and the log of their Jacobian."""

    @abstractmethod
    def in_chains(self) -> ChainedCovariance:
        """D and its prior as a function of the positions."""

    # Its variational distribution, which the coordinates of (E Lambda)^-1 stand for

    @abstractmethod
    def start(self, guess: Floats, units: int) -> Floats:
        """The first coordinates, from a guess at D."""

    @abstractmethod
    def update(self, at: TermCovariance, moment: Floats, units: int, share: float) -> Floats:
        """The coordinates after that `share` of the paper's update."""

    @abstractmethod
    def step(self, at: TermCovariance, direction: Floats) -> tuple[Floats, Floats]:
        """The coordinates after a bounded step along `direction`, and the change in D."""

    @abstractmethod
    def prior_share(self, at: TermCovariance) -> float:
        """The prior's part of the lower bound."""

    @abstractmethod
    def prior_score(self, at: TermCovariance) -> tuple[Floats, Floats]:
        """The gradient of that part, and about its information."""

    @abstractmethod
    def prior_gap(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """`log_prior` less `prior_share`, and its gradient."""

    @abstractmethod
    def spread_share(self, at: TermCovariance, units: int) -> float:
        """What the spread of q(D) adds to the bound."""

    @abstractmethod
    def variational_draws(self, at: TermCovariance, units: int, normals: Floats) -> Floats:
        """Coordinates drawn from q(D), one set for each row of `normals` (S, count)."""

    # Its place in predictions, for `coordinates` (S, count)

    def variances(self, coordinates: Floats) -> Floats:
        """(S, F): times a row's `features`, the variance that its effects give eta."""
        root = self.root(coordinates)
        return batch_outer(root, root).reshape(len(root), -1)

    def features(self, columns: Floats) -> Floats:
        """(rows, F), from whitened columns."""
        return np.einsum("ni,nj->nij", columns, columns).reshape(len(columns), self.size**2)

    def mean_covariance(self, coordinates: Floats, weights: Floats) -> Floats:
        return (weights @ self.variances(coordinates)).reshape(self.size, self.size)

    def effects(self, coordinates: Floats, noise: Floats) -> Floats:
        """Some units' whitened effects, from standard normal `noise` (units, r, S)."""
        return np.einsum("sik,nks->nis", self.root(coordinates), noise)

    # Its rows in the tables

    @abstractmethod
    def names(self, columns: list[str], group: str) -> list[str]:
        """Of the `report`'s SDs, then of its correlations or its rho."""

    @abstractmethod
    def report(self, coordinates: Floats) -> Report:
        """In the user's units."""


class TermCovariance:
    """One term's D at one point: its inverse, its derivatives and, but for a series, its Cholesky factor."""

    def __init__(self, covariance: Covariance, coordinates: Floats) -> None:
        self._covariance, self.coordinates = covariance, coordinates
        if covariance.serial:
            self.Lambda = covariance.precision(coordinates)
        else:
            self.root = covariance.root(coordinates)
            self.inverse_root = batch_inverse(self.root)
            self.Lambda = self.inverse_root.T @ self.inverse_root

    @cached_property
    def tangents(self) -> Floats:
        return self._covariance.tangents(self)

    @cached_property
    def relative(self) -> Floats:
        """Lambda times each of the `tangents`."""
        return self.Lambda @ self.tangents
