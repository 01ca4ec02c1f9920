"""From the variational fit to the posterior, by the first route that passes its own check."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb._lazy import modules
from glmmvb.findings import finding, with_remedy
from glmmvb.model.parameters import block_diagonal
from glmmvb.monitor import Monitor
from glmmvb.policy import WORK_A_SECOND, Route
from glmmvb.samplers import rules
from glmmvb.samplers.density import Density, Integrand
from glmmvb.samplers.importance import by_importance
from glmmvb.samplers.normal import by_normal
from glmmvb.samplers.sampler import FAILED, OUT_OF_TIME, Effort, Refinement, Sampler, Start
from glmmvb.variational.links import MissedLinks
from glmmvb.variational.scoring import score
from glmmvb.variational.start import SETTLED
from glmmvb.variational.state import Run, VariationalState

if TYPE_CHECKING:
    from glmmvb.samplers import axial, bounded
    from glmmvb.samplers.chains import sampler as chains
else:
    axial, bounded, chains = modules("samplers", "axial", "bounded", "chains.sampler")

_SAMPLERS: dict[Route, Sampler] = {
    Route.NORMAL: by_normal,
    Route.BOUNDED: lambda start: bounded.by_bounded_normal(start),
    Route.IMPORTANCE: by_importance,
    Route.PROFILE: lambda start: axial.by_profile(start),
}
_SLIGHT_RISE = 0.25
"""Of a log SD."""


def _rough_root(state: VariationalState) -> Floats:
    """A root of theta's covariance, from the variational fit."""
    covs = state.globals.gaussian.beta_cov, np.linalg.inv(score(state.globals, state.sums)[1])
    return block_diagonal([np.linalg.cholesky(cov) for cov in covs])


def _routes(start: Start) -> list[Route]:
    layout, plan = start.density.model.layout, start.plan
    if start.rule_error > plan.bearable_error and plan.worth_chains(start.costs, doubt=True):
        return []
    if layout.linked:
        return plan.linked_routes(start.costs)
    return plan.routes(layout.clusters, layout.sparse_count, layout.quadratic, start.costs)


def _follow_mode(start: Start) -> Start:
    """Small clusters can put an SD far above the variational one, where the quadrature needs more nodes."""
    layout, chosen_at = start.density.model.layout, start.state.globals.theta
    if layout.normal_effects or layout.sparse_count:
        return start
    rises = np.append(np.zeros(layout.p), layout.parameters.log_sds)
    while _routes(start) and np.max(rises * (start.expansion.mode - chosen_at)) > _SLIGHT_RISE:
        here, rule = start.climb(start.expansion, 1.0), start.density.integrand.rule
        chosen_at, start = here.theta, replace(start, offset=here.theta - start.state.globals.theta)
        finer = start.with_rule_at(here.theta, np.linalg.cholesky(here.cov))
        if finer.density.integrand.rule.size <= rule.size:
            return replace(start, rule_error=finer.rule_error)
        start = finer
    return start


def _quick_routes(start: Start) -> Refinement:
    """The first that is not in doubt. Failing that, the last to give a posterior."""
    start, plan, best = _follow_mode(start), start.plan, FAILED
    for route in _routes(start):
        found = _attempt(_SAMPLERS[route], start)
        best = found if found.posterior is not None or best.posterior is None else best
        if not found.in_doubt or start.monitor.out_of_time:
            break
    if best.posterior is not None and start.rule_error > plan.bearable_error:
        return replace(best, findings=(*best.findings, finding("unsettled", error=start.rule_error)))
    return replace(best, rough=best.rough or start.rule_error > 2 * plan.slight_error)


def _attempt(sampler: Sampler, start: Start) -> Refinement:
    found = OUT_OF_TIME
    try:
        with start.monitor.enforced():
            found = sampler(start)
    except np.linalg.LinAlgError:
        return FAILED
    return found if found.posterior is None or found.posterior.is_finite else FAILED


def _first_that_serves(start: Start) -> Refinement:
    if start.effort.chains:
        return _attempt(chains.by_chains, start)
    quick = _attempt(_quick_routes, start)
    if not (quick.in_doubt or quick.rough) or start.monitor.out_of_time:
        return quick
    if not start.plan.worth_chains(start.costs, doubt=quick.in_doubt):
        minutes = start.costs.chains / WORK_A_SECOND / 60
        return replace(quick, findings=tuple(with_remedy(each, minutes) for each in quick.findings))
    chained = _attempt(chains.by_chains, start)
    if not chained.in_doubt or quick.posterior is None:
        return chained
    better = quick.in_doubt and (chained.effective_draws or 0) > (quick.effective_draws or 0)
    return chained if better else quick


def refine(
    run: Run,
    state: VariationalState,
    unit_rows: tuple[Ints, ...],
    effort: Effort,
    monitor: Monitor,
    offset: Floats | None = None,
    links: MissedLinks | None = None,
) -> Refinement:
    """`offset` guesses how far theta moves."""
    if (monitor := monitor.for_sampling()).out_of_time:
        return OUT_OF_TIME
    joint, model = Run(run.source, replace(SETTLED, keep_rows=True)), state.globals.model
    start = None
    try:
        with monitor.enforced():
            if run.scheme != joint.scheme:
                state = joint.plain_step(joint.at(state.globals, state.states), 1.0)
            integrand = Integrand(model, rules.exact_rule(model.layout.r, 5), state.globals.psi)
            density, root = Density(run.source, state.states, integrand), _rough_root(state)
            rough = Start(
                joint, state, density, density.thinned(), root, offset, unit_rows, effort, monitor, links
            )
            start = rough.with_rule_at(state.globals.theta, root)
    except np.linalg.LinAlgError:
        return FAILED
    return OUT_OF_TIME if start is None else _first_that_serves(start)
