"""What the variational fit misses where b's blocks leave out some links between its effects.

The blocks make the effects' variances too small, and with them their SDs. Random probes through the whole
precision measure both, by Hutchinson's estimator. The blocks are its control variate, so a few probes do.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import LANES, Floats
from glmmvb.findings import Finding, finding
from glmmvb.model.shards import Shard
from glmmvb.policy import Plan
from glmmvb.variational.clusters import Locals
from glmmvb.variational.scoring import score
from glmmvb.variational.state import Run, VariationalState

_SLIGHT, _BEARABLE = 0.05, 0.2
"""Shares of a variance. The second is a tenth of an SD."""


@dataclass(frozen=True)
class MissedLinks:
    gradient: Floats
    """What they would add to the bound's slope in h."""
    evidence: float
    """And to its value."""
    shift: float
    """The most that this moves a coordinate of h, in its posterior SDs."""
    stretch: float
    """The same, in units of a log SD."""
    share: float
    """The most that a factor's effects lack of their posterior variance."""

    def slight(self, plan: Plan) -> bool:
        return self.share < plan.slight_share and self.shift < plan.slight_error

    def findings(self, plan: Plan, *, mended: bool) -> Iterator[Finding]:
        """A fit that is `mended` has taken the shift, which is sound while it is a small part of an SD."""
        astray = self.shift > plan.bearable_error and not (mended and self.stretch < _BEARABLE / 2)
        if astray or not self.share < _BEARABLE:
            yield finding("missed_links")
        elif self.share > _SLIGHT:
            yield finding("narrow_units", share=self.share / 2)


def _cluster_moment(shard: Shard, locals_: Locals, left: Floats, right: Floats) -> Floats:
    loading, shape = locals_.coupling.loading(shard), (shard.clusters, -1, LANES)
    return np.einsum("nak,nbk->ab", (loading @ left).reshape(shape), (loading @ right).reshape(shape))


def missed_links(run: Run, state: VariationalState, seed: int) -> MissedLinks:
    globals_, model, layout = state.globals, state.globals.model, state.globals.model.layout
    signs = np.random.default_rng([seed, 3]).choice([-1.0, 1.0], (layout.sparse_count, LANES))
    left, right, excess = globals_.gaussian.missed(signs)
    moments = {
        f: np.tensordot(left[own], model.parameters.across_units(f, right[own]), ([0, 2], [0, 2]))
        for f, own in layout.further_columns.items()
    }
    if layout.r:
        moments[layout.lead] = run.source.read(_cluster_moment, state.states, left, right)
    gradient, shares = np.zeros(len(globals_.hyper)), []
    for factor in moments:
        known = globals_.effect_moments(state.sums)[factor]
        covariance, moment = globals_.covariances[factor], moments[factor] / LANES
        gradient[covariance.places] = 0.5 * np.einsum(
            "kab,ab->k", covariance.relative @ covariance.Lambda, moment
        )
        missed = float(np.vdot(covariance.Lambda, moment))
        shares.append(missed / (missed + np.vdot(covariance.Lambda, known.cov)))
        if layout.family.quadratic:
            # To scale sigma and every SD alike leaves the links as they are.
            gradient[model.parameters.psi] -= missed
    cov = np.linalg.inv(score(globals_, state.sums)[1])
    shift, scales = np.abs(cov @ gradient), model.parameters.scales(globals_.hyper)
    sizes = shift / np.sqrt(cov.diagonal()), shift / scales, np.abs(shares)
    return MissedLinks(gradient, excess / 2, *(float(each.max()) for each in sizes))
