"""From shards to an `Outcome`: the prior, the variational fit, its refinement and the checks on units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from glmmvb.call import Call
from glmmvb.covariances.priors import PriorChoice
from glmmvb.diagnostics import priors
from glmmvb.diagnostics.leave_out import LeaveOut
from glmmvb.diagnostics.message import all_messages
from glmmvb.errors import ArgumentError, DataError
from glmmvb.findings import Finding, finding
from glmmvb.formula.design.recipe import Recipe
from glmmvb.model import elicit
from glmmvb.model.layout import TRACE_OF_RESIDUAL, DataSummary, Layout
from glmmvb.model.model import Model
from glmmvb.model.source import Source
from glmmvb.monitor import Monitor
from glmmvb.outcome import Outcome
from glmmvb.posterior.draws import Posterior
from glmmvb.samplers.costs import fits_in_memory
from glmmvb.samplers.refine import refine
from glmmvb.samplers.sampler import Effort, Refinement
from glmmvb.samplers.variational import variational_globals, variational_posterior
from glmmvb.variational.links import MissedLinks, missed_links
from glmmvb.variational.methods import Hints, fit_variational, make_run
from glmmvb.variational.own_glm import fit_own_glm
from glmmvb.variational.pooled import Pooled, fit_pooled
from glmmvb.variational.separation import Separation, find_separation
from glmmvb.variational.start import glm_start, point_globals, precision_floor
from glmmvb.variational.state import Run, VariationalState
from glmmvb.variational.subsample import Subsample, head_start

_OVERFLOW = "The fit overflowed. Check the offset, and look for extreme values in the data."
_WIDEST_ETA = 9.0
_SHARPEST_RESIDUAL = (5 * TRACE_OF_RESIDUAL) ** -2
"""A whitened precision past which the trace of a residual would count."""
_SMALLEST_SD_SHARE = 0.25
"""The paper's parametrizations lose up to 70% of an SD on its own models."""


@dataclass(frozen=True)
class Request:
    call: Call
    recipe: Recipe
    """For the names that messages and dict priors use."""
    summary: DataSummary
    monitor: Monitor
    earlier: Outcome | None
    """A fit of the same model to start from."""
    on_trial: bool = False
    """Whether b's blocks are smaller than they need be."""


class LinksMatter(Exception):
    """The blocks that were on trial miss too much."""


@dataclass(frozen=True)
class _Variational:
    """The variational fit, and what was found on the way."""

    run: Run
    state: VariationalState
    converged: bool
    capped: list[str]
    """The grouping factors whose prior's scale was capped."""
    separation: Separation | None
    pooled: Pooled
    links: MissedLinks | None
    """Unless b's blocks are exact."""


def _build_model(
    source: Source, layout: Layout, request: Request, subsample: Subsample | None
) -> tuple[Model, Pooled, list[PriorChoice]]:
    """The model with its priors, which the pooled GLM scales."""
    prior, recipe, summary = request.call.prior, request.recipe, request.summary
    beta_prior = elicit.beta_prior(prior, layout, summary, recipe.fixed_names)
    scale = elicit.further_scale(prior, layout, summary)
    elicit.check_groups(prior, recipe.groups)
    pooled = fit_pooled(source, layout, beta_prior, summary, subsample)
    if pooled.repeated and not layout.family.discrete:
        raise DataError(str(finding("repeated_response", group=recipe.groups[layout.lead])))
    choices = [
        elicit.term_choice(prior, layout, summary, at, term.group, term.columns, information)
        for at, (term, information) in enumerate(zip(recipe.terms, pooled.term_information))
    ]
    model = Model(layout, beta_prior, scale, summary.rows, summary.constant, summary.tally)
    model = model.with_priors(term.covariance.elicit(choice) for term, choice in zip(layout.terms, choices))
    return model, pooled if layout.family.classical else fit_own_glm(source, model, pooled), choices


def _fit(source: Source, layout: Layout, request: Request) -> _Variational:
    call, summary = request.call, request.summary
    large = summary.rows > call.plan.head_start_rows and not layout.sparse_count
    subsample = head_start(source, layout, summary.rows) if large else None
    model, pooled, choices = _build_model(source, layout, request, subsample)
    separation = find_separation(source, layout, pooled, model.beta_prior, np.sqrt(summary.fixed.variances))
    if separation is not None and not layout.family.bounded_slope:
        model = replace(model, least_precision=precision_floor(source, _WIDEST_ETA))
    hints = Hints(glm_start(model, pooled, [choice.guess for choice in choices]), subsample=subsample)
    if separation is not None:
        settling = ~separation.columns & (not separation.complete)
        hints = replace(hints, watched=layout.fixed.to_user[settling])
    elif request.earlier is not None:
        beta, hyper = np.split(request.earlier.variational.centre.theta_in(layout.parameters)[0], [layout.p])
        hints = replace(hints, guess=point_globals(model, np.append(beta, hints.guess.b), hyper), near=True)
    run = make_run(source, layout, call.algorithm, call.control, keep_rows=call.refined)
    state, converged, _ = fit_variational(run, hints, call.algorithm, call.control, request.monitor)
    if not np.isfinite(state.bound):
        raise DataError(_OVERFLOW)
    links = None if layout.blocks.exact else missed_links(run, state, call.control.seed)
    if links and request.on_trial and not (links.slight(call.plan) or request.monitor.out_of_time):
        raise LinksMatter
    capped = [choice.group for choice in choices if choice.capped]
    return _Variational(run, state, converged, capped, separation, pooled, links)


def effort_of(call: Call) -> Effort:
    control = call.control
    return Effort(control.seed, control.effective_draws, call.plan, call.threads, call.method == "mcmc")


def _refine(fit: _Variational, request: Request) -> Refinement:
    call, monitor, earlier, offset = request.call, request.monitor, request.earlier, None
    if not call.refined or (monitor.spent and not fit.converged and call.method != "mcmc"):
        return Refinement()
    if earlier is not None and earlier.refined:
        parameters = fit.state.globals.model.parameters
        (offset,) = earlier.posterior.centre.theta_in(parameters) - earlier.variational.centre.theta_in(
            parameters
        )
    return refine(fit.run, fit.state, request.summary.unit_rows, effort_of(call), monitor, offset, fit.links)


def _findings(
    fit: _Variational, posterior: Posterior, refinement: Refinement, request: Request
) -> Iterator[Finding]:
    """Of the prior and of the variational fit, which to Markov chains is only a start."""
    refined, chained = refinement.posterior is not None, refinement.r_hat is not None
    call, recipe, monitor, globals_ = request.call, request.recipe, request.monitor, fit.state.globals
    layout, names = globals_.model.layout, np.array(recipe.fixed_names, dtype=object)
    names[: layout.parameters.hidden] = "the thresholds"
    if (separation := fit.separation) is not None:
        code = "complete_separation" if separation.complete else "separation"
        yield finding(code, columns=list(names[separation.columns]))
    if fit.pooled.repeated:
        yield finding("repeated_response", group=recipe.groups[layout.lead])
    yield priors.description(call.prior, layout.terms)
    texts = [recipe.model.bars[term.bar].text for term in recipe.terms]
    for at in recipe.residual_terms:
        term = layout.terms[at]
        if term.covariance.precision(posterior.centre.hyper[0, term.coordinates]).max() > _SHARPEST_RESIDUAL:
            yield finding("no_scatter", term=texts[at])
            break
    if fit.capped:
        yield finding("capped_scale", groups=fit.capped)
    yield from priors.on_sds(call.prior, recipe.groups, posterior)
    yield from priors.on_scale(call.prior, layout.family, texts, posterior)
    rows = layout.parameters.names(recipe.fixed_names, [(term.columns, term.group) for term in recipe.terms])
    if refined or not monitor.out_of_time:
        yield from priors.sensitivity(globals_.model, posterior, rows, coefficients=separation is None)
    if fit.links and not refined:
        yield from fit.links.findings(call.plan, mended=False)
    if not call.refined:
        yield finding("unrefined")
    if fit.converged and not refined:
        shares = fit.run.sd_shares(fit.state)
        if (narrow := shares < _SMALLEST_SD_SHARE).any():
            yield finding("narrow_sds", columns=list(names[narrow]), times=1 / shares.min())
    beta_cov = globals_.gaussian.beta_cov if separation is None else None
    yield from priors.on_coefficients(call.prior, globals_.model.beta_prior, fit.pooled.beta, beta_cov)
    if not (fit.converged or chained):
        code = "max_time" if monitor.out_of_time else "max_sweeps" if monitor.spent else "stalled"
        yield finding(code, limit=getattr(call.control, code, None))


def _infer(source: Source, layout: Layout, request: Request) -> Outcome:
    fit, call, unit_rows = _fit(source, layout, request), request.call, request.summary.unit_rows
    state, refinement, seed = fit.state, _refine(fit, request), call.control.seed
    variational, refined = variational_globals(state, seed), refinement.posterior is not None
    if not refined:
        variational = variational_posterior(source, state, variational, unit_rows)
        if not variational.is_finite:
            raise DataError(_OVERFLOW)
    posterior = refinement.posterior or variational
    algorithm = "SNCVMP" if call.method == "sncvmp" else "NCVMP"
    # A refit would start from a separated coefficient's mean, far out where the steps flounder.
    can_refit = fit.separation is None
    checks = LeaveOut(refinement, tuple(request.recipe.groups), unit_rows, effort_of(call), can_refit)
    evidence = refinement.log_evidence
    return Outcome(
        posterior=posterior,
        variational=variational,
        algorithm=f"{algorithm}, refined by {refinement.route}" if refined else algorithm,
        refined=refined,
        converged=fit.converged if refinement.r_hat is None else not refinement.in_doubt,
        lower_bound=state.bound,
        # The bound is certain, while the estimate has some error.
        log_evidence=None if evidence is None else max(evidence, state.bound),
        effective_draws=refinement.effective_draws,
        pareto_k=refinement.pareto_k,
        trace=tuple(request.monitor.trace),
        nobs=request.summary.rows,
        unit_rows=unit_rows,
        messages=all_messages(source, state, unit_rows),
        findings=(*_findings(fit, posterior, refinement, request), *refinement.findings),
        checks=checks if refined else None,
        r_hat=refinement.r_hat,
        divergences=refinement.divergences,
    )


def infer(source: Source, layout: Layout, request: Request) -> Outcome:
    """Fit the model to the shards."""
    if request.call.method == "mcmc" and not fits_in_memory(source, layout, request.summary.rows):
        raise ArgumentError(
            'method="mcmc" visits every row at every step, so it needs them in memory, and this data is read '
            'in pieces. Raise Control(memory_limit=...), give a table in memory, or use method="auto".'
        )
    try:
        with np.errstate(all="ignore"):
            return _infer(source, layout, request)
    except np.linalg.LinAlgError as error:
        raise DataError(_OVERFLOW) from error
