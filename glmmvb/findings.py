"""What a fit has to say about itself: values that code can act on, and the sentence for each."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from glmmvb.errors import ConvergenceWarning, GlmmvbWarning, warn


class Severity(Enum):
    """With the class of its warning."""

    NOTE = None
    DATA = GlmmvbWarning
    """A doubt that comes from the data or the prior."""
    FIT = ConvergenceWarning
    """A doubt about the computation."""


@dataclass(frozen=True)
class Finding:
    code: str
    values: Mapping[str, Any]

    @property
    def severity(self) -> Severity:
        return _CODES[self.code][0]

    def __str__(self) -> str:
        """A list of names is joined, each once."""
        lists = {key: value for key, value in self.values.items() if isinstance(value, list)}
        joined = {key: ", ".join(dict.fromkeys(names)) for key, names in lists.items()}
        sentence = _CODES[self.code][1]
        values = {**self.values, **joined}
        remedy = values.pop("remedy", "")
        return (sentence.format if isinstance(sentence, str) else sentence)(**values) + remedy


def finding(code: str, **values: Any) -> Finding:
    return Finding(code, values)


def notes(findings: Iterable[Finding]) -> list[str]:
    return [str(each) for each in findings if each.severity is Severity.NOTE]


def doubts(findings: Iterable[Finding]) -> list[str]:
    return [str(each) for each in findings if each.severity is not Severity.NOTE]


def with_remedy(found: Finding, minutes: float) -> Finding:
    """A doubt that Markov chains would settle, in so many minutes. Infinity means that they cannot run."""
    if found.severity is not Severity.FIT:
        return found
    time = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
    time = "a minute" if minutes < 1.5 else time
    cost = "given the memory to hold the data" if math.isinf(minutes) else f"in about {time}"
    return Finding(found.code, {**found.values, "remedy": f' method="mcmc" would settle this, {cost}.'})


def warn_of(findings: Iterable[Finding]) -> None:
    for each in findings:
        if each.severity is not Severity.NOTE:
            warn(str(each), each.severity.value)


def _prior(variance: float | None, autoscale: bool, covariance: str, changed: str) -> str:
    if variance is None:
        fixed = "normal fixed effects as given"
    else:
        fixed = f"N(0, {variance:g}) fixed effects{' on whitened columns' if autoscale else ''}"
    if not covariance:
        return f"Prior: {fixed}."
    return f"Prior: {fixed}; {covariance} covariances{f' with {changed} as given' if changed else ''}."


def _poor_weights(effective: float, draws: int, k: float) -> str:
    shape = "over 10" if k > 10 else "under -10" if k < -10 else f"{k:.2f}"
    found = f"{effective:.0f} effective draws of {draws}, with Pareto k {shape}"
    return f"{_INACCURATE}importance sampling gave {found}."


_INACCURATE = "The posterior's accuracy is in doubt: "
_UNSETTLED = _INACCURATE + "the quadrature over each unit's effects has not settled"
_COMPARE = 'Compare with Prior(covariance="half-t").'
_REMEDY = "Give a firmer prior, or drop a term that the data say little of."
_MIXING = _INACCURATE + "the chains mixed slowly, to {effective:.0f} effective draws and R-hat {r_hat:.2f}. "
_SO_FAR = "These are the best estimates so far."
_CONFLICT = (
    "The prior conflicts with the data: the data put the fixed effects {distance:.3g} prior SDs from its "
    "mean, so the prior pulls the fit. Check beta_variance, the units of the data and any offset."
)
_DOMINANCE = (
    "The prior largely decides a coefficient, as the data's SD for it is no smaller than the prior's. "
    "Rescale the predictors, or keep autoscale=True."
)
_NOTES: dict[str, Any] = {
    "prior": _prior,
    "capped_scale": "The units of {groups} say little each, so the prior's scale for them is capped.",
    "prior_matters": "The prior matters for {names}: a prior half or twice as wide moves a median or a 95% "
    "limit by up to {share:.0%} of the interval's width.",
    "shaped_prior_conflicts": _CONFLICT,
    "shaped_prior_decides": _DOMINANCE,
    "narrow_units": "The grouping factors are too large to be held jointly, which leaves the intervals of "
    "some units' effects about {share:.0%} too narrow.",
    "few_draws": "Sampling stopped at {effective:.0f} effective draws, as {wanted:.0f} would take too long.",
    "unrefined": "The fit is not refined, so its intervals may be too narrow, above all for any random "
    "effects' SDs. Control(refine=True) mends that.",
    "unstable_mean": "The data show little overdispersion, so {name}'s mean and SD are unstable: read its "
    "limits.",
    "saved_note": "{sentence}",
}
_DATA_DOUBTS = {
    "separation": "Separation by {columns}: some responses are fitted perfectly, so the data give the sign "
    "of the effect and the prior gives its size.",
    "complete_separation": "Complete separation by {columns}: the fixed effects fit every response "
    "perfectly, so the estimates come from the prior.",
    "repeated_response": "The response is the same in all the rows of a unit of {group}, so nothing is left "
    "to vary within units. If it is measured once a unit, keep one row of each and drop the term for "
    "{group}.",
    "prior_conflicts": _CONFLICT,
    "prior_decides": _DOMINANCE,
    "prior_drags_sd": "The prior largely decides an SD of {groups}: the data say little of it, and the "
    "prior's tiny scale may pull it far too low. " + _COMPARE,
    "unbounded_sd": "{term} can fit nearly every response, so the data give the ratios of its SD and the "
    "fixed effects, and the prior gives their size. Signs and population-averaged predictions stand. For "
    "odds ratios within a unit, give a firmer prior, such as Prior(beta_variance=4).",
    "no_scatter": "Given its other visits, {term} leaves a unit's response next to no variance, so the fit "
    "cannot be trusted. Look for a visit whose responses are constant, or copy another's.",
    "saved_doubt": "{sentence}",
}
_FIT_DOUBTS: dict[str, Any] = {
    "max_time": "The fit did not converge within max_time={limit:g} seconds. " + _SO_FAR,
    "max_sweeps": "The fit did not converge within max_sweeps={limit}. " + _SO_FAR,
    "stalled": "The fit did not converge before its steps stalled. " + _SO_FAR,
    "narrow_sds": "The parametrization does not suit this model: the SDs of {columns} are up to "
    "{times:,.0f} times too small, and the fit may have stopped short of the optimum. Use "
    'parametrization="joint" with retune=True.',
    "no_time_to_refine": "max_time left no time to refine the variational fit, so its intervals are too "
    "narrow.",
    "refinement_failed": "The refinement failed, as the posterior is far from normal. The variational fit "
    "stands, and its intervals are too narrow.",
    "poor_weights": _poor_weights,
    "skewed": _INACCURATE + "it is skewed, as a predictor with few events makes it, and the data is too "
    "large for importance sampling. A normal stands for it.",
    "unsettled": _UNSETTLED + ", and may be off by {error:.1f} posterior SDs.",
    "unsettled_tail": _UNSETTLED + " where their SDs are large, so the upper limits of those may be too low.",
    "entangled_variances": _INACCURATE + "the data can hardly tell some of the variances apart.",
    "thin_units": _INACCURATE + "many effects that have few events each were taken as normal, as they belong "
    "to a further grouping factor, a series or related units. Their SDs may be too low.",
    "convex_rows": _INACCURATE
    + "many responses lie far from their means, as outliers or extra zeros do, and "
    "the fixed effects' intervals may be too narrow.",
    "missed_links": _INACCURATE + "the grouping factors are too large to be held jointly, and their units "
    "depend strongly on each other. SDs may be too low, and the units' intervals too narrow.",
    "poor_mixing": _MIXING + _REMEDY,
    "no_time_to_mix": _MIXING + "Raise max_time.",
    "divergences": _INACCURATE + "{share:.1%} of the chains' trajectories diverged, so they may miss a "
    "narrow part of it. " + _REMEDY,
    "sole_units": "Only one unit of {group} has the lowest or the highest category, so the others cannot "
    "predict it, and its result is rough. Merge that category with its neighbour.",
    "rough_units": "Leaving out {count} of the units of {group} changes the fit too much for reweighting, "
    "and refitting for each would take too long. Their results are rough.",
}
_CODES: dict[str, tuple[Severity, Any]] = {
    **{code: (Severity.NOTE, sentence) for code, sentence in _NOTES.items()},
    **{code: (Severity.DATA, sentence) for code, sentence in _DATA_DOUBTS.items()},
    **{code: (Severity.FIT, sentence) for code, sentence in _FIT_DOUBTS.items()},
}
