"""Joint draws of the globals for the checks on units, whichever route gave the posterior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.model.layout import Layout
from glmmvb.montecarlo.noise import standardized
from glmmvb.posterior.draws import Posterior
from glmmvb.samplers.density import Draws, Sampled


def _balanced_normals(count: int, width: int, rng: np.random.Generator) -> Floats:
    """(count, width): each column holds the normal's quantiles, and the second half mirrors the first."""
    sizes = special().ndtri(0.5 + (np.arange(count // 2) + 0.5) / count)
    half = rng.permuted(np.tile(sizes / np.sqrt(np.mean(sizes**2)), (width, 1)), axis=1).T
    half *= rng.choice([-1.0, 1.0], half.shape)
    return np.vstack([half, -half])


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

    def _with_effects(self, theta: Floats, noise: Floats | None) -> Sampled:
        layout, posterior, p = self.layout, self.posterior, self.layout.p
        gamma = np.empty((len(theta), p + layout.sparse_count))
        gamma[:, :p] = theta[:, :p]
        for factor, columns in layout.further_columns.items():
            units = posterior.factors[factor]
            effects = (
                units.mean.reshape(-1, 1)
                + units.slope.reshape(-1, theta.shape[1]) @ (theta - posterior.moments[0]).T
            )
            if noise is not None:
                effects += units.loading @ (posterior.shared_root @ noise.T)
            gamma[:, p + columns.ravel()] = effects[np.repeat(units.seen, columns.shape[1])].T
        return Sampled(Draws(gamma, theta[:, p:]), np.zeros(len(theta)))

    def _about_mean(self, steps: Floats) -> Sampled:
        root, rng = self.posterior.shared_root, np.random.default_rng(0)
        noise = None if root is None else _balanced_normals(len(steps), root.shape[1], rng)
        return self._with_effects(self.posterior.moments[0] + steps, noise)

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
