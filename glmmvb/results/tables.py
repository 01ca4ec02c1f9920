"""The posterior as named tables: parameters, covariances, units' effects and draws."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb.families.further import FurtherPredictor
from glmmvb.model.parameters import block_diagonal
from glmmvb.posterior.draws import Estimates, Posterior
from glmmvb.results.arguments import check_flag, check_level, check_whole
from glmmvb.results.state import FitState

COLUMNS = ("mean", "sd", "lower", "upper")
FIGURES = (*COLUMNS, "median")


def unique_names(names: Iterable[str]) -> list[str]:
    """As R's make.unique: a name's repeats end in .1, .2 and so on."""
    names = list(names)
    taken, result = set(names), dict[str, None]()
    for name in names:
        chosen, count = name, 0
        while chosen in result or (count and chosen in taken):
            count += 1
            chosen = f"{name}.{count}"
        result[chosen] = None
    return list(result)


def parameter_names(state: FitState) -> list[str]:
    """The coefficients, then each random term's SDs and correlations, then the further predictors."""
    terms = ((term.columns, term.group) for term in state.recipe.terms)
    return unique_names(state.posterior.parameters.names(state.recipe.fixed_names, terms))


def with_median(table: pd.DataFrame, median: bool) -> pd.DataFrame:
    """That column comes last, and only on request, as scripts unpack the others."""
    values = table.pop("median")
    return table.assign(median=values.to_numpy()) if check_flag(median, "median") else table


def estimate_table(
    estimates: Estimates, index: Any, extra: Iterable[str] = (), *, median: bool = False
) -> pd.DataFrame:
    """`mean, sd, lower, upper`, and the `extra` fields of `estimates`."""
    columns = {name: getattr(estimates, name) for name in (*FIGURES, *extra)}
    return with_median(pd.DataFrame(columns, index=index), median)


def keyed_index(keys: pd.DataFrame) -> pd.Index:
    """An index with a level for each column. With none, the one row is "overall"."""
    if keys.shape[1] > 1:
        return pd.MultiIndex.from_frame(keys)
    return pd.Index(keys.iloc[:, 0]) if keys.shape[1] else pd.Index(["overall"])


def fixed_estimates(posterior: Posterior, level: float) -> Estimates:
    return posterior.linear_estimates(np.eye(len(posterior.beta_map))[posterior.parameters.hidden :], level)


def posterior(
    state: FitState, level: float = 0.95, *, variational: bool = False, median: bool = False
) -> pd.DataFrame:
    level = check_level(level)
    chosen = state.outcome.variational if check_flag(variational, "variational") else state.posterior
    parts = fixed_estimates(chosen, level), chosen.estimates(chosen.spreads, level)
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in FIGURES}
    return with_median(pd.DataFrame(columns, index=parameter_names(state)), median)


def fixed_names(state: FitState) -> list[str]:
    """Without an intercept that stands for thresholds."""
    return state.recipe.fixed_names[state.posterior.parameters.hidden :]


def further_rows(state: FitState) -> list[tuple[FurtherPredictor, list[str], Floats]]:
    """Each further predictor, with the names of its rows and their values (S, rows)."""
    posterior, names = state.posterior, parameter_names(state)
    rest = iter(names[len(names) - sum(len(each.names) for each in posterior.parameters.further) :])
    pairs = zip(posterior.parameters.further, posterior.further_reports)
    return [(each, list(islice(rest, len(each.names))), values) for each, values in pairs]


def fixef(state: FitState) -> pd.Series:
    return pd.Series(state.posterior.beta_mean[state.posterior.parameters.hidden :], index=fixed_names(state))


def vcov(state: FitState) -> pd.DataFrame:
    shown = slice(state.posterior.parameters.hidden, None)
    names, cov = fixed_names(state), state.posterior.beta_cov[shown, shown]
    return pd.DataFrame((cov + cov.T) / 2, index=names, columns=names)


def effect_names(state: FitState, factor: int) -> list[str]:
    """The columns of all the terms on a factor."""
    return unique_names(name for at in state.terms_of(factor) for name in state.recipe.terms[at].columns)


def varcorr(state: FitState) -> dict[str, pd.DataFrame]:
    tables = {}
    for factor, group in enumerate(state.groups):
        names, posterior = effect_names(state, factor), state.posterior
        matrix = block_diagonal([posterior.mean_covariance(at) for at in state.terms_of(factor)])
        tables[group] = pd.DataFrame((matrix + matrix.T) / 2, index=names, columns=names)
    return tables


def _effect_means(state: FitState, factor: int) -> Floats:
    return np.hstack([state.posterior.effect_mean(term) for term in state.terms_of(factor)])


def ranef(state: FitState) -> dict[str, pd.DataFrame]:
    return {
        group: pd.DataFrame(_effect_means(state, factor), state.units(factor), effect_names(state, factor))
        for factor, group in enumerate(state.groups)
    }


def coef(state: FitState) -> dict[str, pd.DataFrame]:
    """As in lme4, every factor's table has the same columns, and those with no fixed part come first."""
    fixed = fixef(state)
    random_only = [name for term in state.recipe.terms for name in term.columns if name not in fixed.index]
    fixed = fixed.reindex([*dict.fromkeys(random_only), *fixed.index], fill_value=0.0)
    tables = {}
    for factor, group in enumerate(state.groups):
        units = state.units(factor)
        values = np.tile(fixed.to_numpy(), (len(units), 1))
        for term in state.terms_of(factor):
            columns = fixed.index.get_indexer(list(state.recipe.terms[term].columns))
            values[:, columns] += state.posterior.effect_mean(term)
        tables[group] = pd.DataFrame(values, units, fixed.index)
    return tables


def ranef_table(state: FitState, level: float = 0.95, *, median: bool = False) -> pd.DataFrame:
    """A row for each effect of each unit: by factor, then term, then unit, as in lme4."""
    level = check_level(level)
    factors = range(len(state.groups))
    # Factors whose labels differ in type share one column, in which each keeps its own.
    mixed = len({state.units(factor).dtype for factor in factors}) > 1
    pieces = []
    for factor in factors:
        units = state.units(factor).astype(object) if mixed else state.units(factor)
        parts = [state.posterior.effect_estimates(term, level) for term in state.terms_of(factor)]
        figures = {name: np.hstack(values) for name, values in zip(FIGURES, zip(*parts))}
        for at, term in enumerate(effect_names(state, factor)):
            keys = {"group": units.name, "unit": pd.Series(units, dtype=units.dtype), "term": term}
            pieces.append(pd.DataFrame(keys | {name: values[:, at] for name, values in figures.items()}))
    pieces = pieces or [pd.DataFrame([], None, ["group", "unit", "term", *FIGURES], float)]
    return with_median(pd.concat(pieces, ignore_index=True), median)


def draws(state: FitState, n: int = 4000, *, seed: int = 0, effects: bool = False) -> pd.DataFrame:
    sample = state.posterior.sample(check_whole(n, "n"), check_whole(seed, "seed", 0))
    # A copy of the sample takes what it has cached with it.
    names, table, places = parameter_names(state), replace(sample).table, {}
    for factor, group in enumerate(state.groups if check_flag(effects, "effects") else ()):
        units, first = state.units(factor), len(names)
        names += [f"{term}|{group}[{unit}]" for term in effect_names(state, factor) for unit in units]
        for term in state.terms_of(factor):
            places[term] = slice(first, first := first + sample.terms[term].size * len(units))
    n, lines = len(table), np.empty((len(names), len(table)))
    lines[: table.shape[1]] = table.T
    del table
    if places:
        sample.write_effects(
            {at: lines[own].reshape(sample.terms[at].size, -1, n) for at, own in places.items()}
        )
    return pd.DataFrame(lines.T, columns=unique_names(names), copy=False)
