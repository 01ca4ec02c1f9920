"""The importance sampler's proposal, and how it is fitted.

h is drawn from a Student t, on a `Scale` where its posterior is nearer normal. Given h, gamma is
`Conditional`'s normal, shifted by a quadratic in h and reshaped, with t tails. Pilot runs fit those parts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.layout import Layout
from glmmvb.model.parameters import Parameters
from glmmvb.montecarlo.weighted import effective_size, normalized, tempered
from glmmvb.samplers.conditional import Conditional, Normals
from glmmvb.samplers.density import Draws, finite_or_lowest
from glmmvb.samplers.student import Student, matrix_power


@dataclass(frozen=True)
class Scale:
    """The positions of h, with y > 0 in the place of each log SD. The SD is its unit times sinh(y).

    So y follows the log of a large SD, which has a long tail. It follows a small SD itself, whose log would
    trail off without end where the data cannot tell it from 0.
    """

    parameters: Parameters
    units: Floats

    def scaled(self, hyper: Floats) -> Floats:
        scaled, logs = self.parameters.positions(hyper), self.parameters.log_sds > 0
        scaled[:, logs] = np.arcsinh(np.exp(scaled[:, logs]) / self.units)
        return scaled

    def hyper(self, scaled: Floats) -> tuple[Floats, Floats]:
        """h and the log of its Jacobian. A point with no h gets some other's, and minus infinity."""
        positions, logs = scaled.copy(), self.parameters.log_sds > 0
        positions[:, logs] = np.log(self.units * np.sinh(y := np.abs(scaled[:, logs])))
        hyper, volume = self.parameters.from_positions(positions)
        return hyper, np.where(
            (scaled[:, logs] > 0).all(axis=1), volume - np.log(np.tanh(y)).sum(axis=1), -np.inf
        )


@dataclass(frozen=True)
class Proposal:
    scale: Scale
    hyper: Student
    frame: Student
    """Standardizes those for `features`."""
    drift: Floats | None
    """z's mean is the features times this."""
    noise: Student
    """What is added to that mean."""

    @staticmethod
    def around(layout: Layout, centre: Floats, cov: Floats, noises: list[Floats]) -> Proposal:
        """`noises` are each term's `unit_noises`. An SD above its own is large."""
        parameters = layout.parameters
        q = layout.p + layout.sparse_count
        steps = 1e-4 * np.linalg.cholesky(cov).T
        each = (term.covariance.coordinates(noise) for term, noise in zip(layout.terms, noises))
        noise, own = parameters.positions(np.array([parameters.join(each, centre[parameters.psi]), centre]))
        units = np.exp(np.minimum(noise, own + 0.5))
        scale = Scale(parameters, units[parameters.log_sds > 0])
        points = scale.scaled(centre + np.vstack([np.zeros(len(centre)), steps]))
        axes = (points[1:] - points[0]) / 1e-4
        hyper = Student(points[0], np.linalg.cholesky(axes.T @ axes), 4 + 1.5 * len(centre))
        return Proposal(scale, hyper, hyper, None, Student(np.zeros(q), np.eye(q), 30 + 4 * q))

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
    log_density: Floats

    @property
    def log_weights(self) -> Floats:
        return finite_or_lowest(self.log_density - self.log_hyper - self.log_z)

    def __add__(self, other: Batch) -> Batch:
        parts = zip(*((b.scaled, b.z, b.log_hyper, b.log_z, b.log_density) for b in (self, other)))
        return Batch(self.draws + other.draws, *map(np.concatenate, parts))


def propose(
    conditional: Conditional,
    proposal: Proposal,
    normals: Floats,
    kept: list[tuple[slice, Normals]] | None = None,
) -> Batch:
    """`normals` is (S, k + q + 2). The normals of gamma are added to `kept`, if it is given."""
    k = proposal.shape[0]
    scaled = proposal.hyper.draw(np.roll(normals[:, : k + 1], 1, axis=1))
    noise = proposal.noise.draw(normals[:, k + 1 :])
    z = noise if proposal.drift is None else noise + proposal.features(scaled) @ proposal.drift
    gamma, (hyper, volume) = np.empty_like(z), proposal.scale.hyper(scaled)
    log_hyper = proposal.hyper.log_density(scaled) - volume
    for at, normal in conditional.given(hyper):
        gamma[at] = normal.gamma(z[at])
        log_hyper[at] += normal.log_determinant
        if kept is not None:
            kept.append((at, normal))
    return Batch(Draws(gamma, hyper), scaled, z, log_hyper, proposal.noise.log_density(noise), np.zeros(0))


def _regress(features: Floats, values: Floats, weights: Floats) -> Floats:
    weighted = features.T * weights
    return np.linalg.solve(weighted @ features + 1e-4 * np.eye(features.shape[1]), weighted @ values)


def fit_gradients(proposal: Proposal, batch: Batch, slopes: Floats) -> tuple[Proposal, float]:
    """Fit z's normal to its `slopes`, then h's t. Also gives the share of effective draws in h."""
    weights, (S, q) = tempered(batch.log_weights, 0.6 * len(slopes)), slopes.shape
    used = weights > 1e-12
    z, scaled, slopes, weights = batch.z[used], batch.scaled[used], slopes[used], weights[used]
    proposal = replace(proposal, frame=proposal.hyper)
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
    log_weights = (batch.log_density - batch.log_hyper)[used] + 0.5 * distances
    log_weights = np.minimum(log_weights, np.quantile(log_weights, 0.98))
    moved = proposal.hyper.moved(scaled, tempered(log_weights, 0.25 * S))
    proposal = replace(proposal, hyper=moved, drift=drift, noise=replace(proposal.noise, root=z_root))
    return proposal, effective_size(normalized(log_weights)) / S
