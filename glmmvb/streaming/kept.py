"""What remains of the checks on units once the scratch folder or the cluster is let go."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.diagnostics.leave_out import Checks, _evenly_weighted, _held_out, pick_units
from glmmvb.errors import ConvergenceWarning, DataError, warn
from glmmvb.model.shards import Shard
from glmmvb.model.source import MemorySource
from glmmvb.outcome import Conflicts, Outcome, UnitChecks
from glmmvb.results.units.conflict import MOST_RECHECKED, SCREEN
from glmmvb.samplers.density import Integrand
from glmmvb.streaming.records import column_count
from glmmvb.variational.messages import Locals

KEPT_WHOLE_BYTES = 16_000_000
"""Data as small as this stays with the fit. Only on such data does a check ever refit."""
MANY_SHARDS = 32
_EVEN_WEIGHTS = 0.97
"""The effective share of a pair of draws under which a cluster gets the full treatment."""


@dataclass(frozen=True)
class KeptChecks:
    """`UnitChecks` from the rows of the units that `conflict` rechecks by default."""

    checks: Checks
    codes: Ints | None
    """None if their rows were too many to keep."""
    held_out: Floats
    doubts: tuple[str, ...] = ()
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
        for doubt in self.doubts:
            warn(doubt, ConvergenceWarning)
        return self.held_out.copy()


def _whole(shard: Shard, locals_: Locals, _: object) -> list[tuple[Shard, Locals]]:
    return [(shard, locals_)]


def _holding(checks: Checks, parts: list[tuple[Shard, Locals]]) -> Checks:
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


def _held_out_by_pair(
    shard: Shard, locals_: Locals, integrand: Integrand, mean: Floats, root: Floats
) -> list[Floats]:
    step = root @ np.random.default_rng(shard.codes[0]).choice([-1.0, 1.0], len(mean))
    pair = _evenly_weighted(np.array([mean + step, mean - step]), integrand.model.layout.p)
    return _held_out(shard, locals_, integrand, pair)


def _leave_one_out(checks: Checks) -> Floats:
    """`Checks.leave_one_out`, at a small part of the fit's cost.

    Under a normal posterior that takes a pair of draws on each axis. Here each shard takes one pair, on a
    diagonal of its own. A cluster's error is then of order 1 / clusters, and such errors cancel in a sum.
    """
    density: Any = checks.refinement.density
    posterior: Any = checks.refinement.posterior
    if not posterior.normal or len(density.source) < MANY_SHARDS:
        return checks.leave_one_out(checks.lead)
    (mean, cov), densities = posterior.moments, np.zeros(len(checks.unit_rows[checks.lead]))
    with np.errstate(all="ignore"):
        influential = []
        for table in density.read(_held_out_by_pair, mean, np.linalg.cholesky(cov)):
            codes = table[:, 0].astype(int)
            densities[codes] = table[:, 1]
            influential.extend(codes[~(table[:, 2] > _EVEN_WEIGHTS)])
        units = density.read(pick_units, np.array(influential)) if influential else []
        for (unit, _), (_, density) in zip(units, checks._left_out(units)):
            densities[unit.codes[0]] = density
    return densities


def kept_checks(outcome: Outcome, budget: int) -> UnitChecks | None:
    """The outcome's checks, with no tie to their source."""
    checks = outcome.checks
    if not isinstance(checks, Checks) or (density := checks.refinement.density) is None:
        return checks
    row_bytes = 8 * (column_count(density.model.layout) + 2)
    if outcome.nobs * row_bytes <= KEPT_WHOLE_BYTES:
        return _holding(checks, density.read(_whole))
    checks, codes = replace(checks, can_refit=False), _extreme_units(outcome.messages[checks.lead])
    if outcome.unit_rows[checks.lead][codes].sum() * row_bytes > budget // 4:
        return KeptChecks(_holding(checks, []), None, np.zeros(0))
    # They belong to `compare` and `save`, which may never be called.
    doubts: list[str] = []
    held_out = _leave_one_out(replace(checks, report=doubts.append))
    return KeptChecks(_holding(checks, density.read(pick_units, codes)), codes, held_out, tuple(doubts))
