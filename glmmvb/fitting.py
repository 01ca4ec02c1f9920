"""From a call and its data to a fit's state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from glmmvb.call import Call
from glmmvb.errors import DataError
from glmmvb.findings import warn_of
from glmmvb.formula.design.recipe import Recipe
from glmmvb.monitor import Monitor
from glmmvb.opening import InMemory, open_data
from glmmvb.outcome import Outcome, UnitChecks
from glmmvb.policy import Plan
from glmmvb.resources import progress_bar, single_blas
from glmmvb.results.state import FitState

if TYPE_CHECKING:
    from glmmvb.streaming.streamed import Streamed


def _shape(recipe: Recipe) -> tuple[Any, ...]:
    return (
        type(recipe.family),
        recipe.formula.text,
        recipe.fixed_names,
        [term.columns for term in recipe.terms],
    )


def _infer(data: InMemory | Streamed, monitor: Monitor, earlier: FitState | None = None) -> Outcome:
    # It brings in numba, which a fit that is only loaded and read does without.
    from glmmvb.inference import Request, infer

    summary, layout = data.describe()
    data.call.check(layout, data.recipe.groups)
    warm = summary.rows >= data.call.plan.warm_rows and data.call.algorithm == "auto"
    same = earlier is not None and earlier.outcome.converged and _shape(earlier.recipe) == _shape(data.recipe)
    request = Request(
        data.call, data.recipe, summary, monitor, earlier.outcome if earlier and warm and same else None
    )
    return infer(data.source(summary, layout), layout, request)


def fit_state(
    formula: str,
    data: Any,
    arguments: Mapping[str, Any],
    earlier: FitState | None = None,
    plan: Plan | None = None,
) -> FitState:
    """`arguments` are `glmer_vb`'s others. The fit starts from an `earlier` one where that helps."""
    call = Call.of(formula, arguments, plan or Plan())
    with single_blas, progress_bar(call.control.progress) as report:
        monitor = Monitor(call.control.max_sweeps, call.control.max_time, report)
        with open_data(data, call, monitor) as opened:
            outcome = _infer(opened, monitor, earlier)
            warn_of(outcome.findings)
            return opened.state(outcome)


def restore_checks(state: FitState) -> UnitChecks:
    """The checks of a fit that was loaded with its data. It is seeded, so fitting again gives them back."""
    call, design = Call.of(state.formula, state.arguments, Plan()), state.require_design("This check")
    with single_blas:
        checks = _infer(InMemory(call, state.recipe, design), Monitor(call.control.max_sweeps)).checks
    if checks is None:
        raise DataError("The saved fit could not be refined again from its data. Fit the model anew.")
    return checks
