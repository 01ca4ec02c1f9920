"""The pooled GLM again, in the model's own family and with its further predictors free.

A family that is not classical takes its first beta from a simpler one, and nothing yet says where its psi is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.kernels import rows
from glmmvb.model.model import Model
from glmmvb.model.shards import Shard
from glmmvb.model.source import Additive, Source
from glmmvb.variational.pooled import Pooled
from glmmvb.variational.sweep import load_rows
from glmmvb.variational.tuning import weighted_products

_MOST_PASSES = 25
_NEAR = 1.0
"""A step that promises less in the log-likelihood is of no use to a start."""


@dataclass(frozen=True)
class _Expansion(Additive):
    value: float
    gradient: Floats
    hessian: Floats


def _expand(shard: Shard, _: None, model: Model, theta: Floats) -> _Expansion:
    layout, p, by_row = model.layout, model.layout.p, model.parameters.row_predictors
    loops, at = layout.family.loops, (shard.further, theta[p:])
    work = load_rows(shard, layout.family, rows.MEAN, shard.X[:, :p] @ theta[:p] + shard.offset)
    loops.evaluate(work, shard.rows, by_row.values(*at), at_mean=True)
    lines = work[: rows.VALUE + loops.terms, : shard.rows]
    slope, information = weighted_products(shard.X, lines[rows.G], loops.true_curvature(lines))
    psi_slope, psi_bend = by_row.derivatives(*at, lines[rows.FURTHER :])
    cross = by_row.crossed(*at, lines[len(lines) - loops.further :], shard.X)[:, :p]
    hessian = np.block([[-information[:p, :p], cross.T], [cross, psi_bend]])
    return _Expansion(float(lines[rows.VALUE].sum()), np.append(slope[:p], psi_slope), hessian)


def _with_priors(found: _Expansion, model: Model, theta: Floats) -> _Expansion:
    p, prior = model.layout.p, model.beta_prior
    (slope,), (bend,) = model.further_derivatives(theta[None, p:])
    hessian = np.zeros_like(found.hessian)
    hessian[:p, :p], hessian[p:, p:] = -prior.precision, bend
    value = prior.log_density(theta[:p]) + model.further_value(theta[None, p:])[0]
    return found + _Expansion(float(value), np.append(prior.gradient(theta[:p]), slope), hessian)


def fit_own_glm(source: Source, model: Model, pooled: Pooled) -> Pooled:
    """Newton's method, with each curvature taken as downward, and steps shortened until they climb."""
    theta, best = np.append(pooled.beta, pooled.psi), -np.inf
    step = np.zeros(len(theta))
    for _ in range(_MOST_PASSES):
        found = _with_priors(source.read(_expand, None, model, theta + step), model, theta + step)
        if not (found.value > best and np.isfinite(found.hessian).all()):
            step /= 3
            continue
        theta, best = theta + step, found.value
        values, vectors = np.linalg.eigh(found.hessian)
        step = vectors @ (found.gradient @ vectors / np.maximum(np.abs(values), 1e-2))
        if step @ found.gradient < _NEAR:
            break
        step /= max(1.0, np.abs(step).max() / 2)
    return replace(pooled, beta=theta[: len(pooled.beta)], psi=theta[len(pooled.beta) :])
