"""Fitting the model again without one unit, under the same prior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.families.base import merge_tally
from glmmvb.model.options import Control
from glmmvb.model.shards import Shard, join_shards
from glmmvb.model.source import MemorySource
from glmmvb.monitor import Monitor
from glmmvb.samplers.density import Density, Draws, Integrand
from glmmvb.samplers.refine import refine
from glmmvb.samplers.sampler import Effort, Refinement
from glmmvb.variational import start
from glmmvb.variational.methods import Hints, fit_variational, make_run


def _rows(shard: Shard, _: object, __: object, grouping: UnitGrouping, code: int, own: bool) -> list[Shard]:
    """The unit's `own` rows, or all the others."""
    kept = (grouping.units_of(shard) == code) == own
    return [shard] if kept.all() else [shard.keeping(kept)] if kept.any() else []


def _essential_shares(shard: Shard, _: object, integrand: Integrand, grouping: UnitGrouping) -> Floats:
    units, shares = grouping.units_of(shard), integrand.model.layout.family.essential(shard.y)
    return np.array([np.bincount(units, own, len(grouping.seen)) for own in shares])


def indispensable(density: Density, grouping: UnitGrouping) -> set[int]:
    """The units without which the posterior has no bound, so that no refit can leave them out."""
    if not len(density.model.layout.family.essential(np.zeros(0))):
        return set()
    return set(np.nonzero(density.read(_essential_shares, grouping) > 1 - 1e-9)[1].tolist())


def refit_without(
    density: Density,
    grouping: UnitGrouping,
    code: int,
    unit_rows: tuple[Ints, ...],
    near: Draws,
    effort: Effort,
) -> Refinement:
    """It starts `near` one draw. The unit's further effects stay in the model, and follow their prior."""
    model, layout, family = density.model, density.model.layout, density.model.layout.family
    unit, others = (
        join_shards(density.read(_rows, grouping, code, True)),
        density.read(_rows, grouping, code, False),
    )
    units, rows = list(layout.units), list(unit_rows)
    units[layout.lead] = sum(shard.clusters for shard in others)
    if layout.r:
        rows[layout.lead] = rows[layout.lead].copy()
        rows[layout.lead][unit.codes] -= np.diff(unit.starts)
    if not others:
        return Refinement()
    model = replace(
        model,
        layout=replace(layout, units=tuple(units)),
        rows=model.rows - unit.rows,
        constant=model.constant - family.constants(unit.y, unit.size).sum(),
        tally=merge_tally(np.hstack([model.tally, family.tally(unit.y, unit.size) * [[1], [-1]]])),
    )
    run, monitor = (
        make_run(MemorySource(others), model.layout, "auto", Control(), keep_rows=True),
        Monitor(100),
    )
    guess = start.point_globals(model, near.gamma[0], near.hyper[0])
    try:
        state = fit_variational(run, Hints(guess), "auto", Control(), monitor).state
        return refine(
            run, state, tuple(rows), replace(effort, plan=effort.plan.for_refits, chains=False), monitor
        )
    except np.linalg.LinAlgError:
        return Refinement()
