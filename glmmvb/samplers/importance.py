"""Importance sampling of the globals.

h is drawn from a Student t, or a mixture where its posterior bends. It is drawn with each column of L over
its diagonal entry, as regression slopes, in which the posterior is nearer normal. Given h, gamma is
`Conditional`'s normal, shifted by a quadratic in h and reshaped, with t tails. Pilot runs fit those parts,
first to the gradients and then to the weights.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.covariance import column_scales
from glmmvb.model.layout import Layout
from glmmvb.monitor import Monitor
from glmmvb.posterior.noise import sobol_normals
from glmmvb.posterior.weighted import effective_size, normalized, pareto_k, tempered
from glmmvb.samplers.conditional import Conditional, Normals
from glmmvb.samplers.density import Density, Draws, finite_or_lowest, log_prior, prior_gradient, shard_slopes
from glmmvb.samplers.student import Mixture, Student, matrix_power

_PILOT_ROUNDS, _REFITS = 6, 3
_SETBACK = 5.0
"""The fall in a pilot's median log weight that shows the fitting to be running away."""
_MOST_DRAWS = 16384
WORK_LIMIT = 2e10
"""Evaluations of a row at a node, about a minute's worth, past which no more draws are taken."""


def _scales(layout: Layout, hyper: Floats) -> Floats:
    """What h (S, k) is divided by to give slopes. It rests on the entries that this leaves alone."""
    scales = np.ones_like(hyper)
    for at, term in zip(layout.coordinates, layout.terms):
        scales[:, at] = column_scales(hyper[:, at], term.size)
    return scales


@dataclass(frozen=True)
class Proposal:
    layout: Layout
    hyper: Mixture
    """Over h with its entries as slopes."""
    frame: Student
    """Standardizes those for `features`."""
    drift: Floats | None
    """z's mean is the features times this."""
    noise: Student
    """What is added to that mean."""

    @staticmethod
    def around(layout: Layout, centre: Floats, cov: Floats) -> Proposal:
        q, steps = layout.p + layout.sparse_count, 1e-4 * np.linalg.cholesky(cov).T
        points = centre + np.vstack([np.zeros(len(centre)), steps])
        points /= _scales(layout, points)
        axes = (points[1:] - points[0]) / 1e-4
        hyper = Student(points[0], np.linalg.cholesky(axes.T @ axes), 4 + 1.5 * len(centre))
        return Proposal(layout, Mixture((hyper,)), hyper, None, Student(np.zeros(q), np.eye(q), 30 + 4 * q))

    @property
    def shape(self) -> tuple[int, int]:
        """The lengths of h and gamma."""
        return len(self.frame.centre), len(self.noise.centre)

    def features(self, scaled: Floats) -> Floats:
        x = self.frame.standardize(scaled)
        # Far out in the tails a quadratic would run away.
        x, k = 6 * np.tanh(x / 6), x.shape[1]
        first, second = np.triu_indices(k) if k <= 4 else (np.arange(k * (k <= 12)),) * 2
        return np.hstack([np.ones((len(x), 1)), x, x[:, first] * x[:, second], x[:, : k * (k <= 2)] ** 3 / 3])


@dataclass(frozen=True)
class Batch:
    """Draws from a proposal."""

    draws: Draws
    scaled: Floats
    """h as the proposal draws it."""
    z: Floats
    log_hyper: Floats
    """The log density of h, plus the log determinant of z in gamma."""
    log_z: Floats
    log_target: Floats

    @property
    def log_weights(self) -> Floats:
        return finite_or_lowest(self.log_target - self.log_hyper - self.log_z)

    def __add__(self, other: Batch) -> Batch:
        parts = zip(*((b.scaled, b.z, b.log_hyper, b.log_z, b.log_target) for b in (self, other)))
        return Batch(self.draws + other.draws, *map(np.concatenate, parts))


def _propose(
    conditional: Conditional,
    proposal: Proposal,
    normals: Floats,
    kept: list[tuple[slice, Normals]] | None = None,
) -> Batch:
    """`normals` is (S, k + q + 3). The normals of gamma are added to `kept`, if it is given."""
    k = proposal.shape[0]
    scaled, noise = (
        proposal.hyper.draw(np.roll(normals[:, : k + 2], 2, axis=1)),
        proposal.noise.draw(normals[:, k + 2 :]),
    )
    z = noise if proposal.drift is None else noise + proposal.features(scaled) @ proposal.drift
    gamma, scales = np.empty_like(z), _scales(proposal.layout, scaled)
    hyper, log_hyper = scaled * scales, proposal.hyper.log_density(scaled) - np.log(scales).sum(axis=1)
    for at, normal in conditional.given(hyper):
        gamma[at] = normal.gamma(z[at])
        log_hyper[at] += normal.log_determinant
        if kept is not None:
            kept.append((at, normal))
    return Batch(Draws(gamma, hyper), scaled, z, log_hyper, proposal.noise.log_density(noise), np.zeros(0))


def _regress(features: Floats, values: Floats, weights: Floats) -> Floats:
    weighted = features.T * weights
    return np.linalg.solve(weighted @ features + 1e-4 * np.eye(features.shape[1]), weighted @ values)


def _fit_gradients(proposal: Proposal, batch: Batch, slopes: Floats) -> tuple[Proposal, float]:
    """Fit z's normal to its `slopes`, then h's t. Also gives the share of effective draws in h."""
    weights, (S, q) = tempered(batch.log_weights, 0.6 * len(slopes)), slopes.shape
    used = weights > 1e-12
    z, scaled, slopes, weights = batch.z[used], batch.scaled[used], slopes[used], weights[used]
    proposal = replace(proposal, frame=proposal.hyper.parts[0])
    features = proposal.features(scaled)
    z_fit, slope_fit = _regress(features, z, weights), _regress(features, slopes, weights)
    z_rest, slope_rest = z - features @ z_fit, slopes - features @ slope_fit
    if 4 * q <= S:
        z_root = matrix_power(-_regress(z_rest, slope_rest, weights), -0.5, 0.1, 30)
    else:
        z_root = np.diag(np.clip(-(weights @ (z_rest * slope_rest)) / (weights @ z_rest**2), 0.1, 30) ** -0.5)
    drift = z_fit + slope_fit @ z_root @ z_root
    # Dividing by the fitted normal leaves each draw's estimate of h's own posterior, with far less noise.
    distances = np.sum(np.linalg.solve(z_root, (z - features @ drift).T) ** 2, axis=0)
    log_weights = (batch.log_target - batch.log_hyper)[used] + 0.5 * distances
    log_weights = np.minimum(log_weights, np.quantile(log_weights, 0.98))
    moved = proposal.hyper.moved(scaled, tempered(log_weights, 0.25 * S))
    proposal = replace(proposal, hyper=moved, drift=drift, noise=replace(proposal.noise, root=z_root))
    return proposal, effective_size(normalized(log_weights)) / S


def _fit_weights(proposal: Proposal, batch: Batch) -> Proposal:
    """Move the proposal to the weighted moments. This catches tails that the gradients do not show."""
    k, q = proposal.shape
    weights = tempered(batch.log_weights, 0.1 * len(batch.z))
    used = weights > 1e-14
    z, scaled, weights = batch.z[used], batch.scaled[used], weights[used]
    features, size, drift, noise = (
        proposal.features(scaled),
        effective_size(weights),
        proposal.drift,
        proposal.noise,
    )
    if q * q < 10 * size:
        drift = np.zeros((features.shape[1], q)) if drift is None else drift
        drift = drift + _regress(features, z - features @ drift, weights) * size / (
            size + q * features.shape[1]
        )
        noise = Student(noise.centre, noise.moved(z - features @ drift, weights).root, 6 + q)
    moved = proposal.hyper.moved(scaled, weights, 3 if k <= 6 else 0).guarded(1.1)
    return replace(proposal, hyper=moved, drift=drift, noise=noise)


def adapt(
    density: Density, conditional: Conditional, proposal: Proposal, seed: int, monitor: Monitor
) -> Proposal:
    """The pilot runs.

    Where the likelihood has a wall, as under separation, its gradients can mislead each run more than the
    last. The best proposal so far is then kept.
    """
    (k, q), model = proposal.shape, density.model
    count = 128 if k + q <= 16 or (k <= 4 and density.work > 3e4) else 256
    count *= 4 if k > 8 and density.work < 1e5 else 1
    best, best_median = proposal, -np.inf
    for round_ in range(_PILOT_ROUNDS if k <= 10 or density.work < 1e5 else 2):
        kept: list[tuple[slice, Normals]] = []
        batch = _propose(conditional, proposal, sobol_normals(count, k + q + 3, seed + round_ + 1), kept)
        found = density.read(shard_slopes, batch.draws)
        gradients = found.gamma + prior_gradient(model, batch.draws)
        slopes = np.vstack([normal.slope_in_z(gradients[at]) for at, normal in kept])
        values = found.value + log_prior(model, batch.draws)
        batch = replace(batch, log_target=np.where(np.isfinite(slopes).all(axis=1), values, -np.inf))
        median = float(np.median(batch.log_weights))
        if not median > best_median - _SETBACK:
            return best
        if median > best_median:
            best, best_median = proposal, median
        proposal, share = _fit_gradients(proposal, batch, slopes)
        monitor.tick("refining")
        if share > 0.55 or (share > 0.3 and round_) or monitor.out_of_time:
            break
    return proposal


@dataclass(frozen=True)
class Sampled:
    draws: Draws
    log_weights: Floats

    @property
    def weights(self) -> Floats:
        return normalized(self.log_weights)

    @property
    def effective(self) -> float:
        return effective_size(self.weights) if np.isfinite(self.log_weights).any() else 0.0

    @property
    def pareto_k(self) -> float:
        return pareto_k(self.log_weights)

    @property
    def heavy_tailed(self) -> bool:
        """A tail's shape does not matter while even its largest weight is slight."""
        return bool(self.pareto_k > 0.7 and self.weights.max() > 0.005)


def sample(
    density: Density,
    conditional: Conditional,
    proposal: Proposal,
    seed: int,
    monitor: Monitor,
    *,
    long_tail: bool = False,
) -> Sampled:
    """Draw until the effective draws are enough and their weights light-tailed, or the work runs out.

    `long_tail` says that an SD reaches further than the proposal was fitted to.
    """
    d = sum(proposal.shape) + 3
    # Drawing further factors' effects too is dearer, so there fewer draws have to do sooner.
    cheap = 4e4 if density.model.layout.blocks else 3e5
    first = 2048 if density.work + d**3 / 20 < cheap else 1024 if density.work < 4e6 else 512
    # With many variance parameters, Sobol points are little better than independent ones.
    wanted = 1800 if proposal.shape[0] > 4 and density.work < 1e6 else 0.45 * first
    if long_tail:
        proposal, wanted = replace(proposal, hyper=proposal.hyper.guarded(1.5)), max(wanted, first)

    def run(start: int, stop: int, stream: int) -> Batch:
        batch = _propose(conditional, proposal, sobol_normals(stop, d, seed + stream)[start:])
        monitor.tick("refining")
        return replace(batch, log_target=density.log_density(batch.draws))

    def affordable(count: int) -> bool:
        return count * (density.effort + d**3 / 20) < WORK_LIMIT and not monitor.out_of_time

    batch, stream = run(0, first, 0), 0
    best = Sampled(batch.draws, batch.log_weights)
    for refit in range(1, _REFITS + 1):
        if not 0 < best.effective < 0.45 * first or not affordable((refit + 1) * first):
            break
        kept, proposal = proposal, _fit_weights(proposal, batch)
        fresh = run(0, first, 10 * refit)
        trial = Sampled(fresh.draws, fresh.log_weights)
        if trial.effective < best.effective and best.effective > 0.1 * first:
            proposal = kept
            break
        batch, best, stream = fresh, trial, 10 * refit
    # The 2.5% limits need every single weight to be well below 2.5%.
    while best.effective < wanted or best.heavy_tailed or best.weights.max() > 0.01:
        count = len(best.draws)
        if count >= _MOST_DRAWS or not affordable(2 * count):
            break
        batch += run(count, 2 * count, stream)
        best = Sampled(batch.draws, batch.log_weights)
    return best
