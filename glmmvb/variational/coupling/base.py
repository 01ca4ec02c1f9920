"""What a sweep asks of a shard's tuning matrices."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from glmmvb._arrays import Floats, Ints
from glmmvb.model.shards import Shard
from glmmvb.model.source import Additive
from glmmvb.variational.messages import Message, Scheme, Visit


@dataclass(frozen=True)
class Coupling(Additive, ABC):
    """Given gamma, cluster i's effects have the mean u_i - A_i (gamma - E gamma)."""

    keeps_rows: ClassVar[bool] = False
    """Whether every sweep must leave the rows' quadratic approximations."""

    def blended(self, other: Self, share: float) -> Self:
        """That `share` of the way to `other`."""
        return other if share == 1 else self * (1 - share) + other * share

    @classmethod
    @abstractmethod
    def zero(cls, shard: Shard) -> Self: ...

    @abstractmethod
    def take(self, clusters: Ints | slice, rows: Ints | slice) -> Self: ...

    @abstractmethod
    def absorbed(self, shard: Shard, message: Message, base: Floats) -> Floats:
        """(clusters, r): A E gamma, up to a constant. `base` is eta without the clusters' effects."""

    @abstractmethod
    def on_beta(self, shard: Shard, message: Message) -> tuple[Floats, Floats]:
        """X (rows, P) and A (clusters, r, P), once b has followed beta."""

    @abstractmethod
    def on_gamma(self, shard: Shard, p: int) -> Floats:
        """A in full, (clusters, r, p + G)."""

    def loading(self, shard: Shard) -> Any:
        """-A on b: a CSR matrix (clusters r, G), or None."""
        return None

    @abstractmethod
    def add_further_variance(self, shard: Shard, message: Message, variance: Floats) -> Floats:
        """Add what b's own spread gives each row's `variance`. Returns what it gives the clusters' effects,
        broadcastable to (clusters, r, r)."""

    @abstractmethod
    def retuned(self, shard: Shard, visit: Visit, message: Message, scheme: Scheme) -> tuple[Self, Floats]:
        """The tuning that the clusters' new Gaussians call for, and its A on X."""

    @abstractmethod
    def sums(
        self, shard: Shard, visit: Visit, V: Floats, cross: Floats, message: Message, scheme: Scheme
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """b's gradient, the border and blocks of its information, and `Sums.beta_response`.

        V is X - ZA, and `cross` (r, P, r) the sum of A u'.
        """
