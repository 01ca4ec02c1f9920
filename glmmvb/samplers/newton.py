"""Newton's method on the log posterior of theta = (beta, h), where there is no further factor.

The derivatives are posterior moments of each cluster's score. They are taken at a fixed u + A beta, where
the score varies least, so that little cancels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, crossprod
from glmmvb.kernels.quadrature import CURVATURE
from glmmvb.model.model import Model
from glmmvb.model.parameters import FactorCovariance
from glmmvb.model.shards import Shard
from glmmvb.model.source import Additive
from glmmvb.monitor import Monitor, check_time
from glmmvb.posterior.units import UnitBatch
from glmmvb.samplers.density import Density, Draws, Integrals, Integrand, integrate, log_prior
from glmmvb.variational.clusters import Locals
from glmmvb.variational.gaussian import invert_positive
from glmmvb.variational.reduction import reduced
from glmmvb.variational.tuning import residual_columns, weighted_products

_MOST_PASSES = 30
_ROUGH_GAP = 1e-3
"""How far a coarse rule may be off, a row."""


def hyper_gradient(model: Model, hyper: Floats, moments: Floats) -> Floats:
    """(S, k) slopes in h of all but the rows' terms, given each draw's summed E u u'."""
    parameters, layout, gradient = model.parameters, model.layout, np.empty_like(hyper)
    for slope, point, moment in zip(
        gradient, hyper, np.broadcast_to(moments, (len(hyper), *moments.shape[1:]))
    ):
        for term, at in FactorCovariance(parameters, point, layout.lead).terms:
            surplus = at.Lambda @ moment[term.columns, term.columns] - layout.clusters * np.eye(term.size)
            prior = term.covariance.prior_score(at)[0] + term.covariance.prior_gap(at.coordinates)[1]
            slope[term.coordinates] = 0.5 * np.einsum("kab,ba->k", at.relative, surplus) + prior
        check_time()
    gradient[:, parameters.psi] = model.further_derivatives(model.psi(hyper))[0]
    return gradient


@dataclass(frozen=True)
class _Curvature(Additive):
    value: float
    gradient: Floats
    hessian: Floats
    moment: Floats
    units: list[UnitBatch]


def _scored(shard: Shard, locals_: Locals, integrand: Integrand, point: Draws, scoring: Any) -> Integrals:
    """Where the forms are as many as the products of two effects, scoring those is quicker."""
    V, A, forms, jacobian = scoring
    (k, r, _), p = forms.shape, integrand.model.layout.p
    if r <= 2 or k < r * (r + 1) // 2:
        return integrate(shard, locals_, integrand, point, CURVATURE, scoring)
    products, (rows, columns) = np.zeros_like(forms), np.tril_indices(r)
    products[np.arange(k), rows, columns] = 1.0
    found = integrate(shard, locals_, integrand, point, CURVATURE, (V, A, products, jacobian))
    for scores in (found.score_cov, found.score_cov.T, found.slopes.reshape(-1, len(found.score_cov))):
        scores[:, p : p + k] = scores[:, p : p + k] @ forms[:, rows, columns].T
    return found


def _shard_curvature(
    shard: Shard, locals_: Locals, integrand: Integrand, point: Draws, keep_units: bool
) -> _Curvature:
    model, p, hyper = integrand.model, integrand.model.layout.p, point.hyper[0]
    shard, locals_ = reduced(shard, locals_, model.layout)
    covariance = FactorCovariance(model.parameters, hyper, 0)
    A = locals_.coupling.on_gamma(shard, shard.X.shape[1])
    Lambda, V = covariance.Lambda, residual_columns(shard, shard.X, A)
    forms, by_row, at = (
        covariance.relative @ Lambda,
        model.parameters.row_predictors,
        (shard.further, model.psi(hyper)),
    )
    found = _scored(shard, locals_, integrand, point, (V, A, forms, by_row.jacobian(*at)))
    means, u, flat = found.row_means[0], found.mean[0], A.reshape(len(A), -1)
    slope, information = weighted_products(V, means[0], means[1])
    cross = crossprod(flat, u).reshape(*A.shape[1:], len(Lambda))[:, :p]
    information += np.einsum("apbq,ab->pq", crossprod(flat).reshape(A.shape[1:] * 2), Lambda)
    gradient, expected = np.zeros(len(found.score_cov)), np.zeros_like(found.score_cov)
    gradient[:p] = slope[:p] + np.einsum("apb,ab->p", cross, Lambda)
    expected[p : p + len(forms), :p] = -np.einsum("apb,kab->kp", cross, forms)
    m, psi = model.layout.family.loops.further, model.parameters.psi
    expected[p:][psi, :p] = by_row.crossed(*at, means[len(means) - m :], V)[:, :p]
    expected += expected.T
    gradient[p:][psi], expected[p:, p:][psi, psi] = by_row.derivatives(*at, means[2:])
    expected[:p, :p] = -information[:p, :p]
    found.slopes[:, :, :p] -= A[:, :, :p]
    units = [UnitBatch(shard.codes, u, found.cov[0], found.slopes, found.third[0])] if keep_units else []
    return _Curvature(float(found.values.sum()), gradient, expected + found.score_cov, found.moment[0], units)


@dataclass(frozen=True)
class Expansion:
    """The log posterior to second order about `theta`."""

    theta: Floats
    value: float
    gradient: Floats
    cov: Floats
    concave: bool
    units: list[UnitBatch]
    rough: bool = False
    """Whether it comes from a coarser rule, whose value is not comparable."""

    @property
    def mode(self) -> Floats:
        return self.theta + self.cov @ self.gradient

    @property
    def distance(self) -> float:
        """From `theta` to the mode, in posterior SDs."""
        return float(np.sqrt(self.gradient @ self.cov @ self.gradient))

    @property
    def log_evidence(self) -> float:
        return self.value + 0.5 * (self.distance**2 + float(np.linalg.slogdet(2 * np.pi * self.cov)[1]))

    def units_at(self, theta: Floats) -> list[UnitBatch]:
        return [replace(batch, mean=batch.mean + batch.slope @ (theta - self.theta)) for batch in self.units]


def expand(density: Density, theta: Floats, rough_root: Floats, *, keep_units: bool = False) -> Expansion:
    """`rough_root` is a root of a guess at the covariance. It says what a small or negative curvature is."""
    model, p = density.model, density.model.layout.p
    point = Draws.of(theta[None], p)
    sums = density.read(_shard_curvature, point, keep_units)
    steps = np.diag(1e-3 * model.parameters.scales(theta[p:]))
    slopes = hyper_gradient(
        model, theta[p:] + np.vstack([np.zeros(len(steps)), steps, -steps]), sums.moment[None]
    )
    bends = (slopes[1 : len(steps) + 1] - slopes[len(steps) + 1 :]) / (2 * np.diag(steps)[:, None])
    gradient = sums.gradient + np.append(model.beta_prior.gradient(theta[:p]), slopes[0])
    hessian = sums.hessian
    hessian[:p, :p] -= model.beta_prior.precision
    hessian[p:, p:] += (bends + bends.T) / 2
    value = sums.value + float(log_prior(model, point)[0])
    if not (np.isfinite(value) and np.isfinite(hessian).all()):
        return Expansion(theta, -np.inf, np.zeros_like(theta), rough_root @ rough_root.T, False, [])
    relative = -rough_root.T @ hessian @ rough_root
    # The trace bounds the largest eigenvalue.
    if np.trace(inverse := invert_positive(relative)[0]) < 1e3:
        cov = rough_root @ inverse @ rough_root.T
        return Expansion(theta, value, gradient, (cov + cov.T) / 2, True, sums.units)
    values, vectors = np.linalg.eigh(relative)
    root = rough_root @ vectors / np.sqrt(np.where(values > 1e-3, values, np.maximum(-values, 0.2)))
    return Expansion(theta, value, gradient, root @ root.T, bool(values[0] > 1e-3), sums.units)


def climb(
    density: Density,
    rough_root: Floats,
    monitor: Monitor,
    here: Expansion,
    *,
    keep_units: bool,
    within: float,
) -> Expansion:
    """Newton steps from `here`, halved where they do not climb, until the mode is `within` so many SDs."""
    p, share = density.model.layout.p, 1.0
    for _ in range(_MOST_PASSES):
        if (here.distance < within and (here.units or not keep_units)) or monitor.out_of_time:
            break
        step = here.mode - here.theta
        step *= share / max(
            1.0, np.abs(step[p:] / density.model.parameters.scales(here.theta[p:])).max(initial=0)
        )
        reached = expand(density, here.theta + step, rough_root, keep_units=keep_units)
        monitor.tick("refining")
        # The nodes move with theta, so the value is a little rough.
        climbed = (
            reached.value
            >= here.value - 0.02 * (1 + here.distance) - _ROUGH_GAP * here.rough * density.model.rows
        )
        here, share = (reached, min(1.0, 2 * share)) if climbed else (here, share / 2)
    return here
