"""Which quadrature rule a fit needs: chosen on a few clusters, and checked again on the sampler's draws."""

from __future__ import annotations

from functools import cache

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.shards import Shard
from glmmvb.montecarlo.weighted import resample
from glmmvb.policy import Plan
from glmmvb.samplers import rules
from glmmvb.samplers.condensed import pinned
from glmmvb.samplers.density import Density, Draws, Integrand, Sampled, shard_value
from glmmvb.variational.clusters import Locals, take_clusters
from glmmvb.variational.updates import Globals

_HYPER_PROBES, _PROBES, _AHEAD = 6, 16, 3
_TOLERANCE, _ROUGH = 0.04, 0.3
"""In posterior SDs."""
TAIL_TOLERANCE = 0.03
"""On the relative error of an SD's posterior variance."""


def _probes(globals_: Globals, theta: Floats, root: Floats, plan: Plan) -> Draws:
    """`theta`, a step from it in beta and along each axis of h, and a point where every SD is large."""
    layout, p = globals_.model.layout, globals_.model.layout.p
    # beta's axes depend on its coding, so it moves along its own direction.
    along = np.linalg.solve(root[:p, :p], theta[:p])
    axes = [
        root.T[p + j :: _HYPER_PROBES].sum(axis=0) for j in range(min(len(globals_.hyper), _HYPER_PROBES))
    ]
    far, reach = np.zeros(len(root)), 1.6 if min(layout.units) <= plan.few_clusters else 0.6
    for term in layout.terms:
        sds = np.linalg.norm(root[p:][term.coordinates], axis=1)
        far[p:][term.coordinates] = np.minimum(4 * sds, reach) * term.covariance.log_sds / np.sqrt(term.size)
    moves = np.vstack([0 * far, root[:, :p] @ along / (np.linalg.norm(along) + 1e-300), *axes, far])
    beta = theta[:p] + moves[:, :p]
    b = globals_.b - (beta - globals_.beta) @ globals_.gaussian.b_on_beta.T
    return Draws(np.hstack([beta, b]), theta[p:] + moves[:, p:])


def _loose_value(shard: Shard, locals_: Locals, integrand: Integrand, probes: Draws) -> Floats:
    """Of the clusters for which the rule can matter. The others may have most of the rows."""
    if (loose := np.flatnonzero(~pinned(shard, locals_, integrand.model.layout))).size == 0:
        return np.zeros(len(probes))
    part = take_clusters(shard, locals_, loose) if len(loose) < shard.clusters else (shard, locals_)
    return shard_value(*part, integrand, probes)


def choose_rule(
    subsample: Density, globals_: Globals, theta: Floats, root: Floats, plan: Plan
) -> tuple[Floats, Floats, float]:
    """The least rule that the next does not improve on, a rougher one, and its error in posterior SDs.

    `root` is that of a rough covariance about `theta`. The error's changes among probes one SD apart are the
    shift that it causes.
    """
    layout = subsample.model.layout
    r, n = layout.r, layout.clusters
    if layout.normal_effects:
        return rules.exact_rule(r, 5), rules.exact_rule(r, 5), 0.0
    probes = _probes(globals_, theta, root, plan)

    def values(rule: Floats) -> Floats:
        return subsample.weight * subsample.with_rule(rule).read(_loose_value, probes)

    def error(found: Floats, better: Floats) -> float:
        errors = np.where(np.isfinite(better - found), better - found, 0.0)
        shifts = (errors[1:] - errors[0]) * np.append(np.ones(len(errors) - 2), 0.2)
        # The error itself matters only to the evidence, which is wanted to within so much a cluster.
        return max(float(np.linalg.norm(shifts)), abs(errors[0]) / max(1, n / 50))

    def cheapest(rung: int, tolerance: float) -> Floats:
        lopsided = rules.lopsided(r, rung)
        if lopsided is not None and error(values(lopsided), climbed[-1]) < tolerance:
            return lopsided
        return rules.rule(r, rung)

    climbed, gaps = [values(rules.rule(r, 0))], []
    tolerance = min(_TOLERANCE * max(1, r - 1), 2 * plan.slight_error)
    for rung in range(1, rules.rungs(r)):
        climbed.append(values(rules.rule(r, rung)))
        gaps.append(error(*climbed[-2:]))
        if gaps[-1] < tolerance:
            break
    fine, rough = (
        next((at for at, gap in enumerate(gaps) if gap < most), len(gaps)) for most in (tolerance, _ROUGH)
    )
    chosen = cheapest(fine, _TOLERANCE)
    return chosen, cheapest(rough, _ROUGH) if rough < fine else chosen, gaps[-1] if gaps else 0.0


def _tail_probes(density: Density, sampled: Sampled) -> Draws:
    """Draws that stand for the posterior, then as many that stand for the clusters' SD's variance."""
    model = density.model
    order = np.flatnonzero(sampled.weights > 0)
    sds = np.linalg.norm(model.parameters.root(sampled.draws.hyper[order], model.layout.lead), axis=(1, 2))
    order, sds = order[np.argsort(sds)], np.sort(sds)
    weights = sampled.weights[order]
    tilted = weights * (sds - weights @ sds) ** 2
    picks = [resample(each / each.sum(), _PROBES) for each in (weights, tilted)]
    return sampled.draws[order[np.concatenate(picks)]]


def tail_rule(density: Density, sampled: Sampled, most_effort: float) -> tuple[Floats, float]:
    """The least rule that serves the tail too, within that effort a draw, and its error.

    Few or small clusters leave an SD a long upper tail, far beyond the points at which the rule was chosen. A
    cluster with no events spreads out there, and neighbouring rules miss much the same part of it.
    """
    if density.model.layout.normal_effects:
        return density.integrand.rule, 0.0
    probes = _tail_probes(density, sampled)
    ladder = [density.with_rule(rule) for rule in rules.ladder_from(density.integrand.rule)]
    values = cache(lambda rung: ladder[rung].log_density(probes))

    def error(rung: int) -> float:
        usual, far = (values(min(rung + _AHEAD, len(ladder) - 1)) - values(rung)).reshape(2, -1).mean(axis=1)
        return float(abs(far - usual)) if np.isfinite(far - usual) else np.inf

    rung = 0
    # The finest rule is left to judge the others.
    while rung + 2 < len(ladder) and error(rung) > TAIL_TOLERANCE and ladder[rung + 1].effort <= most_effort:
        rung += 1
    return ladder[rung].integrand.rule, error(rung)
