"""Joint draws of predictions and of new responses."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, slices
from glmmvb.model.options import check_choice
from glmmvb.posterior.draws import Sample
from glmmvb.results.arguments import check_whole
from glmmvb.results.prediction.predict import SCALES, averages
from glmmvb.results.prediction.predictive import averaged_mean
from glmmvb.results.prediction.predictor import fresh_features, population_variances, predictor_draws
from glmmvb.results.prediction.rows import Effects, Rows, find_rows
from glmmvb.results.state import FitState

_VALUES_AT_ONCE = 1 << 19


def predict_draws(
    state: FitState,
    newdata: Any = None,
    n: int = 1000,
    *,
    type: str = "link",
    re_form: str | None = None,
    allow_new_levels: bool = False,
    seed: int = 0,
    offset: Any = None,
) -> pd.DataFrame:
    """Rows by draws. Column k goes with row k of `draws(n, seed=seed)`."""
    scale = check_choice("type", type, SCALES)
    sample = state.posterior.sample(check_whole(n, "n"), check_whole(seed, "seed", 0))
    averaged = averages(re_form, scale)
    found = find_rows(
        state,
        newdata,
        "predict_draws()",
        Effects.from_re_form(state, re_form, redraw=averaged),
        allow_new_levels=allow_new_levels,
        offset=offset,
    )
    values = np.empty((len(found.rows), n))
    for block, eta in blocks_of_draws(sample, found.rows.fixed_part() if averaged else found.rows):
        if averaged:
            variance = (
                fresh_features(state.posterior, found.rows[block])
                @ population_variances(sample, state.family).T
            )
            values[block] = averaged_mean(state.family, eta, variance)
        else:
            values[block] = eta if scale == "link" else state.family.link.mean(eta)
    return pd.DataFrame(found.spread(values), found.index, copy=False).rename_axis(columns="draw")


def simulate(
    state: FitState,
    nsim: int = 1,
    *,
    seed: int = 0,
    newdata: Any = None,
    re_form: str | None = "~0",
    allow_new_levels: bool = False,
    offset: Any = None,
    trials: Any = None,
    weights: Any = None,
) -> pd.DataFrame:
    """Rows by `nsim`. Terms that `re_form` leaves out get new effects. Binomial: counts of successes."""
    sample = state.posterior.sample(check_whole(nsim, "nsim"), check_whole(seed, "seed", 0))
    found = find_rows(
        state,
        newdata,
        "simulate()",
        Effects.from_re_form(state, re_form, redraw=True),
        allow_new_levels=allow_new_levels,
        offset=offset,
        trials=trials,
        weights=weights,
        sized=True,
    )
    rng, family = np.random.default_rng([seed, 1]), state.family
    values = np.empty((len(found.rows), nsim), np.int64 if family.discrete else float)
    for block, eta in blocks_of_draws(sample, found.rows):
        values[block] = family.sample(
            rng, family.link.mean(eta), found.rows.size[block, None], sample.further
        )
    names = [f"sim_{count + 1}" for count in range(nsim)]
    return pd.DataFrame(found.spread(values), found.index, names, copy=False)


def blocks_of_draws(sample: Sample, rows: Rows) -> Iterator[tuple[slice, Floats]]:
    """Draws of eta, a block of rows at a time."""
    for block in slices(len(rows), _VALUES_AT_ONCE // len(sample.theta)):
        yield block, predictor_draws(sample, rows[block])
