"""The sentences that a fit's summary and warnings give about its prior and its convergence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.engine.monitor import Monitor
from glmmvb.engine.separation import Separation
from glmmvb.model.elicit import TermPrior
from glmmvb.model.options import Control, Prior
from glmmvb.model.priors import BetaPrior, InverseWishart
from glmmvb.refine.posterior import Posterior

_CONFLICT = "The prior conflicts with the data"
FACTORIZED = (
    "The grouping factors are too large to be held jointly: given the fixed effects, the units of all but "
    "the largest are taken as independent. Their effects' SDs are a little narrow."
)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(dict.fromkeys(names))


def is_shaped(prior: Prior) -> bool:
    """Whether the user gave the fixed effects anything but a common variance about 0."""
    given = prior.beta_mean, prior.beta_variance
    return any(isinstance(value, Mapping) or np.ndim(value) for value in given) or prior.beta_mean != 0


def prior_conflict(prior: BetaPrior, pooled_beta: Floats) -> list[str]:
    distance, p = float(np.sum((prior.root @ (pooled_beta - prior.mean)) ** 2)), len(pooled_beta)
    if distance < p + 6 * np.sqrt(2 * p) + 16:
        return []
    return [
        f"{_CONFLICT}: the data put the fixed effects {np.sqrt(distance):.3g} prior SDs from its mean, "
        "so the prior pulls the fit. Check beta_variance, the units of the data and any offset."
    ]


def prior_notes(
    prior: Prior, terms: Sequence[TermPrior], groups: Sequence[str], posterior: Posterior
) -> list[str]:
    if is_shaped(prior):
        fixed = "normal fixed effects as given"
    else:
        fixed = f"N(0, {prior.beta_variance:g}) fixed effects" + (
            " on whitened columns" if prior.autoscale else ""
        )
    kind = "Huang-Wand" if prior.covariance == "huang-wand" else "Kass-Natarajan"
    changed = [name for name in ("df", "scale") if getattr(prior, name) is not None]
    changed += ["inflation"] * (prior.inflation != 1)
    notes = [f"Prior: {fixed}; {kind} covariances{f' with {_listed(changed)} as given' if changed else ''}."]

    names = [groups[place.factor] for place in posterior.terms]
    if capped := [name for name, term in zip(names, terms) if term.capped]:
        notes.append(
            f"The units of {_listed(capped)} say little each, so the prior's scale for them is capped."
        )
    swayed = []
    for name, term, place, covs in zip(names, terms, posterior.terms, posterior.covariances):
        if isinstance(term.density, InverseWishart):
            scale = (
                np.diag(place.to_user @ term.density.scale(term.guess) @ place.to_user.T) / term.density.df
            )
            log_ratio = posterior.estimates(0.5 * np.log(np.einsum("sii->si", covs) / scale), 0.5)
            # About how many posterior SDs the prior pushes each SD up, if that is over 2% of the SD.
            push = term.density.df * np.exp(-2 * log_ratio.mean) * log_ratio.sd
            push *= push * log_ratio.sd > 0.02
            swayed += [name] * bool(np.any((log_ratio.mean < np.log(1.5)) & (push > 0.15)))
    if swayed:
        notes.append(
            f"An SD of {_listed(swayed)} is near the prior's scale, so the prior matters: it keeps SDs away "
            'from 0. Compare with Prior(covariance="huang-wand").'
        )
    return notes


def separation_doubt(separation: Separation, names: Sequence[str]) -> str:
    columns = _listed([name for name, named in zip(names, separation.columns) if named])
    if separation.complete:
        return (
            f"Complete separation by {columns}: the fixed effects fit every response perfectly, so the "
            "estimates come from the prior, and the variational fit is not refined."
        )
    return (
        f"Separation by {columns}: some responses are fitted perfectly, so the data give the sign of the "
        "effect and the prior gives its size."
    )


def is_about_data(doubt: str) -> bool:
    """Whether a doubt comes from the data rather than from the fitting."""
    return doubt.startswith(("Separation", "Complete separation", _CONFLICT))


def convergence_doubt(monitor: Monitor, control: Control) -> str:
    if monitor.out_of_time:
        cause = f"within max_time={control.max_time:g} seconds"
    elif monitor.spent:
        cause = f"within max_sweeps={control.max_sweeps}"
    else:
        cause = "before its steps stalled"
    return f"The fit did not converge {cause}. These are the best estimates so far."
