"""Plots of a fit. matplotlib is imported on first use, and pyplot never."""

from __future__ import annotations

from typing import Any

from glmmvb._extras import require
from glmmvb.errors import ArgumentError
from glmmvb.model.options import check_choice
from glmmvb.results.arguments import check_flag, check_level
from glmmvb.results.state import FitState

# The arguments that each kind reads.
_KINDS = {
    "effects": ("term", "level", "re_form", "points"),
    "posterior": ("term",),
    "ranef": ("group", "term"),
    "conflict": ("group",),
    "funnel": ("group",),
    "trace": (),
    "residuals": (),
}
_DEFAULTS = {"group": None, "term": None, "level": 0.95, "re_form": "marginal", "points": True}


def plot(
    state: FitState,
    kind: str,
    *,
    group: str | None = None,
    term: Any = None,
    level: float = 0.95,
    re_form: str | None = "marginal",
    points: bool = True,
    ax: Any = None,
) -> Any:
    """A matplotlib Figure: a new one, or the one that holds `ax`."""
    check_choice("kind", kind, list(_KINDS))
    given = dict(zip(_DEFAULTS, (group, term, check_level(level), re_form, check_flag(points, "points"))))
    for name, value in given.items():
        if name not in _KINDS[kind] and (
            type(value) is not type(_DEFAULTS[name]) or value != _DEFAULTS[name]
        ):
            raise ArgumentError(f"The {kind} plot takes no {name}=.")
    axes = require("matplotlib.axes", "plot")
    if ax is not None and not isinstance(ax, axes.Axes):
        raise ArgumentError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    from glmmvb.results.plots import effects, funnel, model, units

    draw: Any = {
        "effects": effects.effects,
        "posterior": model.posterior,
        "ranef": units.ranef,
        "conflict": units.conflict,
        "funnel": funnel.funnel,
        "trace": model.trace,
        "residuals": model.residuals,
    }[kind]
    return draw(state, ax, **{name: given[name] for name in _KINDS[kind]})
