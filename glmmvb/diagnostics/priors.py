"""How far the prior shapes a fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from glmmvb._arrays import Floats, batch_inverse
from glmmvb.covariances.priors import HALF_T_SCALE, InverseWishart, WishartPrior
from glmmvb.families.base import Family
from glmmvb.findings import Finding, finding
from glmmvb.model.model import BetaPrior, Model
from glmmvb.model.options import Prior
from glmmvb.model.parameters import TermMap
from glmmvb.montecarlo.weighted import normalized, weighted_moments, weighted_quantiles
from glmmvb.posterior.draws import Posterior

_TINY_SCALE = 0.05
"""On the scale of eta, or in SDs of a Gaussian response."""
_DWARFING = 10.0
"""Beside effects with this SD, the logistic's own noise is 3% of the variance."""
_REPORTED = np.array([0.025, 0.5, 0.975])
_NOTICEABLE = 0.15
"""A share of the 95% interval's width, which is 0.6 SD of a normal."""
_WIDTHS = 0.5, 2.0
_SLIGHT_CHANGE, _MOST_NAMED = 0.1, 5


def _is_shaped(prior: Prior) -> bool:
    """Whether the user gave the fixed effects anything but a common variance about 0."""
    given = prior.beta_mean, prior.beta_variance
    return any(isinstance(value, Mapping) or np.ndim(value) for value in given) or prior.beta_mean != 0


def description(prior: Prior, terms: Sequence[TermMap]) -> Finding:
    changed = [name for name in ("df", "scale") if getattr(prior, name) is not None]
    if prior.inflation != 1:
        changed.append("inflation")
    variance = None if _is_shaped(prior) else prior.beta_variance
    kinds = [
        prior.covariance if isinstance(term.covariance.prior, WishartPrior) else "half-t" for term in terms
    ]
    names = dict.fromkeys(kind if kind == "half-t" else str(kind).title() for kind in kinds)
    return finding(
        "prior", variance=variance, autoscale=prior.autoscale, covariance=" and ".join(names), changed=changed
    )


def on_coefficients(
    prior: Prior, density: BetaPrior, pooled_beta: Floats, beta_cov: Floats | None
) -> Iterator[Finding]:
    """A prior that the user shaped may be meant to hold against the data, so it brings only a note."""
    distance, p = float(np.sum((density.root @ (pooled_beta - density.mean)) ** 2)), len(pooled_beta)
    if not distance < p + 6 * np.sqrt(2 * p) + 16:
        code = "shaped_prior_conflicts" if _is_shaped(prior) else "prior_conflicts"
        yield finding(code, distance=np.sqrt(distance))
    # A vague prior on the raw coefficients is not vague for a predictor in tiny units.
    elif (
        beta_cov is not None and not prior.autoscale and np.sum(density.root @ beta_cov * density.root) > 0.3
    ):
        yield finding("shaped_prior_decides" if _is_shaped(prior) else "prior_decides")


def _is_tiny(density: WishartPrior) -> bool:
    """Large units do this to an inverse Wishart's scale, and a column far from 0 to Huang and Wand's."""
    if isinstance(density, InverseWishart):
        return bool(np.sum(density.columns**2) < density.df * density.size * _TINY_SCALE**2)
    return bool(np.linalg.norm(density.columns, -2) < HALF_T_SCALE / 10)


def on_sds(prior: Prior, groups: Sequence[str], posterior: Posterior) -> Iterator[Finding]:
    """A prior with a tiny scale that the user did not choose drags a loose SD down.

    That may be an effect's SD given the others, which shows as a correlation of 1 or -1.
    """
    dragged = []
    for term, report in zip(posterior.terms, posterior.reports):
        if prior.scale is None and isinstance(own := term.covariance.prior, WishartPrior) and _is_tiny(own):
            sds = np.hstack([report.sds, 1 / np.linalg.norm(batch_inverse(posterior.root(term)), axis=1)])
            if weighted_moments(np.log(sds), posterior.weights)[1].max() > 0.45**2:
                dragged.append(groups[term.factor])
    if dragged:
        yield finding("prior_drags_sd", groups=dragged)


def on_scale(prior: Prior, family: Family, texts: Sequence[str], posterior: Posterior) -> Iterator[Finding]:
    """With one 0/1 or ordinal row an effect, a series or related units can fit every response.

    The likelihood then levels off as the SD and the coefficients grow together. A user who has set their
    prior has chosen the scale.
    """
    chosen = prior.scale is not None or _is_shaped(prior)
    if chosen or prior.beta_variance < Prior.beta_variance or not (family.has_trials or family.ordered):
        return
    for term, text, report in zip(posterior.terms, texts, posterior.reports):
        relation = posterior.parameters.relations.get(term.factor)
        if relation is not None or term.covariance.serial:
            sds = report.sds[:, :1] * (1 if relation is None else np.sqrt(relation.mean_variance))
            if weighted_quantiles(sds, posterior.weights, _REPORTED).max() > _DWARFING:
                yield finding("unbounded_sd", term=text)


def _other_priors(model: Model, posterior: Posterior, *, coefficients: bool) -> Iterator[Floats]:
    """Each draw's log weight under a prior with one part half or twice as wide."""
    hyper, psi, beta = posterior.hyper, posterior.psi, posterior.theta[:, : model.layout.p]
    for term in model.layout.terms:
        own, covariance = np.ascontiguousarray(hyper[:, term.coordinates]), term.covariance
        given = covariance.log_prior(own)
        yield from (covariance.with_prior(covariance.prior.widened(by)).log_prior(own) - given for by in _WIDTHS)
    for each, values in model.parameters.each_further(psi):
        given, *others = (
            own.log_prior(values, model.further_scale)[0].sum(axis=1) for own in (each, *map(each.widened, _WIDTHS))
        )
        yield from (other - given for other in others)
    if coefficients:
        given = model.beta_prior.log_density(beta)
        yield from ((by**-2 - 1) * given for by in _WIDTHS)


def sensitivity(
    model: Model, posterior: Posterior, names: Sequence[str], *, coefficients: bool
) -> Iterator[Finding]:
    """Reweights the draws to other priors, and names the parameters whose reported figures then move."""
    others = []
    for change in _other_priors(model, posterior, coefficients=coefficients):
        # A change that is all but constant over the posterior moves nothing.
        if weighted_moments(change[:, None], posterior.weights)[1] > _SLIGHT_CHANGE**2:
            others.append(posterior.weights * normalized(change))
    if not others:
        return
    table = posterior.table
    given, *moved = (
        weighted_quantiles(table, each / each.sum(), _REPORTED) for each in (posterior.weights, *others)
    )
    shares = np.abs(np.array(moved) - given).max(axis=(0, 1)) / (given[-1] - given[0])
    if (swayed := np.flatnonzero(shares > _NOTICEABLE)).size:
        swayed = swayed[np.argsort(-shares[swayed], kind="stable")]
        listed = [names[at] for at in swayed[:_MOST_NAMED]]
        if len(swayed) > _MOST_NAMED:
            listed[-1] += f" and {len(swayed) - _MOST_NAMED} more"
        yield finding("prior_matters", names=listed, share=shares[swayed[0]])
