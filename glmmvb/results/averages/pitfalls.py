"""Warnings of an average that is probably not the one that was meant."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb.errors import warn
from glmmvb.families.base import Size
from glmmvb.formula.variables.values import listing
from glmmvb.model.layout import row_sizes
from glmmvb.results.averages.population import Population
from glmmvb.results.prediction.rows import Rows
from glmmvb.results.state import FitState


def check_labels(state: FitState, rows: Rows) -> None:
    """A census has every unit of the sample. If new ones could stand for those it lacks, they may."""
    for own in (own for own in rows.terms if not own.redrawn):
        term = state.recipe.terms[own.term]
        seen = np.flatnonzero(state.outcome.unit_rows[state.posterior.terms[own.term].factor])
        absent, new = np.setdiff1d(seen, own.codes), np.unique(own.codes[own.codes >= len(term.levels)])
        if 0 < len(absent) <= len(new):
            labels = np.asarray(term.levels)[absent[:100]].tolist()
            warn(
                f"newdata has new units of {term.group}, and no weight on the fitted {listing(labels)}. If "
                "they are the same units under other labels, match the labels."
            )


def check_groups(population: Population) -> None:
    for name in (name for name in population.labels if name in population.state.groups):
        warn(
            f're_form="marginal" averages over the effects of {name}, so by="{name}" only chooses the rows. '
            "For each unit's own effect, pass re_form=None."
        )


def check_sizes(
    copies: Sequence[FitState], table: pd.DataFrame, weighted: Callable[[Sequence[Floats]], pd.DataFrame]
) -> None:
    """Rows count equally, which matters if counting their trials or frequencies gives another answer."""
    family = copies[0].family
    sizes = [row_sizes(copy.require_design("An average"), family) for copy in copies]
    if family.size is Size.PRECISION or not any(np.ptp(own) for own in sizes):
        return
    if ((weighted(sizes)["mean"] - table["mean"]).abs() > table["sd"] / 2).any():
        what = "trials" if family.has_trials else "weights"
        warn(
            f"The rows count equally here, and counting their {what} gives another answer. Pass the {what} "
            "as weights= for an average over individuals, or weights=1 for one over rows."
        )
