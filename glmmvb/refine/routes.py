"""Which refinement a fit gets, chosen by measuring what it needs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.engine.monitor import Monitor
from glmmvb.engine.position import Position, Run
from glmmvb.engine.scoring import score
from glmmvb.engine.start import SETTLED
from glmmvb.refine import importance, rules
from glmmvb.refine.axial import axial_posterior
from glmmvb.refine.conditional import Conditional
from glmmvb.refine.importance import Proposal, Sampled
from glmmvb.refine.marginal import Draws, Integrand, Target
from glmmvb.refine.mixing import mixed_posterior
from glmmvb.refine.newton import Expansion, climb, expand
from glmmvb.refine.noise import exact_normals
from glmmvb.refine.posterior import Posterior
from glmmvb.refine.subsample import Subsample
from glmmvb.refine.units import gather_units
from glmmvb.refine.variational import equally_weighted
from glmmvb.refine.weighted import log_mean_exp

# The gap between mean and mode, in posterior SDs, up to which a shifted normal serves; and up to which it
# serves where sampling would take more than a few seconds.
_SLIGHT_SKEW, _BEARABLE_SKEW = 0.12, 0.25
_FEW_CLUSTERS = 200
_MOST_SAMPLED_EFFECTS = 300
_ENOUGH_DRAWS = 200
_OUT_OF_TIME = "max_time left no time to refine the variational fit, so its intervals are too narrow."


@dataclass(frozen=True)
class Refinement:
    posterior: Posterior | None = None
    """None if the variational fit has to stand."""
    route: str = ""
    log_evidence: float = -np.inf
    effective_draws: float | None = None
    pareto_k: float | None = None
    doubts: list[str] = field(default_factory=list)
    target: Target | None = None
    """With `sampled`, what the checks on units need; None if the effects of further factors were not drawn."""
    sampled: Sampled | None = None


def _rough_root(position: Position) -> Floats:
    """A root of theta's covariance, from the variational fit."""
    from scipy.linalg import block_diag

    fisher = score(position.state, position.sums)[1]
    return block_diag(
        np.linalg.cholesky(position.state.gaussian.beta_cov), np.linalg.cholesky(np.linalg.inv(fisher))
    )


def _probes(position: Position, rough_root: Floats) -> Draws:
    """A few values of the globals, spread like the posterior."""
    state, p = position.state, position.state.model.layout.p
    half = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(rough_root)))
    # beta's axes depend on its coding, so it moves along its own direction.
    along = np.linalg.solve(rough_root[:p, :p], state.beta)
    half[:, :p], half[:, p] = np.outer([1, -1], along / (np.linalg.norm(along) + 1e-300)), 1.0
    moves = np.vstack([half, -half]) @ rough_root.T
    gamma = np.hstack([state.beta + moves[:, :p], state.b - moves[:, :p] @ state.gaussian.coupling.T])
    return Draws(gamma, state.hyper + moves[:, p:])


def _by_sampling(
    target: Target,
    position: Position,
    start: tuple[Floats, Floats],
    unit_rows: tuple[Ints, ...],
    seed: int,
    monitor: Monitor,
) -> Refinement:
    """`start` is a mean and covariance of h."""
    conditional = Conditional(target, position)
    proposal = importance.adapt(
        target, conditional, Proposal.around(*start, len(position.state.mean)), seed, monitor
    )
    if monitor.out_of_time:
        return Refinement(doubts=[_OUT_OF_TIME])
    sampled = importance.sample(target, conditional, proposal, seed, monitor)
    effective, doubts = sampled.effective, []
    if effective < 20:
        failed = (
            "The refinement failed, as the posterior is far from normal. The variational fit stands, and "
        )
        return Refinement(doubts=[failed + "its intervals are too narrow."])
    if effective < _ENOUGH_DRAWS or sampled.heavy_tailed:
        doubts.append(
            f"The posterior's accuracy is in doubt: importance sampling gave {effective:.0f} effective draws of "
            f"{len(sampled.draws)}, with Pareto k {sampled.pareto_k:.2f}."
        )
    posterior, evidence = (
        mixed_posterior(target, sampled, unit_rows),
        float(log_mean_exp(sampled.log_weights)),
    )
    return Refinement(
        posterior, "importance sampling", evidence, effective, sampled.pareto_k, doubts, target, sampled
    )


def _by_normal(
    target: Target, position: Position, top: Expansion, shift: Floats, rows: Ints, seed: int
) -> Refinement:
    mean, p = top.mode + shift, target.model.layout.p
    theta = mean + exact_normals(len(mean), seed) @ np.linalg.cholesky(top.cov).T
    units = gather_units(top.units_at(mean), rows, top.cov)
    posterior = replace(equally_weighted(position.state, theta, normal=True), factors=(units,))
    sampled = Sampled(Draws(theta[:, :p], theta[:, p:]), np.zeros(len(theta)))
    return Refinement(posterior, "quadrature", top.log_evidence, target=target, sampled=sampled)


def _skew(position: Position, cov: Floats, shift: Floats) -> float:
    """The largest shift of one of the user's coefficients or a variance parameter, in its SDs."""
    to_user, p = np.eye(len(shift)), position.state.model.layout.p
    to_user[:p, :p] = position.state.model.layout.fixed.to_user
    return float(np.max(np.abs(to_user @ shift) / np.sqrt(np.sum(to_user @ cov * to_user, axis=1))))


def _one_factor(
    target: Target,
    few: Subsample,
    position: Position,
    root: Floats,
    unit_rows: tuple[Ints, ...],
    seed: int,
    monitor: Monitor,
) -> Refinement:
    layout, p = target.model.layout, target.model.layout.p
    here = expand(target, np.append(position.state.beta, position.state.hyper), root)
    if layout.units[0] > _FEW_CLUSTERS and np.isfinite(here.value):
        if not here.concave:
            here = climb(target, here, root, monitor, keep_units=False, within=1.0)
        shift = few.mean_shift(here.theta, here.cov, position.sums.skew)
        skew, cost = _skew(position, here.cov, shift), 700 * target.work
        if skew < (_SLIGHT_SKEW if cost < 1e9 else _BEARABLE_SKEW) or cost > importance.WORK_LIMIT:
            here = climb(target, here, root, monitor, keep_units=True, within=0.5)
            if here.units and here.distance < 0.5 and (here.concave or cost > importance.WORK_LIMIT):
                refinement = _by_normal(target, position, here, shift / max(1, skew), unit_rows[0], seed)
                if not (skew < _BEARABLE_SKEW and here.concave):
                    refinement.doubts.append(
                        "The posterior's accuracy is in doubt: it is skewed, as a predictor with few events makes "
                        "it, and the data is too large for importance sampling. A normal stands for it."
                    )
                return refinement
    here = climb(target, here, root, monitor, keep_units=False, within=1.0)
    if monitor.out_of_time:
        return Refinement(doubts=[_OUT_OF_TIME])
    centre = here.mode if here.distance < 1 else here.theta
    return _by_sampling(target, position, (centre[p:], here.cov[p:, p:]), unit_rows, seed, monitor)


def _several_factors(
    run: Run,
    target: Target,
    position: Position,
    root: Floats,
    unit_rows: tuple[Ints, ...],
    seed: int,
    monitor: Monitor,
) -> Refinement:
    layout, p = target.model.layout, target.model.layout.p
    if layout.sparse_count <= _MOST_SAMPLED_EFFECTS and target.work < 1.5e6:
        start = position.state.hyper, 1.3 * (root @ root.T)[p:, p:]
        refinement = _by_sampling(target, position, start, unit_rows, seed, monitor)
        if (refinement.effective_draws or 0) >= _ENOUGH_DRAWS / 2:
            return refinement
    axial = axial_posterior(run, position, target.integrand.rule, unit_rows, seed, monitor)
    if axial is None:
        return Refinement(doubts=[_OUT_OF_TIME])
    flat = "The posterior's accuracy is in doubt: the data can hardly tell some of the variances apart."
    return Refinement(
        axial.posterior,
        "integrating over the variances",
        axial.log_evidence,
        doubts=[flat] * (not axial.concave),
    )


def refine(
    run: Run, position: Position, unit_rows: tuple[Ints, ...], seed: int, monitor: Monitor
) -> Refinement:
    """Go from the variational fit at `position` to the posterior."""
    joint = Run(run.source, replace(SETTLED, keep_rows=True))
    if run.scheme != joint.scheme:
        position = joint.at(position.state, position.states)
        position = joint.plain_step(position, 1.0)
    state, layout = position.state, position.state.model.layout
    target = Target(run.source, position.states, Integrand(state.model, rules.rule(layout.r, 0), state.psi))
    root, few = _rough_root(position), Subsample.of(target)
    rule, error = few.choose_rule(_probes(position, root))
    target, few = target.with_rule(rule), replace(few, target=few.target.with_rule(rule))
    if layout.blocks is None:
        refinement = _one_factor(target, few, position, root, unit_rows, seed, monitor)
    else:
        refinement = _several_factors(joint, target, position, root, unit_rows, seed, monitor)
    if error > 0.3 and refinement.posterior is not None:
        refinement.doubts.append(
            "The posterior's accuracy is in doubt: the quadrature over each unit's effects has not settled, and "
            f"may be off by {error:.1f} posterior SDs."
        )
    return refinement
