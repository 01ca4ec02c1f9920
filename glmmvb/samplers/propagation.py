"""Expectation propagation, for series and related units, whose effects no quadrature can take one by one.

A *cell* is the rows that share all their effects. The variational fit replaces a cell's likelihood by a
quadratic that ignores its skew, which puts an SD too low where the cell says little. Here the quadratic is
the one that gives the cell's effect the mean and variance that its true likelihood would (Minka 2001). What
is then left out is the skew that two cells share, which falls with the cube of their correlation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb._arrays import Floats, batch_inverse
from glmmvb.kernels import rows
from glmmvb.model.shards import Shard
from glmmvb.samplers import rules
from glmmvb.variational.clusters import Locals
from glmmvb.variational.messages import Message, Scheme, Sums, Visit
from glmmvb.variational.state import Run, VariationalState
from glmmvb.variational.sweep import collect, visit_clusters
from glmmvb.variational.tuning import joint_tuning, residual_columns
from glmmvb.variational.updates import Globals

_RUNG, _PROBES = 3, 32


def _tilted(
    shard: Shard, visit: Visit, message: Message, sd: Floats, slope: Floats, bend: Floats
) -> tuple[Floats, Floats]:
    """With each cell's true likelihood in place of its quadratic, which has that `slope` and `bend`.

    Returns (3, cells): the integral, and the first two moments of the effect in its present `sd`s. Then
    the means of the rows' lines from EXCESS on.
    """
    loops, cells, n, work = message.layout.family.loops, shard.cells, shard.rows, visit.work
    lines, psi = slice(rows.EXCESS, rows.VALUE + loops.terms), message.row_psi(shard)
    centre, row_sd = work[rows.MEAN, :n].copy(), sd[cells]
    level = np.bincount(cells, work[rows.VALUE, :n])
    moments, means, rule = np.zeros((3, len(sd))), np.zeros_like(work[lines, :n]), rules.rule(1, _RUNG)
    work[rows.VARIANCE, :n] = np.maximum(work[rows.VARIANCE, :n] - row_sd**2, 0)
    for node, log_weight in rule.T:
        work[rows.MEAN, :n], effect = centre + node * row_sd, node * sd
        loops.evaluate(work, n, psi)
        gain = np.bincount(cells, work[rows.VALUE, :n]) - level - effect * (slope - 0.5 * bend * effect)
        weights = np.exp(gain + (log_weight - 0.5 * node**2))
        moments += np.outer(node ** np.arange(3), weights)
        means += work[lines, :n] * weights[cells]
    work[rows.MEAN, :n] = centre
    moments[1:] /= moments[0]
    return moments, means / moments[0, cells]


def tilted_sweep(shard: Shard, locals_: Locals, message: Message, scheme: Scheme) -> tuple[Locals, Sums]:
    """Renew the cells' quadratics. The globals must be those that the present ones give."""
    visit, used = visit_clusters(shard, locals_, message, replace(scheme, steps=0, near=0.0))
    cells, work = shard.cells, visit.work[:, : shard.rows]
    # The rest of a row's variance comes from beta, which no one cell can skew.
    own = np.einsum("na,nab,nb->n", shard.Z, shard.per_row(visit.cov), shard.Z)
    used.add_further_variance(shard, message, own)
    variance = np.maximum(np.bincount(cells, own) / np.bincount(cells), 1e-12)
    sd, bend = np.sqrt(variance), np.bincount(cells, locals_.f)
    slope = np.bincount(cells, locals_.natural_mean - locals_.f * work[rows.MEAN])
    (mass, mean, square), means = _tilted(shard, visit, message, sd, slope, bend)
    visit.after += float(np.log(mass).sum() - 0.5 * bend @ variance)

    work[rows.EXCESS : rows.EXCESS + len(means)] = means
    bend += (1 / (square - mean**2) - 1) / variance
    shares = work[rows.F] + 1e-300
    shares /= np.bincount(cells, shares)[cells]
    work[rows.F], work[rows.EXCESS] = np.maximum([bend, -bend], 0)[:, cells] * shares
    work[rows.G] += work[rows.F] * (mean * sd)[cells]
    visit.score = shard.per_cluster(shard.Z * work[rows.G, :, None])
    visit.site = shard.per_cluster(np.einsum("n,na,nb->nab", work[rows.F], shard.Z, shard.Z))
    visit.next_cov = batch_inverse(visit.site + message.Lambda)
    return collect(shard, visit, used, message, scheme)


def _skew_products(shard: Shard, locals_: Locals, globals_: Globals, seed: int) -> Floats:
    """(2,): the sum of f f' cov^3 over pairs of cells, and over each with itself, from a few of the rows."""
    assert shard.sparse is not None
    W, f, K, cells = shard.sparse.matrix, locals_.f, batch_inverse(locals_.precision), shard.cells
    probes = np.random.default_rng([seed, 4]).choice(shard.rows, _PROBES, p=f / f.sum())
    marks = np.zeros((shard.rows, _PROBES))
    marks[probes, np.arange(_PROBES)] = 1
    within = marks - residual_columns(shard, marks, joint_tuning(shard, marks, np.ones_like(f), K))
    through_b = W @ globals_.gaussian.solve_blocks(W.T @ (marks - f[:, None] * within))
    cubes = np.abs(within + residual_columns(shard, through_b, joint_tuning(shard, through_b, f, K))) ** 3
    same = cells[:, None] == cells[probes]
    return f.sum() * np.array([f @ np.sum(cubes * part, axis=1) for part in (~same, same)])


def share_left(run: Run, state: VariationalState, seed: int) -> float:
    """About how much of the skew's effect the propagation leaves out, over what it takes in."""
    between, within = run.source.read(_skew_products, state.states, state.globals, seed)
    return float(between / within)
