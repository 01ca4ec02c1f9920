"""What remains of the checks on units once the scratch folder or the cluster is let go."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.diagnostics.grouping import touching
from glmmvb.diagnostics.leave_out import LeaveOut
from glmmvb.errors import DataError
from glmmvb.findings import Finding, warn_of
from glmmvb.model.shards import Shard
from glmmvb.model.source import MemorySource
from glmmvb.outcome import Conflicts, Outcome, UnitChecks
from glmmvb.results.units.conflict import Simulated, suspects
from glmmvb.streaming.records import column_count
from glmmvb.variational.clusters import Locals, held_whole


@dataclass(frozen=True)
class KeptChecks:
    """`UnitChecks` for the units that `conflict` rechecks by default.

    The clusters' rows are kept for that. The further factors' units, which have more, are checked at once.
    """

    checks: LeaveOut
    clusters: Ints | None
    """None if their rows were too many to keep."""
    further: dict[int, tuple[Simulated, list[Finding]]]
    held_out: dict[int, tuple[Floats, list[Finding]]]
    """Both by factor, with the warnings that came with them."""
    draws = None

    def refusal(self, factor: int) -> str | None:
        if factor in self.further or self.clusters is not None:
            return None
        return (
            f"This fit read its data in pieces, and the units of {self.checks.groups[factor]} have too many "
            "rows to keep within memory_limit, so none can be left out."
        )

    def simulated(self, factor: int, codes: Ints, *, leave_out: bool) -> Conflicts:
        if factor in self.further:
            found, doubts = self.further[factor]
            if leave_out and found.known[codes].all():
                warn_of(doubts)
                return Conflicts(found.z[codes], found.p[codes])
        elif self.clusters is not None and np.isin(codes, self.clusters).all():
            return self.checks.simulated(factor, codes, leave_out=leave_out)
        raise DataError(
            f"conflict(method={'cv' if leave_out else 'full'!r}) needs every unit's rows, and this fit "
            "read them in pieces. The default method='auto' cross-validates the most extreme units, "
            "and method='message' serves them all."
        )

    def has_densities(self, factor: int) -> bool:
        return True

    def leave_one_out(self, factor: int) -> Floats:
        densities, doubts = self.held_out[factor]
        warn_of(doubts)
        return densities.copy()

    def leave_rows_out(self, *_: object) -> NoReturn:
        raise DataError("This fit read its data in pieces, so its rows cannot be grouped anew.")


def _holding(checks: LeaveOut, parts: list[tuple[Shard, Locals]]) -> LeaveOut:
    source, states = MemorySource([part[0] for part in parts]), [part[1] for part in parts]
    density = replace(checks.density, source=source, states=states)
    return replace(checks, refinement=replace(checks.refinement, density=density))


def _checked_now(
    checks: LeaveOut, factor: int, codes: Ints, most_rows: int
) -> tuple[Simulated, list[Finding]]:
    """In batches that memory holds. A unit that is too large for it keeps its message."""
    rows, unknown = checks.unit_rows[factor], np.full(len(codes), np.nan)
    found = Simulated.nothing(len(rows)).adding(codes, Conflicts(unknown, unknown))
    codes = codes if checks.density.model.layout.quadratic else codes[rows[codes] <= most_rows]
    batches, doubts = np.cumsum(rows[codes]) // most_rows, list[Finding]()
    checks = replace(checks, report=doubts.extend)
    for batch in (codes[batches == each] for each in np.unique(batches)):
        found = found.adding(batch, checks.simulated(factor, batch, leave_out=True))
    return found, doubts


def kept_checks(outcome: Outcome, budget: int) -> UnitChecks | None:
    """The outcome's checks, with no tie to their source."""
    checks = outcome.checks
    if not isinstance(checks, LeaveOut) or not checks.groups:
        return None
    density, layout, plan = checks.density, checks.density.model.layout, checks.effort.plan
    row_bytes = 8 * (column_count(layout) + 2)
    if outcome.nobs * row_bytes <= plan.kept_whole_bytes:
        return _holding(checks, density.read(held_whole))
    checks = replace(checks, can_refit=False, effort=replace(checks.effort, plan=plan.for_kept_checks))
    held_out, further, most_rows = {}, {}, max(budget // 4 // row_bytes, 1)
    for factor, messages in enumerate(outcome.messages):
        # They belong to `compare` and `save`, which may never be called.
        doubts: list[Finding] = []
        quiet, by_pairs = replace(checks, report=doubts.extend), len(density.source) >= plan.many_shards
        held_out[factor] = quiet.leave_one_out(factor, by_pairs=by_pairs), doubts
        if factor != layout.lead:
            further[factor] = _checked_now(checks, factor, suspects(messages), most_rows)
    codes, grouping = suspects(outcome.messages[layout.lead]), checks.grouping(layout.lead)
    if outcome.unit_rows[layout.lead][codes].sum() > most_rows:
        return KeptChecks(_holding(checks, []), None, further, held_out)
    parts = density.read(touching, grouping, grouping.marking(codes))
    return KeptChecks(_holding(checks, parts), codes, further, held_out)
