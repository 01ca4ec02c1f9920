"""The league table of a factor's units."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, slices
from glmmvb.errors import ArgumentError
from glmmvb.posterior.draws import Posterior
from glmmvb.results.arguments import check_level, check_whole
from glmmvb.results.state import FitState
from glmmvb.results.tables import FIGURES, effect_names, with_median

# All the units' draws are held at once, so a large factor gets fewer.
_HELD_VALUES = 40_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 100, 20_000
_VALUES_AT_ONCE = 1_000_000


def find_effect(state: FitState, factor: int, term: str | None) -> tuple[int, int, str]:
    """The random term, column and name of the effect that a user's `term` names: by default the first."""
    names = effect_names(state, factor)
    if term is not None and not (isinstance(term, str) and term in names):
        choices = ", ".join(map(repr, names))
        raise ArgumentError(f"{state.groups[factor]} has no effect {term!r}. Give term= one of {choices}.")
    places = [
        (at, column) for at in state.terms_of(factor) for column in range(state.posterior.terms[at].size)
    ]
    chosen = 0 if term is None else names.index(term)
    return *places[chosen], names[chosen]


def effect_table(state: FitState, factor: int, term: str | None, level: float) -> pd.DataFrame:
    """An estimate table of one effect, by unit, with its median."""
    at, column, _ = find_effect(state, factor, term)
    figures = state.posterior.effect_estimates(at, level)
    return pd.DataFrame(
        {name: values[:, column] for name, values in zip(FIGURES, figures)}, state.units(factor)
    )


def ranks(
    state: FitState,
    group: str | None = None,
    term: str | None = None,
    *,
    level: float = 0.95,
    seed: int = 0,
    median: bool = False,
) -> pd.DataFrame:
    """Units from the highest effect (rank 1) to the lowest. Units with no weight are left out."""
    level, seed, factor = check_level(level), check_whole(seed, "seed", 0), state.factor(group)
    at, column, _ = find_effect(state, factor, term)
    codes = np.flatnonzero(state.posterior.factors[factor].seen)
    table = effect_table(state, factor, term, level).iloc[codes].copy()
    places = _rank_draws(state.posterior, at, column, codes, seed)
    places.sort(axis=0)
    tail = int((1 - level) / 2 * len(places))
    table["rank"] = table["mean"].rank(method="first", ascending=False).astype(np.int64)
    table["rank_lower"] = places[tail].astype(np.int64)
    table["rank_upper"] = places[-1 - tail].astype(np.int64)
    table["p_highest"] = np.mean(places == 1, axis=0)
    table["p_lowest"] = np.mean(places == len(codes), axis=0)
    return with_median(table.sort_values("rank"), median)


def _rank_draws(posterior: Posterior, term: int, column: int, codes: Floats, seed: int) -> Floats:
    """(draws, units) ranks in joint draws of the effects."""
    count = int(np.clip(_HELD_VALUES // len(codes), _FEWEST_DRAWS, _MOST_DRAWS))
    sample = posterior.sample(count, seed)
    effects = np.empty((count, len(codes)), np.float32)
    for some in slices(len(codes), _VALUES_AT_ONCE // count):
        effects[:, some] = sample.effects(term, codes[some])[:, column].T
    places, descending = effects.view(np.int32), np.arange(len(codes), 0, -1)
    for draw, overwritten in zip(effects, places):
        overwritten[np.argsort(draw)] = descending
    return places
