"""What a sweep takes and gives.

The global Gaussian is over gamma = (beta, b), with b the effects of any further factors. Given gamma,
cluster i's effects are N(u_i - A_i (gamma - E gamma), K_i).
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from glmmvb._arrays import Floats, Ints, crossprod
from glmmvb.model.layout import Layout
from glmmvb.model.shards import Shard, pick
from glmmvb.model.source import Additive

if TYPE_CHECKING:
    from glmmvb.variational.centering import Centering

NOTHING = np.zeros(0)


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
    psi: float
    b: Floats
    coupling: Floats
    """(G, P): given beta, b has mean E b - coupling (beta - E beta)."""
    b_cov: Floats
    """The blocks of b's covariance given beta."""


@dataclass(frozen=True)
class Locals:
    """One shard's variational parameters. The leading axis is the clusters, unless it says rows."""

    effects: Floats
    """(r,): u."""
    alpha: Floats
    """(r,): u + A gamma under `next_tuning`, which stays put when gamma moves."""
    precision: Floats
    """(r, r): K^-1."""
    site: Floats
    """(r, r): H = Z'FZ."""
    score: Floats
    """(r,): Z'g, the slope of the expected log-likelihood."""
    tuning: Floats
    """(r, P): the A last used. With further factors A is K Z'F (X, W), and this holds that K, (r, r)."""
    next_tuning: Floats
    tuning_f: Floats
    """(rows,): with further factors, the F last used."""
    f: Floats
    """(rows,): the negative curvature of the expected log-likelihood, if kept."""
    natural_mean: Floats
    """(rows,): g + f eta, so that a row's log-likelihood is about pull eta - f eta^2 / 2; if kept."""

    @staticmethod
    def blank(shard: Shard, Lambda: Floats) -> Locals:
        n, r = shard.clusters, len(Lambda)
        vector, matrix = np.zeros((n, r)), np.zeros((n, r, r))
        tuning = np.zeros((n, r, shard.X.shape[1])) if shard.sparse is None else matrix
        f = NOTHING if shard.sparse is None else np.zeros(shard.rows)
        return Locals(vector, vector, matrix + Lambda, matrix, vector, tuning, tuning, f, f, NOTHING)

    def take(self, clusters: Ints | slice, rows: Ints | slice) -> Locals:
        arrays = [getattr(self, field.name) for field in fields(self)]
        by_row = [pick(array, rows) if len(array) else array for array in arrays[-3:]]
        return Locals(*(pick(array, clusters) for array in arrays[:-3]), *by_row)


def join_locals(parts: list[Locals]) -> Locals:
    return Locals(
        *(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Locals))
    )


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
class EffectMoments(Additive):
    """Sums over one factor's units, from which its D is updated."""

    moment: Floats
    """(r, r): of E u u'."""
    cov: Floats
    """(r, r): of K."""
    cov_products: Floats
    """(r r, r r): of vec K vec K'."""

    @staticmethod
    def of(moment: Floats, covs: Floats) -> EffectMoments:
        flat = covs.reshape(len(covs), -1)
        return EffectMoments(moment, covs.sum(axis=0), crossprod(flat))


@dataclass(frozen=True)
class Sums(Additive):
    """What a sweep returns from its clusters."""

    before: float
    """The clusters' share of the bound before their update, without terms in the globals alone."""
    after: float
    gradient: Floats
    """(p + G,): that share's slope in E gamma."""
    information: Information
    spread: EffectMoments
    tuning_products: Floats
    """(r P + r, r P + r): of w w' with w = (vec A, u), under the next tuning; for one factor only."""
    coupling: Floats
    """(r, r, p): the slope of beta's gradient in D, where acceleration needs it."""
    psi_terms: Floats
    """The slope and the curvature in psi."""
    skew: Floats
    """(p,): how much the rows' third derivatives add to beta's slope, if the rows are kept."""
