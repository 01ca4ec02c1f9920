"""What the rest of the package may ask of a random term's covariance D.

D is that of the whitened effects, and Lambda is its inverse. `coordinates` (..., count) are free numbers.
`units` is the number of the term's units, and `moment` their sum of E u u'.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from glmmvb._arrays import Floats, batch_inverse
from glmmvb._lazy import cached_property
from glmmvb.covariances.priors import PriorChoice
from glmmvb.whitening import Moments, Whitening


class Report(NamedTuple):
    """S draws of what users read of a covariance."""

    sds: Floats
    """(S, k)"""
    correlations: dict[tuple[int, int], Floats]
    """(S,) values, by the SDs' places, the later first."""


class ChainedCovariance(Protocol):
    """Compiled. Each array has a last axis of chains, and the term starts at column `first` of its factor."""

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

    def root_coordinates(self, root: Floats) -> Floats:
        """The inverse of `root`."""
        return self.coordinates(root @ np.swapaxes(root, -1, -2))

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
        """D and its prior as a function of the positions, compiled."""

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
    def spread_share(self, units: int) -> float:
        """What the spread of q(D) adds to the bound."""

    @abstractmethod
    def variational_draws(self, coordinates: Floats, units: int, normals: Floats) -> Floats:
        """Coordinates drawn from q(D), one set for each row of `normals` (S, count)."""

    # Its rows in the tables

    @abstractmethod
    def names(self, columns: list[str], group: str) -> list[str]:
        """Of the `report`'s SDs, then of its correlations."""

    @abstractmethod
    def report(self, coordinates: Floats) -> Report:
        """In the user's units."""


class TermCovariance:
    """One term's D at one point: its Cholesky factor, its inverse and its derivatives."""

    def __init__(self, covariance: Covariance, coordinates: Floats) -> None:
        self._covariance, self.coordinates = covariance, coordinates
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
