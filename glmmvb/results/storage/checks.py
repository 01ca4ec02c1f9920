"""The checks on units that a saved file carries, since they cannot be worked out without the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb._lazy import cached_property
from glmmvb.outcome import Conflicts, RowUnits, SamplerDraws, UnitChecks
from glmmvb.results.state import FitState
from glmmvb.results.storage.archive import Archive, Members, entry, need
from glmmvb.results.units import conflict
from glmmvb.results.units.conflict import Simulated

_METHODS = {"cv": True, "full": False}
_MOST_DRAWS = 4096
FromData = Callable[[FitState, SamplerDraws | None], UnitChecks]
"""Makes the checks from a loaded fit's data and draws."""


@dataclass(frozen=True, eq=False)
class StoredChecks:
    """Answers from the file. What the file lacks comes from the data, if that was saved too."""

    state: FitState
    """The loaded fit, without its checks."""
    from_data: FromData
    refusals: Sequence[str | None]
    conflicts: dict[tuple[int, bool], Simulated]
    held_out: dict[int, Floats]
    draws: SamplerDraws | None

    @cached_property
    def _from_data(self) -> UnitChecks:
        return self.from_data(self.state, self.draws)

    def refusal(self, factor: int) -> str | None:
        return self.refusals[factor] if self.state.design is None else None

    def simulated(self, factor: int, codes: Ints, *, leave_out: bool) -> Conflicts:
        found = self.conflicts[factor, leave_out]
        missing = codes[~found.known[codes]]
        if len(missing):
            self.state.require_design(f"conflict(method={'cv' if leave_out else 'full'!r})")
            found = found.adding(missing, self._from_data.simulated(factor, missing, leave_out=leave_out))
        return Conflicts(found.z[codes], found.p[codes])

    def has_densities(self, factor: int) -> bool:
        return factor in self.held_out or self.state.design is not None

    def leave_one_out(self, factor: int) -> Floats:
        stored = self.held_out.get(factor)
        return self._from_data.leave_one_out(factor) if stored is None else stored.copy()

    def leave_rows_out(self, units: RowUnits) -> Floats:
        return self._from_data.leave_rows_out(units)


def store(state: FitState, *, data: bool) -> Members:
    checks = state.outcome.checks
    if checks is None:
        return {"checks.json": {"refusals": None}}
    refusals = [checks.refusal(factor) for factor in range(len(state.groups))]
    members: Members = {"checks.json": {"refusals": refusals}}
    for factor, refusal in enumerate(refusals):
        if checks.has_densities(factor):
            members[f"units{factor}/leave_one_out.npy"] = checks.leave_one_out(factor)
        if refusal is not None:
            continue
        for alternative in conflict.alternatives(state, factor):
            conflict.verdicts(state, factor, alternative)  # fills the cache with what any summary needs
        for method, leave_out in _METHODS.items():
            found, folder = conflict.simulated_so_far(state, factor, leave_out), f"units{factor}/{method}"
            codes = np.flatnonzero(found.known)
            members[f"{folder}/codes.npy"] = codes
            members |= store_conflicts(Conflicts(found.z[codes], found.p[codes]), folder)
    if data and (draws := checks.draws) is not None:
        members["draws/theta.npy"] = draws.theta[:_MOST_DRAWS]
        members["draws/log_weights.npy"] = draws.log_weights[:_MOST_DRAWS]
        members |= {f"draws/factor{at}.npy": own[:_MOST_DRAWS] for at, own in draws.effects.items()}
    return members


def store_conflicts(conflicts: Conflicts, folder: str) -> Members:
    return {f"{folder}/{name}.npy": values for name, values in vars(conflicts).items() if values is not None}


def restore_conflicts(archive: Archive, folder: str, count: int) -> Conflicts:
    z, p = (archive.array(f"{folder}/{name}.npy", "f", (count,)) for name in "zp")
    need(not ((p < 0) | (p > 1 + 1e-9)).any(), f"{folder} has a p-value outside 0 to 1")
    small = f"{folder}/too_small.npy"
    return Conflicts(z, p, archive.array(small, "b", (count,)) if small in archive else None)


def _restore_draws(archive: Archive, state: FitState) -> SamplerDraws | None:
    if "draws/theta.npy" not in archive:
        return None
    theta, effects = archive.finite("draws/theta.npy", (None, state.posterior.theta.shape[1])), {}
    for factor, units in enumerate(state.posterior.factors):
        if (name := f"draws/factor{factor}.npy") in archive:
            effects[factor] = archive.finite(name, (len(theta), *units.mean[units.seen].shape))
    log_weights = archive.array("draws/log_weights.npy", "f", (len(theta),))
    need(np.isfinite(log_weights.max(initial=-np.inf)), "its draws have no weight")
    return SamplerDraws(theta, log_weights, effects)


def restore(archive: Archive, state: FitState, from_data: FromData) -> StoredChecks | None:
    refusals = entry(archive.document("checks.json"), "refusals", list, None)
    # Version 1 has none for a model with no random term.
    if refusals is None and (state.groups or not state.outcome.refined):
        return None
    refusals = refusals or []
    sound = len(refusals) == len(state.groups) and all(r is None or (r and type(r) is str) for r in refusals)
    need(sound, "checks.json does not match the model")
    conflicts, held_out = {}, {}
    for factor, refusal in enumerate(refusals):
        levels, name = len(state.outcome.unit_rows[factor]), f"units{factor}/leave_one_out.npy"
        if refusal is None or name in archive:
            held_out[factor] = archive.array(name, "f", (levels,))
        for method, leave_out in _METHODS.items():
            found, folder = Simulated.nothing(levels), f"units{factor}/{method}"
            if refusal is None:
                codes = archive.counts(f"{folder}/codes.npy", (None,), below=levels)
                found = found.adding(codes, restore_conflicts(archive, folder, len(codes)))
            conflicts[factor, leave_out] = found
    return StoredChecks(state, from_data, refusals, conflicts, held_out, _restore_draws(archive, state))
