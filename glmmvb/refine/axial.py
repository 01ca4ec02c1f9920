"""The posterior of the variance parameters where the further factors have too many effects to sample.

The bound, maximized over everything else at a fixed h, stands for log p(y | h). For a Gaussian response it
is that exactly. Its gradient a step along each axis gives the curvature and, where it matters, the skew.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.engine.accelerated import Goal, accelerate
from glmmvb.engine.monitor import Monitor
from glmmvb.engine.position import Position, Run
from glmmvb.engine.scoring import score
from glmmvb.engine.state import Locals
from glmmvb.engine.updates import Globals
from glmmvb.model.covariance import jacobian_slope, triangle
from glmmvb.model.model import Model
from glmmvb.model.shards import Shard
from glmmvb.refine.freeform import free_sweep
from glmmvb.refine.newton import hyper_scales
from glmmvb.refine.noise import chi_square, exact_normals
from glmmvb.refine.posterior import Posterior
from glmmvb.refine.variational import cluster_batch, equally_weighted, with_units

_STEP = 1.5
"""In posterior SDs."""
_TWO_SIDED = 0.08
"""A coordinate whose step is shorter than this is too well known to be skewed."""


def _tilt(model: Model) -> Floats:
    """The slope in h of its log posterior less the bound: the Jacobian, and the prior's power of |D|."""
    tilt = np.zeros(model.layout.hyper_count)
    for at, term in zip(model.layout.coordinates, model.layout.terms):
        tilt[at] = jacobian_slope(term.size) - (term.size + 1) * triangle(term.size)[2]
    return tilt


def _effects(shard: Shard, state: Locals) -> list[Floats]:
    return [state.effects]


@dataclass(frozen=True)
class _Point:
    """What is kept of the fit at one h."""

    gradient: Floats
    gamma: Floats
    beta_root: Floats
    effects: Floats

    @staticmethod
    def of(run: Run, position: Position) -> _Point:
        state, effects = position.state, np.concatenate(run.source.read(_effects, position.states))
        return _Point(
            score(state, position.sums)[0], state.mean, np.linalg.cholesky(state.gaussian.beta_cov), effects
        )


def _settle(run: Run, position: Position, hyper: Floats, monitor: Monitor) -> Position:
    """Newton steps in gamma at a fixed `hyper`. For a Gaussian response the first is exact."""
    for _ in range(8):
        position = run.follow(position, hyper)
        monitor.tick("refining")
        gradient = position.state.gradient(position.sums)
        if (
            position.state.model.layout.family.quadratic
            or gradient @ position.state.gaussian.solve(gradient) < 0.02
        ):
            break
    return position


def _lift(run: Run, position: Position, rule: Floats, monitor: Monitor) -> tuple[Run, Position, Position]:
    """The run and the position to measure from, and the latter with its clusters free in form."""
    if position.state.model.layout.family.quadratic:
        return run, position, position
    free = replace(run, sweep=partial(free_sweep, rule=rule))
    lifted = free.at(position.state, position.states)
    gradient, information = score(lifted.state, lifted.sums)
    if gradient @ np.linalg.solve(information, gradient) < 0.25:
        # The correction is slight, and can be taken as the same all over the posterior.
        return run, position, lifted
    lifted = accelerate(free, lifted, monitor.aside(30), Goal(distance=0.03))[0]
    return free, lifted, lifted


def _gaussian_bias(state: Globals) -> float:
    """A rule of thumb, from single factors where quadrature shows the bias: 0.05 v^2 sqrt(units).

    v is the posterior variance that a unit's effects give eta. On whitened columns that is a trace.
    """
    layout, biases = state.model.layout, [0.0]
    for factor in () if layout.family.quadratic else state.further_spreads:
        v = np.minimum(np.einsum("naa->n", state.gaussian.unit_covs(factor, given_beta=True)), 1.3)
        biases.append(0.05 * float(v @ v) / np.sqrt(len(v)))
    return float(max(biases))


def _log_gamma(normals: Floats, sd: float, kappa: float) -> Floats:
    """Variates whose log density has the slope -(1 - exp(-kappa x)) / (kappa sd^2), as a log SD's has."""
    if abs(kappa * sd) < 1e-3:
        return sd * normals
    kappa = float(np.clip(kappa, -0.9 / sd, 0.7 / sd))
    df = 2 / (kappa * sd) ** 2
    return -np.log(chi_square(-np.sign(kappa) * normals, df) / df) / kappa


@dataclass(frozen=True)
class Axial:
    posterior: Posterior
    log_evidence: float
    concave: bool
    gaussian_bias: float
    """About how many posterior SDs a further factor's SD loses by its effects being taken as Gaussian."""


def axial_posterior(
    run: Run, position: Position, rule: Floats, unit_rows: tuple[Ints, ...], seed: int, monitor: Monitor
) -> Axial | None:
    """None if the time runs out."""
    run, position, lifted = _lift(run, position, rule, monitor)
    state, model, layout = position.state, position.state.model, position.state.model.layout
    p, k, centre = layout.p, layout.hyper_count, _Point.of(run, position)
    fisher, scales = score(state, position.sums)[1], hyper_scales(model, state.hyper)
    steps, kappas, hessian = (
        np.minimum(_STEP / np.sqrt(np.diag(fisher)), scales),
        np.zeros(k),
        np.empty((k, k)),
    )
    ends = []
    for axis, step in enumerate(steps):
        if monitor.out_of_time:
            return None
        signs = (1, -1) if step > _TWO_SIDED * scales[axis] else (1,)
        places = (state.hyper + sign * step * np.eye(k)[axis] for sign in signs)
        up, down = [
            *(_Point.of(run, _settle(run, position, h, monitor)) for h in places),
            centre,
        ][:2]
        ends.append((up, down, len(signs) * step))
        hessian[axis] = (up.gradient - down.gradient) / (len(signs) * step)
        fall, rise = centre.gradient[axis] - up.gradient[axis], down.gradient[axis] - centre.gradient[axis]
        if len(signs) == 1:
            hessian[axis, axis] *= 1 + step * (scales[axis] == 1)
        elif fall > 0 and rise > 0:
            kappas[axis] = np.log(rise / fall) / step
            hessian[axis, axis] *= 1 / np.sinc(1j * kappas[axis] * step / np.pi).real
    root = np.linalg.cholesky(np.linalg.inv(fisher))
    values, vectors = np.linalg.eigh(-root.T @ (hessian + hessian.T) @ root / 2)
    root = root @ vectors / np.sqrt(np.maximum(values, 0.02))
    cov, gradient = root @ root.T, score(state, lifted.sums)[0] + _tilt(model)

    normals, sd = exact_normals(k + p, seed), np.sqrt(np.diag(cov))
    scores = normals[:, :k] @ np.linalg.cholesky(cov).T / sd
    moves = cov @ gradient + np.column_stack([_log_gamma(*parts) for parts in zip(scores.T, sd, kappas)])
    gamma_slope, root_slope, effect_slope = (
        np.stack([(getattr(up, name) - getattr(down, name)) / span for up, down, span in ends], axis=-1)
        for name in ("gamma", "beta_root", "effects")
    )
    gamma = state.mean + state.gaussian.solve(state.gradient(lifted.sums))
    noise = normals[:, k:] @ centre.beta_root.T
    for axis in range(k):
        noise += np.clip(moves[:, [axis]], -2 * sd[axis], None) * (normals[:, k:] @ root_slope[:, :, axis].T)
    theta = np.hstack([gamma[:p] + moves @ gamma_slope[:p].T + noise, state.hyper + moves])
    posterior, shift = equally_weighted(state, theta, normal=False), moves.mean(axis=0)

    clusters, start = run.source.read(cluster_batch, position.states, state.message), 0
    for batch in clusters:
        own, start = effect_slope[start : start + len(batch.codes)], start + len(batch.codes)
        batch.slope[:, :, p:] = own - batch.slope[:, :, :p] @ gamma_slope[:p]
    clusters = [
        replace(c, mean=c.mean + c.slope @ (posterior.moments[0] - np.append(state.beta, state.hyper)))
        for c in clusters
    ]
    b_slope = gamma_slope[p:] + state.gaussian.coupling @ gamma_slope[:p]
    posterior = with_units(
        posterior, state, clusters, unit_rows, gamma[p:] + gamma_slope[p:] @ shift, b_slope
    )
    jacobian = _tilt(model) @ state.hyper + np.log(2) * sum(term.size for term in layout.terms)
    volume = 0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + gradient @ cov @ gradient)
    return Axial(
        posterior,
        float(lifted.objective + jacobian + volume),
        bool(values[0] > 0.02),
        _gaussian_bias(state),
    )
