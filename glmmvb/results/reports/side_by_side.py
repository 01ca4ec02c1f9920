"""Several fits in one table, a pair of columns each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.families.further import ZI, Regression
from glmmvb.results import tables
from glmmvb.results.arguments import check_flag, check_level, check_names
from glmmvb.results.reports import figures
from glmmvb.results.reports.blocks import Notes, ReportTable
from glmmvb.results.reports.estimates import require_ratio
from glmmvb.results.reports.summary import Summary, warning_lines
from glmmvb.results.state import FitState

_FIXED, _FURTHER, _OTHER = range(3)


class _Row(NamedTuple):
    """The rows stand by section, and then as they first appear."""

    section: int
    name: str


def side_by_side(
    states: Sequence[FitState], names: Sequence[str] | None, *, level: float, exponentiate: bool
) -> Summary:
    level, exponentiate = check_level(level), check_flag(exponentiate, "exponentiate")
    labels = (
        [f"Model {at + 1}" for at in range(len(states))] if names is None else check_names(names, len(states))
    )
    columns = [_figures(state, level, exponentiate) for state in states]
    keys = sorted(dict.fromkeys(key for column in columns for key in column), key=lambda key: key.section)
    rows = [[key.name, *_cells([column.get(key) for column in columns])] for key in keys]
    counts = {"Number of obs": [state.outcome.nobs for state in states]}
    for group in dict.fromkeys(group for state in states for group in state.groups):
        counts[f"Units of {group}"] = [state.group_sizes.get(group, 0) for state in states]
    rows += [[name, *(cell for n in own for cell in (str(n or ""), ""))] for name, own in counts.items()]
    header = ["", *(cell for name in labels for cell in (name, f"{100 * level:.10g}% CrI"))]
    caption = "Posterior means, with equal-tailed credible intervals"
    caption += ". Coefficients are ratios, by their medians:" if exponentiate else ":"
    notes = [_described(name, state, exponentiate) for name, state in zip(labels, states)]
    notes += [f"{name}: {line}" for name, state in zip(labels, states) for line in warning_lines(state)]
    return Summary([ReportTable(caption, header, rows, indented=False), Notes(notes)])


def _cells(row: Sequence[tuple[Floats, float] | None]) -> list[str]:
    """The fits' figures for one parameter, with the same decimals."""
    values, scales = zip(*filter(None, row))
    texts = iter(figures.estimates(np.array(values), np.array(scales)))
    cells = (next(texts) if own else None for own in row)
    return [cell for own in cells for cell in ((own[0], f"({', '.join(own[1:])})") if own else ("", ""))]


def _figures(state: FitState, level: float, exponentiate: bool) -> dict[_Row, tuple[Floats, float]]:
    """Each estimate with its limits, and a scale that rounds them at the second digit of the posterior SD."""
    sections = dict.fromkeys(tables.fixed_names(state), _FIXED)
    for each, names, _ in tables.further_rows(state):
        sections |= dict.fromkeys(names if isinstance(each, Regression) else (), _FURTHER)
    cells = {}
    for name, (mean, sd, lower, upper, median) in tables.posterior(state, level, median=True).iterrows():
        row, values, scale = (
            _Row(sections.get(name, _OTHER), name),
            np.array([mean, lower, upper]),
            10 * min(sd, upper - lower),
        )
        if exponentiate and row.section != _OTHER:
            with np.errstate(over="ignore"):
                values = np.exp([median, lower, upper])
            scale = values[1] * min(scale, 1)
        cells[row] = values, scale
    return cells


def _described(name: str, state: FitState, exponentiate: bool) -> str:
    family, further = state.family, state.recipe.formula.further_text
    parts = [state.formula, *(f"{part}formula {text}" for part, text in further.items())]
    parts.append(f"{family.name}, {family.link.name} link")
    if state.recipe.success is not None:
        parts.append(f"a success is {state.recipe.success}")
    if exponentiate:
        parts.append(f"{require_ratio(family, name)}s")
        if ZI in further:
            parts.append("zi_ rows are odds ratios")
        if family.ordered:
            parts.append("thresholds are not ratios")
    return f"{name}: {'; '.join(parts)}."
