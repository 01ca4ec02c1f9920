"""What a few clusters tell about the whole: the rule that is needed, and the posterior's skew."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.samplers import rules
from glmmvb.samplers.density import Density, Draws, shard_slopes, shard_value
from glmmvb.samplers.newton import hyper_gradient
from glmmvb.variational.subsample import thin

_CLUSTERS, _ROWS = 500, 6000
_TOLERANCE, _ROUGH = 0.04, 0.3
"""In posterior SDs."""
_BETA_PROBES = 4


@dataclass(frozen=True)
class Subsample:
    density: Density
    weight: float
    """How many clusters each of its own stands for."""

    @staticmethod
    def of(density: Density) -> Subsample:
        layout = density.model.layout
        n = layout.units[layout.lead]
        share = max(min(_CLUSTERS / n, _ROWS / density.model.rows), 60 / n)
        few = thin(density.source, density.states, n, density.model.rows, share)
        return Subsample(Density(few.source, few.states, density.integrand), few.weight)

    def choose_rule(self, probes: Draws) -> tuple[Floats, Floats, float]:
        """The least rule that the next does not improve on, a rougher one, and its error in posterior SDs.

        `probes` are a centre, points one SD from it along each axis, and one in the tail. So the error's
        changes among them are the shift that it causes.
        """
        layout = self.density.model.layout
        r, n = layout.r, layout.units[layout.lead]
        if layout.family.quadratic:
            return rules.exact_rule(r, 5), rules.exact_rule(r, 5), 0.0
        error, last = 0.0, self.density.with_rule(rules.rule(r, 0)).read(shard_value, probes)
        rough = None
        for rung in range(1, rules.rungs(r)):
            values = self.density.with_rule(rules.rule(r, rung)).read(shard_value, probes)
            errors, last = self.weight * (values - last), values
            errors = np.where(np.isfinite(errors), errors, 0.0)
            shifts = (errors[1:] - errors[0]) * np.append(np.ones(len(errors) - 2), 0.2)
            # The error itself matters only to the evidence, which is wanted to within so much a cluster.
            error = max(float(np.linalg.norm(shifts)), abs(errors[0]) / max(1, n / 50))
            rough = rules.rule(r, rung - 1) if rough is None and error < _ROUGH else rough
            if error < _TOLERANCE * max(1, r - 1):
                return rules.rule(r, rung - 1), rules.rule(r, rung - 1) if rough is None else rough, error
        finest = rules.rule(r, rules.rungs(r) - 1)
        return finest, finest if rough is None else rough, error

    def mean_shift(self, theta: Floats, cov: Floats, beta_skew: Floats) -> Floats:
        """The posterior's mean less its mode, to first order in the third derivatives; for one factor.

        The part from beta's own third derivatives, `beta_skew`, must come from all the rows, as a few may
        decide it.
        """
        model, p, d = self.density.model, self.density.model.layout.p, len(theta)
        # With h first, the Cholesky factor's first columns move h and the rest move beta alone.
        order = np.roll(np.arange(d), -p)
        axes = np.linalg.cholesky(cov[np.ix_(order, order)]).T[:, np.argsort(order)]
        bundles = [axes[d - p + j :: _BETA_PROBES].sum(axis=0) for j in range(min(p, _BETA_PROBES))]
        steps = np.vstack([axes[: d - p], *bundles])
        points = theta + np.vstack([np.zeros(d), steps, -steps])
        draws = Draws(points[:, :p], points[:, p:])
        slopes = self.density.read(shard_slopes, draws) * self.weight
        by_hyper = hyper_gradient(model, draws.hyper, slopes.moment)
        by_hyper[:, -1] += slopes.psi
        gradients = np.hstack([slopes.gamma, by_hyper])
        bends = (gradients[1 : len(steps) + 1] + gradients[len(steps) + 1 :]) / 2 - gradients[0]
        bends[d - p :, :p] = 0
        return cov @ (bends.sum(axis=0) + np.append(beta_skew, np.zeros(d - p)))
