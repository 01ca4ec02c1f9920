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
from glmmvb.samplers.newton import Expansion, expand, hyper_gradient
from glmmvb.samplers.sampler import FAILED, Refinement, Start

_FEW_PROBES, _MOST_PROBES, _MOST_PASSES = 4, 128, 3


def _axes(cov: Floats, p: int, probes: int) -> tuple[Floats, Floats]:
    """Steps whose products add up to `cov`: those that move h, and so many bundles that move beta alone."""
    order = np.roll(np.arange(len(cov)), -p)
    hyper, beta = np.split(
        np.linalg.cholesky(cov[np.ix_(order, order)]).T[:, np.argsort(order)], [len(cov) - p]
    )
    return hyper, np.reshape([beta[j::probes].sum(axis=0) for j in range(min(p, probes))], (-1, len(cov)))


def _bends(density: Density, theta: Floats, steps: Floats) -> Floats:
    """For each step, what the third derivatives add to the mean gradient a step to either side."""
    model, count = density.model, len(steps)
    draws = Draws.of(theta + np.vstack([0 * theta, steps, -steps]), model.layout.p)
    slopes = density.read(shard_slopes, draws) * density.weight
    by_hyper = hyper_gradient(model, draws.hyper, slopes.moment)
    by_hyper[:, model.parameters.psi] += slopes.psi
    gradients = np.hstack([slopes.gamma, by_hyper])
    return (gradients[1 : count + 1] + gradients[count + 1 :]) / 2 - gradients[0]


def _mean_shift(start: Start, here: Expansion) -> tuple[Floats, float]:
    """The posterior's mean less its mode, to first order in the third derivatives, and the margins' own skew.

    The rest of the shift is what the spread of some parameters does to the others, as REML differs from
    maximum likelihood. The part from beta's own third derivatives must come from all the rows, as a few may
    decide it.
    """
    p, cov = start.density.model.layout.p, here.cov
    hyper, beta = _axes(cov, p, _FEW_PROBES)
    bends = _bends(start.subsample, here.theta, np.vstack([hyper, beta]))
    bends[len(hyper) :, :p] = 0
    shifts, in_beta = bends @ cov, cov[:, :p] @ start.state.sums.skew
    own = np.abs(shifts[: len(hyper), p:].diagonal()) / np.sqrt(cov.diagonal()[p:])
    return shifts.sum(axis=0) + in_beta, max(own.max(initial=0), start.skew(cov, in_beta))


def _refinement(start: Start, top: Expansion, mean: Floats, evidence: float, *, sound: bool) -> Refinement:
    layout = start.density.model.layout
    theta = mean + exact_normals(len(mean), start.effort.seed) @ np.linalg.cholesky(top.cov).T
    factors = tuple(gather_units(top.units_at(mean), rows > 0, top.cov) for rows in start.unit_rows)
    return Refinement(
        replace(Posterior.evenly_weighted(theta, layout.parameters, normal=True), factors=factors),
        "quadrature" if layout.r else "Laplace's method",
        evidence,
        findings=() if sound else (finding("skewed"),),
        density=start.density,
    )


def _at_the_mean(start: Start, theta: Floats, skew: float) -> Refinement:
    """Many parameters move each other by whole SDs, and yet each stays nearly normal.

    From `theta`, Newton's method finds the point about which the gradient averages to 0. The normal is
    taken there.
    """
    density, subsample, p = start.density, start.subsample, start.density.model.layout.p
    for _ in range(_MOST_PASSES):
        if not (here := expand(density, theta, start.root, keep_units=True)).concave:
            break
        hyper, beta = _axes(here.cov, p, _MOST_PROBES)
        by_hyper, by_beta = (
            _bends(*own).sum(axis=0) for own in ((subsample, here.theta, hyper), (density, here.theta, beta))
        )
        pull = here.gradient + by_hyper + np.append(start.state.sums.skew, by_beta[p:])
        step = here.cov @ pull
        if step @ pull < 0.25:
            # Two standard errors of the part that the subsample gave.
            noise = 2 * np.sqrt((subsample.weight - 1) / density.model.layout.clusters)
            if not start.plan.normal_serves(
                skew + noise * start.skew(here.cov, here.cov @ by_hyper), density.work
            ):
                break
            widened = replace(here, gradient=here.gradient + np.append(np.zeros(p), by_beta[p:]))
            return _refinement(start, here, here.theta + step, widened.log_evidence, sound=True)
        theta = theta + step
    return FAILED


def by_normal(start: Start) -> Refinement:
    """Fails where the posterior is skewed, unless sampling it is out of reach."""
    here, density, plan, layout = start.expansion, start.density, start.plan, start.density.model.layout
    if not np.isfinite(here.value):
        return FAILED
    if not here.concave:
        here = start.climb(here, 1.0)
    shift, own_skew = _mean_shift(start, here)
    # A subsample shows little of a variance near 0, so a loosely known SD counts as skewed, as it always is.
    loose = 1.5 * (np.sqrt(here.cov.diagonal()[layout.p :]) * layout.parameters.log_sds).max(initial=0)
    skew, own_skew = max(start.skew(here.cov, shift), loose), max(own_skew, loose)
    last_resort = plan.too_dear_to_sample(start.costs)
    dear = start.costs.importance > plan.quick_importance
    if dear and not plan.normal_serves(skew, density.work) and plan.normal_serves(own_skew, density.work):
        found = _at_the_mean(start, here.mode + shift, own_skew)
        if found.posterior is not None:
            return found
    if not (plan.normal_serves(skew, density.work) or last_resort):
        return FAILED
    top = start.climb(here, 0.5, keep_units=True)
    if not (top.units and top.distance < 0.5 and (top.concave or last_resort)):
        return FAILED
    mean, sound = top.mode + shift / max(1, skew), skew < plan.bearable_error and top.concave
    return _refinement(start, top, mean, top.log_evidence, sound=sound)
