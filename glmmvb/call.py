"""The arguments of a fit, parsed and checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.errors import ArgumentError
from glmmvb.families import find_family
from glmmvb.families.base import Family
from glmmvb.formula.grammar.further import given_parts
from glmmvb.formula.parsed import Formula, parse
from glmmvb.formula.variables.known_covariances import KnownCovariance, known_covariances
from glmmvb.inheritance import Inheritance
from glmmvb.model.layout import Layout
from glmmvb.model.options import Control, Prior, check_choice, with_covariance
from glmmvb.policy import Plan
from glmmvb.resources import thread_count

PAPERS_METHODS = ("ncvmp", "sncvmp")
METHODS = ("auto", "mcmc", *PAPERS_METHODS)
_MUTABLE = np.ndarray | pd.Series | list | dict


def _check_no_residual(family: Family, arguments: Mapping[str, Any]) -> None:
    if not (family.normal and family.link.linear):
        raise ArgumentError(
            f'dispformula="~ 0" leaves no dispersion, which only a Gaussian response can do without. For the '
            f"{family.name} family give it a term or an offset."
        )
    if arguments["weights"] is not None:
        raise ArgumentError(
            'weights scale the residual, and dispformula="~ 0" leaves none. Drop one of them.'
        )


@dataclass(frozen=True)
class Call:
    formula: Formula
    family: Family
    """Without what the recipe's learns from the data."""
    prior: Prior
    """It names its covariance's prior."""
    method: str
    control: Control
    arguments: Mapping[str, Any]
    """`glmer_vb`'s, as given, without the formula and the data."""
    plan: Plan
    related: Mapping[str, KnownCovariance]
    inheritance: Inheritance | None = None

    @staticmethod
    def of(
        text: str, arguments: Mapping[str, Any], plan: Plan, inheritance: Inheritance | None = None
    ) -> Call:
        parts = given_parts(arguments.get("ziformula"), arguments.get("dispformula"))
        family = find_family(arguments["family"], arguments["link"], dict(parts))
        formula = parse(text, parts, intercept=family.ordered)
        method = check_choice("method", arguments.get("method", "auto"), METHODS)
        prior, control = arguments.get("prior"), arguments.get("control")
        for name, given, kind in (("prior", prior, Prior), ("control", control, Control)):
            if not isinstance(given, kind | None):
                raise ArgumentError(f"{name} must be a glmmvb.{kind.__name__}, not a {type(given).__name__}.")
        patterned = bool(formula.bars) and all(bar.structure.pattern for bar in formula.bars)
        prior = with_covariance(
            prior or Prior(),
            papers_method=method in PAPERS_METHODS,
            classical=family.classical and not patterned,
        )
        if formula.lacks_residual:
            _check_no_residual(family, arguments)
        related = known_covariances(
            arguments.get("covariances"), list(dict.fromkeys(bar.group for bar in formula.bars))
        )
        control = control or Control()
        if method == "mcmc" and control.refine is False:
            raise ArgumentError('method="mcmc" is a refinement, so it cannot go with Control(refine=False).')
        # The fit keeps its arguments, and the caller may go on to sort or refill an array.
        own = {name: value.copy() for name, value in arguments.items() if isinstance(value, _MUTABLE)}
        return Call(formula, family, prior, method, control, {**arguments, **own}, plan, related, inheritance)

    @property
    def algorithm(self) -> str:
        """The method of the variational fit."""
        return self.method if self.method in PAPERS_METHODS else "auto"

    @property
    def refined(self) -> bool:
        return self.algorithm == "auto" if self.control.refine is None else self.control.refine

    @property
    def threads(self) -> int:
        return thread_count(self.control.threads)

    @property
    def design_options(self) -> dict[str, Any]:
        return {name: self.arguments[name] for name in ("offset", "weights", "contrasts")}

    def own_columns(self, available: list[str]) -> list[str]:
        """The columns that the model uses."""
        given = (self.arguments[name] for name in ("offset", "weights"))
        named = [name for name in given if isinstance(name, str) and name in available]
        return list(dict.fromkeys([*self.formula.columns(available), *named]))

    def select(self, available: list[str]) -> tuple[list[str], list[str]]:
        """The columns to read, and those of them that are only labels."""
        own = self.own_columns(available)
        earlier = self.inheritance.select(available) if self.inheritance else ([], [])
        columns, labels = ([name for name in names if name not in own] for names in earlier)
        return own + columns, self.formula.resolve(available).label_columns + labels

    def check(self, layout: Layout, groups: list[str]) -> None:
        """Refuse what cannot be done for this model."""
        control = self.control
        if layout.p + layout.parameters.hyper_count == 0:
            raise ArgumentError("The model has no parameter to estimate. Give it an intercept or a term.")
        if layout.sparse_count:
            kind = "a long series or related units" if layout.linked else "several grouping factors"
            several = f"models with {kind} ({', '.join(groups)})"
            if self.method == "sncvmp":
                raise ArgumentError(f'method="sncvmp" does not take {several}. Use method="auto".')
            if control.parametrization != "joint" or not control.retune:
                raise ArgumentError(f'Only parametrization="joint" with retune=True takes {several}.')
        if self.method != "sncvmp" and (control.batch_size is not None or control.stability is not None):
            raise ArgumentError('batch_size and stability belong to method="sncvmp".')

    @property
    def needs_memory(self) -> str | None:
        """What in the call cannot take data in pieces, whatever it holds."""
        if self.related:
            return "covariances="
        return 'dispformula="~ 0"' if self.formula.lacks_residual else None

    def sharding(self, rows: int, clusters: int) -> tuple[int, int | None]:
        """The rows of a shard, and the seed that deals the clusters among them."""
        seed = self.control.seed if self.method == "sncvmp" else None
        if self.control.batch_size is None and self.control.stability is None:
            # Threads take turns at the interpreter between kernels, so large data gets longer calls.
            return max(self.plan.shard_rows, min(2 * self.plan.shard_rows, rows // 16)), seed
        batch_rows = (self.control.batch_size or 0) * rows // clusters
        return max(self.plan.stochastic_shard_rows, 16 * batch_rows), seed
