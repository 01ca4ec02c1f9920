"""The sentences that a fit's summary and warnings give about its prior, its convergence and its accuracy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.elicit import TermPrior
from glmmvb.model.options import Control, Prior
from glmmvb.model.priors import BetaPrior, InverseWishart
from glmmvb.monitor import Monitor
from glmmvb.posterior.draws import Posterior
from glmmvb.posterior.weighted import weighted_moments
from glmmvb.variational.separation import Separation

_CONFLICT = "The prior conflicts with the data"
_DECIDES = "The prior largely decides"
_REPEATED = "The response is the same in all the rows of a unit"
_COMPARE = 'Compare with Prior(covariance="huang-wand").'
_TINY_SCALE = 0.05
"""On the scale of eta, or in SDs of a Gaussian response."""
_SMALLEST_SD_SHARE = 0.25
"""The paper's parametrizations lose up to 70% of an SD on its own models."""
UNREFINED = (
    "The fit is not refined, so its intervals may be too narrow, above all for the random effects' SDs. "
    "Control(refine=True) mends that."
)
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


def prior_dominance(prior: Prior, density: BetaPrior, beta_cov: Floats) -> list[str]:
    """A vague prior on the raw coefficients is not vague for a predictor in tiny units."""
    if prior.autoscale or not np.sum(density.root @ beta_cov * density.root) > 0.3:
        return []
    return [
        f"{_DECIDES} a coefficient, as the data's SD for it is no smaller than the prior's. Rescale the "
        "predictors, or keep autoscale=True."
    ]


def _against_prior_scale(
    terms: Sequence[TermPrior], groups: Sequence[str], posterior: Posterior
) -> Iterator[tuple[str, InverseWishart, Floats, Floats]]:
    """For each term with an inverse Wishart prior, the mean and SD of the log of its SDs over that scale."""
    for term, place, roots in zip(terms, posterior.terms, posterior.roots):
        if isinstance(term.density, InverseWishart):
            scale = place.to_user @ term.density.scale(term.guess) @ place.to_user.T / term.density.df
            logs = 0.5 * np.log(np.einsum("sik,sik->is", roots, roots) / np.diag(scale)[:, None])
            mean, cov = weighted_moments(logs.T, posterior.weights)
            yield groups[place.factor], term.density, mean, np.sqrt(np.diag(cov))


def dragged_sds(terms: Sequence[TermPrior], groups: Sequence[str], posterior: Posterior) -> list[str]:
    """Large units make the default prior's scale tiny. It then drags down an SD that is poorly known."""
    names = [
        name
        for name, density, _, sd in _against_prior_scale(terms, groups, posterior)
        if np.trace(density.scale(np.eye(density.size))) < density.df * density.size * _TINY_SCALE**2
        and sd.max() > 0.45
    ]
    doubt = f"{_DECIDES} an SD of {_listed(names)}: the data say little of it, and the prior's tiny scale"
    return [f"{doubt} may pull it far too low. {_COMPARE}"] if names else []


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
    for name, density, mean, sd in _against_prior_scale(terms, groups, posterior):
        # About how many posterior SDs the prior pushes each SD up, if that is over 2% of the SD.
        push = density.df * np.exp(-2 * mean) * sd
        push *= push * sd > 0.02
        swayed += [name] * bool(np.any((mean < np.log(1.5)) & (push > 0.15)))
    if swayed:
        notes.append(
            f"An SD of {_listed(swayed)} is near the prior's scale, so the prior matters: it draws SDs to "
            f"that scale and away from 0. {_COMPARE}"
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


def repeated_response(group: str) -> str:
    return (
        f"{_REPEATED} of {group}, so nothing is left to vary within units. "
        f"If it is measured once a unit, keep one row of each and drop the term for {group}."
    )


def narrow_sds(shares: Floats, names: Sequence[str]) -> list[str]:
    """`shares` are the fixed effects' SDs over those under the joint tuning."""
    narrow = [name for name, share in zip(names, shares) if share < _SMALLEST_SD_SHARE]
    if not narrow:
        return []
    return [
        f"The parametrization does not suit this model: the SDs of {_listed(narrow)} are up to "
        f"{1 / shares.min():,.0f} times too small, and the fit may have stopped short of the optimum. Use "
        'parametrization="joint" with retune=True.'
    ]


def is_about_data(doubt: str) -> bool:
    """Whether a doubt comes from the data rather than from the fitting."""
    return doubt.startswith(("Separation", "Complete separation", _CONFLICT, _DECIDES, _REPEATED))


def convergence_doubt(monitor: Monitor, control: Control) -> str:
    if monitor.out_of_time:
        cause = f"within max_time={control.max_time:g} seconds"
    elif monitor.spent:
        cause = f"within max_sweeps={control.max_sweeps}"
    else:
        cause = "before its steps stalled"
    return f"The fit did not converge {cause}. These are the best estimates so far."
