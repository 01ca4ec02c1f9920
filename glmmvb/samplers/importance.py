"""Importance sampling of all the globals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.findings import Finding, finding
from glmmvb.montecarlo.noise import sobol_normals
from glmmvb.montecarlo.weighted import log_mean_exp, tail_size
from glmmvb.posterior.draws import Posterior
from glmmvb.samplers.condensed import condense
from glmmvb.samplers.conditional import Conditional, Normals
from glmmvb.samplers.costs import first_draws
from glmmvb.samplers.density import Density, Sampled, log_prior, prior_gradient, shard_slopes
from glmmvb.samplers.mixing import integrated_batches, mixed_posterior, spread_draws
from glmmvb.samplers.proposal import Batch, Proposal, fit_gradients, propose
from glmmvb.samplers.rule_choice import TAIL_TOLERANCE, tail_rule
from glmmvb.samplers.sampler import FAILED, OUT_OF_TIME, Refinement, Start
from glmmvb.variational.scoring import unit_noises

_SETBACK = 5.0
"""The fall in a pilot's median log weight that shows the fitting to be running away."""
_SHORTFALL = 5.0
"""Draws whose log evidence is this far under the lower bound have missed the posterior."""


def adapt(start: Start, density: Density, conditional: Conditional, proposal: Proposal) -> Proposal:
    """The pilot runs.

    Where the likelihood has a wall, as under separation, its gradients can mislead each run more than the
    last. The best proposal so far is then kept.
    """
    (k, q), model = proposal.shape, density.model
    best, best_median, (rounds, count) = proposal, -np.inf, start.plan.pilot(density.work, k, q)
    for round_ in range(rounds):
        kept: list[tuple[slice, Normals]] = []
        batch = propose(
            conditional, proposal, sobol_normals(count, k + q + 2, start.effort.seed + round_ + 1), kept
        )
        found = density.read(shard_slopes, batch.draws)
        gradients = found.gamma + prior_gradient(model, batch.draws)
        slopes = np.vstack([normal.slope_in_z(gradients[at]) for at, normal in kept])
        values = found.value + log_prior(model, batch.draws)
        batch = replace(batch, log_density=np.where(np.isfinite(slopes).all(axis=1), values, -np.inf))
        inside = np.isfinite(batch.log_hyper)
        median = float(np.median(batch.log_weights[inside])) if inside.any() else -np.inf
        if not median > best_median - _SETBACK:
            return best
        if median > best_median:
            best, best_median = proposal, median
        proposal, share = fit_gradients(proposal, batch, slopes)
        start.monitor.tick("refining")
        if share > 0.55 or (share > 0.3 and round_) or start.monitor.out_of_time:
            break
    return proposal


def _hopeless(sampled: Sampled, start: Start) -> bool:
    """Whether the proposal is so poor that the chains had better take over, if they can."""
    poor = sampled.effective < start.plan.least_share * len(sampled.draws)
    return poor and start.plan.worth_chains(start.costs, doubt=False)


def _budget(start: Start) -> float:
    return min(start.plan.work_limit, start.costs.chains)


def _effective(sampled: Sampled, start: Start) -> float:
    """The fewest effective draws of any parameter, in its body or its tails."""
    if not sampled.effective:
        return 0.0
    table = sampled.draws.table(start.density.model.parameters)
    return min(sampled.effective, tail_size(table, sampled.weights))


def sample(
    start: Start, density: Density, conditional: Conditional, proposal: Proposal
) -> tuple[Sampled, float]:
    """Double the draws until the effective ones are enough and their weights light-tailed, or in vain.

    Also gives how many are effective.
    """
    d, plan, wanted = sum(proposal.shape) + 2, start.plan, start.effort.draws
    each, most = density.effort + d**3 / 20, max(plan.most_draws, 4 * wanted)

    def run(begin: int, stop: int) -> Batch:
        normals = sobol_normals(1 << (stop - 1).bit_length(), d, start.effort.seed)
        batch = propose(conditional, proposal, normals[begin:stop])
        start.monitor.tick("refining")
        return replace(batch, log_density=density.log_density(batch.draws))

    began = start.monitor.seconds
    batch = run(0, count := first_draws(density, wanted))
    while True:
        sampled = Sampled(batch.draws, batch.log_weights)
        enough = (effective := _effective(sampled, start)) >= wanted and not sampled.heavy_tailed
        # The chains would start from nothing, so only the further draws count against them.
        spent = 2 * count * each > plan.work_limit or count * each > start.costs.chains
        late = start.monitor.seconds - began > start.monitor.seconds_left
        if enough or count >= most or spent or late or _hopeless(sampled, start):
            return sampled, effective
        batch += run(count, count := 2 * count)


def _first_guess(start: Start) -> tuple[Floats, Floats, Density | None]:
    """A mean and covariance of h, and a condensed density if that pays and is safe."""
    state, p, plan = start.state, start.density.model.layout.p, start.plan
    condenses = start.density.work >= plan.condensed_work and not len(state.globals.b)
    if len(state.globals.b) or start.density.model.layout.quadratic:
        # The variational fit is then exact but for the spread of h, or else Newton's method is not to be had.
        condensed = condense(start.density, state.globals.message) if condenses else None
        return state.globals.hyper, 1.3 * (start.root @ start.root.T)[p:, p:], condensed
    here = start.climb(start.expansion, 1.0)
    centre = here.mode if here.distance < 1 else here.theta
    # A predictor with few events is skewed, however large the clusters.
    rare = start.skew(here.cov, here.cov[:, :p] @ state.sums.skew) > plan.slight_skew / 3
    wanted = condenses and not (rare or start.monitor.out_of_time)
    return centre[p:], here.cov[p:, p:], condense(start.density, state.globals.message) if wanted else None


def _posterior(start: Start, density: Density, sampled: Sampled) -> Posterior:
    order, chosen = spread_draws(sampled, start.plan.mixing_draws(density.work))
    sampled = sampled[order]
    clusters = partial(density.read, integrated_batches)
    return mixed_posterior(density.model.layout, sampled, chosen, start.unit_rows, clusters)


def _findings(sampled: Sampled, effective: float, error: float, start: Start) -> Iterator[Finding]:
    wanted = start.effort.draws
    if effective < min(start.plan.enough_draws, wanted) or sampled.heavy_tailed:
        yield finding("poor_weights", effective=effective, draws=len(sampled.draws), k=sampled.pareto_k)
    elif effective < wanted:
        yield finding("few_draws", effective=effective, wanted=wanted)
    if error > start.plan.bearable_error:
        yield finding("unsettled_tail")


def by_importance(start: Start) -> Refinement:
    (mean, cov, condensed), plan = _first_guess(start), start.plan
    if start.monitor.out_of_time:
        return OUT_OF_TIME
    density, conditional = condensed or start.density, Conditional(start.density, start.state, plan)
    noises = unit_noises(start.state.globals, start.state.sums)
    proposal = adapt(start, density, conditional, Proposal.around(density.model.layout, mean, cov, noises))
    if start.monitor.out_of_time:
        return OUT_OF_TIME
    sampled, effective = sample(start, density, conditional, proposal)
    if _hopeless(sampled, start) or not sampled.effective:
        return FAILED
    rule, error = tail_rule(
        density, sampled, _budget(start) / len(sampled.draws) * (not start.monitor.out_of_time)
    )
    if rule is not density.integrand.rule:
        density = density.with_rule(rule)
        sampled, effective = sample(start, density, conditional, proposal)
    evidence = float(log_mean_exp(sampled.log_weights))
    missed = evidence < start.state.bound - start.state.slack - _SHORTFALL
    if effective < min(plan.fewest_draws, start.effort.draws) or missed or _hopeless(sampled, start):
        return FAILED
    return Refinement(
        _posterior(start, density, sampled),
        "importance sampling",
        evidence,
        effective,
        sampled.pareto_k,
        tuple(_findings(sampled, effective, error, start)),
        start.density.with_rule(rule),
        sampled,
        condensed and density,
        rough=error > TAIL_TOLERANCE or effective < start.effort.draws,
    )
