"""What remains of the checks on units once the scratch folder or the cluster is let go."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.diagnostics.leave_out import LeaveOut, pick_units
from glmmvb.errors import DataError
from glmmvb.findings import Finding, warn_of
from glmmvb.model.shards import Shard
from glmmvb.model.source import MemorySource
from glmmvb.outcome import Conflicts, Outcome, UnitChecks
from glmmvb.results.units.conflict import MOST_RECHECKED, SCREEN
from glmmvb.streaming.records import column_count
from glmmvb.variational.clusters import Locals, held_whole


@dataclass(frozen=True)
class KeptChecks:
    """`UnitChecks` from the rows of the units that `conflict` rechecks by default."""

    checks: LeaveOut
    codes: Ints | None
    """None if their rows were too many to keep."""
    held_out: Floats
    doubts: tuple[Finding, ...] = ()
    """The warnings that came with `held_out`."""

    def refusal(self, factor: int) -> str | None:
        too_large = (
            f"This fit read its data in pieces, and the units of {self.checks.groups[factor]} have too many "
            "rows to keep within memory_limit, so none can be left out."
        )
        return self.checks.refusal(factor) or (too_large if self.codes is None else None)

    def simulated(self, factor: int, codes: Ints, *, leave_out: bool) -> Conflicts:
        if self.codes is None or not np.isin(codes, self.codes).all():
            raise DataError(
                f"conflict(method={'cv' if leave_out else 'full'!r}) needs every unit's rows, and this fit "
                "read them in pieces. The default method='auto' cross-validates the most extreme units, "
                "and method='message' serves them all."
            )
        return self.checks.simulated(factor, codes, leave_out=leave_out)

    def leave_one_out(self, factor: int) -> Floats:
        warn_of(self.doubts)
        return self.held_out.copy()


def _holding(checks: LeaveOut, parts: list[tuple[Shard, Locals]]) -> LeaveOut:
    density: Any = checks.refinement.density
    density = replace(
        density, source=MemorySource([part[0] for part in parts]), states=[part[1] for part in parts]
    )
    return replace(checks, refinement=replace(checks.refinement, density=density))


def _extreme_units(messages: Conflicts) -> Ints:
    """Those that some alternative rechecks. A one-sided p is half the two-sided."""
    codes = np.flatnonzero(messages.p / 2 < SCREEN)
    sides = (codes[np.argsort(sign * messages.z[codes], kind="stable")[:MOST_RECHECKED]] for sign in (1, -1))
    return np.union1d(*sides)


def kept_checks(outcome: Outcome, budget: int) -> UnitChecks | None:
    """The outcome's checks, with no tie to their source."""
    checks = outcome.checks
    if not isinstance(checks, LeaveOut) or (density := checks.refinement.density) is None:
        return checks
    row_bytes = 8 * (column_count(density.model.layout) + 2)
    if outcome.nobs * row_bytes <= checks.effort.plan.kept_whole_bytes:
        return _holding(checks, density.read(held_whole))
    checks, codes = replace(checks, can_refit=False), _extreme_units(outcome.messages[checks.lead])
    if outcome.unit_rows[checks.lead][codes].sum() * row_bytes > budget // 4:
        return KeptChecks(_holding(checks, []), None, np.zeros(0))
    # They belong to `compare` and `save`, which may never be called.
    doubts: list[Finding] = []
    by_pairs = len(density.source) >= checks.effort.plan.many_shards
    held_out = replace(checks, report=doubts.extend).leave_one_out(checks.lead, by_pairs=by_pairs)
    return KeptChecks(_holding(checks, density.read(pick_units, codes)), codes, held_out, tuple(doubts))
