"""Everything that a fit holds. The functions that read a fit take this as their first argument."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmmvb.covariances.relation import Relation
from glmmvb.errors import ArgumentError, DataError
from glmmvb.families.base import Family
from glmmvb.formula.design.arrays import Design
from glmmvb.formula.design.recipe import Recipe
from glmmvb.outcome import Outcome
from glmmvb.posterior.draws import Posterior

ARGUMENTS = (
    "family",
    "link",
    "ziformula",
    "dispformula",
    "offset",
    "weights",
    "contrasts",
    "covariances",
    "prior",
    "method",
    "control",
)
# The arguments that may hold a value for each row, and so are data.
ROW_ARGUMENTS = ("offset", "weights")


def matrix_tables(recipe: Recipe, relations: Mapping[int, Relation]) -> dict[str, pd.DataFrame] | None:
    """`covariances=` as a fit keeps it: views of its own matrices, and not the caller's tables."""
    labels = {recipe.groups[factor]: recipe.groupings[recipe.groups[factor]].labels for factor in relations}
    pairs = zip(labels.items(), relations.values())
    return {name: pd.DataFrame(own.matrix, units, units, copy=False) for (name, units), own in pairs} or None


class LeftOut:
    """Stands for such an argument in a fit that was saved without its data."""


@dataclass(frozen=True, eq=False)
class FitState:
    """A fit's parts. Grouping factors are numbered by first appearance, random terms in formula order."""

    recipe: Recipe
    outcome: Outcome
    arguments: Mapping[str, Any]
    """`glmer_vb`'s ARGUMENTS, as given."""
    fingerprint: Callable[[], str]
    """Gives a digest of the responses and their rows. It must pickle."""
    frame: pd.DataFrame | None = None
    """The formula's columns, or None once the data is out of reach."""
    design: Design | None = None
    source: Any = None
    """What was given as `data`, for `update`."""
    default_covariance: str | None = None
    """What `Prior(covariance=None)` means to `update`, if not the usual: a file keeps the default it had."""
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    """Dear results. An entry is replaced and never changed, so that threads need no lock."""

    def __getstate__(self) -> dict[str, Any]:
        # Another thread may add to the cache while this one pickles it.
        return {**vars(self), "cache": self.cache.copy(), "arguments": self.plain_arguments}

    @property
    def plain_arguments(self) -> Mapping[str, Any]:
        """`arguments` with no contrast objects, which JSON cannot hold and patsy refuses to pickle."""
        if not (contrasts := self.arguments.get("contrasts")):
            return self.arguments
        return {**self.arguments, "contrasts": self.recipe.plain_contrasts(contrasts)}

    @property
    def family(self) -> Family:
        return self.recipe.family

    @property
    def posterior(self) -> Posterior:
        return self.outcome.posterior

    @property
    def groups(self) -> list[str]:
        return self.recipe.groups

    @property
    def group_sizes(self) -> dict[str, int]:
        """How many of each factor's levels have a row with weight."""
        return {name: int(np.count_nonzero(rows)) for name, rows in zip(self.groups, self.outcome.unit_rows)}

    @property
    def formula(self) -> str:
        return self.recipe.formula.text

    def factor(self, group: str | None) -> int:
        """The number of the factor that a user's `group` argument names."""
        groups = self.groups
        if not groups:
            raise ArgumentError("The model has no random term such as (1 | g), so it has no units.")
        if group is None and len(groups) == 1:
            return 0
        if isinstance(group, str) and group in groups:
            return groups.index(group)
        problem = "The model has several grouping factors" if group is None else f"Unknown group {group!r}"
        raise ArgumentError(f"{problem}. Give group= one of {', '.join(map(repr, groups))}.")

    def terms_of(self, factor: int) -> list[int]:
        """The random terms on a factor."""
        group = self.groups[factor]
        return [at for at, term in enumerate(self.recipe.terms) if term.group == group]

    def units(self, factor: int) -> pd.Index:
        """A factor's labels in their own type, named after it."""
        term = self.recipe.terms[self.terms_of(factor)[0]]
        return pd.Index(term.levels, name=term.group)

    def require_design(self, what: str) -> Design:
        """The fitted rows, or an error saying that `what` (such as "residuals()") needs them."""
        if self.design is None:
            raise self.missing_data(what)
        return self.design

    def missing_data(self, what: str) -> DataError:
        rows = " Or give the rows as newdata." * what.startswith(("predict", "simulate", "average_"))
        if self.source is not None:
            return DataError(
                f"{what} needs the rows of the data in memory, and this fit read them in pieces. "
                f"Fit a table that is in memory.{rows}"
            )
        return DataError(
            f"{what} needs the data, which this fit does not hold. Save the original with "
            f"save(path, data=True) to keep it.{rows}"
        )
