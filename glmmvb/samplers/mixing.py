"""The posterior from draws of the globals: each unit's effects, mixed over them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints, slices
from glmmvb._lazy import sparse
from glmmvb.kernels.quadrature import MOMENTS
from glmmvb.model.layout import Layout
from glmmvb.model.shards import Shard
from glmmvb.montecarlo.weighted import resample, weighted_moments
from glmmvb.posterior.draws import Posterior
from glmmvb.posterior.units import UnitBatch, further_batch, gather_units
from glmmvb.samplers.density import Draws, Integrand, Sampled, integrate
from glmmvb.variational.clusters import Locals, take_clusters
from glmmvb.variational.reduction import reduced

_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Mixture:
    """Some equally weighted draws, and what all the draws say of gamma."""

    draws: Draws
    centred_theta: Floats
    centred_gamma: Floats
    gamma_slope: Floats
    """(p + G, d): its regression on theta."""
    b_root: Floats
    """(G, k): a root of the covariance that the regression leaves to b."""


def cluster_batch(
    shard: Shard, locals_: Locals, mixture: Mixture, means: Floats, given: tuple[Floats, Floats] | None = None
) -> UnitBatch:
    """From each draw's effects (S, n, r), or from their means, `given` the covariances and third moments."""
    (S, n, r), d = means.shape, mixture.centred_theta.shape[1]
    p = len(mixture.gamma_slope) - len(mixture.b_root)
    A = locals_.coupling.on_gamma(shard, p)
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
    own_cov, third = np.einsum("sna,snb->nab", rest, rest) / S, np.mean(rest * rest * rest, axis=0)
    if given is not None:
        covs, thirds = given
        own_cov += covs.mean(axis=0)
        third += np.mean(thirds + 3 * (means - means.mean(axis=0)) * np.einsum("snaa->sna", covs), axis=0)
    shared = (A[:, :, p:].reshape(n * r, -1) @ mixture.b_root).reshape(n, r, -1)
    shared_cov, loading = shared @ shared.transpose(0, 2, 1), locals_.coupling.loading(shard)
    return UnitBatch(shard.codes, fit[0].reshape(n, r), own_cov, slope, third, shared_cov, loading)


def integrated_batches(
    shard: Shard, locals_: Locals, integrand: Integrand, mixture: Mixture
) -> list[UnitBatch]:
    """The clusters' effects, from their moments by quadrature."""
    r, S, batches = integrand.model.layout.r, len(mixture.draws), []
    shard, locals_ = reduced(shard, locals_, integrand.model.layout)
    for clusters in slices(shard.clusters, _AT_ONCE // (S * r * (r + 2))):
        taken = take_clusters(shard, locals_, clusters)
        parts = [
            integrate(*taken, integrand, mixture.draws[at], MOMENTS) for at in integrand.chunks(taken[0], S)
        ]
        means, covs, thirds = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("mean", "cov", "third")
        )
        batches.append(cluster_batch(*taken, mixture, means, (covs, thirds)))
    return batches


def spread_draws(sampled: Sampled, count: int) -> tuple[Ints, Ints]:
    """The draws with weight, in the order of h's loosest coordinate, and so many spread evenly over it."""
    weights, hyper = sampled.weights, sampled.draws.hyper
    order = np.flatnonzero(weights > 1e-12)
    if hyper.size:
        loosest = np.argmax(weighted_moments(hyper[order], weights[order])[1].diagonal())
        order = order[np.argsort(hyper[order, loosest], kind="stable")]
    return order, resample(weights[order], count)


def _root(columns: Floats) -> Floats:
    """A root of `columns` times their transpose, with no more columns than rows."""
    if len(columns) >= columns.shape[1]:
        return columns
    values, vectors = np.linalg.eigh(columns @ columns.T)
    return vectors * np.sqrt(np.maximum(values, 0))


def _block_root(layout: Layout, rest: Floats, weights: Floats) -> tuple[Any, Floats]:
    """A sparse root of the covariance of those draws (S, G) within b's blocks, and that covariance."""
    covs, roots = np.empty(layout.blocks.dense.storage), []
    for at, stack in layout.blocks.dense.stacks(covs):
        draws = rest[:, at].reshape(len(rest), *stack.shape[:2])
        for some in slices(len(stack), _AT_ONCE // draws[:, 0].size):
            own = np.ascontiguousarray(draws[:, some].swapaxes(0, 1)) * np.sqrt(weights)[:, None]
            stack[some] = own.swapaxes(1, 2) @ own
        # A block may have more effects than there are draws.
        ridge = 1e-9 * np.einsum("nii->ni", stack)[:, :, None] * np.eye(stack.shape[1])
        places = np.arange(len(stack) + 1)
        roots.append(
            sparse().bsr_matrix((np.linalg.cholesky(stack + ridge).astype(np.float32), places[:-1], places))
        )
    root = sparse().block_diag(roots, format="csr")
    root.eliminate_zeros()
    return root, covs


def mixed_posterior(
    layout: Layout,
    sampled: Sampled,
    chosen: Ints,
    unit_rows: tuple[Ints, ...],
    clusters: Callable[[Mixture], list[UnitBatch]],
) -> Posterior:
    """`clusters` mixes their effects over the `chosen` draws."""
    p, draws, weights = layout.p, sampled.draws, sampled.weights
    posterior = Posterior(draws.theta(p), layout.parameters, weights, False)
    theta_mean, theta_cov = posterior.moments
    gamma_mean, sd = weights @ draws.gamma, np.sqrt(np.diag(theta_cov))
    theta, gamma = posterior.theta - theta_mean, draws.gamma - gamma_mean
    b_slope = (gamma[:, p:].T * weights) @ (theta / sd)
    if len(b_slope):
        b_slope = b_slope @ np.linalg.pinv(theta_cov / sd / sd[:, None]) / sd
    rest = gamma[:, p:]
    for at in slices(len(rest), _AT_ONCE // (rest.shape[1] + 1)):
        rest[at] -= theta[at] @ b_slope.T
    # With no clusters, only a block's own effects depend on each other, or nearly so.
    by_blocks = not layout.r and layout.blocks.dense.storage < layout.sparse_count * min(rest.shape)
    b_root = np.zeros((0, 0)) if by_blocks else _root(rest.T * np.sqrt(weights))
    root, covs = _block_root(layout, rest, weights) if by_blocks else (b_root.astype(np.float32), None)
    gamma_slope = np.vstack([np.eye(p, len(sd)), b_slope])
    factors = []
    for factor, rows in enumerate(unit_rows):
        if factor == layout.lead:
            mixed = draws[chosen]
            batches = clusters(Mixture(mixed, theta[chosen], mixed.gamma - gamma_mean, gamma_slope, b_root))
        else:
            if covs is None:
                own = b_root[layout.blocks.seen_columns(factor)]
                own = own @ own.transpose(0, 2, 1)
            else:
                own = covs[layout.blocks.dense.own_entries(factor)]
            batches = [further_batch(layout.blocks.unit_columns[factor], gamma_mean[p:], b_slope, own)]
        factors.append(gather_units(batches, layout.with_effects(factor, rows), theta_cov))
    shared_root = sparse().csr_matrix(root) if layout.sparse_count else None
    return replace(posterior, factors=tuple(factors), shared_root=shared_root)
