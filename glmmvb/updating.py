"""Fitting again, with the arguments that `update` keeps."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from glmmvb.errors import ArgumentError, warn
from glmmvb.families import find_family
from glmmvb.fitting import fit_state
from glmmvb.formula.editing import update_formula
from glmmvb.formula.parsed import ResolvedFormula, named_factors, parse
from glmmvb.habits import FIT_ARGUMENTS, advice
from glmmvb.inheritance import Inheritance
from glmmvb.model.elicit import BY_GROUP
from glmmvb.model.options import Prior
from glmmvb.results.state import ARGUMENTS, ROW_ARGUMENTS, FitState, LeftOut


def update(state: FitState, change: str | None, changes: Mapping[str, Any]) -> FitState:
    formula = state.formula if change is None else update_formula(state.formula, change, state.recipe.columns)
    arguments = _updated_arguments(state, formula, changes)
    kept = {name: value for name, value in arguments.items() if name not in changes}
    arrays = {name: kept[name] for name in ROW_ARGUMENTS if not isinstance(kept.get(name), str | None)}
    inheritance = Inheritance(state.recipe, state.frame, arrays, kept)
    return fit_state(formula, arguments.pop("data"), arguments, state, inheritance=inheritance)


def _updated_arguments(state: FitState, formula: str, changes: Mapping[str, Any]) -> dict[str, Any]:
    for name in changes:
        if name not in ("data", *ARGUMENTS):
            hint = advice(name, FIT_ARGUMENTS) or f" It takes data, {', '.join(ARGUMENTS)}."
            raise ArgumentError(f"update() has no argument {name!r}.{hint}")
    arguments = {**state.arguments, **changes}
    if arguments.get("data") is None:
        if state.source is None:
            raise state.missing_data("update()")
        arguments["data"] = state.source
    if "link" not in changes and find_family(arguments["family"]).name != state.family.name:
        arguments["link"] = None  # a link belongs to its family
    prior = arguments.get("prior") or Prior()
    if state.default_covariance and isinstance(prior, Prior) and prior.covariance is None:
        arguments["prior"] = replace(prior, covariance=state.default_covariance)
    for name in ROW_ARGUMENTS:
        if isinstance(arguments.get(name), LeftOut):
            raise ArgumentError(
                f"The fit's {name} was an array, which is saved only with data=True. "
                f"Give {name}= again, or {name}=None to go without."
            )
    if (model := parse(formula).outline) is not None:
        if arguments["contrasts"] and "contrasts" not in changes:
            gone = [key for key in arguments["contrasts"] if not named_factors(key, model.fixed.variables)]
            arguments["contrasts"] = _without(arguments["contrasts"], gone, "contrasts")
        if arguments["prior"] and "prior" not in changes:
            arguments["prior"] = _remaining_prior(arguments["prior"], state, model)
    return arguments


def _without(given: Any, gone: Collection[Any], what: str) -> Any:
    """`given`, less any entries for what has left the model."""
    if not isinstance(given, Mapping) or not (dropped := [key for key in given if key in gone]):
        return given
    warn(f"The new formula lacks {', '.join(map(str, dropped))}, so update() drops that from {what}.")
    return {key: value for key, value in given.items() if key not in gone}


def _remaining_prior(prior: Prior, state: FitState, model: ResolvedFormula) -> Prior:
    recipe, labels = state.recipe, model.fixed.labels
    terms = [columns for label, columns in recipe.fixed_terms.items() if label not in labels]
    coefficients = [recipe.fixed_names[column] for columns in terms for column in columns]
    coefficients += [] if model.fixed.intercept else ["(Intercept)"]
    groups = [group for group in state.groups if group not in model.groups]
    gone = dict.fromkeys(("beta_mean", "beta_variance"), coefficients)
    gone |= dict.fromkeys(BY_GROUP, groups)
    return replace(
        prior,
        **{name: _without(getattr(prior, name), keys, f"the prior's {name}") for name, keys in gone.items()},
    )
