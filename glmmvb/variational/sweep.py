"""One sweep over one shard: a pure function from (shard, locals, globals) to (new locals, sums)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats, batch_inverse, crossprod
from glmmvb.kernels import dense, rows
from glmmvb.kernels.effects import place_effects, update_effects
from glmmvb.kernels.matrices import size_tag
from glmmvb.model.shards import Shard
from glmmvb.variational import crossed
from glmmvb.variational.messages import NOTHING, EffectMoments, Information, Locals, Message, Scheme, Sums
from glmmvb.variational.tuning import (
    joint_tuning,
    mix,
    residual_columns,
    variance_coupling,
    weighted_products,
)

_MOST_REPEATS = 50


@dataclass
class Visit:
    """A shard in mid-sweep. It owns its arrays."""

    work: Floats
    """The rows' values, as `kernels.rows` lays them out."""
    effects: Floats
    precision: Floats
    cov: Floats
    site: Floats
    score: Floats
    next_cov: Floats
    tuning: Floats
    tuning_f: Floats
    carried: Floats
    """(r, r): the sum of A Sigma A', the effects' covariance that comes from gamma."""
    before: float = 0.0
    after: float = 0.0


def load_rows(shard: Shard, line: int, mean: Floats) -> Floats:
    """A work array with the shard's responses, and `mean` on that line."""
    work = rows.work_array(shard.rows)
    work[rows.Y, : shard.rows], work[rows.SIZE, : shard.rows], work[line, : shard.rows] = (
        shard.y,
        shard.size,
        mean,
    )
    return work


def _predict(shard: Shard, locals_: Locals, message: Message, scheme: Scheme) -> Visit:
    """Carry the locals over to the new globals, and find what gamma contributes to each row's eta."""
    n, r = locals_.effects.shape
    work = load_rows(shard, rows.BASE_MEAN, shard.base_mean(message.beta, message.b))
    variance, carried = work[rows.BASE_VARIANCE, : shard.rows], np.zeros((r, r))
    tuning = mix(locals_.tuning, locals_.next_tuning, scheme.blend)
    tuning_f = mix(locals_.tuning_f, locals_.f, scheme.blend) if shard.sparse else NOTHING
    if shard.sparse is None:
        effects = locals_.alpha - (locals_.next_tuning.reshape(n * r, -1) @ message.beta).reshape(n, r)
        X, A = shard.X, tuning
    else:
        effects = locals_.alpha - crossed.absorbed(
            shard, locals_.f, locals_.next_tuning, work[rows.BASE_MEAN]
        )
        X = shard.X - shard.sparse.matrix @ message.coupling
        A = joint_tuning(shard, X, tuning_f, tuning)
    if scheme.at_mean:
        variance[:] = 0.0
    else:
        tags, flat = dense.shape_tags(r, X.shape[1]), A.reshape(n, -1)
        dense.predict(tags, shard.starts, X, shard.Z, A, message.beta_cov, variance, np.empty(X.shape[1]))
        carried = np.einsum("apbq,pq->ab", crossprod(flat).reshape(A.shape[1:] * 2), message.beta_cov)
        if shard.sparse is not None:
            carried += crossed.add_variance(shard, tuning_f, tuning, message, variance).sum(axis=0)
    precision = locals_.site + message.Lambda if scheme.anticipate else locals_.precision.copy()
    cov, site, next_cov = (np.empty((n, r, r)) for _ in range(3))
    return Visit(work, effects, precision, cov, site, np.empty((n, r)), next_cov, tuning, tuning_f, carried)


def visit_clusters(shard: Shard, locals_: Locals, message: Message, scheme: Scheme) -> Visit:
    """Update each cluster's Gaussian."""
    visit = _predict(shard, locals_, message, scheme)
    (n, r), work, family = visit.effects.shape, visit.work, message.layout.family.kernel
    blocks = size_tag(r), shard.starts, shard.Z
    gaussians, scratch = (visit.precision, visit.cov, np.empty(n)), np.empty((6, r, r))
    place_effects(*blocks, visit.effects, locals_.precision, *gaussians, work, scratch)
    rows.evaluate(family, work, shard.rows, message.psi, at_mean=scheme.at_mean)
    outputs = visit.site, visit.score, visit.next_cov, work, scratch
    likelihood = rows.expectation_address(family), message.psi, rows.rules_for(family), scheme.at_mean
    arguments = (
        *blocks,
        message.Lambda,
        visit.effects,
        *gaussians,
        *outputs,
        *likelihood,
        scheme.steps,
        scheme.near,
    )
    if scheme.settle is None:
        visit.before, visit.after = update_effects(*arguments)
    else:
        centre, last = locals_.alpha - visit.effects, visit.effects.copy()
        for _ in range(_MOST_REPEATS):
            visit.before, visit.after = update_effects(*arguments)
            change, alpha, last = visit.effects - last, visit.effects + centre, visit.effects.copy()
            if not np.vdot(change, change) > scheme.settle**2 * np.vdot(alpha, alpha):
                break
    if scheme.near and message.layout.family.dispersion:
        # The extrapolation does not carry the derivatives in psi along.
        rows.evaluate(family, work, shard.rows, message.psi, at_mean=scheme.at_mean)
    shared = 0.5 * (n * r - float(np.vdot(message.Lambda, visit.carried)))
    visit.before += shared
    visit.after += shared
    return visit


def _retune(shard: Shard, visit: Visit, Lambda: Floats, scheme: Scheme) -> Floats:
    if shard.sparse is None and not scheme.retune:
        return visit.tuning
    if scheme.parametrization == "joint":
        return joint_tuning(shard, shard.X, visit.work[rows.F], visit.next_cov)
    if scheme.centering is None:
        return np.zeros_like(visit.tuning)
    centering = scheme.centering.matrices(shard)
    if scheme.parametrization == "centered":
        return centering
    site = visit.site
    if scheme.by_counts:
        site = shard.per_cluster(np.einsum("n,na,nb->nab", shard.size * shard.y, shard.Z, shard.Z))
    return np.linalg.solve(site + Lambda, site) @ centering


def collect(shard: Shard, visit: Visit, message: Message, scheme: Scheme) -> tuple[Locals, Sums]:
    """Retune, and add up what the global updates need."""
    (n, r), p, work = visit.effects.shape, message.layout.p, visit.work[:, : shard.rows]
    u, g, f = visit.effects, work[rows.G], work[rows.F]
    A = _retune(shard, visit, message.Lambda, scheme)
    V = residual_columns(shard, shard.X, A)
    gradient, precision = weighted_products(V, g, f)
    stacked = np.concatenate([A.reshape(n, -1), u], axis=1)
    products = crossprod(stacked)
    tuned, cross = products[:-r, :-r].reshape(A.shape[1:] * 2), products[:-r, -r:].reshape(r, -1, r)
    gradient += np.einsum("apb,ab->p", cross, message.Lambda)
    precision += np.einsum("apbq,ab->pq", tuned, message.Lambda)
    coupling = np.zeros((r, r, p))
    if scheme.near and scheme.parametrization == "joint" and shard.sparse is None:
        coupling = variance_coupling(shard, V, work[rows.F_SLOPE], visit.cov, message.Lambda)
        coupling -= (message.Lambda @ cross.transpose(1, 0, 2) @ message.Lambda).transpose(1, 2, 0)

    keep = scheme.keep_rows or shard.sparse is not None
    kept = (f.copy(), g + f * work[rows.MEAN]) if keep else (NOTHING, NOTHING)
    b_gradient, border, blocks = NOTHING, np.zeros((0, p)), NOTHING
    if shard.sparse is None:
        alpha, next_tuning = u + (A.reshape(n * r, -1) @ message.beta).reshape(n, r), A
    else:
        alpha, next_tuning = (
            u + crossed.absorbed(shard, f, visit.next_cov, work[rows.BASE_MEAN]),
            visit.next_cov,
        )
        slack = visit.score - u @ message.Lambda
        b_gradient = crossed.sparse_gradient(shard, g, f, visit.next_cov, slack)
        if scheme.inform:
            border, blocks = crossed.sparse_information(shard, message.layout, V, f, visit.next_cov)
    skew = NOTHING
    if scheme.keep_rows:
        skew = -0.5 * crossprod(V, work[rows.F_SLOPE] * work[rows.BASE_VARIANCE])[:p]
    sums = Sums(
        visit.before,
        visit.after,
        np.concatenate([gradient[:p], b_gradient]),
        Information(precision[:p, :p], border, blocks),
        EffectMoments.of(products[-r:, -r:] + visit.cov.sum(axis=0) + visit.carried, visit.cov),
        products,
        coupling[:, :, :p],
        work[rows.PSI_SLOPE : rows.PSI_CROSS].sum(axis=1)
        if message.layout.family.dispersion
        else np.zeros(2),
        skew,
    )
    globals_ = Locals(
        u, alpha, visit.precision, visit.site, visit.score, visit.tuning, next_tuning, visit.tuning_f, *kept
    )
    return globals_, sums


def regather(shard: Shard, locals_: Locals, message: Message, curvature_scale: float) -> tuple[Locals, Sums]:
    """Gamma's gradient and information under a new D, from the rows' quadratic approximations alone."""
    base, f, site = (
        shard.base_mean(message.beta, message.b),
        curvature_scale * locals_.f,
        curvature_scale * locals_.site,
    )
    precision, natural_mean = site + message.Lambda, curvature_scale * locals_.natural_mean - f * base
    cov = batch_inverse(precision)
    effects = np.einsum("nab,nb->na", cov, shard.per_cluster(shard.Z * natural_mean[:, None]))
    own, work = (
        np.einsum("na,na->n", shard.Z, shard.per_row(effects)),
        np.zeros((rows.BASE_MEAN + 1, shard.rows)),
    )
    work[rows.BASE_MEAN], work[rows.MEAN], work[rows.G], work[rows.F] = (
        base,
        base + own,
        natural_mean - f * own,
        f,
    )
    score, carried = effects @ message.Lambda, np.zeros_like(message.Lambda)
    visit = Visit(work, effects, precision, cov, site, score, cov, locals_.tuning, locals_.tuning_f, carried)
    return collect(shard, visit, message, Scheme())


def sweep(shard: Shard, locals_: Locals | None, message: Message, scheme: Scheme) -> tuple[Locals, Sums]:
    """Update the shard's clusters, given the globals. With no `state` they start from the prior."""
    locals_ = locals_ or Locals.blank(shard, message.Lambda)
    return collect(shard, visit_clusters(shard, locals_, message, scheme), message, scheme)
