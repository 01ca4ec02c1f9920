"""The quadrature rule, checked again on the draws themselves.

With few clusters an SD has a long upper tail, far beyond the points at which the rule was chosen. A cluster
with no events spreads out there, and neighbouring rules miss much the same part of it.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.monitor import Monitor
from glmmvb.posterior.weighted import resample
from glmmvb.samplers import rules
from glmmvb.samplers.density import Density, Draws
from glmmvb.samplers.importance import WORK_LIMIT, Sampled

_LONG_TAILED_CLUSTERS, _FEWEST_DRAWS = 60, 100
_PROBES, _AHEAD = 16, 3
_TOLERANCE = 0.03
"""On the relative error of an SD's posterior variance."""


def _probes(density: Density, sampled: Sampled) -> Draws:
    """Draws that stand for the posterior, then as many that stand for the clusters' SD's variance."""
    model = density.model
    order = np.flatnonzero(sampled.weights > 0)
    sds = np.linalg.norm(model.root(sampled.draws.hyper[order], model.layout.lead), axis=(1, 2))
    order, sds = order[np.argsort(sds)], np.sort(sds)
    weights = sampled.weights[order]
    tilted = weights * (sds - weights @ sds) ** 2
    picks = [resample(each / each.sum(), _PROBES) for each in (weights, tilted)]
    return sampled.draws[order[np.concatenate(picks)]]


def recheck_rule(density: Density, sampled: Sampled, monitor: Monitor) -> tuple[Floats, float]:
    """The least rule that serves the tail too, as far as the work and the time allow, and its error."""
    layout, first = density.model.layout, density.integrand.rule
    if (
        layout.family.quadratic
        or layout.units[layout.lead] > _LONG_TAILED_CLUSTERS
        or sampled.effective < _FEWEST_DRAWS
    ):
        return first, 0.0
    probes, ladder = _probes(density, sampled), [density.with_rule(rule) for rule in rules.ladder_from(first)]

    @cache
    def values(rung: int) -> Floats:
        return ladder[min(rung, len(ladder) - 1)].log_density(probes)

    def error(rung: int) -> float:
        usual, far = (values(rung + _AHEAD) - values(rung)).reshape(2, -1).mean(axis=1)
        return float(abs(far - usual))

    def affordable(rung: int) -> bool:
        return ladder[rung].effort * len(sampled.draws) < WORK_LIMIT / 20 and not monitor.out_of_time

    rung = 0
    while error(rung) > _TOLERANCE and affordable(rung + 1):
        rung += 1
    return ladder[rung].integrand.rule, error(rung)
