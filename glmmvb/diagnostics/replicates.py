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

from glmmvb._arrays import Floats, Ints, padded, slices
from glmmvb._lazy import special
from glmmvb.diagnostics.inner_effects import OwnMessages
from glmmvb.diagnostics.lines import log_determinants
from glmmvb.diagnostics.message import chi_square_conflicts
from glmmvb.kernels import rows
from glmmvb.kernels.replicates import add_rows, mixture_tail
from glmmvb.model.model import Model
from glmmvb.model.shards import Shard
from glmmvb.montecarlo.noise import chi_square, sobol_normals
from glmmvb.montecarlo.weighted import resample, weighted_moments
from glmmvb.samplers.density import Draws, finite_or_lowest
from glmmvb.variational.clusters import Locals

_EVALUATIONS = 60_000
"""Rows times grid points times draws to spend on one unit's shapes."""
_CHUNK, _CALL = 200_000, 4_000_000
"""Of those, in an array and in one call of the kernel."""
_STEADY = 0.1
"""Where the draws give eta and psi smaller SDs, Jeffreys' prior at their mean serves them all."""
_FAINTEST = -300.0
_NONE = np.zeros((0, 0))
_SCOUTS = 512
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
    spare = padded(len(steps)) - len(steps)
    volumes = np.append(np.log(np.cosh(steps / 2)).sum(axis=1), np.full(spare, -np.inf))
    return np.vstack([2 * np.sinh(steps / 2), np.zeros((spare, k))]), volumes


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


class _Spots(NamedTuple):
    """B values of the globals, as a unit's rows have them."""

    bases: Floats
    """(B, rows): eta without the unit's effects."""
    hyper: Floats


@dataclass(frozen=True)
class _Unit:
    """One unit's rows, with Z cut down to the combinations of effects that they identify."""

    model: Model
    shard: Shard
    Z: Floats

    def _information(self, at: slice, eta: Floats, hyper: Floats) -> Floats:
        """The expected information at `eta` (points, rows), for a family that is not canonical."""
        family, loops, shard = self.model.layout.family, self.model.layout.family.loops, self.shard
        psi = self.model.row_psi(shard.further[at], hyper)
        y, size = (np.broadcast_to(part[at], eta.shape) for part in (shard.y, shard.size))
        if not family.classical:
            further = self.model.parameters.row_values(hyper, psi)

            def information(at: Floats) -> Floats:
                found = family.information(y[: len(at)], family.link.mean(at), size[: len(at)], further)
                return np.where(found < np.inf, found, 0.0)

            return _interpolated(information, eta) if len(eta) > 2 * _KNOTS else information(eta)
        work = loops.work_array(eta.size)
        for line, values in zip(
            (rows.Y, rows.SIZE, rows.MEAN), (family.expected(family.link.mean(eta), size, {}), size, eta)
        ):
            work[line, : eta.size].reshape(eta.shape)[:] = values
        loops.evaluate(work, eta.size, np.tile(psi, (len(eta), 1)) if loops.psi_step else psi, at_mean=True)
        return work[rows.F, : eta.size].reshape(eta.shape)

    def _expected(self, spots: _Spots, points: Floats, curvatures: Floats) -> Floats:
        """The `information` and the `curvatures` of `add_rows`, from `_information`."""
        (P, k), B = points.shape, len(spots.bases)
        information = np.zeros((B, k * k, P))
        # The rows' loops take one psi at a time.
        for own in slices(B, 1 if self.model.layout.family.further else B):
            for at in slices(self.shard.rows, _CHUNK // (P * (own.stop - own.start))):
                eta, Z = spots.bases[own, None, at] + points @ self.Z[at].T, self.Z[at]
                f = self._information(at, eta.reshape(-1, len(Z)), spots.hyper[own.start]).reshape(eta.shape)
                information[own] += (f @ (Z[:, :, None] * Z[:, None]).reshape(-1, k * k)).swapaxes(1, 2)
                if len(curvatures):
                    curvatures[at] = f[0].T
        return information.reshape(B, k, k, P)

    def logs(
        self, spots: _Spots, points: Floats, curvatures: Floats = _NONE, *, jeffreys: bool = True
    ) -> tuple[Floats, Floats]:
        """(B, P) each: the log-likelihood at `points` (P, k), and the log of Jeffreys' prior if it is wanted.

        One spot can give the rows' `curvatures` too.
        """
        (P, k), B, shard, family = points.shape, len(spots.bases), self.shard, self.model.layout.family
        values, information = np.zeros((B, P)), np.zeros((B * (jeffreys and family.canonical), k, k, P))
        for at in slices(shard.rows, _CALL // (B * P)):
            own = shard.y[at], shard.size[at], self.Z[at], np.ascontiguousarray(spots.bases[:, at])
            given = self.model.row_psi(shard.further[at], spots.hyper), points.T.copy(), family.loops.at_nodes
            add_rows(*own, *given, values, information, curvatures[at], family.loops.terms)
        if jeffreys and not family.canonical:
            information = self._expected(spots, points, curvatures)
        return values, 0.5 * log_determinants(information)

    def masses(self, values: Floats, prior: Floats) -> Floats:
        """The replicate's probabilities, from such `logs`."""
        logs = finite_or_lowest(values + (prior + _grid(self.Z.shape[1])[1][: values.shape[1]]))
        logs -= logs.max(axis=1, keepdims=True)
        # The floor keeps exp, and the products that follow, off their slow paths.
        masses = np.exp(np.maximum(logs, _FAINTEST)) * (logs > _FAINTEST)
        return masses / masses.sum(axis=1, keepdims=True)

    def locate(self, spot: _Spots, centre: Floats, root: Floats) -> tuple[Floats, Floats, Floats] | None:
        """Move the grid onto the replicate: its mean, a root of its covariance, and the rows' information.

        None if no grid holds it.
        """
        ridged, grid = len(centre) > 1, _grid(len(centre))[0]
        # The first of some Sobol points find the way as well as all of them.
        standard = grid[: _SCOUTS if len(centre) > 3 else None]
        for left in reversed(range(40)):
            f = np.zeros((self.shard.rows, len(standard)))
            (mass,) = self.masses(*self.logs(spot, centre + standard @ root.T, f))
            mean, cov = weighted_moments(standard, mass)
            values, vectors = np.linalg.eigh(cov)
            centre, root = centre + root @ mean, root @ vectors * np.sqrt(np.maximum(values, 0.02))
            if ridged and np.linalg.norm(self.Z @ root, axis=1).max() > _WIDEST_ETA:
                return None
            held = mean @ mean < 0.5 and 0.4 < values[0] <= values[-1] < 3
            if held and len(standard) == len(grid):
                break
            standard = grid if held or left < 30 else standard
        return centre, root, np.fmin(f, 1e300, out=f) @ mass


def joint_conflict(gap: Floats, cov: Floats, roots: Floats, weights: Floats) -> tuple[float, float]:
    """z and p, from the mean and covariance of the likelihood replicate and each draw's root of D."""
    cov = cov + np.tensordot(weights[:, None, None] * roots, roots, ([0, 2], [0, 2]))
    found = chi_square_conflicts(np.array([gap @ np.linalg.solve(cov, gap)]), len(gap))
    return float(found.z[0]), float(found.p[0])


class _Mixture(NamedTuple):
    """One effect's likelihood replicate at each draw, as `mixture_tail` takes it."""

    points: Floats
    masses: Floats
    shapes: Ints
    shifts: Floats
    stretches: Floats


def signed_conflict(replicate: _Mixture, sds: Floats, weights: Floats, centre: float) -> tuple[float, float]:
    """The same for one effect, whose prior replicate has those `sds`."""
    side, used = 1.0 if centre > 0 else -1.0, np.flatnonzero(~(replicate.masses.max(axis=0) < 1e-30))
    grid = np.zeros((1 + len(replicate.masses), padded(len(used))))
    grid[0, : len(used)], grid[1:, : len(used)] = replicate.points[used], replicate.masses[:, used]
    # The smaller tail is summed directly, which keeps its precision.
    tail = min(max(mixture_tail(grid[0], grid[1:], *replicate[2:], -side * sds, weights), 1e-300), 1 - 1e-16)
    return -side * float(special().ndtri(tail)), 2 * min(tail, 1 - tail)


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
    variances, shapes = 1 / np.maximum(H[:, 0, 0], 1e-12), np.zeros(len(H), np.int64)
    means, others = t[:, 0] * variances, roots[:, 0, 0] ** 2 + noise[:, 0, 0] * variances**2
    if shape is None:
        point = _Mixture(np.zeros(1), np.ones((1, 1)), shapes, means, variances)
        return signed_conflict(point, np.sqrt(variances + others), weights, float(weights @ means))
    middle, stretches = float(shape.masses @ shape.points), np.sqrt(variances / shape.variance)
    moved = _Mixture(
        shape.points - middle, shape.masses[None], shapes, middle + means - shape.mean, stretches
    )
    return signed_conflict(moved, np.sqrt(others), weights, middle)


def by_hyper(draws: Draws) -> Ints:
    """An order in which each of a few draws stands for its neighbours, as their psi is alike."""
    return np.lexsort(draws.hyper.T)


def unit_conflict(
    model: Model, shard: Shard, locals_: Locals, draws: Draws, weights: Floats, order: Ints
) -> tuple[float, float]:
    """The z-score and the two-sided p-value of the one cluster in `shard`. NaN if they cannot be found.

    `order` is the draws' `by_hyper`.
    """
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
    order = order[weights[order] > 1e-9]
    draws, weights = draws[order], weights[order] / weights[order].sum()
    mean = Draws(weights[None] @ draws.gamma, weights[None] @ draws.hyper)
    root = np.linalg.cholesky(np.linalg.inv(basis.T @ locals_.precision[0] @ basis))
    middle = _Spots(shard.base_means(mean.gamma, p), mean.hyper)
    if (located := unit.locate(middle, locals_.effects[0] @ basis, 1.5 * root)) is None:
        return np.nan, np.nan
    centre, root, f = located

    projection = np.linalg.pinv(unit.Z * np.sqrt(f)[:, None]) * np.sqrt(f)
    on_gamma = shard.times_columns(projection, p)
    shifts, points = (mean.gamma - draws.gamma) @ on_gamma.T, centre + _grid(k)[0] @ root.T
    fewest, most = (16, 32) if layout.family.further else (6, 64)
    count = min(max(_EVALUATIONS // (shard.rows * len(points)), fewest), most)
    chosen = resample(weights, count)
    spots = _Spots(shard.base_means(draws.gamma[chosen], p) + shifts[chosen] @ unit.Z.T, draws.hyper[chosen])
    moves = spots.bases - middle.bases, model.psi(spots.hyper - middle.hyper)
    steady = all((np.mean(each * each, axis=0) < _STEADY**2).all() for each in moves)
    values, prior = unit.logs(spots, points, jeffreys=not steady)
    masses = unit.masses(values, unit.logs(middle, points)[1] if steady else prior)
    roots = basis.T @ model.parameters.root(draws.hyper, layout.lead)

    if layout.r > 1:
        gap, cov = weighted_moments(points, masses.mean(axis=0))
        return joint_conflict(gap, cov + (shifts.T * weights) @ shifts, roots, weights)
    stratum = np.minimum(((np.cumsum(weights) - weights / 2) * count).astype(np.int64), count - 1)
    replicate = _Mixture(points[:, 0], masses, stratum, shifts[:, 0], np.ones(len(weights)))
    return signed_conflict(replicate, np.abs(roots[:, 0, 0]), weights, centre[0])
