"""The posterior from weighted draws: each unit's effects, mixed over the globals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats, Ints, slices
from glmmvb.kernels.quadrature import MOMENTS
from glmmvb.model.shards import Shard
from glmmvb.montecarlo.weighted import resample
from glmmvb.policy import Plan
from glmmvb.posterior.draws import Posterior
from glmmvb.posterior.units import UnitBatch, further_batch, gather_units
from glmmvb.samplers.density import Density, Draws, Integrand, Sampled, integrate
from glmmvb.variational.clusters import Locals, take_clusters


@dataclass(frozen=True)
class _Mixture:
    """A few equally weighted draws, and what all the draws say of gamma."""

    draws: Draws
    centred_theta: Floats
    centred_gamma: Floats
    gamma_slope: Floats
    """(p + G, d): its regression on theta."""
    b_cov: Floats
    """(G, G): what that regression leaves."""


def _mix_clusters(shard: Shard, locals_: Locals, integrand: Integrand, mixture: _Mixture) -> UnitBatch:
    p, (S, d) = integrand.model.layout.p, mixture.centred_theta.shape
    parts = [
        integrate(shard, locals_, integrand, mixture.draws[at], MOMENTS) for at in integrand.chunks(shard, S)
    ]
    means, covs, thirds = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("mean", "cov", "third")
    )
    A, (n, r) = locals_.coupling.on_gamma(shard, p), means.shape[1:]
    # The tuning explains most of the dependence on gamma. A regression finds the rest, as far as it can.
    rest = means.reshape(S, -1) + mixture.centred_gamma @ A.reshape(n * r, -1).T
    skipped = p if 6 * d > S else 0
    features = np.column_stack([np.ones(S), mixture.centred_theta[:, skipped:]])
    fit = (
        np.linalg.pinv(features / np.abs(features).max(axis=0)) / np.abs(features).max(axis=0)[:, None] @ rest
    )
    rest = (rest - features @ fit).reshape(S, n, r)
    slope = -A @ mixture.gamma_slope
    slope[:, :, skipped:] += fit[1:].T.reshape(n, r, -1)
    own_cov = covs.mean(axis=0) + np.einsum("sna,snb->nab", rest, rest) / S
    moves = means - means.mean(axis=0)
    third = np.mean(thirds + 3 * moves * np.einsum("snaa->sna", covs) + rest * rest * rest, axis=0)
    shared_cov = A[:, :, p:] @ mixture.b_cov @ A[:, :, p:].transpose(0, 2, 1)
    return UnitBatch(
        shard.codes, fit[0].reshape(n, r), own_cov, slope, third, shared_cov, locals_.coupling.loading(shard)
    )


def _mix_shard(shard: Shard, locals_: Locals, integrand: Integrand, mixture: _Mixture) -> list[UnitBatch]:
    r = integrand.model.layout.r
    parts = slices(shard.clusters, 2_000_000 // (len(mixture.draws) * r * (r + 2)))
    return [_mix_clusters(*take_clusters(shard, locals_, at), integrand, mixture) for at in parts]


def mixed_posterior(density: Density, sampled: Sampled, unit_rows: tuple[Ints, ...], plan: Plan) -> Posterior:
    from scipy import sparse

    layout, p = density.model.layout, density.model.layout.p
    # In this order, systematic resampling spreads evenly over the first SD.
    kept = np.flatnonzero(sampled.weights > 1e-12)
    kept = kept[np.argsort(sampled.draws.hyper[kept, :1].sum(axis=1), kind="stable")]
    draws, weights = sampled.draws[kept], sampled.weights[kept] / sampled.weights[kept].sum()
    posterior = Posterior(np.hstack([draws.gamma[:, :p], draws.hyper]), layout.parameters, weights, False)
    theta_mean, theta_cov = posterior.moments
    gamma_mean, sd = weights @ draws.gamma, np.sqrt(np.diag(theta_cov))
    theta, gamma = posterior.theta - theta_mean, draws.gamma - gamma_mean
    b_slope = (gamma[:, p:].T * weights) @ (theta / sd) @ np.linalg.pinv(theta_cov / sd / sd[:, None]) / sd
    b_rest = gamma[:, p:] - theta @ b_slope.T
    b_cov = (b_rest.T * weights) @ b_rest

    chosen = resample(weights, plan.mixing_draws(density.work))
    mixture = _Mixture(
        draws[chosen], theta[chosen], gamma[chosen], np.vstack([np.eye(p, len(sd)), b_slope]), b_cov
    )
    factors = []
    for factor, rows in enumerate(unit_rows):
        if factor == layout.lead:
            batches = density.read(_mix_shard, mixture)
        else:
            own = layout.blocks.seen_columns(factor)
            covs = b_cov[own[:, :, None], own[:, None, :]]
            batches = [further_batch(layout.blocks.unit_columns[factor], gamma_mean[p:], b_slope, covs)]
        factors.append(gather_units(batches, rows, theta_cov))
    values, vectors = np.linalg.eigh(b_cov)
    root = (
        sparse.csr_matrix((vectors * np.sqrt(np.maximum(values, 0))).astype(np.float32))
        if len(values)
        else None
    )
    return replace(posterior, factors=tuple(factors), shared_root=root)
