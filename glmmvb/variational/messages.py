"""What a sweep takes and gives.

The global Gaussian is over gamma = (beta, b), with b the effects of any further factors. Given gamma,
cluster i's effects are N(u_i - A_i (gamma - E gamma), K_i).
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from glmmvb._arrays import Floats, crossprod
from glmmvb._lazy import cached_property
from glmmvb.kernels import rows
from glmmvb.model.layout import Layout
from glmmvb.model.shards import Shard
from glmmvb.model.source import Additive
from glmmvb.monitor import check_time
from glmmvb.variational.centering import Centering

NOTHING, NO_LEDGER = np.zeros(0), np.zeros((0, 2))
_MOST_MULTIPLIED = 60
"""The products of so many effects' covariances take 100 MB."""


@dataclass(frozen=True)
class Scheme:
    """How a sweep treats the clusters."""

    parametrization: str = "joint"
    centering: Centering | None = None
    retune: bool = True
    by_counts: bool = False
    """Whether a Poisson row weighs by its count in the partial tuning, as in the paper, or by its mean."""
    steps: int = 1
    """The most local updates a cluster gets."""
    settle: float | None = None
    """If set, local updates repeat until the relative change of the shard's alpha is below this."""
    near: float = 0.0
    """Local updates that gain less than this are extrapolated."""
    anticipate: bool = False
    """Whether the clusters first adjust to the new D, from what the last sweep left."""
    at_mean: bool = False
    """Whether to ignore the variance of eta, as penalized quasi-likelihood does."""
    blend: float = 1.0
    """How far the tuning moves towards the one that the last sweep proposed."""
    inform: bool = True
    """Whether to find b's information, which is dear."""
    keep_rows: bool = False
    """Whether to leave the rows' quadratic approximations, for the refinement."""


@dataclass(frozen=True)
class Message:
    """The globals, as the clusters need them."""

    layout: Layout
    beta: Floats
    """(P,), padded like `beta_cov`."""
    beta_cov: Floats
    Lambda: Floats
    """(r, r): E D^-1 of the clusters."""
    psi: Floats
    b: Floats
    b_on_beta: Floats
    """(G, P): given beta, b has mean E b - b_on_beta (beta - E beta)."""
    b_cov: Floats
    """The blocks of b's covariance given beta."""

    def row_psi(self, shard: Shard) -> Floats:
        return self.layout.parameters.row_predictors.values(shard.further, self.psi)


@dataclass
class Visit:
    """A shard in mid-sweep. It owns its arrays."""

    work: Floats
    """The rows' values, as `kernels.rows` lays them out."""
    rows: int
    effects: Floats
    precision: Floats
    cov: Floats
    site: Floats
    score: Floats
    next_cov: Floats
    carried: Floats
    """(r, r): the sum of A Sigma A', the effects' covariance that comes from gamma."""
    before: float = 0.0
    after: float = 0.0
    ledger: Floats = field(default_factory=lambda: NO_LEDGER)

    @cached_property
    def f(self) -> Floats:
        """The rows' curvature once the clusters are updated, as an array that may be kept."""
        return self.work[rows.F, : self.rows].copy()


@dataclass(frozen=True)
class Information(Additive):
    """The clusters' part of gamma's precision."""

    dense: Floats
    """(p, p)"""
    border: Floats
    """(G, p)"""
    blocks: Floats
    """The lower triangles of b's blocks."""


@dataclass(frozen=True)
class CovProducts:
    """The sum of vec K vec K' over some units, or where that is too large to hold, their K."""

    total: Floats | float = 0.0
    covs: tuple[Floats, ...] = ()

    @staticmethod
    def of(covs: Floats) -> CovProducts:
        if covs.shape[1] > _MOST_MULTIPLIED:
            return CovProducts(covs=(covs,))
        return CovProducts(crossprod(covs.reshape(len(covs), -1)))

    def __add__(self, other: CovProducts) -> CovProducts:
        return CovProducts(self.total + other.total, self.covs + other.covs)

    def __mul__(self, factor: float) -> CovProducts:
        return CovProducts(self.total * factor, tuple(covs * np.sqrt(factor) for covs in self.covs))

    def traces(self, matrices: Floats) -> Floats:
        """(k, k): the sum of tr(M K N K), for each pair M, N of those symmetric (k, r, r)."""
        k, r, _ = matrices.shape
        flat = matrices.reshape(k, r * r)
        if not self.covs:
            return (
                flat @ np.reshape(self.total, (r,) * 4).transpose(1, 2, 3, 0).reshape(r * r, r * r) @ flat.T
            )
        sandwiches = np.zeros_like(matrices)
        for cov in (cov for covs in self.covs for cov in covs):
            sandwiches += cov @ (matrices.reshape(-1, r) @ cov).reshape(k, r, r)
            check_time()
        return flat @ sandwiches.reshape(k, -1).T


@dataclass(frozen=True)
class EffectMoments(Additive):
    """Sums over one factor's units, from which its D is updated."""

    second: Floats
    """(r, r): of E u u'."""
    cov: Floats
    """(r, r): of K."""
    cov_products: CovProducts

    @staticmethod
    def of(others: Floats, covs: Floats) -> EffectMoments:
        """The second moments are those `others` plus the `covs`."""
        cov = (np.ones(len(covs)) @ covs.reshape(len(covs), -1)).reshape(covs.shape[1:])
        return EffectMoments(others + cov, cov, CovProducts.of(covs))


@dataclass(frozen=True)
class Sums(Additive):
    """What a sweep returns from its clusters."""

    before: float
    """The clusters' share of the bound before their update, without terms in the globals alone."""
    after: float
    gradient: Floats
    """(p + G,): that share's slope in E gamma."""
    information: Information
    moments: EffectMoments
    tuning_products: Floats
    """(r P + r, r P + r): of w w' with w = (vec A, u), under the next tuning."""
    beta_response: Floats
    """(r, r, p): the slope of beta's gradient in D, where acceleration needs it."""
    psi_slope: Floats
    psi_bend: Floats
    drift: float
    """The part of `after` that the updates do not follow, as `Locals.ledger` has it."""
    excess: Floats
    """(2,): by how much the rows' working curvature exceeds their true one, and its total."""
    skew: Floats
    """(p,): how much the rows' third derivatives add to beta's slope, if the rows are kept."""
