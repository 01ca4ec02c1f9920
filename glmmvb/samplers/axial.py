"""The posterior of the variance parameters where the further factors have too many effects to sample.

The `Profile`'s gradient a step along each axis gives its curvature and, where it matters, its skew. Where
two poorly known variances trade off against each other, h is sampled instead, if that is quick.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.findings import finding
from glmmvb.montecarlo.noise import chi_square, exact_normals, sobol_normals
from glmmvb.montecarlo.weighted import (
    effective_size,
    log_mean_exp,
    normalized,
    resample,
    tempered,
    weighted_moments,
)
from glmmvb.posterior.draws import Posterior
from glmmvb.samplers.density import finite_or_lowest
from glmmvb.samplers.profile import Point, Profile
from glmmvb.samplers.sampler import OUT_OF_TIME, Refinement, Start
from glmmvb.samplers.student import Mixture, Student
from glmmvb.samplers.variational import cluster_batch, with_units
from glmmvb.variational.scoring import score
from glmmvb.variational.updates import Globals

_STEP = 1.5
"""In posterior SDs."""
_TWO_SIDED = 0.08
"""A coordinate whose step is shorter than this is too well known to be skewed."""
_SMOOTHING = 0.25
_WIDEST_SD = 70.0
"""On the scale of a link. The rows' quadrature serves no wider eta, so local updates would flounder."""


def gaussian_bias(globals_: Globals) -> float:
    """About how many posterior SDs a further factor's SD is too low, when its effects are taken as normal.

    Let v be the posterior variance that a unit's effects give eta, a trace on whitened columns, and w the
    share of their prior variance that the data remove. A normal misses their tails, for which single factors
    show 0.05 v^2 sqrt(units). It also misses their skew, whose square is w^2 v for counts. The bound loses a
    twelfth of that, which grows with the log SD at the rate 6 (1 - w).
    """
    layout, biases = globals_.model.layout, [0.0]
    family, lopsided = layout.family, 1.0
    if family.link.symmetric:
        lopsided = (
            float(1 - 2 * family.link.mean(layout.fixed.centre @ layout.fixed.to_user @ globals_.beta)) ** 2
        )
    for factor in () if family.quadratic else globals_.further_moments:
        covs = globals_.gaussian.unit_covs(factor, given_beta=True)
        v = np.minimum(np.einsum("naa->n", covs), 1.3)
        w = np.clip(1 - np.einsum("nab,ab->n", covs, globals_.Lambdas[factor]) / covs.shape[1], 1e-9, 1)
        skew = 0.5 * lopsided * (w**2 * v) @ (1 - w) / np.sqrt(2 * w @ w)
        biases.append(max(0.05 * float(v @ v) / np.sqrt(len(v)), skew))
    return float(max(biases))


def _log_gamma(normals: Floats, sd: float, kappa: float) -> Floats:
    """Variates whose log density has the slope -(1 - exp(-kappa x)) / (kappa sd^2), as a log SD's has."""
    if abs(kappa * sd) < 1e-3:
        return sd * normals
    kappa = float(np.clip(kappa, -0.9 / sd, 0.7 / sd))
    df = 2 / (kappa * sd) ** 2
    return -np.log(chi_square(-np.sign(kappa) * normals, df) / df) / kappa


@dataclass(frozen=True)
class _Axes:
    """What steps along the axes show."""

    cov: Floats
    kappas: Floats
    concave: bool
    ends: list[tuple[Point, Point, float]]
    """Each axis's upper and lower point, and the distance between them."""

    def slope(self, name: str) -> Floats:
        """Of that field of `Point`, with h on the last axis."""
        return np.stack(
            [(getattr(up, name) - getattr(down, name)) / span for up, down, span in self.ends], -1
        )


def _measure(profile: Profile) -> _Axes | None:
    """None if the time runs out."""
    globals_, centre = profile.state.globals, profile.centre
    fisher, scales = score(globals_, profile.state.sums)[1], globals_.model.parameters.scales(globals_.hyper)
    steps, k = np.minimum(_STEP / np.sqrt(np.diag(fisher)), scales), len(scales)
    kappas, hessian, ends = np.zeros(k), np.empty((k, k)), []
    for axis, move in enumerate(np.diag(steps)):
        if profile.monitor.out_of_time:
            return None
        step, both = steps[axis], steps[axis] > _TWO_SIDED * scales[axis]
        up, down = profile.at(globals_.hyper + move), profile.at(globals_.hyper - move) if both else centre
        ends.append((up, down, (1 + both) * step))
        hessian[axis] = (up.gradient - down.gradient) / ends[-1][2]
        fall, rise = centre.gradient[axis] - up.gradient[axis], down.gradient[axis] - centre.gradient[axis]
        if not both:
            # A log SD's curvature falls off upwards, by this much over the step.
            hessian[axis, axis] *= 1 + step * (scales[axis] == 1)
        elif fall > 0 and rise > 0:
            kappas[axis] = np.log(rise / fall) / step
            hessian[axis, axis] /= np.sinc(1j * kappas[axis] * step / np.pi).real
    root = np.linalg.cholesky(np.linalg.inv(fisher))
    values, vectors = np.linalg.eigh(-root.T @ (hessian + hessian.T) @ root / 2)
    root = root @ vectors / np.sqrt(np.maximum(values, 0.02))
    return _Axes(root @ root.T, kappas, bool(values[0] > 0.02), ends)


def _entangled(axes: _Axes, scales: Floats) -> bool:
    """Whether two poorly known coordinates are so correlated that the posterior will bend."""
    sd = np.sqrt(np.diag(axes.cov))
    loose = np.minimum(sd / scales, 0.5)
    return bool(
        np.any(np.abs(np.tril(axes.cov / sd / sd[:, None], -1)) * np.maximum.outer(loose, loose) > 0.1)
    )


def _by_shape(profile: Profile, axes: _Axes, normals: Floats) -> tuple[Floats, float]:
    """Draws of theta, and the log evidence."""
    centre, hyper, sd = profile.centre, profile.state.globals.hyper, np.sqrt(np.diag(axes.cov))
    k, p = len(hyper), len(centre.beta_root)
    scores, shift = normals[:, :k] @ np.linalg.cholesky(axes.cov).T / sd, axes.cov @ centre.gradient
    moves = shift + np.column_stack([_log_gamma(*parts) for parts in zip(scores.T, sd, axes.kappas)])
    beta = centre.gamma[:p] + moves @ axes.slope("gamma")[:p].T + normals[:, k:] @ centre.beta_root.T
    for move, widening in zip(np.maximum(moves, -2 * sd).T, axes.slope("beta_root").T):
        beta += move[:, None] * (normals[:, k:] @ widening)
    volume = 0.5 * (np.linalg.slogdet(2 * np.pi * axes.cov)[1] + centre.gradient @ shift)
    return np.hstack([beta, hyper + moves]), centre.value + float(volume)


def _within_reach(globals_: Globals, hyper: Floats) -> bool:
    model = globals_.model
    return model.layout.family.quadratic or all(
        np.linalg.norm(model.parameters.root(hyper, factor))
        < max(_WIDEST_SD, 10 * float(np.linalg.norm(model.parameters.root(globals_.hyper, factor))))
        for factor in range(len(model.layout.units))
    )


def _by_sampling(profile: Profile, axes: _Axes, normals: Floats, start: Start) -> tuple[Floats, float] | None:
    """The same from a few weighted draws of h, smoothed. None if they are too few to trust."""
    globals_, k, p = profile.state.globals, len(axes.cov), len(profile.centre.beta_root)
    proposal = Mixture((Student(globals_.hyper, 1.15 * np.linalg.cholesky(axes.cov), 5),))
    for count in start.plan.profile_draws:
        hypers = proposal.draw(np.roll(sobol_normals(count, k + 2, start.seed), 2, axis=1))
        values, betas, roots = np.full(count, -np.inf), np.zeros((count, p)), np.zeros((count, p, p))
        for s, hyper in enumerate(hypers):
            if profile.monitor.out_of_time:
                return None
            if not _within_reach(globals_, hyper):
                continue
            with contextlib.suppress(np.linalg.LinAlgError):
                point = profile.at(hyper)
                values[s], betas[s], roots[s] = point.value, point.gamma[:p], point.beta_root
        log_weights = finite_or_lowest(values) - proposal.log_density(hypers)
        if np.isfinite(log_weights).sum() < count / 2:
            return None
        proposal = proposal.moved(hypers, tempered(log_weights, count / 3), 2)
    weights = normalized(log_weights)
    if not effective_size(weights) > len(weights) / 8:
        return None
    (mean, cov), picks = weighted_moments(hypers, weights), resample(weights, len(normals))
    blur = _SMOOTHING * normals[:, :k] @ np.linalg.cholesky(cov).T
    beta = betas[picks] + np.einsum("sab,sb->sa", roots[picks], normals[:, k:])
    hyper = mean + np.sqrt(1 - _SMOOTHING**2) * (hypers[picks] - mean) + blur
    return np.hstack([beta, hyper]), float(log_mean_exp(log_weights))


def _add_units(profile: Profile, axes: _Axes, posterior: Posterior, unit_rows: tuple[Ints, ...]) -> Posterior:
    state, globals_, p = profile.state, profile.state.globals, len(profile.centre.beta_root)
    gamma_slope, effect_slope = axes.slope("gamma"), axes.slope("effects")
    shift, clusters, start = posterior.moments[0] - np.append(globals_.beta, globals_.hyper), [], 0
    for batch in profile.run.source.read(cluster_batch, state.states, globals_.message):
        own, start = effect_slope[start : start + len(batch.codes)], start + len(batch.codes)
        batch.slope[:, :, p:] = own - batch.slope[:, :, :p] @ gamma_slope[:p]
        clusters.append(replace(batch, mean=batch.mean + batch.slope @ shift))
    b = profile.centre.gamma[p:] + gamma_slope[p:] @ shift[p:]
    b_slope = gamma_slope[p:] + globals_.gaussian.b_on_beta @ gamma_slope[:p]
    return with_units(posterior, globals_, clusters, unit_rows, b, b_slope)


def by_profile(start: Start) -> Refinement:
    profile = Profile.of(start.run, start.state, start.density.integrand.rule, start.monitor)
    if (axes := _measure(profile)) is None:
        return OUT_OF_TIME
    globals_, model, plan, found = profile.state.globals, start.density.model, start.plan, None
    normals = exact_normals(len(globals_.hyper) + model.layout.p, start.seed)
    bent = not axes.concave or _entangled(axes, model.parameters.scales(globals_.hyper))
    if bent and plan.profile_is_quick(model.rows, model.layout.blocks.work, len(globals_.hyper)):
        found = _by_sampling(profile, axes, normals, start)
    theta, evidence = found or _by_shape(profile, axes, normals)
    findings = []
    if bent and found is None:
        findings.append(finding("entangled_variances"))
    if gaussian_bias(globals_) > plan.bearable_error:
        findings.append(finding("thin_units"))
    posterior = Posterior.evenly_weighted(theta, model.parameters, normal=False)
    posterior = _add_units(profile, axes, posterior, start.unit_rows)
    return Refinement(posterior, "integrating over the variances", evidence, findings=tuple(findings))
