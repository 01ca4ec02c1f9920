"""From the variational fit to the posterior, by the first of the plan's routes that serves."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.findings import finding
from glmmvb.model.parameters import block_diagonal
from glmmvb.monitor import Monitor
from glmmvb.policy import Plan, Route
from glmmvb.samplers import rules
from glmmvb.samplers.axial import by_profile, gaussian_bias
from glmmvb.samplers.density import Density, Integrand
from glmmvb.samplers.importance import by_importance
from glmmvb.samplers.normal import by_normal
from glmmvb.samplers.rule_choice import choose_rule
from glmmvb.samplers.sampler import FAILED, OUT_OF_TIME, Refinement, Sampler, Start
from glmmvb.variational.scoring import score
from glmmvb.variational.start import SETTLED
from glmmvb.variational.state import Run, VariationalState

_SAMPLERS: dict[Route, Sampler] = {
    Route.NORMAL: by_normal,
    Route.IMPORTANCE: by_importance,
    Route.PROFILE: by_profile,
}


def _rough_root(state: VariationalState) -> Floats:
    """A root of theta's covariance, from the variational fit."""
    covs = state.globals.gaussian.beta_cov, np.linalg.inv(score(state.globals, state.sums)[1])
    return block_diagonal([np.linalg.cholesky(cov) for cov in covs])


def _first_that_serves(start: Start) -> Refinement:
    layout, plan = start.density.model.layout, start.plan
    bias = None if layout.family.quadratic else partial(gaussian_bias, start.state.globals)
    for route in plan.routes(
        layout.clusters, layout.sparse_count, layout.blocks.work, start.density.work, bias
    ):
        found = _SAMPLERS[route](start)
        if found.posterior is not None and (found.effective_draws or np.inf) >= plan.enough_draws / 2:
            break
    return found


def refine(
    run: Run,
    state: VariationalState,
    unit_rows: tuple[Ints, ...],
    seed: int,
    monitor: Monitor,
    plan: Plan,
    offset: Floats | None = None,
) -> Refinement:
    """`offset` guesses how far theta moves."""
    if monitor.out_of_time:
        return OUT_OF_TIME
    joint, model = Run(run.source, replace(SETTLED, keep_rows=True)), state.globals.model
    try:
        if run.scheme != joint.scheme:
            state = joint.plain_step(joint.at(state.globals, state.states), 1.0)
        integrand = Integrand(model, rules.exact_rule(model.layout.r, 5), state.globals.psi)
        density, root = Density(run.source, state.states, integrand), _rough_root(state)
        subsample = density.thinned()
        rule, rough, error = choose_rule(subsample, state.globals, root, plan)
        densities = density.with_rule(rule), subsample.with_rule(rough)
        found = _first_that_serves(
            Start(joint, state, *densities, root, offset, unit_rows, seed, monitor, plan)
        )
    except np.linalg.LinAlgError:
        return FAILED
    if found.posterior is not None and not found.posterior.is_finite:
        return FAILED
    if found.posterior is not None and error > plan.bearable_error:
        return replace(found, findings=(*found.findings, finding("unsettled", error=error)))
    return found
