"""The checks on units for a fit that was loaded with its data: from its stored draws, with no new fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb.diagnostics.joint_draws import JointDraws
from glmmvb.diagnostics.leave_out import LeaveOut
from glmmvb.model.layout import DataSummary, Layout
from glmmvb.model.model import BetaPrior, Model
from glmmvb.model.source import Source
from glmmvb.montecarlo.weighted import resample
from glmmvb.outcome import Outcome, SamplerDraws
from glmmvb.posterior.draws import Posterior
from glmmvb.samplers.density import Density, Draws, Integrand, Sampled
from glmmvb.samplers.rule_choice import choose_rule
from glmmvb.samplers.rules import exact_rule
from glmmvb.samplers.sampler import Effort, Refinement
from glmmvb.variational.start import SETTLED, point_globals
from glmmvb.variational.sweep import sweep


def _sampled(layout: Layout, posterior: Posterior, stored: SamplerDraws | None) -> Sampled | None:
    if stored is None and not (posterior.normal or layout.sparse_count):
        # A file of format version 1 has the posterior's own, in the order of an SD.
        order = np.random.default_rng(0).permutation(len(posterior.theta))
        stored = SamplerDraws(posterior.theta[order], np.log(posterior.weights[order]), {})
    if stored is None or stored.effects.keys() != layout.further_columns.keys():
        return None
    p, gamma = layout.p, np.empty((len(stored.theta), layout.p + layout.sparse_count))
    gamma[:, :p] = stored.theta[:, :p]
    for factor, columns in layout.further_columns.items():
        gamma[:, p + columns] = stored.effects[factor]
    return Sampled(Draws(gamma, stored.theta[:, p:]), stored.log_weights)


def _evenly_weighted(posterior: Posterior) -> Posterior:
    """With draws of which the first are a fair sample."""
    if np.ptp(posterior.weights) == 0:
        return posterior
    count = len(posterior.theta)
    chosen = np.random.default_rng(0).permutation(resample(posterior.weights, count))
    return replace(posterior, theta=posterior.theta[chosen], weights=np.full(count, 1 / count))


def checks_from_rows(
    source: Source,
    layout: Layout,
    summary: DataSummary,
    outcome: Outcome,
    stored: SamplerDraws | None,
    groups: tuple[str, ...],
    effort: Effort,
) -> LeaveOut:
    """One sweep at the posterior mean gives back the rows' quadratic approximations."""
    # The checks read the likelihood alone, so any prior will do.
    prior, posterior = BetaPrior(np.zeros(layout.p), np.eye(layout.p)), outcome.posterior
    model = Model(layout, prior, 1.0, summary.rows, summary.constant, summary.tally)
    centre = JointDraws(layout, posterior, None).centre
    globals_ = point_globals(model, centre.gamma[0], centre.hyper[0])
    message = globals_.bare_message
    message = replace(message, beta_cov=0 * message.beta_cov, b_cov=np.zeros(layout.blocks.storage))
    states, _ = source.map(sweep, None, message, replace(SETTLED, keep_rows=True, inform=False))
    density = Density(source, states, Integrand(model, exact_rule(layout.r, 5), globals_.psi))
    root = np.linalg.cholesky(posterior.moments[1])
    rule = choose_rule(density.thinned(), globals_, globals_.theta, root, effort.plan)[0]
    refinement = Refinement(
        _evenly_weighted(posterior),
        density=density.with_rule(rule),
        sampled=_sampled(layout, posterior, stored),
    )
    return LeaveOut(refinement, groups, outcome.unit_rows, effort, can_refit=False)
