"""Conflict p-values as users ask for them: one- or two-sided, screened, rechecked and adjusted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb.errors import ArgumentError
from glmmvb.formula.variables.levels import Levels
from glmmvb.model.options import check_choice
from glmmvb.outcome import Conflicts
from glmmvb.results.state import FitState
from glmmvb.results.tables import effect_names

ALTERNATIVES = ("two-sided", "greater", "less")
METHODS = ("auto", "message", "cv", "full")
DIVERGENT = 0.05
SCREEN = 0.1
MOST_RECHECKED = 100


@dataclass(frozen=True)
class Simulated:
    """The conflicts that have been simulated so far on one factor. Each array is (levels,)."""

    known: Bools
    z: Floats
    p: Floats

    @classmethod
    def nothing(cls, levels: int) -> Simulated:
        return cls(np.zeros(levels, dtype=bool), np.full(levels, np.nan), np.full(levels, np.nan))

    def adding(self, codes: Ints, found: Conflicts) -> Simulated:
        known, z, p = self.known.copy(), self.z.copy(), self.p.copy()
        known[codes], z[codes], p[codes] = True, found.z, found.p
        return Simulated(known, z, p)


@dataclass(frozen=True)
class Verdicts:
    """Every level's conflict under one alternative. Each array is (levels,)."""

    alternative: str
    z: Floats
    p: Floats
    simulated: Bools
    """Where `method` served in place of "message"."""
    method: str
    too_small: Bools
    """Units of one or two 0/1 responses. They are neither rechecked nor listed as findings."""

    def methods(self, codes: Ints) -> list[str]:
        return np.array(["message", self.method], dtype=object)[self.simulated[codes].astype(int)].tolist()

    def most_extreme(self, below: float, limit: int) -> Ints:
        """At most `limit` levels whose p is under `below`. z orders them, as p can underflow."""
        codes = np.flatnonzero((self.p < below) & ~self.too_small)
        z = self.z[codes]
        distance = {"two-sided": np.abs(z), "greater": z, "less": -z}[self.alternative]
        return codes[np.argsort(-distance, kind="stable")[:limit]]


def adjust(p: Floats) -> Floats:
    """Benjamini and Hochberg's adjustment, over the values that are not NaN."""
    tested = np.count_nonzero(~np.isnan(p))
    order = np.argsort(p)[:tested][::-1]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum.accumulate(p[order] * tested / np.arange(tested, 0, -1))
    return adjusted


def alternatives(state: FitState, factor: int) -> tuple[str, ...]:
    """A unit with several effects lies neither above nor below the rest."""
    return ALTERNATIVES if len(effect_names(state, factor)) == 1 else ALTERNATIVES[:1]


def _sided(z: Floats, p: Floats, alternative: str) -> Floats:
    if alternative == "two-sided":
        return p
    return np.where(z > 0 if alternative == "greater" else z < 0, p / 2, 1 - p / 2)


def _screened(message: Conflicts, alternative: str) -> Verdicts:
    none = np.zeros(len(message.z), dtype=bool)
    small = none if message.too_small is None else message.too_small
    return Verdicts(alternative, message.z, _sided(message.z, message.p, alternative), none, "message", small)


def suspects(message: Conflicts) -> Ints:
    """The levels that "auto" rechecks under some alternative."""
    each = (_screened(message, side).most_extreme(SCREEN, MOST_RECHECKED) for side in ALTERNATIVES)
    return np.unique(np.concatenate(list(each)))


def coarsest_first(state: FitState) -> list[int]:
    """The factors, from that with the fewest units."""
    return np.argsort(list(state.group_sizes.values()), kind="stable").tolist()


def simulated_so_far(state: FitState, factor: int, leave_out: bool) -> Simulated:
    cached = state.cache.get(("conflict", factor, leave_out))
    return cached or Simulated.nothing(len(state.outcome.unit_rows[factor]))


def _simulate(state: FitState, factor: int, codes: Ints, method: str) -> Simulated:
    checks, leave_out = state.outcome.checks, method == "cv"
    if not state.outcome.refined:
        raise ArgumentError(
            f"conflict(method={method!r}) needs a refined fit, as the defaults or Control(refine=True) give. "
            "conflict(method='message') serves every fit."
        )
    if checks is None:
        raise state.missing_data(f"conflict(method={method!r})")
    if refusal := checks.refusal(factor):
        raise ArgumentError(f"{refusal.rstrip('.')}. conflict(method='message') serves every model.")
    result = simulated_so_far(state, factor, leave_out)
    wanted = np.sort(codes[~result.known[codes]])
    if len(wanted):
        result = result.adding(wanted, checks.simulated(factor, wanted, leave_out=leave_out))
        state.cache["conflict", factor, leave_out] = result
    return result


def _can_recheck(state: FitState, factor: int) -> bool:
    checks = state.outcome.checks
    return state.outcome.refined and checks is not None and checks.refusal(factor) is None


def verdicts(state: FitState, factor: int, alternative: str = "two-sided", method: str = "auto") -> Verdicts:
    check_choice("method", method, METHODS)
    if check_choice("alternative", alternative, ALTERNATIVES) not in alternatives(state, factor):
        raise ArgumentError(
            f"alternative={alternative!r} needs one effect a unit, but each {state.groups[factor]} has "
            f"{', '.join(effect_names(state, factor))}. Use 'two-sided'."
        )
    message = state.outcome.messages[factor]
    screened = _screened(message, alternative)
    chosen = screened.simulated.copy()
    if method == "message" or (method == "auto" and not _can_recheck(state, factor)):
        return screened
    if method == "auto":
        codes = screened.most_extreme(SCREEN, MOST_RECHECKED)
        method, found = "cv", _simulate(state, factor, codes, "cv")
        chosen[codes] = ~np.isnan(found.p[codes])
    else:
        found = _simulate(state, factor, np.flatnonzero(state.outcome.unit_rows[factor]), method)
        chosen = ~(found.known & np.isnan(found.p))
    z, p = np.where(chosen, found.z, message.z), np.where(chosen, found.p, message.p)
    return Verdicts(alternative, z, _sided(z, p, alternative), chosen, method, screened.too_small)


def unit_codes(state: FitState, factor: int, units: Any) -> Ints:
    """The levels that a label or a list of labels names. As in prediction, 10, 10.0 and "10" are one."""
    known = state.units(factor)
    labels = list(units) if pd.api.types.is_list_like(units) else [units]
    levels = Levels(known.to_numpy())
    given = np.array(labels) if all(map(pd.api.types.is_number, labels)) else None
    codes = levels.find(np.array(list(map(str, labels)), dtype=object) if given is None else given)
    if (codes < 0).any():
        unknown = ", ".join(repr(str(labels[at])) for at in np.flatnonzero(codes < 0)[:5])
        raise ArgumentError(f"units: {known.name} has no level {unknown}.")
    return codes


def conflict(
    state: FitState,
    alternative: str = "two-sided",
    method: str = "auto",
    *,
    group: str | None = None,
    units: Any = None,
) -> pd.DataFrame:
    factor = state.factor(group)
    labels = state.units(factor)
    codes = np.arange(len(labels)) if units is None else unit_codes(state, factor, units)
    found = verdicts(state, factor, alternative, method)
    columns = {
        "n": state.outcome.unit_rows[factor][codes],
        "z": found.z[codes],
        "p": found.p[codes],
        "p_adjusted": adjust(found.p)[codes],
        "method": found.methods(codes),
    }
    return pd.DataFrame(columns, index=labels[codes])
