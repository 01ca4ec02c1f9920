"""Importance sampling of the globals.

h is drawn from a Student t. Given h, gamma is `Conditional`'s normal, shifted by a quadratic in h and
reshaped, with t tails. Pilot runs fit those parts, first to the gradients and then to the weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.engine.monitor import Monitor
from glmmvb.refine.conditional import Conditional
from glmmvb.refine.marginal import Draws, Target, finite_or_lowest, log_prior, prior_gradient, shard_slopes
from glmmvb.refine.noise import chi_square, sobol_normals
from glmmvb.refine.weighted import effective_size, normalized, pareto_k, weighted_moments

_PILOT_ROUNDS, _REFITS = 6, 3
_MOST_DRAWS = 16384
WORK_LIMIT = 2e10
"""Evaluations of a row at a node, about a minute's worth, past which no more draws are taken."""


def _student(normals: Floats, mixer: Floats, df: float) -> tuple[Floats, Floats]:
    """Student t points and their log density."""
    d, points = normals.shape[1], normals / np.sqrt(chi_square(mixer, df) / df)[:, None]
    constant = math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(df * math.pi)
    return points, constant - (df + d) / 2 * np.log1p(np.sum(points**2, axis=1) / df)


@dataclass(frozen=True)
class Proposal:
    centre: Floats
    root: Floats
    """Of h's scale matrix."""
    frame: tuple[Floats, Floats]
    """The centre and inverse root that standardize h for `features`."""
    drift: Floats | None
    """z's mean is features times this."""
    z_root: Floats
    z_df: float

    @staticmethod
    def around(centre: Floats, cov: Floats, q: int) -> Proposal:
        root = np.linalg.cholesky(cov)
        return Proposal(centre, root, (centre, np.linalg.inv(root)), None, np.eye(q), 30 + 4 * q)

    def features(self, hyper: Floats) -> Floats:
        x = (hyper - self.frame[0]) @ self.frame[1].T
        # Far out in the tails a quadratic would run away.
        x, k = 6 * np.tanh(x / 6), x.shape[1]
        first, second = np.triu_indices(k) if k <= 4 else (np.arange(k * (k <= 12)),) * 2
        return np.hstack([np.ones((len(x), 1)), x, x[:, first] * x[:, second]])


@dataclass(frozen=True)
class Batch:
    """Draws from a proposal."""

    draws: Draws
    z: Floats
    log_hyper: Floats
    """The log density of h, less the log determinant of gamma's root."""
    log_z: Floats
    log_target: Floats

    @property
    def log_weights(self) -> Floats:
        return finite_or_lowest(self.log_target - self.log_hyper - self.log_z)

    def __add__(self, other: Batch) -> Batch:
        parts = zip(*((b.z, b.log_hyper, b.log_z, b.log_target) for b in (self, other)))
        return Batch(self.draws + other.draws, *map(np.concatenate, parts))


def _propose(
    conditional: Conditional, proposal: Proposal, normals: Floats, roots: list[Floats] | None = None
) -> Batch:
    k = len(proposal.centre)
    x, log_hyper = _student(normals[:, :k], normals[:, k], 4 + 1.5 * k)
    z, log_z = _student(normals[:, k + 2 :], normals[:, k + 1], proposal.z_df)
    hyper, z = proposal.centre + x @ proposal.root.T, z @ proposal.z_root.T
    if proposal.drift is not None:
        z += proposal.features(hyper) @ proposal.drift
    log_hyper -= np.linalg.slogdet(proposal.root)[1]
    gamma = np.empty_like(z)
    for at, normal in conditional.given(hyper):
        gamma[at] = normal.mean + np.einsum("sa,sab->sb", z[at], normal.root)
        log_hyper[at] -= normal.log_determinant
        if roots is not None:
            roots.append(normal.root)
    return Batch(
        Draws(gamma, hyper), z, log_hyper, log_z - np.linalg.slogdet(proposal.z_root)[1], np.zeros(0)
    )


def _tempered(log_weights: Floats, size: float) -> Floats:
    """The weights, flattened as far as needed for an effective `size`."""
    finite = np.isfinite(log_weights)
    for power in 0.6 ** np.arange(40):
        weights = normalized(np.where(finite, power * log_weights, -np.inf))
        if effective_size(weights) >= min(size, 0.9 * finite.sum()):
            break
    return weights


def _regress(features: Floats, values: Floats, weights: Floats) -> Floats:
    weighted = features.T * weights
    return np.linalg.solve(weighted @ features + 1e-4 * np.eye(features.shape[1]), weighted @ values)


def _root(matrix: Floats, power: float, low: float, high: float) -> Floats:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.clip(values, low, high) ** power) @ vectors.T


def _move_hyper(proposal: Proposal, hyper: Floats, weights: Floats) -> Proposal:
    """Move h's t to the weighted moments, as far as their sample size warrants."""
    k, size = hyper.shape[1], effective_size(weights)
    mean, cov = weighted_moments((hyper - proposal.centre) @ np.linalg.inv(proposal.root).T, weights)
    trust = size / (size + k * (k + 1) / 2)
    reshaped = np.linalg.cholesky(_root(trust * cov + (1 - trust) * np.eye(k), 1, 0.1, 20))
    return replace(
        proposal,
        centre=proposal.centre + proposal.root @ mean * size / (size + k),
        root=proposal.root @ reshaped,
    )


def _fit_gradients(proposal: Proposal, batch: Batch, slopes: Floats) -> tuple[Proposal, float]:
    """Fit z's normal to its `slopes`, then h's t. Also gives the share of effective draws in h."""
    weights, (S, q) = _tempered(batch.log_weights, 0.6 * len(slopes)), slopes.shape
    used = weights > 1e-12
    z, hyper, slopes, weights = batch.z[used], batch.draws.hyper[used], slopes[used], weights[used]
    proposal = replace(proposal, frame=(proposal.centre, np.linalg.inv(proposal.root)))
    features = proposal.features(hyper)
    z_fit, slope_fit = _regress(features, z, weights), _regress(features, slopes, weights)
    z_rest, slope_rest = z - features @ z_fit, slopes - features @ slope_fit
    if 4 * q <= S:
        z_root = _root(-_regress(z_rest, slope_rest, weights), -0.5, 0.1, 30)
    else:
        z_root = np.diag(np.clip(-(weights @ (z_rest * slope_rest)) / (weights @ z_rest**2), 0.1, 30) ** -0.5)
    drift = z_fit + slope_fit @ z_root @ z_root
    # Dividing by the fitted normal leaves each draw's estimate of h's own posterior, with far less noise.
    distances = np.sum(np.linalg.solve(z_root, (z - features @ drift).T) ** 2, axis=0)
    log_weights = (batch.log_target - batch.log_hyper)[used] + 0.5 * distances
    log_weights = np.minimum(log_weights, np.quantile(log_weights, 0.98))
    moved = _move_hyper(
        replace(proposal, drift=drift, z_root=z_root), hyper, _tempered(log_weights, 0.25 * S)
    )
    return moved, effective_size(normalized(log_weights)) / S


def _fit_weights(proposal: Proposal, batch: Batch) -> Proposal:
    """Move the proposal to the weighted moments. This catches tails that the gradients do not show."""
    q = batch.z.shape[1]
    weights = _tempered(batch.log_weights, 0.06 * len(batch.z))
    used = weights > 1e-14
    z, hyper, weights = batch.z[used], batch.draws.hyper[used], weights[used]
    features, size = proposal.features(hyper), effective_size(weights)
    drift = np.zeros((features.shape[1], q)) if proposal.drift is None else proposal.drift
    drift = drift + _regress(features, z - features @ drift, weights) * size / (size + q * features.shape[1])
    white = np.linalg.solve(proposal.z_root, (z - features @ drift).T)
    trust = size / (size + q * (q + 1) / 2)
    z_root = proposal.z_root @ _root(
        trust * (white * weights) @ white.T + (1 - trust) * np.eye(q), 0.5, 0.2, 20
    )
    return _move_hyper(replace(proposal, drift=drift, z_root=z_root, z_df=6 + q), hyper, weights)


def adapt(
    target: Target, conditional: Conditional, proposal: Proposal, seed: int, monitor: Monitor
) -> Proposal:
    """The pilot runs."""
    k, q, model = len(proposal.centre), len(proposal.z_root), target.model
    count = 128 if k + q <= 16 or (k <= 4 and target.work > 3e4) else 256 if k <= 12 else 1024
    for round_ in range(_PILOT_ROUNDS):
        roots: list[Floats] = []
        batch = _propose(conditional, proposal, sobol_normals(count, k + q + 2, seed + round_ + 1), roots)
        found = target.read(shard_slopes, batch.draws)
        slopes = np.einsum(
            "sab,sb->sa", np.concatenate(roots), found.gamma + prior_gradient(model, batch.draws)
        )
        values = found.value + log_prior(model, batch.draws) + 0 * slopes.sum(axis=1)
        batch = replace(batch, log_target=values)
        if np.isfinite(batch.log_weights).sum() < count / 2:
            break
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
    target: Target, conditional: Conditional, proposal: Proposal, seed: int, monitor: Monitor
) -> Sampled:
    """Draw until the effective draws are enough and their weights light-tailed, or the work runs out."""
    d = len(proposal.centre) + len(proposal.z_root) + 2
    first = 2048 if target.work + d**3 / 20 < 4e4 else 1024 if target.work < 4e6 else 512

    def run(start: int, stop: int, stream: int) -> Batch:
        batch = _propose(conditional, proposal, sobol_normals(stop, d, seed + stream)[start:])
        monitor.tick("refining")
        return replace(batch, log_target=target.log_density(batch.draws))

    def affordable(count: int) -> bool:
        return count * (target.work + d**3 / 20) < WORK_LIMIT and not monitor.out_of_time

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
    while best.effective < 0.45 * first or best.heavy_tailed:
        count = len(best.draws)
        if count >= _MOST_DRAWS or not affordable(2 * count):
            break
        batch += run(count, 2 * count, stream)
        best = Sampled(batch.draws, batch.log_weights)
    return best
