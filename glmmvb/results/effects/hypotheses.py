"""Linear combinations of the coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from glmmvb.errors import ArgumentError
from glmmvb.families.further import Scalar
from glmmvb.formula.editing import linear_combination
from glmmvb.results.arguments import check_level
from glmmvb.results.state import FitState
from glmmvb.results.tables import estimate_table, fixed_names, further_rows


def hypothesis(
    state: FitState,
    hypotheses: str | Iterable[str] | Mapping[str, str],
    *,
    level: float = 0.95,
    median: bool = False,
) -> pd.DataFrame:
    """Linear combinations of the coefficients: one text, several, or a dict of them by label."""
    level = check_level(level)
    if isinstance(hypotheses, Mapping):
        labels, texts = list(hypotheses), list(hypotheses.values())
    else:
        labels = texts = list(hypotheses) if pd.api.types.is_list_like(hypotheses) else [hypotheses]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ArgumentError(
            f'hypothesis() takes text such as "a + 2*b", or a list of it, not {hypotheses!r}.'
        )
    posterior, fixed = state.posterior, fixed_names(state)
    further = [(names, values) for each, names, values in further_rows(state) if not isinstance(each, Scalar)]
    known = [*fixed, *(name for names, _ in further for name in names)]
    rows, constants = map(np.array, zip(*(linear_combination(text, known) for text in texts)))
    on_beta = np.pad(rows[:, : len(fixed)], ((0, 0), (posterior.parameters.hidden, 0)))
    index, on_further = pd.Index(labels, name="hypothesis"), rows[:, len(fixed) :]
    table = estimate_table(
        posterior.linear_estimates(on_beta, level, constants), index, ["p_positive"], median=median
    )
    if (drawn := on_further.any(axis=1)).any():
        values = (
            posterior.beta @ on_beta.T + np.hstack([own for _, own in further]) @ on_further.T + constants
        )
        table.iloc[drawn] = estimate_table(
            posterior.estimates(values[:, drawn], level), None, ["p_positive"], median=median
        )
    return table
