"""From shards to an `Outcome`: the prior, the variational fit, its refinement and the checks on units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmmvb import remarks
from glmmvb.diagnostics.checks import Checks
from glmmvb.diagnostics.message import all_messages
from glmmvb.engine.methods import fit_variational, make_run
from glmmvb.engine.monitor import Monitor
from glmmvb.engine.pooled import Pooled, fit_pooled
from glmmvb.engine.separation import find_separation
from glmmvb.engine.source import Source
from glmmvb.engine.start import glm_start
from glmmvb.errors import ArgumentError, ConvergenceWarning, DataError, GlmmvbWarning, warn
from glmmvb.model import elicit
from glmmvb.model.layout import Census, Layout
from glmmvb.model.model import Model
from glmmvb.model.options import Control, Prior
from glmmvb.outcome import Outcome
from glmmvb.refine.posterior import Posterior
from glmmvb.refine.routes import refine
from glmmvb.refine.variational import variational_globals, variational_posterior

_ALGORITHMS = {"auto": "NCVMP", "ncvmp": "NCVMP", "sncvmp": "SNCVMP"}


@dataclass(frozen=True)
class Request:
    """What the user asked for, and the names that messages and dict priors use."""

    prior: Prior
    method: str
    control: Control
    fixed_names: Sequence[str]
    groups: Sequence[str]
    earlier: Posterior | None = None
    """A fit of the same model to start from."""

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
            raise ArgumentError(
                f'{several.capitalize()[0]}{several[1:]} need parametrization="joint" and retune=True.'
            )
    if request.method != "sncvmp" and (control.batch_size is not None or control.stability is not None):
        raise ArgumentError('batch_size and stability belong to method="sncvmp".')


def _build_model(
    source: Source, layout: Layout, census: Census, request: Request
) -> tuple[Model, Pooled, list[elicit.TermPrior]]:
    prior = request.prior
    beta_prior = elicit.beta_prior(prior, layout, census, request.fixed_names)
    dispersion_prior = elicit.dispersion_prior(prior, layout, census)
    pooled = fit_pooled(source, layout, beta_prior, census.rows, census.response_sd)
    terms = [
        elicit.term_prior(prior, layout, census, request.groups, term, information)
        for term, information in enumerate(pooled.term_information)
    ]
    densities = tuple(term.density for term in terms)
    return (
        Model(layout, beta_prior, densities, dispersion_prior, census.rows, census.constant, census.tally),
        pooled,
        terms,
    )


def _infer(source: Source, layout: Layout, census: Census, request: Request, monitor: Monitor) -> Outcome:
    control = request.control
    model, pooled, terms = _build_model(source, layout, census, request)
    separation = find_separation(source, layout, pooled, model.beta_prior, np.sqrt(census.fixed.variances))
    watched = (
        None if separation is None else layout.fixed.to_user[~separation.columns & (not separation.complete)]
    )
    run = make_run(source, layout, request.method, control, keep_rows=request.refined)
    guess = glm_start(model, pooled, [term.guess for term in terms])
    position, converged = fit_variational(run, guess, request.method, control, monitor, watched)
    if not np.isfinite(position.bound):
        raise DataError(
            "The fit overflowed. Check the offset, and look for extreme values in the predictors."
        )

    doubts = [] if separation is None else [remarks.separation_doubt(separation, request.fixed_names)]
    doubts += [] if converged else [remarks.convergence_doubt(monitor, control)]
    variational = variational_globals(position, control.seed)
    refinement = None
    if request.refined and not monitor.spent and not (separation and separation.complete):
        refinement = refine(run, position, census.unit_rows, control.seed, monitor)
        doubts += refinement.doubts
    if refinement is None or refinement.posterior is None:
        posterior = variational = variational_posterior(source, position, variational, census.unit_rows)
        refinement = None
    else:
        posterior = refinement.posterior
    notes = remarks.prior_notes(request.prior, terms, request.groups, posterior)
    outcome = Outcome(
        posterior=posterior,
        variational=variational,
        algorithm=_ALGORITHMS[request.method],
        refined=False,
        converged=converged,
        lower_bound=position.bound,
        log_evidence=None,
        effective_draws=None,
        pareto_k=None,
        trace=tuple(monitor.trace),
        nobs=census.rows,
        unit_rows=census.unit_rows,
        messages=all_messages(source, position, census.unit_rows),
        notes=(*notes, *[remarks.FACTORIZED] * (layout.blocks is not None and not layout.blocks.exact)),
        doubts=tuple(doubts),
        checks=None,
    )
    if refinement is None:
        return outcome
    return replace(
        outcome,
        algorithm=f"{outcome.algorithm}, refined by {refinement.route}",
        refined=True,
        # The bound is certain, while the estimate has some error.
        log_evidence=max(refinement.log_evidence, position.bound),
        effective_draws=refinement.effective_draws,
        pareto_k=refinement.pareto_k,
        checks=Checks(refinement, layout.lead, tuple(request.groups), census.unit_rows, control.seed),
    )


def infer(source: Source, layout: Layout, census: Census, request: Request, monitor: Monitor) -> Outcome:
    """Fit the model to the shards, and warn of each doubt."""
    with np.errstate(all="ignore"):
        outcome = _infer(source, layout, census, request, monitor)
    for doubt in outcome.doubts:
        warn(doubt, GlmmvbWarning if "eparation by" in doubt else ConvergenceWarning)
    return outcome
