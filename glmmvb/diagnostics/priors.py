"""How far the prior shapes a fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.covariances.priors import InverseWishart
from glmmvb.findings import Finding, finding
from glmmvb.model.model import BetaPrior
from glmmvb.model.options import Prior
from glmmvb.montecarlo.weighted import weighted_moments
from glmmvb.posterior.draws import Posterior

_TINY_SCALE = 0.05
"""On the scale of eta, or in SDs of a Gaussian response."""


def _is_shaped(prior: Prior) -> bool:
    """Whether the user gave the fixed effects anything but a common variance about 0."""
    given = prior.beta_mean, prior.beta_variance
    return any(isinstance(value, Mapping) or np.ndim(value) for value in given) or prior.beta_mean != 0


def description(prior: Prior, groups: Sequence[str]) -> Finding:
    changed = [name for name in ("df", "scale") if getattr(prior, name) is not None]
    if prior.inflation != 1:
        changed.append("inflation")
    variance = None if _is_shaped(prior) else prior.beta_variance
    covariance = prior.covariance if groups else None
    return finding(
        "prior", variance=variance, autoscale=prior.autoscale, covariance=covariance, changed=changed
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


def on_sds(prior: Prior, groups: Sequence[str], posterior: Posterior) -> Iterator[Finding]:
    """An inverse Wishart draws SDs to its scale. Large units make that tiny, and it drags a loose SD down."""
    swayed, dragged = [], []
    for term, report in zip(posterior.terms, posterior.reports):
        if isinstance(density := term.covariance.prior, InverseWishart):
            white = density.scale(np.eye(term.size)) / density.df
            scales = np.sqrt(np.diag(term.to_user @ white @ term.to_user.T))
            mean, cov = weighted_moments(np.log(report.sds / scales), posterior.weights)
            sd = np.sqrt(np.diag(cov))
            # About how many posterior SDs the prior pushes each SD up, if that is over 2% of the SD.
            push = density.df * np.exp(-2 * mean) * sd
            if np.any((mean < np.log(1.5)) & (push > 0.15) & (push * sd > 0.02)):
                swayed.append(groups[term.factor])
            if prior.scale is None and np.trace(white) < term.size * _TINY_SCALE**2 and sd.max() > 0.45:
                dragged.append(groups[term.factor])
    if swayed:
        yield finding("prior_matters", groups=swayed)
    if dragged:
        yield finding("prior_drags_sd", groups=dragged)
