"""Plots of a fit. matplotlib is imported on first use, and pyplot never."""

from __future__ import annotations

from typing import Any

from glmmvb._extras import require
from glmmvb.errors import ArgumentError
from glmmvb.model.options import check_choice
from glmmvb.results.state import FitState

# The arguments that each kind reads.
_KINDS = {
    "posterior": ("term",),
    "ranef": ("group", "term"),
    "conflict": ("group",),
    "funnel": ("group",),
    "trace": (),
    "residuals": (),
}


def plot(
    state: FitState, kind: str, *, group: str | None = None, term: str | None = None, ax: Any = None
) -> Any:
    """A matplotlib Figure: a new one, or the one that holds `ax`."""
    check_choice("kind", kind, list(_KINDS))
    given = {"group": group, "term": term}
    for name, value in given.items():
        if value is not None and name not in _KINDS[kind]:
            raise ArgumentError(f"The {kind} plot takes no {name}=.")
    axes = require("matplotlib.axes", "plot")
    if ax is not None and not isinstance(ax, axes.Axes):
        raise ArgumentError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    from glmmvb.results.plots import funnel, model, units

    draw: Any = {
        "posterior": model.posterior,
        "ranef": units.ranef,
        "conflict": units.conflict,
        "funnel": funnel.funnel,
        "trace": model.trace,
        "residuals": model.residuals,
    }[kind]
    return draw(state, ax, **{name: given[name] for name in _KINDS[kind]})
