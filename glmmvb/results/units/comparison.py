"""Compare fits by how well each predicts a unit that it has not seen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb.errors import ArgumentError, DataError, warn
from glmmvb.families.base import Size
from glmmvb.families.further import DISP, ZI
from glmmvb.model.layout import factor_codes, row_sizes
from glmmvb.outcome import RowUnits
from glmmvb.results.arguments import check_names
from glmmvb.results.state import FitState
from glmmvb.results.tables import unique_names
from glmmvb.results.units.conflict import coarsest_first
from glmmvb.results.units.groupings import same_factor


def compare(
    states: Sequence[FitState], *, names: Sequence[str] | None = None, group: str | None = None
) -> pd.DataFrame:
    """A row for each fit, best `elpd` first. A fit that cannot give `elpd` has NaN, with a warning."""
    if not states:
        raise ArgumentError("compare() needs at least one fit.")
    labels = _labels(states, names)
    _require_same_data(states, labels)
    _require_same_measure(states, labels)
    units = _choose_units(states, group)
    pointwise = [_pointwise(state, label, units) for state, label in zip(states, labels)]
    best = max((values for values in pointwise if values is not None), key=np.sum, default=None)
    figures = [_against(values, best) for values in pointwise]
    table = pd.DataFrame(figures, pd.Index(labels, name="model"), ["elpd", "elpd_diff", "se_diff"])
    table["lower_bound"] = [state.outcome.lower_bound for state in states]
    table["log_evidence"] = np.array([state.outcome.log_evidence for state in states], dtype=float)
    return table.sort_values("elpd", ascending=False, kind="stable")


def _labels(states: Sequence[FitState], names: Sequence[str] | None) -> list[str]:
    """The formulas, with the family, the link and the further formulas where those differ."""
    if names is not None:
        return unique_names(check_names(names, len(states)))
    families = {state.family.name for state in states}
    kinds = {(state.family.name, state.family.link.name) for state in states}
    further = [state.recipe.formula.further_text for state in states]
    parts = [part for part in (ZI, DISP) if len({own.get(part) for own in further}) > 1]
    labels = []
    for state, own in zip(states, further):
        details = [state.family.name] if len(families) > 1 else []
        if len(kinds) > len(families):
            details.append(state.family.link.name)
        details += [f"{part} {own[part]}" for part in parts if part in own]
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
            logged = {each.recipe.model.response.is_call("log") for each in (first, state)}
            hint = ' For a normal model of log(y), fit y with family="lognormal".' * (len(logged) > 1)
            raise DataError(
                f"{labels[0]!r} and {label!r} were fitted to different responses, weights or rows, "
                f"or to the rows in another order, so they cannot be compared.{hint}"
            )


def _require_same_measure(states: Sequence[FitState], labels: list[str]) -> None:
    """A probability and a density of one row differ by the unit of y, which no model can make up for."""
    continuous = {label: state for label, state in zip(labels, states) if not state.family.discrete}
    hurdles = [label for label, state in continuous.items() if state.family.support.zero_too]
    plain = [label for label, state in continuous.items() if not state.family.support.zero_too]
    if hurdles and plain and _may_have_zeros(states):
        raise DataError(
            f"{hurdles[0]!r} gives each zero a probability and {plain[0]!r} gives it a density, so the unit "
            "of the response would decide between them. Compare hurdles with hurdles, or use check()."
        )
    weighted = {
        state.family.size: label for label, state in continuous.items() if state.recipe.weights_argument
    }
    if len(weighted) > 1:
        raise DataError(
            f"The weights are precisions to {weighted[Size.PRECISION]!r} and numbers of rows to "
            f"{weighted[Size.FREQUENCY]!r}, so the two describe different data and cannot be compared."
        )
    if 0 < len(continuous) < len(states):
        warn(
            "These fits mix probabilities of counts with densities of a continuous response. The two are "
            "comparable only roughly, for large counts, and not at all for a 0/1 or ordinal response."
        )


def _may_have_zeros(states: Sequence[FitState]) -> bool:
    for state in states:
        if state.family.support.for_zero and not state.family.support.zero_too:
            return False
        if state.design is not None:
            return bool((state.design.y[row_sizes(state.design, state.family) > 0] == 0).any())
    return True


class _Units(NamedTuple):
    """What is left out in turn: the levels of one fit's factor, or with no `factor` its rows."""

    state: FitState
    factor: int | None

    @property
    def name(self) -> str:
        return "the rows" if self.factor is None else self.state.groups[self.factor]


def _choose_units(states: Sequence[FitState], group: str | None) -> _Units:
    """By default, the coarsest factor that the fits with random terms share, else the first fit's."""
    mixed = [state for state in states if state.groups]
    # Any fit that holds its rows can say how to group those of the others.
    holders = sorted(mixed, key=lambda state: state.design is None)
    if group is not None:
        parts = sorted(group.split(":")) if isinstance(group, str) else None
        for state in holders:
            for factor, name in enumerate(state.groups):
                if sorted(name.split(":")) == parts:
                    return _Units(state, factor)
        choices = ", ".join(dict.fromkeys(repr(name) for state in mixed for name in state.groups)) or "none"
        raise ArgumentError(f"{group!r} is not a grouping factor of any of the fits. They have: {choices}.")
    if not mixed:
        return _Units(states[0], None)
    first, factors = mixed[0], coarsest_first(mixed[0])
    shared = [f for f in factors if all(same_factor(first, f, state) for state in mixed)]
    # A file of format version 1 has the densities of one factor only.
    factor = next(
        (f for f in shared if all(_has_densities(first, f, state) for state in mixed)), (shared or factors)[0]
    )
    twins = ((state, same_factor(first, factor, state)) for state in holders)
    return next(_Units(state, twin[0]) for state, twin in twins if twin)


def _has_densities(first: FitState, factor: int, state: FitState) -> bool:
    twin, checks = same_factor(first, factor, state), state.outcome.checks
    return checks is None or twin is None or checks.has_densities(twin[0])


def _densities(state: FitState, units: _Units) -> Floats | str:
    """log p(y_j | the other units) for those that have weight, or else the reason why not."""
    checks, owner, factor = state.outcome.checks, *units
    if not state.outcome.refined:
        return "Leaving out a unit needs a refined fit, as the defaults give, or Control(refine=True)."
    if factor is not None and owner.group_sizes[units.name] < 2:
        return f"{units.name} has only one unit, so no others can predict it."
    twin = None if factor is None else same_factor(owner, factor, state)
    if checks is not None and twin is not None and checks.has_densities(twin[0]):
        return checks.leave_one_out(twin[0])[twin[1]]
    lacking = state if checks is None or state.design is None else owner if factor is not None else state
    if checks is None or state.design is None or lacking.design is None:
        remedy = "Save the original with data=True." if lacking.source is None else "Fit a table in memory."
        whose = "this fit" if lacking is state else f"the fit that has {units.name}"
        return f"Leaving out {units.name} needs the data's rows, which {whose} does not hold. {remedy}"
    weighted = np.flatnonzero(row_sizes(state.design, state.family))
    codes = np.arange(len(state.design.y)) if factor is None else factor_codes(lacking.design)[factor]
    found = checks.leave_rows_out(RowUnits(units.name, weighted, codes, factor_codes(state.design)))
    return found[np.unique(codes[weighted])]


def _pointwise(state: FitState, label: str, units: _Units) -> Floats | None:
    if not isinstance(found := _densities(state, units), str):
        return found
    warn(
        f"elpd is missing for {label!r}. {found} It is listed last for that reason alone: log_evidence can "
        "compare fits that have the same fixed effects."
    )
    return None


def _against(values: Floats | None, best: Floats | None) -> tuple[float, float, float]:
    if values is None or best is None:
        return np.nan, np.nan, np.nan
    differences = values - best
    return values.sum(), differences.sum(), np.sqrt(len(values) * differences.var(ddof=1))
