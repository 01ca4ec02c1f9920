"""A normal at the mode, shifted by the third derivatives: the posterior where the clusters are many."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.findings import finding
from glmmvb.montecarlo.noise import exact_normals
from glmmvb.posterior.draws import Posterior
from glmmvb.posterior.units import gather_units
from glmmvb.samplers.density import Density, Draws, shard_slopes
from glmmvb.samplers.newton import hyper_gradient
from glmmvb.samplers.sampler import FAILED, Refinement, Start

_BETA_PROBES = 4


def _mean_shift(subsample: Density, theta: Floats, cov: Floats, beta_skew: Floats) -> Floats:
    """The posterior's mean less its mode, to first order in the third derivatives.

    The part from beta's own third derivatives, `beta_skew`, must come from all the rows, as a few may
    decide it.
    """
    model, p, d = subsample.model, subsample.model.layout.p, len(theta)
    # With h first, the Cholesky factor's first columns move h and the rest move beta alone.
    order = np.roll(np.arange(d), -p)
    axes = np.linalg.cholesky(cov[np.ix_(order, order)]).T[:, np.argsort(order)]
    bundles = [axes[d - p + j :: _BETA_PROBES].sum(axis=0) for j in range(min(p, _BETA_PROBES))]
    steps = np.vstack([axes[: d - p], *bundles])
    draws = Draws.of(theta + np.vstack([np.zeros(d), steps, -steps]), p)
    slopes = subsample.read(shard_slopes, draws) * subsample.weight
    by_hyper = hyper_gradient(model, draws.hyper, slopes.moment)
    by_hyper[:, model.parameters.psi] += slopes.psi
    gradients = np.hstack([slopes.gamma, by_hyper])
    bends = (gradients[1 : len(steps) + 1] + gradients[len(steps) + 1 :]) / 2 - gradients[0]
    bends[d - p :, :p] = 0
    return cov @ (bends.sum(axis=0) + np.append(beta_skew, np.zeros(d - p)))


def by_normal(start: Start) -> Refinement:
    """Fails where the posterior is skewed, unless sampling it is out of reach."""
    here, density, plan, layout = start.expansion, start.density, start.plan, start.density.model.layout
    if not np.isfinite(here.value):
        return FAILED
    if not here.concave:
        here = start.climb(here, 1.0)
    shift = _mean_shift(start.subsample, here.theta, here.cov, start.state.sums.skew)
    # A subsample shows little of a variance near 0, so a loosely known SD counts as skewed, as it always is.
    loose = np.sqrt(here.cov.diagonal()[layout.p :]) * layout.parameters.log_sds
    skew = max(start.skew(here.cov, shift), 1.5 * loose.max(initial=0))
    last_resort = plan.too_dear_to_sample(start.costs)
    if not (plan.normal_serves(skew, density.work) or last_resort):
        return FAILED
    top = start.climb(here, 0.5, keep_units=True)
    if not (top.units and top.distance < 0.5 and (top.concave or last_resort)):
        return FAILED
    mean = top.mode + shift / max(1, skew)
    theta = mean + exact_normals(len(mean), start.effort.seed) @ np.linalg.cholesky(top.cov).T
    factors = tuple(gather_units(top.units_at(mean), rows > 0, top.cov) for rows in start.unit_rows)
    return Refinement(
        replace(Posterior.evenly_weighted(theta, layout.parameters, normal=True), factors=factors),
        "quadrature" if layout.r else "Laplace's method",
        top.log_evidence,
        findings=() if skew < plan.bearable_error and top.concave else (finding("skewed"),),
        density=density,
    )
