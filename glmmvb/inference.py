"""From shards to an `Outcome`: the prior, the variational fit, its refinement and the checks on units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmmvb import remarks
from glmmvb.diagnostics.leave_out import Checks
from glmmvb.diagnostics.message import all_messages
from glmmvb.errors import ArgumentError, ConvergenceWarning, DataError, GlmmvbWarning, warn
from glmmvb.model import elicit
from glmmvb.model.layout import DataSummary, Layout
from glmmvb.model.model import Model
from glmmvb.model.options import Control, Prior
from glmmvb.model.source import Source
from glmmvb.monitor import Monitor
from glmmvb.outcome import Outcome
from glmmvb.posterior.warm import centre_of
from glmmvb.samplers.routes import Refinement, is_finite, refine
from glmmvb.samplers.variational import variational_globals, variational_posterior
from glmmvb.variational.methods import Hints, fit_variational, make_run
from glmmvb.variational.pooled import Pooled, fit_pooled
from glmmvb.variational.separation import Separation, find_separation
from glmmvb.variational.start import glm_start, point_globals, precision_floor
from glmmvb.variational.state import Run, VariationalState
from glmmvb.variational.subsample import Thinned, head_start

_OVERFLOW = "The fit overflowed. Check the offset, and look for extreme values in the data."
_WIDEST_ETA = 9.0
_WARM_ROWS = 20_000
"""With fewer rows a fit is so quick that an earlier one is not worth starting from."""
_ALGORITHMS = {"auto": "NCVMP", "ncvmp": "NCVMP", "sncvmp": "SNCVMP"}


@dataclass(frozen=True)
class Request:
    """What the user asked for, and the names that messages and dict priors use."""

    prior: Prior
    method: str
    control: Control
    fixed_names: Sequence[str]
    groups: Sequence[str]
    term_columns: Sequence[Sequence[str]]
    earlier: Outcome | None = None
    """A fit of the same model to start from."""
    quiet: bool = False
    """Whether to keep doubts from being given as warnings."""

    @property
    def refined(self) -> bool:
        return self.method == "auto" if self.control.refine is None else self.control.refine


def check_request(request: Request, layout: Layout) -> None:
    """Refuse what the engine cannot do for this model."""
    control = request.control
    if layout.blocks is not None:
        several = f"models with several grouping factors ({', '.join(request.groups)})"
        if request.method == "sncvmp":
            raise ArgumentError(f'method="sncvmp" does not take {several}. Use method="auto".')
        if control.parametrization != "joint" or not control.retune:
            raise ArgumentError(f'Only parametrization="joint" with retune=True takes {several}.')
    if request.method != "sncvmp" and (control.batch_size is not None or control.stability is not None):
        raise ArgumentError('batch_size and stability belong to method="sncvmp".')


def _build_model(
    source: Source, layout: Layout, summary: DataSummary, request: Request, few: Thinned | None
) -> tuple[Model, Pooled, list[elicit.TermPrior]]:
    prior = request.prior
    beta_prior = elicit.beta_prior(prior, layout, summary, request.fixed_names)
    dispersion_prior = elicit.dispersion_prior(prior, layout, summary)
    pooled = fit_pooled(source, layout, beta_prior, summary.rows, summary.response_sd, few)
    if pooled.repeated and layout.family.quadratic:
        raise DataError(remarks.repeated_response(request.groups[layout.lead]))
    terms = [
        elicit.term_prior(prior, layout, summary, request.groups, term, columns, information)
        for term, (columns, information) in enumerate(zip(request.term_columns, pooled.term_information))
    ]
    densities = tuple(term.density for term in terms)
    model = Model(
        layout, beta_prior, densities, dispersion_prior, summary.rows, summary.constant, summary.tally
    )
    return model, pooled, terms


@dataclass(frozen=True)
class _Variational:
    """The variational fit, and what was found on the way."""

    run: Run
    state: VariationalState
    converged: bool
    terms: list[elicit.TermPrior]
    separation: Separation | None
    pooled: Pooled


def _fit(
    source: Source, layout: Layout, summary: DataSummary, request: Request, monitor: Monitor
) -> _Variational:
    few = head_start(source, layout, summary.rows) if layout.blocks is None else None
    model, pooled, terms = _build_model(source, layout, summary, request, few)
    separation = find_separation(source, layout, pooled, model.beta_prior, np.sqrt(summary.fixed.variances))
    if separation is not None and layout.family.link != "logit":
        model = replace(model, least_precision=precision_floor(source, _WIDEST_ETA))
    hints = Hints(glm_start(model, pooled, [term.guess for term in terms]), few=few)
    if separation is not None:
        settling = ~separation.columns & (not separation.complete)
        hints = replace(hints, watched=layout.fixed.to_user[settling])
    elif request.earlier is not None:
        beta, hyper = np.split(centre_of(request.earlier.variational, layout), [layout.p])
        hints = Hints(point_globals(model, np.append(beta, hints.guess.b), hyper), near=True, few=few)
    run = make_run(source, layout, request.method, request.control, keep_rows=request.refined)
    state, converged, _ = fit_variational(run, hints, request.method, request.control, monitor)
    if not np.isfinite(state.bound):
        raise DataError(_OVERFLOW)
    return _Variational(run, state, converged, terms, separation, pooled)


def _refine(fit: _Variational, summary: DataSummary, request: Request, monitor: Monitor) -> Refinement:
    unfinished, hopeless = monitor.spent and not fit.converged, fit.separation and fit.separation.complete
    if unfinished or hopeless or not request.refined:
        return Refinement()
    earlier, layout, offset = request.earlier, fit.state.globals.model.layout, None
    if earlier is not None and earlier.refined:
        offset = centre_of(earlier.posterior, layout) - centre_of(earlier.variational, layout)
    return refine(fit.run, fit.state, summary.unit_rows, request.control.seed, monitor, offset)


def _infer(
    source: Source, layout: Layout, summary: DataSummary, request: Request, monitor: Monitor
) -> Outcome:
    if summary.rows < _WARM_ROWS or request.method != "auto":
        request = replace(request, earlier=None)
    fit = _fit(source, layout, summary, request, monitor)
    state, refinement, seed = fit.state, _refine(fit, summary, request, monitor), request.control.seed
    variational, refined = variational_globals(state, seed), refinement.posterior is not None
    if not refined:
        variational = variational_posterior(source, state, variational, summary.unit_rows)
        if not is_finite(variational):
            raise DataError(_OVERFLOW)
    posterior = refinement.posterior or variational
    notes = remarks.prior_notes(request.prior, fit.terms, request.groups, posterior)
    notes += [remarks.FACTORIZED] * (layout.blocks is not None and not layout.blocks.exact)
    notes += [] if request.refined else [remarks.UNREFINED]
    doubts = [remarks.separation_doubt(fit.separation, request.fixed_names)] if fit.separation else []
    doubts += [remarks.repeated_response(request.groups[layout.lead])] * fit.pooled.repeated
    conflict = remarks.prior_conflict(state.globals.model.beta_prior, fit.pooled.beta)
    if fit.separation is None:
        density, beta_cov = state.globals.model.beta_prior, state.globals.gaussian.beta_cov
        conflict = conflict or remarks.prior_dominance(request.prior, density, beta_cov)
    if request.prior.scale is None:
        doubts += remarks.dragged_sds(fit.terms, request.groups, posterior)
    if fit.converged and not refined:
        doubts += remarks.narrow_sds(fit.run.sd_shares(state), request.fixed_names)
    # A prior that the user shaped may be meant to hold against the data.
    (notes if remarks.is_shaped(request.prior) else doubts).extend(conflict)
    doubts += [] if fit.converged else [remarks.convergence_doubt(monitor, request.control)]
    # A refit would start from a separated coefficient's mean, far out where the steps flounder.
    can_refit = fit.separation is None
    checks = Checks(refinement, layout.lead, tuple(request.groups), summary.unit_rows, seed, can_refit)
    return Outcome(
        posterior=posterior,
        variational=variational,
        algorithm=_ALGORITHMS[request.method] + f", refined by {refinement.route}" * refined,
        refined=refined,
        converged=fit.converged,
        lower_bound=state.bound,
        # The bound is certain, while the estimate has some error.
        log_evidence=max(refinement.log_evidence, state.bound) if refined else None,
        effective_draws=refinement.effective_draws,
        pareto_k=refinement.pareto_k,
        trace=tuple(monitor.trace),
        nobs=summary.rows,
        unit_rows=summary.unit_rows,
        messages=all_messages(source, state, summary.unit_rows),
        notes=tuple(notes),
        doubts=(*doubts, *refinement.doubts),
        checks=checks if refined else None,
    )


def infer(
    source: Source, layout: Layout, summary: DataSummary, request: Request, monitor: Monitor
) -> Outcome:
    """Fit the model to the shards, and warn of each doubt."""
    try:
        with np.errstate(all="ignore"):
            outcome = _infer(source, layout, summary, request, monitor)
    except np.linalg.LinAlgError as error:
        raise DataError(_OVERFLOW) from error
    for doubt in () if request.quiet else outcome.doubts:
        warn(doubt, GlmmvbWarning if remarks.is_about_data(doubt) else ConvergenceWarning)
    return outcome
