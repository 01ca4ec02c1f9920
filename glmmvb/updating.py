"""Fitting again, with the arguments that `update` keeps."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from glmmvb.errors import ArgumentError, warn
from glmmvb.families import find_family
from glmmvb.families.base import Family
from glmmvb.fitting import fit_state
from glmmvb.formula.editing import update_formula
from glmmvb.formula.grammar.further import given_parts
from glmmvb.formula.parsed import ResolvedFormula, named_factors, parse
from glmmvb.habits import FIT_ARGUMENTS, advice
from glmmvb.inheritance import Inheritance
from glmmvb.model.elicit import BY_GROUP
from glmmvb.model.options import Prior
from glmmvb.results.state import ARGUMENTS, ROW_ARGUMENTS, FitState, LeftOut


def update(state: FitState, change: str | None, changes: Mapping[str, Any]) -> FitState:
    formula = state.formula if change is None else update_formula(state.formula, change, state.recipe.columns)
    arguments = _updated_arguments(state, changes)
    family = _updated_family(arguments, changes)
    _drop_what_has_left(arguments, changes, state, formula, family)
    kept = {name: value for name, value in arguments.items() if name not in changes}
    arrays = {name: kept[name] for name in ROW_ARGUMENTS if not isinstance(kept.get(name), str | None)}
    inheritance = Inheritance(state.recipe, state.frame, arrays, kept)
    data, given, default = arguments.pop("data"), arguments.get("prior"), state.default_covariance
    if (
        default
        and family.classical
        and not any(bar.structure.pattern for bar in parse(formula).bars)
        and isinstance(prior := given or Prior(), Prior)
    ):
        arguments["prior"] = replace(prior, covariance=prior.covariance or default)
    updated = fit_state(formula, data, arguments, state, inheritance=inheritance)
    if default is None:
        return updated
    # The default stays one, so that a later change of family can still fall back from it.
    return replace(updated, arguments={**updated.arguments, "prior": given}, default_covariance=default)


def _updated_arguments(state: FitState, changes: Mapping[str, Any]) -> dict[str, Any]:
    for name in changes:
        if name not in ("data", *ARGUMENTS):
            hint = advice(name, FIT_ARGUMENTS) or f" It takes data, {', '.join(ARGUMENTS)}."
            raise ArgumentError(f"update() has no argument {name!r}.{hint}")
    arguments = {**state.arguments, **changes}
    if arguments.get("data") is None:
        if state.source is None:
            raise state.missing_data("update()")
        arguments["data"] = state.source
    family = arguments["family"]
    # A link belongs to its family, and a call such as binomial(link="probit") states both.
    states_link = isinstance(family, str) and "(" in family
    if "family" in changes and "link" not in changes:
        same = not states_link and find_family(family).name == state.family.name
        arguments["link"] = state.family.link.name if same else None
    elif "link" in changes and "family" not in changes and states_link:
        arguments["family"] = state.family.name
    for name in ROW_ARGUMENTS:
        if isinstance(arguments.get(name), LeftOut):
            raise ArgumentError(
                f"The fit's {name} was an array, which is saved only with data=True. "
                f"Give {name}= again, or {name}=None to go without."
            )
    return arguments


def _updated_family(arguments: Mapping[str, Any], changes: Collection[str]) -> Family:
    family = find_family(arguments["family"], arguments["link"])
    parts = dict(given_parts(arguments.get("ziformula"), arguments.get("dispformula")))
    for part in (part for part in parts if f"{part}formula" not in changes):
        try:
            find_family(family, None, [part])
        except ArgumentError as error:
            raise ArgumentError(f"{error} To drop the fit's {part}formula, add {part}formula=None.") from None
    return find_family(family, None, parts)


def _drop_what_has_left(
    arguments: dict[str, Any], changes: Collection[str], state: FitState, formula: str, family: Family
) -> None:
    """From the contrasts, the covariances and the prior that are kept."""
    parts = given_parts(arguments.get("ziformula"), arguments.get("dispformula"))
    if (model := parse(formula, parts).outline) is not None:
        if arguments["contrasts"] and "contrasts" not in changes:
            gone = [key for key in arguments["contrasts"] if not named_factors(key, model.fixed_variables)]
            arguments["contrasts"] = _without(arguments["contrasts"], gone, "contrasts")
        if arguments.get("covariances") and "covariances" not in changes:
            gone = [group for group in state.groups if group not in model.groups]
            arguments["covariances"] = _without(arguments["covariances"], gone, "covariances")
        if arguments["prior"] and "prior" not in changes:
            arguments["prior"] = _remaining_prior(arguments["prior"], state, model, family)


def _without(given: Any, gone: Collection[Any], what: str) -> Any:
    """`given`, less any entries for what has left the model."""
    if not isinstance(given, Mapping) or not (dropped := [key for key in given if key in gone]):
        return given
    warn(f"The new formula lacks {', '.join(map(str, dropped))}, so update() drops that from {what}.")
    return {key: value for key, value in given.items() if key not in gone}


def _remaining_prior(prior: Prior, state: FitState, model: ResolvedFormula, family: Family) -> Prior:
    recipe, labels = state.recipe, model.fixed.labels
    terms = [columns for label, columns in recipe.fixed_terms.items() if label not in labels]
    coefficients = [recipe.fixed_names[column] for columns in terms for column in columns]
    coefficients += [] if model.fixed.intercept and not family.ordered else ["(Intercept)"]
    groups = [group for group in state.groups if group not in model.groups]
    gone = dict.fromkeys(("beta_mean", "beta_variance"), coefficients)
    gone |= dict.fromkeys(BY_GROUP, groups)
    return replace(
        prior,
        **{name: _without(getattr(prior, name), keys, f"the prior's {name}") for name, keys in gone.items()},
    )
