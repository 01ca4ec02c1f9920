"""Marshall and Spiegelhalter's conflict p-value for one unit, from weighted draws of the globals.

The prior replicate of the unit's effects is N(0, D). The likelihood replicate is their posterior from the
unit's own rows under Jeffreys' prior. For a Gaussian response that is normal. Otherwise it is put on a grid:
it moves almost linearly with gamma, so its shape is found for a few draws and shifted for the rest.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from glmmvb._arrays import Floats, slices
from glmmvb.diagnostics.inner_effects import OwnMessages
from glmmvb.diagnostics.message import chi_square_conflicts
from glmmvb.kernels import rows
from glmmvb.model.model import Model
from glmmvb.model.shards import Shard
from glmmvb.montecarlo.noise import chi_square, sobol_normals
from glmmvb.montecarlo.weighted import resample, weighted_moments
from glmmvb.samplers.density import Draws, finite_or_lowest
from glmmvb.variational.clusters import Locals

_EVALUATIONS = 60_000
"""Rows times grid points times draws to spend on one unit's shapes."""
_CHUNK = 200_000
_KNOTS = 64
"""An expected information may be a sum over many categories, so a larger grid interpolates it."""
_WIDEST_ETA = 8.0
"""With several effects, a unit without events or with separated rows has a replicate that runs along thin
ridges. Where it gives a row's eta a larger SD than this, the grid is too coarse for them."""


@cache
def _grid(k: int) -> tuple[Floats, Floats]:
    """Points for k standardized effects, and the log of the volume that each stands for.

    They reach far: where a unit has no events the density falls only like exp(u / 2).
    """
    if k > 3:
        normals = sobol_normals(4096, k + 1, 0)
        points = normals[:, :k] / np.sqrt(chi_square(normals[:, k], 6) / 6)[:, None]
        return points, (6 + k) / 2 * np.log1p(np.sum(points**2, axis=1) / 6)
    reach, count = {1: (7.5, 101), 2: (5.5, 19), 3: (4.8, 13)}[k]
    steps = np.array(list(itertools.product(np.linspace(-reach, reach, count), repeat=k)))
    return 2 * np.sinh(steps / 2), np.log(np.cosh(steps / 2)).sum(axis=1)


def _interpolated(function: Callable[[Floats], Floats], eta: Floats) -> Floats:
    """A positive function of each row's `eta` (points, rows), from its logs at evenly spaced knots."""
    low, step = eta.min(axis=0), np.maximum(np.ptp(eta, axis=0), 1e-9) / _KNOTS
    logs = np.log(np.maximum(function(low + step * np.arange(_KNOTS + 2)[:, None]), 1e-300))
    places = np.nan_to_num((eta - low) / step)
    knots = places.astype(np.intp)
    entries = knots * eta.shape[1] + np.arange(eta.shape[1])
    return np.exp(logs.take(entries) + (places - knots) * np.diff(logs, axis=0).take(entries))


class Shape(NamedTuple):
    """One effect's likelihood replicate at the posterior mean of the globals."""

    points: Floats
    masses: Floats
    mean: float
    """With `variance`, what the unit's message says there."""
    variance: float


@dataclass(frozen=True)
class _Unit:
    """One unit's rows, with Z cut down to the combinations of effects that they identify."""

    model: Model
    shard: Shard
    Z: Floats

    def _evaluate(self, at: slice, eta: Floats, hyper: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood and the expected information at `eta` (points, rows)."""
        family, loops, shard = self.model.layout.family, self.model.layout.family.loops, self.shard
        psi = self.model.row_psi(shard.further[at], hyper)
        psi = np.tile(psi, (len(eta), 1)) if loops.psi_step else psi
        work = loops.work_array(eta.size)
        lines = [
            work[line, : eta.size].reshape(eta.shape)
            for line in (rows.Y, rows.SIZE, rows.MEAN, rows.VALUE, rows.F)
        ]
        y, size, mean, value, f = lines
        y[:], size[:], mean[:] = shard.y[at], shard.size[at], eta
        loops.evaluate(work, eta.size, psi, at_mean=True)
        total = value.sum(axis=1)
        if not family.classical:
            further = self.model.parameters.row_values(hyper, psi[: eta.shape[1]])

            def information(at: Floats) -> Floats:
                found = family.information(y[: len(at)], family.link.mean(at), size[: len(at)], further)
                return np.nan_to_num(found, posinf=0.0)

            return total, _interpolated(information, eta) if len(eta) > 2 * _KNOTS else information(eta)
        if not family.canonical:
            y[:] = family.expected(family.link.mean(eta), size, {})
            loops.evaluate(work, eta.size, psi, at_mean=True)
        return total, f

    def masses(self, bases: Floats, hyper: Floats, points: Floats) -> tuple[Floats, Floats]:
        """For `bases` (B, rows) and grids (B, P, k): the replicate's probabilities, and each row's mean
        information under the first."""
        (B, P, k), weights = points.shape, []
        log_mass, information = np.tile(_grid(k)[1], B), np.zeros((B * P, k * k))
        for at in slices(self.shard.rows, _CHUNK // (B * P)):
            value, f = self._evaluate(
                at, (bases[:, None, at] + points @ self.Z[at].T).reshape(B * P, -1), hyper
            )
            log_mass += value
            information += f @ (self.Z[at, :, None] * self.Z[at, None, :]).reshape(-1, k * k)
            weights.append(f[:P].copy())
        log_mass += 0.5 * (
            np.log(information[:, 0]) if k == 1 else np.linalg.slogdet(information.reshape(-1, k, k))[1]
        )
        masses = softmax(finite_or_lowest(log_mass).reshape(B, P), axis=1)
        held = masses[0] > 0
        return masses, np.concatenate([masses[0, held] @ f[held] for f in weights])

    def locate(
        self, base: Floats, hyper: Floats, centre: Floats, root: Floats
    ) -> tuple[Floats, Floats, Floats] | None:
        """Move the grid onto the replicate: its mean, a root of its covariance, and the rows' information.

        None if no grid holds it.
        """
        ridged = len(centre) > 1
        standard = _grid(len(centre))[0]
        for _ in range(40):
            (mass,), f = self.masses(base[None], hyper, (centre + standard @ root.T)[None])
            mean, cov = weighted_moments(standard, mass)
            values, vectors = np.linalg.eigh(cov)
            centre, root = centre + root @ mean, root @ vectors * np.sqrt(np.maximum(values, 0.02))
            if ridged and np.linalg.norm(self.Z @ root, axis=1).max() > _WIDEST_ETA:
                return None
            if mean @ mean < 0.5 and 0.4 < values[0] <= values[-1] < 3:
                break
        return centre, root, f


def joint_conflict(gap: Floats, cov: Floats, roots: Floats, weights: Floats) -> tuple[float, float]:
    """z and p, from the mean and covariance of the likelihood replicate and each draw's root of D."""
    cov = cov + np.tensordot(weights[:, None, None] * roots, roots, ([0, 2], [0, 2]))
    found = chi_square_conflicts(np.array([gap @ np.linalg.solve(cov, gap)]), len(gap))
    return float(found.z[0]), float(found.p[0])


def signed_conflict(ratios: Floats, masses: Floats, weights: Floats, centre: float) -> tuple[float, float]:
    """The same for one effect. `ratios` (S, points), with those `masses`, are the replicate in prior SDs."""
    side = 1.0 if centre > 0 else -1.0
    # The smaller tail is summed directly, which keeps its precision.
    tail = float(np.clip(weights @ np.sum(masses * ndtr(-side * ratios), axis=1), 1e-300, 1 - 1e-16))
    return -side * float(ndtri(tail)), 2 * min(tail, 1 - tail)


def message_conflict(
    message: OwnMessages, roots: Floats, weights: Floats, shape: Shape | None
) -> tuple[float, float]:
    """z and p, from each draw's `message` and root of D.

    The message gives the replicate's place and scale. With no `shape` it is normal.
    """
    H, t, noise, roots, weights = (
        each[weights > 1e-9] for each in (*message, roots, weights / weights.sum())
    )
    values, vectors = np.linalg.eigh(np.tensordot(weights, H, 1))
    basis = vectors[:, values > 1e-8 * max(values[-1], 1e-4)]
    if basis.size == 0:
        return 0.0, 1.0
    if len(basis) > 1:
        covs = np.linalg.inv(basis.T @ H @ basis)
        gap, spread = weighted_moments(np.einsum("sab,sb->sa", covs, t @ basis), weights)
        covs += covs @ basis.T @ noise @ basis @ covs
        return joint_conflict(gap, spread + np.tensordot(weights, covs, 1), basis.T @ roots, weights)
    variances = 1 / np.maximum(H[:, 0], 1e-12)
    means, others = t * variances, roots[:, 0] ** 2 + noise[:, 0] * variances**2
    if shape is None:
        middle = float(weights @ means[:, 0])
        return signed_conflict(means / np.sqrt(variances + others), np.ones(1), weights, middle)
    middle = float(shape.masses @ shape.points)
    points = middle + (means - shape.mean) + np.sqrt(variances / shape.variance) * (shape.points - middle)
    return signed_conflict(points / np.sqrt(others), shape.masses, weights, middle)


def unit_conflict(
    model: Model, shard: Shard, locals_: Locals, draws: Draws, weights: Floats
) -> tuple[float, float]:
    """The z-score and the two-sided p-value of the one cluster in `shard`. NaN if they cannot be found."""
    layout, p = model.layout, model.layout.p
    if layout.family.unbounded(shard.y):
        return np.nan, np.nan
    values, vectors = np.linalg.eigh(
        (shard.Z.T * layout.family.pooled_rows(shard.y, shard.size)[1]) @ shard.Z
    )
    basis = vectors[:, values > 1e-9 * values[-1]] if layout.r > 1 else np.ones((1, int(values[0] > 0)))
    if basis.size == 0:
        return 0.0, 1.0
    unit, k = _Unit(model, shard, shard.Z @ basis), basis.shape[1]
    # In the order of psi, each of a few draws stands for its neighbours.
    order = np.lexsort(draws.hyper.T)
    order = order[weights[order] > 1e-9]
    draws, weights = draws[order], weights[order] / weights[order].sum()
    mean = Draws(weights[None] @ draws.gamma, weights[None] @ draws.hyper)
    root = np.linalg.cholesky(np.linalg.inv(basis.T @ locals_.precision[0] @ basis))
    located = unit.locate(
        shard.base_means(mean.gamma, p)[0], mean.hyper[0], locals_.effects[0] @ basis, 1.5 * root
    )
    if located is None:
        return np.nan, np.nan
    centre, root, f = located

    projection = np.linalg.pinv(unit.Z * np.sqrt(f)[:, None]) * np.sqrt(f)
    on_gamma = shard.times_columns(projection, p)
    shifts, points = (mean.gamma - draws.gamma) @ on_gamma.T, centre + _grid(k)[0] @ root.T
    fewest, most = (16, 32) if layout.family.further else (6, 64)
    count = int(np.clip(_EVALUATIONS // (shard.rows * len(points)), fewest, most))
    chosen = resample(weights, count)
    bases = shard.base_means(draws.gamma[chosen], p)
    # The rows' loops take one psi at a time.
    batches, grids = slices(count, 1 if layout.family.further else count), points + shifts[chosen, None]
    masses = np.vstack(
        [unit.masses(bases[at], draws.hyper[chosen[at.start]], grids[at])[0] for at in batches]
    )
    roots = basis.T @ model.parameters.root(draws.hyper, layout.lead)

    if layout.r > 1:
        gap, cov = weighted_moments(points, masses.mean(axis=0))
        return joint_conflict(gap, cov + (shifts.T * weights) @ shifts, roots, weights)
    stratum = np.minimum(((np.cumsum(weights) - weights / 2) * count).astype(int), count - 1)
    used = masses.max(axis=0) > 1e-30
    ratios = (points[used, 0] + shifts) / np.abs(roots[:, 0])
    return signed_conflict(ratios, masses[:, used][stratum], weights, centre[0])
