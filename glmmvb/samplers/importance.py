"""Importance sampling of all the globals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.findings import finding
from glmmvb.montecarlo.noise import sobol_normals
from glmmvb.montecarlo.weighted import log_mean_exp
from glmmvb.samplers.condensed import condense
from glmmvb.samplers.conditional import Conditional, Normals
from glmmvb.samplers.density import Density, Sampled, log_prior, prior_gradient, shard_slopes
from glmmvb.samplers.mixing import mixed_posterior
from glmmvb.samplers.proposal import Batch, Proposal, fit_gradients, fit_weights, propose
from glmmvb.samplers.rule_choice import recheck_rule
from glmmvb.samplers.sampler import FAILED, OUT_OF_TIME, Refinement, Start

_REFITS = 3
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
        batch = propose(conditional, proposal, sobol_normals(count, k + q + 3, start.seed + round_ + 1), kept)
        found = density.read(shard_slopes, batch.draws)
        gradients = found.gamma + prior_gradient(model, batch.draws)
        slopes = np.vstack([normal.slope_in_z(gradients[at]) for at, normal in kept])
        values = found.value + log_prior(model, batch.draws)
        batch = replace(batch, log_density=np.where(np.isfinite(slopes).all(axis=1), values, -np.inf))
        median = float(np.median(batch.log_weights))
        if not median > best_median - _SETBACK:
            return best
        if median > best_median:
            best, best_median = proposal, median
        proposal, share = fit_gradients(proposal, batch, slopes)
        start.monitor.tick("refining")
        if share > 0.55 or (share > 0.3 and round_) or start.monitor.out_of_time:
            break
    return proposal


def sample(
    start: Start, density: Density, conditional: Conditional, proposal: Proposal, *, long_tail: bool = False
) -> Sampled:
    """Draw until the effective draws are enough and their weights light-tailed, or the work runs out.

    `long_tail` says that an SD reaches further than the proposal was fitted to.
    """
    d, plan, monitor = sum(proposal.shape) + 3, start.plan, start.monitor
    first, wanted = plan.draws(
        density.work, d**3 / 20, proposal.shape[0], density.model.layout.sparse_count > 0
    )
    if long_tail:
        proposal, wanted = replace(proposal, hyper=proposal.hyper.guarded(1.5)), max(wanted, first)

    def run(begin: int, stop: int, stream: int) -> Batch:
        batch = propose(conditional, proposal, sobol_normals(stop, d, start.seed + stream)[begin:])
        monitor.tick("refining")
        return replace(batch, log_density=density.log_density(batch.draws))

    def affordable(count: int) -> bool:
        return count * (density.effort + d**3 / 20) < plan.work_limit and not monitor.out_of_time

    batch, stream = run(0, first, 0), 0
    best = Sampled(batch.draws, batch.log_weights)
    for refit in range(1, _REFITS + 1):
        if not 0 < best.effective < 0.45 * first or not affordable((refit + 1) * first):
            break
        kept, proposal = proposal, fit_weights(proposal, batch)
        fresh = run(0, first, 10 * refit)
        trial = Sampled(fresh.draws, fresh.log_weights)
        if trial.effective < best.effective and best.effective > 0.1 * first:
            proposal = kept
            break
        batch, best, stream = fresh, trial, 10 * refit
    # The 2.5% limits need every single weight to be well below 2.5%.
    while best.effective < wanted or best.heavy_tailed or best.weights.max() > 0.01:
        count = len(best.draws)
        if count >= plan.most_draws or not affordable(2 * count):
            break
        batch += run(count, 2 * count, stream)
        best = Sampled(batch.draws, batch.log_weights)
    return best


def _first_guess(start: Start) -> tuple[Floats, Floats, Density | None]:
    """A mean and covariance of h, and a condensed density if that pays and is safe."""
    state, p, plan = start.state, start.density.model.layout.p, start.plan
    if len(state.globals.b):
        return state.globals.hyper, 1.3 * (start.root @ start.root.T)[p:, p:], None
    here = start.climb(start.expansion, 1.0)
    centre = here.mode if here.distance < 1 else here.theta
    # A predictor with few events is skewed, however large the clusters.
    rare = start.skew(here.cov, here.cov[:, :p] @ state.sums.skew) > plan.slight_skew / 3
    wanted = not (rare or start.density.work < plan.condensed_work or start.monitor.out_of_time)
    return centre[p:], here.cov[p:, p:], condense(start.density, state.globals.message) if wanted else None


def by_importance(start: Start) -> Refinement:
    (mean, cov, condensed), plan = _first_guess(start), start.plan
    if start.monitor.out_of_time:
        return OUT_OF_TIME
    density, conditional = condensed or start.density, Conditional(start.density, start.state, plan)
    proposal = adapt(start, density, conditional, Proposal.around(density.model.layout, mean, cov))
    if start.monitor.out_of_time:
        return OUT_OF_TIME
    sampled = sample(start, density, conditional, proposal)
    rule, error = recheck_rule(density, sampled, start.monitor, plan)
    whole, condensed = start.density.with_rule(rule), condensed and condensed.with_rule(rule)
    if rule is not density.integrand.rule:
        sampled = sample(start, condensed or whole, conditional, proposal, long_tail=True)
    effective, k, evidence = sampled.effective, sampled.pareto_k, float(log_mean_exp(sampled.log_weights))
    if effective < plan.fewest_draws or evidence < start.state.bound - start.state.slack - _SHORTFALL:
        return FAILED
    findings = []
    if effective < plan.enough_draws or sampled.heavy_tailed:
        findings.append(finding("poor_weights", effective=effective, draws=len(sampled.draws), k=k))
    if error > plan.bearable_error:
        findings.append(finding("unsettled_tail"))
    posterior = mixed_posterior(condensed or whole, sampled, start.unit_rows, plan)
    figures = evidence, effective, k
    return Refinement(posterior, "importance sampling", *figures, tuple(findings), whole, sampled, condensed)
