"""Joint draws of the globals for the checks on units, whichever route gave the posterior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, slices
from glmmvb._lazy import special
from glmmvb.model.layout import Layout
from glmmvb.montecarlo.noise import standardized
from glmmvb.posterior.draws import Posterior
from glmmvb.samplers.density import Draws, Sampled

_DENSE, _CALL = 0.1, 2e9
"""A root with this share of entries is multiplied as a dense one, and about so many products at a time."""


def _balanced_normals(count: int, width: int) -> Floats:
    """(width, count / 2): with its negative, each line holds the normal's quantiles."""
    rng = np.random.default_rng(0)
    sizes = special().ndtri(0.5 + (np.arange(count // 2) + 0.5) / count)
    half = np.tile(sizes / np.sqrt(np.mean(sizes**2)), (width, 1))
    half = rng.permuted(half, axis=1, out=half).astype(np.float32)
    half *= 2 * rng.integers(2, size=half.shape[::-1], dtype=np.int32).astype(np.int8).T - 1
    return half


def _times(root: Any, noise: Floats) -> Floats:
    """A CSR matrix's product."""
    if dense := root.nnz > _DENSE * np.prod(root.shape):
        root = root.toarray()
    runs = slices(noise.shape[1], int(_CALL * (1 if dense else _DENSE) / max(root.size, 1)))
    return np.hstack([root @ noise[:, at] for at in runs])


@dataclass(frozen=True)
class JointDraws:
    layout: Layout
    posterior: Posterior
    sampled: Sampled | None
    """A sampler's own, in an order that makes the first of them a fair sample. Without them the further
    effects are drawn as the `posterior` summarizes them."""

    @property
    def most(self) -> int:
        return len(self.posterior.theta if self.sampled is None else self.sampled.draws)

    def _with_effects(self, theta: Floats, shared: Floats | None) -> Sampled:
        """The first half of the draws have the `shared` noise (G, S / 2), and the second its negative."""
        layout, posterior, p = self.layout, self.posterior, self.layout.p
        # The checks read a few columns at all the draws, so each column's lie together.
        lines, steps = np.empty((p + layout.sparse_count, len(theta))), theta - posterior.moments[0]
        slopes, steps = np.zeros((layout.sparse_count, 1 + steps.shape[1])), np.insert(steps, 0, 1.0, axis=1)
        noise = None if shared is None else np.empty((layout.sparse_count, shared.shape[1]), shared.dtype)
        for factor, columns in layout.further_columns.items():
            units = posterior.factors[factor]
            slopes[columns] = np.dstack([units.mean[units.seen], units.slope[units.seen]])
            if noise is not None:
                noise[columns.ravel()] = units.loading[np.repeat(units.seen, columns.shape[1])] @ shared
        lines[:p] = theta[:, :p].T
        np.matmul(slopes, steps.T, out=lines[p:])
        if noise is not None:
            lines[p:, : noise.shape[1]] += noise
            lines[p:, noise.shape[1] :] -= noise
        return Sampled(Draws(lines.T, theta[:, p:]), np.zeros(len(theta)))

    def _about_mean(self, steps: Floats) -> Sampled:
        root = self.posterior.shared_root
        shared = None if root is None else _times(root, _balanced_normals(len(steps), root.shape[1]))
        return self._with_effects(self.posterior.moments[0] + steps, shared)

    @property
    def centre(self) -> Draws:
        return self._with_effects(self.posterior.moments[0][None], None).draws

    def first(self, count: int) -> Sampled:
        """About so many. Those that are not a sampler's have the posterior's mean and covariance exactly."""
        if self.sampled is not None:
            return self.sampled[:count]
        (mean, cov), theta = self.posterior.moments, self.posterior.theta
        root, count = np.linalg.cholesky(cov), max(count, 4 * len(mean)) // 2 * 2
        return self._about_mean(standardized(np.linalg.solve(root, (theta[:count] - mean).T).T) @ root.T)

    def on_axes(self) -> Sampled:
        """A pair on each axis of theta, which is enough for a normal posterior of that alone."""
        cov = self.posterior.moments[1]
        steps = np.linalg.cholesky(len(cov) * cov).T
        return self._about_mean(np.vstack([steps, -steps]))

    def pairs(self, count: int) -> Sampled:
        """Draws k and `count` + k are the ends of a random diagonal. The errors of many such pairs cancel."""
        cov = self.posterior.moments[1]
        steps = np.random.default_rng(0).choice([-1.0, 1.0], (count, len(cov))) @ np.linalg.cholesky(cov).T
        return self._about_mean(np.vstack([steps, -steps]))
