"""The checks on units that a saved file carries, since they cannot be worked out without the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb._lazy import cached_property
from glmmvb.outcome import Conflicts, UnitChecks
from glmmvb.results.state import FitState
from glmmvb.results.storage.archive import Archive, Members, entry, need
from glmmvb.results.units import conflict
from glmmvb.results.units.conflict import Simulated

_METHODS = {"cv": True, "full": False}
FromData = Callable[[FitState], UnitChecks]
"""Works the checks out again from a loaded fit's data."""


@dataclass(frozen=True, eq=False)
class StoredChecks:
    """Answers from the file. What the file lacks comes from the data, if that was saved too."""

    state: FitState
    """The loaded fit, without its checks."""
    from_data: FromData
    refusals: Sequence[str | None]
    conflicts: dict[tuple[int, bool], Simulated]
    held_out: dict[int, Floats]

    @cached_property
    def _from_data(self) -> UnitChecks:
        return self.from_data(self.state)

    def refusal(self, factor: int) -> str | None:
        return self.refusals[factor]

    def simulated(self, factor: int, codes: Ints, *, leave_out: bool) -> Conflicts:
        found = self.conflicts[factor, leave_out]
        missing = codes[~found.known[codes]]
        if len(missing):
            self.state.require_design(f"conflict(method={'cv' if leave_out else 'full'!r})")
            found = found.adding(missing, self._from_data.simulated(factor, missing, leave_out=leave_out))
        return Conflicts(found.z[codes], found.p[codes])

    def leave_one_out(self, factor: int) -> Floats:
        return self.held_out[factor].copy()


def store(state: FitState) -> Members:
    checks = state.outcome.checks
    if checks is None:
        return {"checks.json": {"refusals": None}}
    refusals = [checks.refusal(factor) for factor in range(len(state.groups))]
    members: Members = {"checks.json": {"refusals": refusals}}
    for factor in (factor for factor, refusal in enumerate(refusals) if refusal is None):
        members[f"units{factor}/leave_one_out.npy"] = checks.leave_one_out(factor)
        for alternative in conflict.alternatives(state, factor):
            conflict.verdicts(state, factor, alternative)  # fills the cache with what any summary needs
        for method, leave_out in _METHODS.items():
            found, folder = conflict.simulated_so_far(state, factor, leave_out), f"units{factor}/{method}"
            codes = np.flatnonzero(found.known)
            members[f"{folder}/codes.npy"] = codes
            members |= store_conflicts(Conflicts(found.z[codes], found.p[codes]), folder)
    return members


def store_conflicts(conflicts: Conflicts, folder: str) -> Members:
    return {f"{folder}/z.npy": conflicts.z, f"{folder}/p.npy": conflicts.p}


def restore_conflicts(archive: Archive, folder: str, count: int) -> Conflicts:
    z, p = (archive.array(f"{folder}/{name}.npy", "f", (count,)) for name in "zp")
    need(not ((p < 0) | (p > 1 + 1e-9)).any(), f"{folder} has a p-value outside 0 to 1")
    return Conflicts(z, p)


def restore(archive: Archive, state: FitState, from_data: FromData) -> StoredChecks | None:
    refusals = entry(archive.document("checks.json"), "refusals", list, None)
    if refusals is None:
        return None
    sound = len(refusals) == len(state.groups) and all(r is None or (r and type(r) is str) for r in refusals)
    need(sound, "checks.json does not match the model")
    conflicts, held_out = {}, {}
    for factor in (factor for factor, refusal in enumerate(refusals) if refusal is None):
        levels = len(state.outcome.unit_rows[factor])
        held_out[factor] = archive.array(f"units{factor}/leave_one_out.npy", "f", (levels,))
        for method, leave_out in _METHODS.items():
            codes = archive.counts(f"units{factor}/{method}/codes.npy", (None,), below=levels)
            found = restore_conflicts(archive, f"units{factor}/{method}", len(codes))
            conflicts[factor, leave_out] = Simulated.nothing(levels).adding(codes, found)
    return StoredChecks(state, from_data, refusals, conflicts, held_out)
