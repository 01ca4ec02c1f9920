"""Hand a fit to other programs: its draws to ArviZ, and its summary as JSON."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from glmmvb import __version__
from glmmvb._extras import require
from glmmvb.families.further import DISP, ZI
from glmmvb.findings import doubts
from glmmvb.results import tables
from glmmvb.results.arguments import check_flag, check_whole
from glmmvb.results.prediction.pointwise import pointwise
from glmmvb.results.reports.summary import remarks
from glmmvb.results.state import FitState
from glmmvb.results.units import conflict


def to_arviz(
    state: FitState, n: int = 4000, *, seed: int = 0, effects: bool = False, predictive: bool = False
) -> Any:
    arviz = require("arviz", "arviz")
    sample = state.posterior.sample(check_whole(n, "n"), check_whole(seed, "seed", 0))
    groups = state.groups if check_flag(effects, "effects") else []
    names = tables.parameter_names(state)
    extra = [name for group in groups for name in (f"effects|{group}", group, f"term|{group}")]
    safe = _safe([*names, *extra])
    variables = dict(zip(safe, sample.table.T[:, np.newaxis]))
    coords, dims = {}, {}
    for factor in range(len(groups)):
        name, unit, term = safe[len(names) + 3 * factor :][:3]
        coords[unit], coords[term] = state.units(factor).to_numpy(), tables.effect_names(state, factor)
        parts = [sample.effects(at, np.arange(len(coords[unit]))) for at in state.terms_of(factor)]
        variables[name] = np.concatenate(parts, axis=1).transpose(2, 0, 1)[np.newaxis]
        dims[name] = [unit, term]
    contents = {"posterior": variables}
    if check_flag(predictive, "predictive"):
        found, response = pointwise(state, sample, "to_arviz(predictive=True)"), state.recipe.model.response
        title = (response.args[0] if response.is_call("cbind") else response).title
        # ArviZ gives a variable its dimensions by name alone, in whichever group it stands.
        name, row = _safe([*names, *extra, title, "row"])[-2:]
        labelled = found.index.is_unique and found.index.nlevels == 1
        coords[row], dims[name] = found.index.to_numpy() if labelled else np.arange(len(found.index)), [row]
        kind = np.int64 if state.family.discrete and not (found.observed % 1).any() else float
        contents["log_likelihood"] = {name: found.log_likelihood.T[np.newaxis]}
        contents["posterior_predictive"] = {name: found.replicates.T[np.newaxis].astype(kind, copy=False)}
        contents["observed_data"] = {name: found.observed.astype(kind)}
    # Versions 0 and 1 each misread the other's call, silently.
    if arviz.__version__.startswith("0."):
        result = arviz.from_dict(**contents, coords=coords, dims=dims)
    else:
        result = arviz.from_dict(contents, coords=coords, dims=dims)
    result.posterior.attrs.update(
        inference_library="glmmvb", inference_library_version=__version__, formula=state.formula
    )
    further = state.recipe.formula.further_text
    result.posterior.attrs.update({f"{part}formula": text for part, text in further.items()})
    return result


def _safe(names: list[str]) -> list[str]:
    """A DataTree takes / for a path, and a variable may not share its name with a dimension."""
    return tables.unique_names(name.replace("/", "÷") for name in ("chain", "draw", *names))[2:]


def to_record(state: FitState, level: float, alternative: str) -> dict[str, Any]:
    """The summary's contents in JSON's types."""
    outcome = state.outcome
    divergent = {}
    for factor in conflict.coarsest_first(state):
        group, found = state.groups[factor], conflict.verdicts(state, factor, alternative)
        table = conflict.conflict(state, alternative, group=group)
        table = table[(found.p < conflict.DIVERGENT) & ~found.too_small].sort_values("p", kind="stable")
        divergent[group] = table.rename_axis("unit").reset_index().to_dict("records")
    record = {
        "formula": state.formula,
        **{f"{part}formula": state.recipe.formula.further_text.get(part) for part in (ZI, DISP)},
        "family": state.family.name,
        "link": state.family.link.name,
        "algorithm": outcome.algorithm,
        "converged": outcome.converged,
        "nobs": outcome.nobs,
        "ngroups": state.group_sizes,
        "lower_bound": outcome.lower_bound,
        "log_evidence": outcome.log_evidence,
        "effective_draws": outcome.effective_draws,
        "pareto_k": outcome.pareto_k,
        "r_hat": outcome.r_hat,
        "level": level,
        "posterior": tables.posterior(state, level).to_dict("index"),
        "divergent": divergent,
        "notes": remarks(state),
        "warnings": doubts(outcome.findings),
    }
    return _plain(record)


def _plain(value: Any) -> Any:
    """JSON has neither infinity nor NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
