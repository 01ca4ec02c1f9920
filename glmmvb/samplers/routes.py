"""Which refinement a fit gets, chosen by measuring what it needs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.model.covariance import triangle
from glmmvb.monitor import Monitor
from glmmvb.posterior.draws import Posterior
from glmmvb.posterior.noise import exact_normals
from glmmvb.posterior.units import gather_units
from glmmvb.posterior.weighted import log_mean_exp
from glmmvb.samplers import doubts, importance, rules
from glmmvb.samplers.axial import axial_posterior, gaussian_bias
from glmmvb.samplers.condensed import condense
from glmmvb.samplers.conditional import Conditional
from glmmvb.samplers.density import Density, Draws, Integrand
from glmmvb.samplers.importance import Proposal, Sampled
from glmmvb.samplers.mixing import mixed_posterior
from glmmvb.samplers.newton import Expansion, climb, expand
from glmmvb.samplers.profile import Profile
from glmmvb.samplers.recheck import recheck_rule
from glmmvb.samplers.subsample import Subsample
from glmmvb.samplers.variational import equally_weighted
from glmmvb.variational.scoring import score
from glmmvb.variational.start import SETTLED
from glmmvb.variational.state import Run, VariationalState

# The gap between mean and mode, in posterior SDs, up to which a shifted normal serves; and up to which it
# serves where sampling would take more than a few seconds.
_SLIGHT_SKEW, _BEARABLE_SKEW = 0.12, 0.25
_FEW_CLUSTERS, _HYPER_PROBES = 200, 6
_QUICK_WORK = 1e5
_MOST_SAMPLED_EFFECTS = 300
# Where taking them as normal would bias an SD by this many posterior SDs, more are sampled: up to so many,
# if nesting keeps their blocks as cheap.
_SLIGHT_BIAS, _MOST_SKEWED_EFFECTS = 0.15, 1000
_FEWEST_DRAWS, _ENOUGH_DRAWS = 20, 200
_SHORTFALL = 5.0
"""Draws whose log evidence is this far under the lower bound have missed the posterior."""


@dataclass(frozen=True)
class Refinement:
    posterior: Posterior | None = None
    """None if the variational fit has to stand."""
    route: str = ""
    log_evidence: float = -np.inf
    effective_draws: float | None = None
    pareto_k: float | None = None
    doubts: list[str] = field(default_factory=list)
    density: Density | None = None
    """With `sampled`, what the checks on units need; None if further factors' effects were not drawn."""
    sampled: Sampled | None = None
    condensed: Density | None = None
    """A quicker `target`, good for the clusters' marginal likelihoods alone."""


def _rough_root(state: VariationalState) -> Floats:
    """A root of theta's covariance, from the variational fit."""
    from scipy.linalg import block_diag

    fisher = score(state.globals, state.sums)[1]
    return block_diag(
        np.linalg.cholesky(state.globals.gaussian.beta_cov), np.linalg.cholesky(np.linalg.inv(fisher))
    )


def _probes(state: VariationalState, rough_root: Floats) -> Draws:
    """The centre, a step from it in beta and along each axis of h, and a point where every SD is large."""
    globals_, p = state.globals, state.globals.model.layout.p
    # beta's axes depend on its coding, so it moves along its own direction.
    along = np.linalg.solve(rough_root[:p, :p], globals_.beta)
    axes = [
        rough_root.T[p + j :: _HYPER_PROBES].sum(axis=0)
        for j in range(min(len(globals_.hyper), _HYPER_PROBES))
    ]
    # Few units leave an SD a long upper tail.
    far, reach = np.zeros(len(rough_root)), 1.6 if min(globals_.model.layout.units) <= _FEW_CLUSTERS else 0.6
    moves = np.vstack([far, rough_root[:, :p] @ along / (np.linalg.norm(along) + 1e-300), *axes])
    for at, term in zip(globals_.model.layout.coordinates, globals_.model.layout.terms):
        sds = np.linalg.norm(rough_root[p:][at], axis=1)
        far[p:][at] = np.minimum(4 * sds, reach) * triangle(term.size)[2] / np.sqrt(term.size)
    moves = np.vstack([moves, far])
    gamma = np.hstack(
        [globals_.beta + moves[:, :p], globals_.b - moves[:, :p] @ globals_.gaussian.coupling.T]
    )
    return Draws(gamma, globals_.hyper + moves[:, p:])


@dataclass(frozen=True)
class _Job:
    """A variational fit on its way to being refined."""

    run: Run
    state: VariationalState
    density: Density
    few: Subsample
    root: Floats
    """Of a rough covariance of theta."""
    unit_rows: tuple[Ints, ...]
    seed: int
    monitor: Monitor


def _by_sampling(job: _Job, mean: Floats, cov: Floats, condensed: Density | None = None) -> Refinement:
    """Start from that mean and covariance of h."""
    density, seed, monitor = condensed or job.density, job.seed, job.monitor
    conditional = Conditional(job.density, job.state)
    proposal = Proposal.around(density.model.layout, mean, cov)
    proposal = importance.adapt(density, conditional, proposal, seed, monitor)
    if monitor.out_of_time:
        return Refinement(doubts=[doubts.OUT_OF_TIME])
    sampled = importance.sample(density, conditional, proposal, seed, monitor)
    rule, error = recheck_rule(density, sampled, monitor)
    whole, condensed = job.density.with_rule(rule), condensed and condensed.with_rule(rule)
    if rule is not density.integrand.rule:
        sampled = importance.sample(condensed or whole, conditional, proposal, seed, monitor, long_tail=True)
    effective, k, evidence = sampled.effective, sampled.pareto_k, float(log_mean_exp(sampled.log_weights))
    if effective < _FEWEST_DRAWS or evidence < job.state.bound - job.state.slack - _SHORTFALL:
        return Refinement(doubts=[doubts.FAILED])
    poor = effective < _ENOUGH_DRAWS or sampled.heavy_tailed
    found = [doubts.poor_weights(effective, len(sampled.draws), k)] if poor else []
    found += [doubts.UNSETTLED_TAIL] * (error > _BEARABLE_SKEW)
    posterior, route = mixed_posterior(condensed or whole, sampled, job.unit_rows), "importance sampling"
    return Refinement(posterior, route, evidence, effective, k, found, whole, sampled, condensed)


def _by_normal(job: _Job, top: Expansion, shift: Floats, *, doubtful: bool) -> Refinement:
    mean, p = top.mode + shift, job.density.model.layout.p
    theta = mean + exact_normals(len(mean), job.seed) @ np.linalg.cholesky(top.cov).T
    units = gather_units(top.units_at(mean), job.unit_rows[0], top.cov)
    posterior = replace(equally_weighted(job.state.globals, theta, normal=True), factors=(units,))
    sampled, skewed = (
        Sampled(Draws(theta[:, :p], theta[:, p:]), np.zeros(len(theta))),
        [doubts.SKEWED] * doubtful,
    )
    return Refinement(posterior, "quadrature", top.log_evidence, None, None, skewed, job.density, sampled)


def _skew(state: VariationalState, cov: Floats, shift: Floats) -> float:
    """The largest shift of one of the user's coefficients or a variance parameter, in its SDs."""
    to_user, p = np.eye(len(shift)), state.globals.model.layout.p
    to_user[:p, :p] = state.globals.model.layout.fixed.to_user
    return float(np.max(np.abs(to_user @ shift) / np.sqrt(np.sum(to_user @ cov * to_user, axis=1))))


def _one_factor(job: _Job, rough_rule: Floats, offset: Floats | None) -> Refinement:
    density, state, layout = job.density, job.state, job.density.model.layout
    theta, newton = (
        np.append(state.globals.beta, state.globals.hyper),
        partial(climb, density, job.root, job.monitor),
    )
    if offset is None:
        # This pass only finds the way, as Newton's method never ends on it.
        here = replace(expand(density.with_rule(rough_rule), theta, job.root), rough=True)
    else:
        here = expand(density, theta + offset, job.root, keep_units=True)
    if layout.units[0] > _FEW_CLUSTERS and np.isfinite(here.value):
        if not here.concave:
            here = newton(here, keep_units=False, within=1.0)
        shift = job.few.mean_shift(here.theta, here.cov, state.sums.skew)
        skew, cost = _skew(state, here.cov, shift), 700 * density.work
        too_dear = cost > importance.WORK_LIMIT
        if skew < (_SLIGHT_SKEW if cost < 1e9 else _BEARABLE_SKEW) or too_dear:
            here = newton(here, keep_units=True, within=0.5)
            if here.units and here.distance < 0.5 and (here.concave or too_dear):
                return _by_normal(
                    job, here, shift / max(1, skew), doubtful=not (skew < _BEARABLE_SKEW and here.concave)
                )
    here = newton(here, keep_units=False, within=1.0)
    if job.monitor.out_of_time:
        return Refinement(doubts=[doubts.OUT_OF_TIME])
    centre = here.mode if here.distance < 1 else here.theta
    # A predictor with few events is skewed, however large the clusters.
    rare = _skew(state, here.cov, here.cov[:, : layout.p] @ state.sums.skew) > _SLIGHT_SKEW / 3
    condensed = None if rare or density.work < _QUICK_WORK else condense(density, state.globals.message)
    return _by_sampling(job, centre[layout.p :], here.cov[layout.p :, layout.p :], condensed)


def _worth_sampling(job: _Job) -> bool:
    layout = job.density.model.layout
    if layout.blocks is None or job.density.work >= 1.5e6:
        return False
    if layout.sparse_count <= _MOST_SAMPLED_EFFECTS // (3 if layout.family.quadratic else 1):
        return True
    affordable = (
        layout.sparse_count <= _MOST_SKEWED_EFFECTS and layout.blocks.work <= _MOST_SAMPLED_EFFECTS**3
    )
    return affordable and gaussian_bias(job.state.globals) > _SLIGHT_BIAS


def _several_factors(job: _Job) -> Refinement:
    layout, state = job.density.model.layout, job.state
    if _worth_sampling(job):
        refinement = _by_sampling(
            job, state.globals.hyper, 1.3 * (job.root @ job.root.T)[layout.p :, layout.p :]
        )
        if (refinement.effective_draws or 0) >= _ENOUGH_DRAWS / 2:
            return refinement
    profile = Profile.of(job.run, state, job.density.integrand.rule, job.monitor)
    axial = axial_posterior(profile, job.unit_rows, job.seed)
    if axial is None:
        return Refinement(doubts=[doubts.OUT_OF_TIME])
    return Refinement(axial[0], "integrating over the variances", axial[1], doubts=axial[2])


def refine(
    run: Run,
    state: VariationalState,
    unit_rows: tuple[Ints, ...],
    seed: int,
    monitor: Monitor,
    offset: Floats | None = None,
) -> Refinement:
    """From the variational fit at `state` to the posterior. `offset` guesses how far theta moves."""
    if monitor.out_of_time:
        return Refinement(doubts=[doubts.OUT_OF_TIME])
    try:
        refinement = _refine(run, state, unit_rows, seed, monitor, offset)
    except np.linalg.LinAlgError:
        return Refinement(doubts=[doubts.FAILED])
    if refinement.posterior is not None and not is_finite(refinement.posterior):
        return Refinement(doubts=[doubts.FAILED])
    return refinement


def is_finite(posterior: Posterior) -> bool:
    units = [part for factor in posterior.factors for part in (factor.mean, factor.cov)]
    return all(np.isfinite(part.sum()) for part in (*posterior.moments, *posterior.covariances, *units))


def _refine(
    run: Run,
    state: VariationalState,
    unit_rows: tuple[Ints, ...],
    seed: int,
    monitor: Monitor,
    offset: Floats | None,
) -> Refinement:
    joint = Run(run.source, replace(SETTLED, keep_rows=True))
    if run.scheme != joint.scheme:
        state = joint.plain_step(joint.at(state.globals, state.states), 1.0)
    globals_, layout = state.globals, state.globals.model.layout
    density = Density(
        run.source, state.states, Integrand(globals_.model, rules.rule(layout.r, 0), globals_.psi)
    )
    root, few = _rough_root(state), Subsample.of(density)
    rule, rough, error = few.choose_rule(_probes(state, root))
    few = replace(few, density=few.density.with_rule(rough))
    job = _Job(joint, state, density.with_rule(rule), few, root, unit_rows, seed, monitor)
    refinement = _one_factor(job, rough, offset) if layout.blocks is None else _several_factors(job)
    if error > _BEARABLE_SKEW and refinement.posterior is not None:
        refinement.doubts.append(doubts.unsettled(error))
    return refinement
