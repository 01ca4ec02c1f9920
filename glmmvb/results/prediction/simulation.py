"""Joint draws of predictions and of new responses."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, slices
from glmmvb.families.base import Family, Further
from glmmvb.posterior.draws import Sample
from glmmvb.results.arguments import check_whole
from glmmvb.results.prediction.predictor import predictor_draws
from glmmvb.results.prediction.quantities import Quantity, as_responses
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
    quantity = Quantity(state, type)
    sample = state.posterior.sample(check_whole(n, "n"), check_whole(seed, "seed", 0))
    averaged = quantity.averages(re_form)
    found = find_rows(
        state,
        newdata,
        "predict_draws()",
        quantity.effects(re_form),
        allow_new_levels=allow_new_levels,
        offset=offset,
        sized=quantity.weighted,
    )
    values, index = np.empty((len(found.rows), quantity.width, n)), found.index
    for block in slices(len(values), _VALUES_AT_ONCE // (quantity.width * n)):
        values[block] = quantity.draws(sample, found.rows[block], averaged=averaged)
    if (categories := quantity.categories) is not None:
        keys = index.repeat(len(categories)).to_frame(index=False)
        labels = categories[np.tile(np.arange(len(categories)), len(index))]
        levels = [*(column for _, column in keys.items()), labels]
        index = pd.MultiIndex.from_arrays(levels, names=[*index.names, categories.name])
    return pd.DataFrame(found.spread(values).reshape(-1, n), index, copy=False).rename_axis(columns="draw")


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
    for block, mean, further in blocks_of_draws(family, sample, found.rows):
        values[block] = family.sample(rng, mean, found.rows.size[block, None], further)
    names = [f"sim_{count + 1}" for count in range(nsim)]
    return as_responses(state, pd.DataFrame(found.spread(values), found.index, names, copy=False), names)


def blocks_of_draws(family: Family, sample: Sample, rows: Rows) -> Iterator[tuple[slice, Floats, Further]]:
    """Joint draws of the family's `mean` and further predictors, a block of rows at a time."""
    # Ordered categories multiply the work by their number, which is about that of the further coefficients.
    width = sample.psi.shape[1] + 2 if family.ordered else 1
    for block in slices(len(rows), _VALUES_AT_ONCE // (len(sample.theta) * width)):
        own = rows[block]
        yield block, family.link.mean(predictor_draws(sample, own)), sample.further_at(own.further)
