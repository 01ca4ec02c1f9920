"""From a call and its data to a fit's state."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from glmmvb.call import Call
from glmmvb.errors import OutOfMemory
from glmmvb.findings import warn_of
from glmmvb.formula.design.recipe import Recipe
from glmmvb.inheritance import Inheritance
from glmmvb.model.layout import DataSummary, Layout
from glmmvb.model.source import Source
from glmmvb.monitor import Monitor
from glmmvb.opening import InMemory, open_data
from glmmvb.outcome import Outcome, SamplerDraws, UnitChecks
from glmmvb.policy import Plan
from glmmvb.resources import progress_bar, single_blas
from glmmvb.results.state import FitState
from glmmvb.streaming.budget import available_memory

if TYPE_CHECKING:
    from glmmvb.streaming.streamed import Streamed

_NO_ROOM = (
    "The fit ran out of memory. Use fewer columns or correlated effects. With many rows, give the name of a "
    "file, which is read in pieces under Control(memory_limit=...)."
)


def _shape(recipe: Recipe) -> tuple[Any, ...]:
    return (
        recipe.family.name,
        recipe.family.key,
        [name for each in recipe.family.further for name in each.names],
        recipe.further_names,
        recipe.formula.text,
        recipe.formula.further_text,
        recipe.fixed_names,
        [(term.columns, term.structure) for term in recipe.terms],
    )


def _check_room(layout: Layout, recipe: Recipe) -> None:
    """A covariance's k free entries take several arrays of k by k, and of their draws by its size."""
    for term, own in zip(layout.terms, recipe.terms):
        k, r, units = term.covariance.count, term.size, layout.units[term.factor]
        needed = 8 * (30 * k * r * r + 2 * units * r * k)
        if k > 2 * r and needed > (available := available_memory()):
            raise OutOfMemory(
                f"The term {recipe.model.bars[own.bar].text} has {r} correlated effects, and so {k:,} "
                f"variances and correlations. That needs about {needed / 1e9:.0f} GB, and "
                f"{available / 1e9:.1f} GB is at hand. Give it fewer columns, or a structure such as ar1()."
            )


def _with_small_blocks(
    data: InMemory | Streamed, summary: DataSummary, layout: Layout
) -> tuple[Source, Layout] | None:
    """If they are worth a trial."""
    call, blocks = data.call, layout.blocks
    plan = call.plan.for_trial(blocks.work, blocks.storage, summary.rows)
    if not (plan and isinstance(data, InMemory) and call.refined and blocks.exact) or layout.linked:
        return None
    small = (data := replace(data, call=replace(call, plan=plan))).describe()[1]
    return None if small.blocks.exact else (data.source(summary, small), small)


def _infer(data: InMemory | Streamed, monitor: Monitor, earlier: FitState | None = None) -> Outcome:
    # It brings in the samplers, which a fit that is only loaded and read does without.
    from glmmvb.inference import LinksMatter, Request, infer

    summary, layout = data.describe()
    data.call.check(layout, data.recipe.groups)
    _check_room(layout, data.recipe)
    warm = summary.rows >= data.call.plan.warm_rows and data.call.algorithm == "auto"
    same = earlier is not None and earlier.outcome.converged and _shape(earlier.recipe) == _shape(data.recipe)
    request = Request(
        data.call, data.recipe, summary, monitor, earlier.outcome if earlier and warm and same else None
    )
    if trial := _with_small_blocks(data, summary, layout):
        with suppress(LinksMatter):
            return infer(*trial, replace(request, on_trial=True))
        monitor.trace.clear()
    return infer(data.source(summary, layout), layout, request)


def fit_state(
    formula: str,
    data: Any,
    arguments: Mapping[str, Any],
    earlier: FitState | None = None,
    plan: Plan | None = None,
    inheritance: Inheritance | None = None,
) -> FitState:
    """`arguments` are `glmer_vb`'s others. The fit starts from an `earlier` one where that helps."""
    call = Call.of(formula, arguments, plan or Plan(), inheritance)
    with single_blas, progress_bar(call.control.progress) as report:
        monitor = Monitor(call.control.max_sweeps, call.control.max_time, report)
        with open_data(data, call, monitor) as opened:
            if inheritance is not None:
                inheritance.check_names(opened.recipe)
            try:
                outcome = _infer(opened, monitor, earlier)
            except MemoryError as error:
                raise error if isinstance(error, OutOfMemory) else OutOfMemory(_NO_ROOM) from None
            warn_of(outcome.findings)
            return opened.state(outcome)


def restore_checks(state: FitState, draws: SamplerDraws | None) -> UnitChecks:
    """The checks of a fit that was loaded with its data."""
    from glmmvb.diagnostics.restoring import checks_from_rows
    from glmmvb.inference import effort_of

    call, design = Call.of(state.formula, state.arguments, Plan()), state.require_design("This check")
    with single_blas, np.errstate(all="ignore"):
        data = InMemory(call, state.recipe, design, relations=state.posterior.parameters.relations)
        summary, layout = data.describe()
        layout = replace(layout, parameters=state.posterior.parameters)
        rows = data.source(summary, layout), layout, summary
        return checks_from_rows(*rows, state.outcome, draws, tuple(state.groups), effort_of(call))
