"""One sweep over one shard: a pure function from (shard, locals, globals) to (new locals, sums)."""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Floats, batch_inverse, crossprod
from glmmvb.families.base import Family
from glmmvb.kernels import rows
from glmmvb.kernels.effects import update_effects
from glmmvb.kernels.matrices import size_tag
from glmmvb.model.shards import Shard
from glmmvb.variational.clusters import Locals
from glmmvb.variational.coupling import Coupling
from glmmvb.variational.messages import NOTHING, EffectMoments, Information, Message, Scheme, Sums, Visit
from glmmvb.variational.reduction import fewer_rows, moved
from glmmvb.variational.tuning import residual_columns, row_variances, weighted_products

_MOST_REPEATS = 50


def load_rows(shard: Shard, family: Family, line: int, mean: Floats) -> Floats:
    """A work array with the shard's responses, and `mean` on that line."""
    work = family.loops.work_array(shard.rows)
    work[rows.Y, : shard.rows], work[rows.SIZE, : shard.rows] = shard.y, shard.size
    work[line, : shard.rows] = mean
    return work


def _predict(shard: Shard, locals_: Locals, coupling: Coupling, message: Message, scheme: Scheme) -> Visit:
    """Carry the locals over to the new globals, and find what gamma contributes to each row's eta."""
    (n, r), base = locals_.effects.shape, shard.base_mean(message.beta, message.b)
    work = load_rows(shard, message.layout.family, rows.BASE_MEAN, base)
    variance, carried = work[rows.BASE_VARIANCE, : shard.rows], np.zeros((r, r))
    effects = locals_.alpha - locals_.coupling.absorbed(shard, message, base)
    if scheme.at_mean:
        variance[:] = 0.0
    else:
        X, A = coupling.on_beta(shard, message)
        row_variances(shard, X, A, message.beta_cov, variance)
        mapped = (A.reshape(-1, X.shape[1]) @ message.beta_cov).reshape(A.shape)
        carried = np.tensordot(mapped, A, ([0, 2], [0, 2]))
        carried += coupling.add_further_variance(shard, message, variance).sum(axis=0)
    precision = locals_.site + message.Lambda if scheme.anticipate else locals_.precision.copy()
    cov, site, next_cov = (np.empty((n, r, r)) for _ in range(3))
    return Visit(work, shard.rows, effects, precision, cov, site, np.empty((n, r)), next_cov, carried)


def balanced(ledger: Floats, variance: Floats, excess: Floats) -> Floats:
    """`Locals.ledger`, once the rows have reached that `variance`."""
    drift = ledger[:, 1] + 0.5 * excess * (variance - ledger[:, 0]) if len(ledger) else 0 * variance
    return np.column_stack([variance, drift])


def _update(shard: Shard, locals_: Locals, visit: Visit, message: Message, scheme: Scheme) -> None:
    loops, u = message.layout.family.loops, visit.effects
    clusters = size_tag(u.shape[1]), shard.batches, shard.starts, shard.Z, message.Lambda, u
    outputs = visit.precision, visit.cov, visit.site, visit.score, visit.next_cov, visit.work
    likelihood = loops.expectations, message.psi, loops.rules, loops.psi_step, loops.concave, scheme.at_mean
    arguments = *outputs, *likelihood, scheme.steps, scheme.near
    if scheme.settle is None:
        visit.before, visit.after = update_effects(*clusters, locals_.precision, *arguments)
        return
    centre, precision = locals_.alpha - u, locals_.precision
    for _ in range(_MOST_REPEATS):
        last = u.copy()
        visit.before, visit.after = update_effects(*clusters, precision, *arguments)
        change, alpha, precision = u - last, u + centre, visit.precision
        if not np.vdot(change, change) > scheme.settle**2 * np.vdot(alpha, alpha):
            break


def visit_clusters(shard: Shard, locals_: Locals, message: Message, scheme: Scheme) -> tuple[Visit, Coupling]:
    """Update each cluster's Gaussian. Also gives the tuning under which that was done."""
    coupling = locals_.last_coupling.blended(locals_.coupling, scheme.blend)
    visit = _predict(shard, locals_, coupling, message, scheme)
    (n, r), work, loops = visit.effects.shape, visit.work, message.layout.family.loops
    psi = message.row_psi(shard)
    if r:
        loops.load_psi(work, shard.rows, psi)
        _update(shard, locals_, visit, message, scheme)
    else:
        work[rows.MEAN : rows.VARIANCE + 1] = work[rows.BASE_MEAN : rows.BASE_VARIANCE + 1]
        loops.evaluate(work, shard.rows, psi, at_mean=scheme.at_mean)
        visit.before = visit.after = float(work[rows.VALUE, : shard.rows].sum())
    if not (loops.concave or scheme.at_mean):
        visit.ledger = balanced(locals_.ledger, *work[[rows.VARIANCE, rows.EXCESS], : shard.rows])
    shared = 0.5 * (n * r - float(np.vdot(message.Lambda, visit.carried)))
    visit.before += shared
    visit.after += shared
    return visit, coupling


def collect(
    shard: Shard, visit: Visit, used: Coupling, message: Message, scheme: Scheme
) -> tuple[Locals, Sums]:
    """Retune, and add up what the global updates need."""
    (n, r), p, work = visit.effects.shape, message.layout.p, visit.work[:, : shard.rows]
    u, g, f, by_row = visit.effects, work[rows.G], work[rows.F], message.layout.parameters.row_predictors
    coupling, A = used.retuned(shard, visit, message, scheme)
    V = residual_columns(shard, shard.X, A)
    gradient, precision = weighted_products(V, g, f)
    products, cut = crossprod(np.concatenate([A.reshape(n, -1), u], axis=1)), r * A.shape[2]
    tuned = products[:cut, :cut].reshape(A.shape[1:] * 2)
    cross = products[:cut, cut:].reshape(*A.shape[1:], r)
    gradient += np.einsum("apb,ab->p", cross, message.Lambda)
    precision += np.einsum("apbq,ab->pq", tuned, message.Lambda)
    b_gradient, border, blocks, response = coupling.sums(shard, visit, V, cross, message, scheme)
    skew = -0.5 * crossprod(V, work[rows.F_SLOPE] * work[rows.BASE_VARIANCE]) if scheme.keep_rows else NOTHING
    sums = Sums(
        visit.before,
        visit.after,
        np.concatenate([gradient[:p], b_gradient]),
        Information(precision[:p, :p], border, blocks),
        EffectMoments.of(products[cut:, cut:] + visit.cov.sum(axis=0) + visit.carried, visit.cov),
        products,
        response,
        *by_row.derivatives(shard.further, message.psi, work[rows.FURTHER :]),
        float(visit.ledger[:, 1].sum()),
        np.array([work[rows.EXCESS].sum(), f.sum()]) if len(visit.ledger) else np.zeros(2),
        skew[:p],
    )
    alpha = u + coupling.absorbed(shard, message, work[rows.BASE_MEAN])
    kept: tuple[Floats, Floats] = (
        (visit.f, g + f * work[rows.MEAN]) if scheme.keep_rows or coupling.keeps_rows else (NOTHING, NOTHING)
    )
    return Locals(
        u, alpha, visit.precision, visit.site, visit.score, used, coupling, *kept, visit.ledger
    ), sums


def regather(shard: Shard, locals_: Locals, message: Message, curvature_scale: float) -> tuple[Locals, Sums]:
    """Gamma's gradient and information under a new D, from the rows' quadratic approximations alone."""
    base = shard.base_mean(message.beta, message.b)
    f, site = curvature_scale * locals_.f, curvature_scale * locals_.site
    precision, slope = site + message.Lambda, curvature_scale * locals_.natural_mean - f * base
    cov = batch_inverse(precision)
    effects = np.einsum("nab,nb->na", cov, shard.per_cluster(shard.Z * slope[:, None]))
    own = np.einsum("na,na->n", shard.Z, shard.per_row(effects))
    work = np.zeros((rows.VALUE + message.layout.family.loops.terms, shard.rows))
    work[rows.BASE_MEAN], work[rows.MEAN], work[rows.G], work[rows.F] = base, base + own, slope - f * own, f
    score, carried = effects @ message.Lambda, np.zeros_like(message.Lambda)
    visit = Visit(work, shard.rows, effects, precision, cov, site, score, cov, carried, ledger=locals_.ledger)
    return collect(shard, visit, locals_.last_coupling, message, Scheme())


def sweep(shard: Shard, locals_: Locals | None, message: Message, scheme: Scheme) -> tuple[Locals, Sums]:
    """Update the shard's clusters, given the globals. With no `locals_` they start from the prior."""
    locals_ = locals_ or Locals.blank(shard, message.Lambda)
    # The paper's parametrizations read the rows themselves.
    fewer = fewer_rows(shard, message.layout) if scheme.centering is None else shard
    locals_, sums = collect(fewer, *visit_clusters(fewer, locals_, message, scheme), message, scheme)
    return moved(locals_, fewer, shard), sums
