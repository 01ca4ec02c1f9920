"""Compare fits by how well each predicts a cluster that it has not seen."""

from __future__ import annotations

from collections.abc import Sequence, Sized

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, Ints
from glmmvb.errors import ArgumentError, DataError, warn
from glmmvb.formula.variables.levels import Levels
from glmmvb.results.state import FitState
from glmmvb.results.tables import unique_names


def compare(
    states: Sequence[FitState], *, names: Sequence[str] | None = None, group: str | None = None
) -> pd.DataFrame:
    """A row for each fit, best `elpd` first. A fit that cannot give `elpd` has NaN, with a warning."""
    if not states:
        raise ArgumentError("compare() needs at least one fit.")
    labels = _labels(states, names)
    _require_same_data(states, labels)
    if len({state.family.discrete for state in states}) > 1:
        warn(
            "These fits mix probabilities of counts with densities of a continuous response. The two are "
            "comparable only roughly, for large counts, and not at all for a 0/1 response."
        )
    group = _common_group(states, group)
    pointwise = [_pointwise(state, label, group, states[0]) for state, label in zip(states, labels)]
    if group is None:
        warn(
            "elpd is missing: the fits share no grouping factor whose clusters could be left out in turn. "
            "log_evidence can compare fits that have the same fixed effects, and anova() tests a fixed term."
        )
    best = max((values for values in pointwise if values is not None), key=np.sum, default=None)
    figures = [_against(values, best) for values in pointwise]
    table = pd.DataFrame(figures, pd.Index(labels, name="model"), ["elpd", "elpd_diff", "se_diff"])
    table["lower_bound"] = [state.outcome.lower_bound for state in states]
    table["log_evidence"] = np.array([state.outcome.log_evidence for state in states], dtype=float)
    return table.sort_values("elpd", ascending=False, kind="stable")


def _labels(states: Sequence[FitState], names: Sequence[str] | None) -> list[str]:
    """The formulas, with the family and link where those differ."""
    if names is not None:
        if isinstance(names, str) or not isinstance(names, Sized) or len(names) != len(states):
            raise ArgumentError(f"names= needs one name for each of the {len(states)} fits.")
        return unique_names(map(str, names))
    families = {state.family.name for state in states}
    kinds = {(state.family.name, state.family.link.name) for state in states}
    labels = []
    for state in states:
        details = [state.family.name] if len(families) > 1 else []
        if len(kinds) > len(families):
            details.append(state.family.link.name)
        labels.append(state.recipe.formula.text + (f" [{', '.join(details)}]" if details else ""))
    return unique_names(labels)


def _require_same_data(states: Sequence[FitState], labels: list[str]) -> None:
    first, digest = states[0], states[0].fingerprint()
    for state, label in zip(states[1:], labels[1:]):
        if state.outcome.nobs != first.outcome.nobs:
            raise DataError(
                f"The fits use different rows: {first.outcome.nobs} for {labels[0]!r} and "
                f"{state.outcome.nobs} for {label!r}. Drop the rows with missing values first, then refit."
            )
        if state.fingerprint() != digest:
            raise DataError(
                f"{labels[0]!r} and {label!r} were fitted to different responses, weights or rows, "
                "or to the rows in another order, so they cannot be compared."
            )


def _common_group(states: Sequence[FitState], group: str | None) -> str | None:
    """The factor to leave out: of those that all fits share, the first that the most can serve."""
    first = states[0]
    shared = [name for name in first.groups if all(_matching(first, s, name) is not None for s in states[1:])]
    if group is None:
        return min(
            shared, key=lambda name: sum(bool(_refusal(state, name)) for state in states), default=None
        )
    if group not in shared:
        choices = ", ".join(map(repr, shared)) or "none"
        raise ArgumentError(f"{group!r} is not a grouping factor of every fit. They share: {choices}.")
    return group


def _matching(first: FitState, second: FitState, group: str) -> Ints | None:
    """The second fit's place for each of the first's clusters, or None if their clusters differ."""
    if group not in second.groups:
        return None
    a, b = first.factor(group), second.factor(group)
    rows, other_rows = first.outcome.unit_rows[a], second.outcome.unit_rows[b]
    places = np.arange(len(rows))
    if len(rows) != len(other_rows):
        return None
    if first.design is not None and second.design is not None:
        codes = first.design.terms[first.terms_of(a)[0]].codes
        places[codes] = other_codes = second.design.terms[second.terms_of(b)[0]].codes
        return places if np.array_equal(places[codes], other_codes) else None
    if not first.units(a).equals(second.units(b)):
        places = Levels(second.units(b).to_numpy()).find(first.units(a).to_numpy())
        if not np.array_equal(np.sort(places), np.arange(len(rows))):
            return None
    return places if np.array_equal(rows, other_rows[places]) else None


def _refusal(state: FitState, group: str) -> str | None:
    if not state.outcome.refined:
        return "Leaving out a cluster needs a refined fit, as the defaults give, or Control(refine=True)."
    if state.outcome.checks is None:
        remedy = "Save the original with data=True." if state.source is None else "Fit a table in memory."
        return f"Leaving out a cluster needs the data's rows, which this fit does not hold. {remedy}"
    return state.outcome.checks.refusal(state.factor(group))


def _pointwise(state: FitState, label: str, group: str | None, first: FitState) -> Floats | None:
    """log p(y_i | the other clusters), for the clusters that have weight, in the `first` fit's order."""
    if group is None:
        return None
    checks, factor = state.outcome.checks, state.factor(group)
    if (reason := _refusal(state, group)) or checks is None:
        warn(
            f"elpd is missing for {label!r}. {reason} It is listed last for that reason alone: log_evidence "
            "can compare fits that have the same fixed effects."
        )
        return None
    places = _matching(first, state, group)
    assert places is not None
    return checks.leave_one_out(factor)[places[state.outcome.unit_rows[factor][places] > 0]]


def _against(values: Floats | None, best: Floats | None) -> tuple[float, float, float]:
    if values is None or best is None:
        return np.nan, np.nan, np.nan
    differences = values - best
    return values.sum(), differences.sum(), np.sqrt(len(values) * differences.var(ddof=1))
