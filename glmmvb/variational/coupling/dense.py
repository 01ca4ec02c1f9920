"""One grouping factor, or none: each A is stored, so any parametrization will do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.kernels import dense, rows
from glmmvb.model.shards import Shard, pick
from glmmvb.variational.coupling.base import Coupling
from glmmvb.variational.messages import NOTHING, Message, Scheme, Visit
from glmmvb.variational.tuning import joint_tuning


@dataclass(frozen=True)
class DenseCoupling(Coupling):
    A: Floats
    """(clusters, r, P)"""

    @classmethod
    def zero(cls, shard: Shard) -> DenseCoupling:
        return cls(np.zeros((shard.clusters, shard.Z.shape[1], shard.X.shape[1])))

    def take(self, clusters: Ints | slice, rows: Ints | slice) -> DenseCoupling:
        return DenseCoupling(pick(self.A, clusters))

    def absorbed(self, shard: Shard, message: Message, base: Floats) -> Floats:
        return (self.A.reshape(-1, len(message.beta)) @ message.beta).reshape(self.A.shape[:2])

    def on_beta(self, shard: Shard, message: Message) -> tuple[Floats, Floats]:
        return shard.X, self.A

    def on_gamma(self, shard: Shard, p: int) -> Floats:
        return self.A[:, :, :p]

    def add_further_variance(self, shard: Shard, message: Message, variance: Floats) -> Floats:
        return np.zeros((1, 1, 1))

    def retuned(
        self, shard: Shard, visit: Visit, message: Message, scheme: Scheme
    ) -> tuple[DenseCoupling, Floats]:
        A = self._tuned(shard, visit, message.Lambda, scheme) if scheme.retune else self.A
        return DenseCoupling(A), A

    def _tuned(self, shard: Shard, visit: Visit, Lambda: Floats, scheme: Scheme) -> Floats:
        if scheme.parametrization == "joint":
            return joint_tuning(shard, shard.X, visit.work[rows.F], visit.next_cov)
        if scheme.centering is None:
            return np.zeros_like(self.A)
        centering = scheme.centering.matrices(shard)
        if scheme.parametrization == "centered":
            return centering
        site = visit.site
        if scheme.by_counts:
            site = shard.per_cluster(np.einsum("n,na,nb->nab", shard.size * shard.y, shard.Z, shard.Z))
        return np.linalg.solve(site + Lambda, site) @ centering

    def sums(
        self, shard: Shard, visit: Visit, V: Floats, cross: Floats, message: Message, scheme: Scheme
    ) -> tuple[Floats, Floats, Floats, Floats]:
        Lambda, (r, width), p = message.Lambda, self.A.shape[1:], message.layout.p
        response = np.zeros((r, r, width))
        if r and scheme.near and scheme.parametrization == "joint":
            # A wider D widens each row's eta, and lets the effects grow.
            tags, f_slope = dense.shape_tags(r, width), visit.work[rows.F_SLOPE]
            dense.couple(tags, shard.starts, V, shard.Z, f_slope, visit.cov, Lambda, response)
            response *= -0.5
            response -= (Lambda @ cross.transpose(1, 0, 2) @ Lambda).transpose(1, 2, 0)
        return NOTHING, np.zeros((0, p)), NOTHING, response[:, :, :p]
