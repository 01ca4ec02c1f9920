"""Many clusters, and a variance near 0: a normal likelihood, cut off at the boundary, under the exact prior.

The rows see D only through D + S, where S is the noise in a cluster's own estimate. With many clusters their
log-likelihood is quadratic in the coordinates of that sum, even where D is singular and the posterior is
far from normal. That surrogate costs nothing to sample, and a few passes over the data check it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.findings import finding
from glmmvb.model.parameters import Parameters
from glmmvb.montecarlo.noise import exact_normals
from glmmvb.samplers.density import Draws, Sampled, finite_or_lowest
from glmmvb.samplers.mixing import integrated_batches, mixed_posterior, spread_draws
from glmmvb.samplers.newton import Expansion, expand
from glmmvb.samplers.rules import ladder_from
from glmmvb.samplers.sampler import FAILED, Refinement, Start
from glmmvb.samplers.student import Student, matrix_power
from glmmvb.variational.scoring import unit_noises

_CHECKS, _ROUNDS = 32, 3
_SWEEPS = 25
"""For each coordinate. A point forgets its start in about three."""


def _derivatives(function: Callable[[Floats], Floats], at: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Of a function from (..., k) to (..., m), by central differences: (k, m) and (k, k, m)."""
    moves, signs = np.diag(steps), np.array([1.0, -1.0])
    first = (function(at + moves) - function(at - moves)) / (2 * steps[:, None])
    second = sum(a * b * function(at + a * moves[:, None] + b * moves) for a in signs for b in signs)
    return first, second / (4 * np.outer(steps, steps)[:, :, None])


def _kept_positive(precision: Floats, rough: Floats) -> Floats:
    """With at least a small share of the `rough` one, in every direction."""
    root = np.linalg.cholesky(rough)
    return (
        root
        @ matrix_power(np.linalg.solve(root, np.linalg.solve(root, precision).T), 1, 0.05, np.inf)
        @ root.T
    )


def _with_noise(parameters: Parameters, noises: list[Floats], hyper: Floats) -> Floats:
    """h, with each term's D + S in the place of its D."""
    coordinates = []
    for term, noise in zip(parameters.terms, noises):
        root = term.covariance.root(hyper[..., term.coordinates])
        coordinates.append(term.covariance.coordinates(root @ np.swapaxes(root, -1, -2) + noise))
    return parameters.join(coordinates, hyper[..., parameters.psi])


@dataclass(frozen=True)
class _Surrogate:
    """Beside the covariances' prior, the log posterior is quadratic in beta and `felt(h)`."""

    parameters: Parameters
    felt: Callable[[Floats], Floats]
    peak: Floats
    precision: Floats
    """Of `felt(h)`, with beta integrated out."""
    beta: Floats
    """At the `peak`."""
    beta_slope: Floats
    beta_root: Floats

    @staticmethod
    def of(parameters: Parameters, felt: Callable[[Floats], Floats], top: Expansion) -> _Surrogate:
        p, hyper = parameters.p, top.theta[parameters.p :]
        steps = 1e-3 * parameters.scales(hyper)
        gradient = top.gradient.copy()
        hessian = -np.linalg.inv(top.cov)
        slope, bend = _derivatives(lambda h: parameters.log_covariance_prior(h)[..., None], hyper, steps)
        moves, curves = _derivatives(felt, hyper, steps)
        back = np.eye(len(gradient))
        back[p:, p:] = np.linalg.inv(moves)
        gradient[p:] = back[p:, p:] @ (gradient[p:] - slope[:, 0])
        hessian[p:, p:] -= bend[..., 0] + curves @ gradient[p:]
        precision = _kept_positive(-back @ hessian @ back.T, back @ np.linalg.inv(top.cov) @ back.T)
        root = np.linalg.inv(np.linalg.cholesky(precision))
        peak, cov = np.append(top.theta[:p], felt(hyper)) + root.T @ root @ gradient, root.T @ root
        own, beta_root = np.linalg.inv(cov[p:, p:]), np.linalg.cholesky(np.linalg.inv(precision[:p, :p]))
        return _Surrogate(parameters, felt, peak[p:], own, peak[:p], own @ cov[p:, :p], beta_root)

    def log_density(self, hyper: Floats) -> Floats:
        gaps = self.felt(hyper) - self.peak
        return self.parameters.log_covariance_prior(hyper) - 0.5 * np.sum(
            gaps @ self.precision * gaps, axis=1
        )

    def mended(self, hyper: Floats, gaps: Floats) -> _Surrogate:
        """With the quadratic that best fits those `gaps` of the true log density over its own."""
        moves, (rows, columns) = self.felt(hyper) - self.peak, np.triu_indices(len(self.peak))
        features = np.column_stack([moves, moves[:, rows] * moves[:, columns]])
        sizes, bends = features.std(axis=0), np.zeros_like(self.precision)
        fit = (
            np.linalg.lstsq((features - features.mean(axis=0)) / sizes, gaps - gaps.mean(), rcond=None)[0]
            / sizes
        )
        bends[rows, columns] = fit[len(self.peak) :]
        precision = _kept_positive(self.precision - bends - bends.T, self.precision)
        inverse = np.linalg.inv(np.linalg.cholesky(precision))
        shift = inverse.T @ inverse @ fit[: len(self.peak)]
        return replace(
            self, peak=self.peak + shift, precision=precision, beta=self.beta + shift @ self.beta_slope
        )

    def beta_given(self, hyper: Floats) -> Floats:
        return self.beta + (self.felt(hyper) - self.peak) @ self.beta_slope


def _root(points: Floats) -> Floats:
    return np.linalg.cholesky(np.atleast_2d(np.cov(points.T)))


def _draw(surrogate: _Surrogate, hyper: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
    """Moves those points until they follow the surrogate, whose log integral it also gives.

    They take Metropolis steps shaped by their own covariance, on SDs rather than their logs, which have no
    end below. Steps made of other points' differences would magnify rounding, which differs by processor.
    """
    logs = surrogate.parameters.log_sds > 0

    def log_density(points: Floats) -> Floats:
        values, inside = np.full(len(points), -np.inf), (points[:, logs] > 0).all(axis=1)
        own = np.where(logs, np.log(points[inside]), points[inside])
        values[inside] = finite_or_lowest(surrogate.log_density(own) - own @ logs)
        return values

    values, (count, k) = log_density(points := np.where(logs, np.exp(hyper), hyper)), hyper.shape
    for _ in range(_SWEEPS * (k + 1)):
        sizes = np.exp(rng.uniform(-1.5, 0.8, (count, 1))) * np.sqrt(2 / k)
        tried = points + sizes * (rng.standard_normal((count, k)) @ _root(points).T)
        taken = (reached := log_density(tried)) - values > np.log(rng.random(count))
        points[taken], values[taken] = tried[taken], reached[taken]
    cover = Student(points.mean(axis=0), _root(points), 6)
    others = cover.draw(exact_normals(k + 1, 0))
    mass = np.logaddexp.reduce(log_density(others) - cover.log_density(others)) - np.log(len(others))
    return np.where(logs, np.log(points), points), float(mass)


class _Checked(NamedTuple):
    surrogate: _Surrogate
    draws: Draws
    """With beta at its mean given h."""
    chosen: Ints
    """The draws that were checked."""
    error: float
    """A bound on that of any mean, in posterior SDs."""
    log_mass: float


def _gaps(
    start: Start, surrogate: _Surrogate, probes: Draws, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The true log density less the surrogate's, with beta a typical way off its mean to either side.

    Their mean takes in how beta's spread grows with h. Half their difference shows any error in beta's mean.
    """
    signs = rng.choice([-1.0, 1.0], probes.gamma.shape)
    moves, rest = signs @ surrogate.beta_root.T, 0.5 * signs.shape[1] - surrogate.log_density(probes.hyper)
    up, down = (
        start.density.log_density(Draws(probes.gamma + move, probes.hyper)) for move in (moves, -moves)
    )
    start.monitor.tick("refining")
    return (up + down) / 2 + rest, (up - down) / 2


def _check(start: Start, surrogate: _Surrogate, hyper: Floats, rng: np.random.Generator) -> _Checked:
    """Draws from those starts. A check that fails mends the surrogate, whose curvature is rough near 0."""
    count = max(_CHECKS, hyper.shape[1] * (hyper.shape[1] + 3))
    for left in reversed(range(_ROUNDS)):
        hyper, mass = _draw(surrogate, hyper, rng)
        draws = Draws(surrogate.beta_given(hyper), hyper)
        order, chosen = spread_draws(Sampled(draws, np.zeros(len(draws))), count)
        gaps, tilts = _gaps(start, surrogate, probes := draws[order[chosen]], rng)
        # So few probes seldom reach the tail, where a wrong curvature shows most.
        if not (left and start.plan.slight_error / 2 < gaps.std() < np.inf) or start.monitor.out_of_time:
            break
        surrogate = surrogate.mended(probes.hyper, gaps)
    return _Checked(
        surrogate, draws[order], chosen, float(max(gaps.std(), tilts.std())), float(mass + gaps.mean())
    )


def by_bounded_normal(start: Start) -> Refinement:
    """Fails where the check does, unless sampling is out of reach."""
    density, plan, layout = start.density, start.plan, start.density.model.layout
    if not layout.r:
        return FAILED
    top, p = start.climb(start.expansion, 0.5), layout.p
    if not layout.normal_effects:
        # Near 0 the curvature is a small difference of large terms, which needs a finer rule.
        top = expand(density.with_rule(ladder_from(density.integrand.rule)[:2][-1]), top.theta, start.root)
    shift = np.linalg.solve(np.linalg.inv(top.cov)[:p, :p], start.state.sums.skew)
    skew = start.skew(top.cov, np.append(shift, 0 * top.theta[p:]))
    last_resort = plan.too_dear_to_sample(start.costs)
    if not (plan.normal_serves(skew, density.work) or last_resort) or start.monitor.out_of_time:
        return FAILED
    felt = partial(_with_noise, layout.parameters, unit_noises(start.state.globals, start.state.sums))
    normals = exact_normals(len(top.theta), start.effort.seed)
    rng = np.random.default_rng([start.effort.seed, 4])
    first = top.theta[p:] + 0.7 * normals[:, p:] @ np.linalg.cholesky(top.cov[p:, p:]).T
    surrogate, draws, chosen, error, log_mass = _check(
        start, _Surrogate.of(layout.parameters, felt, top), first, rng
    )
    if not (plan.bounded_serves(error, start.costs) or (last_resort and np.isfinite(error))):
        return FAILED
    # Evenly spaced Sobol points would all be alike.
    beta = draws.gamma + shift / max(1, skew) + rng.permutation(normals[:, :p]) @ surrogate.beta_root.T
    sampled = Sampled.evenly_weighted(np.hstack([beta, draws.hyper]), p)
    clusters, few = partial(density.read, integrated_batches), slice(None, None, len(draws) // 256)
    return Refinement(
        mixed_posterior(layout, sampled, chosen, start.unit_rows, clusters),
        "quadrature",
        log_mass + float(np.linalg.slogdet(np.sqrt(2 * np.pi) * surrogate.beta_root)[1]),
        findings=() if max(error, skew) < plan.bearable_error else (finding("skewed"),),
        density=density,
        sampled=sampled[few],
    )
