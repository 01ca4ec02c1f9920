"""Fixed factors that are nested in others, and the combinations of their levels that exist.

It is all read from the dropped columns, so it needs no data.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from glmmvb._arrays import Bools, Floats
from glmmvb.errors import ArgumentError
from glmmvb.formula.parsed import columns_of
from glmmvb.results.effects.aliases import TOLERANCE, null_space, relations
from glmmvb.results.effects.grid import Nest, Values, combinations, design_rows, reference_values
from glmmvb.results.state import FitState

_PROBES = 3  # random mixtures of the relations. A cell that breaks any relation all but surely breaks these


class Nesting:
    """A factor is nested where the formula says so, as in a/b, or where each of its levels has one parent.

    With no dropped column every cell can be estimated, and nothing counts as nested.
    """

    def __init__(self, state: FitState, values: Values) -> None:
        self.recipe = recipe = state.recipe
        self.values, usual = values, reference_values(recipe, None)
        self.levels = {name: levels for name, levels in usual.items() if len(levels) > 1}
        self.implied: dict[str, set[str]] = {name: set() for name in self.levels}
        """By factor, the parents whose level follows from its own."""
        self.parents: dict[str, set[str]] = {}
        if not recipe.aliases:
            return
        block = recipe.model.fixed
        self.terms = [set(columns_of(block.variables[i] for i in term)) for term in block.terms]
        self.vectors, self.sizes = relations(state)
        self.stated = {name: self._stated_parents(name) for name in self.levels}
        for first, second in itertools.combinations(self._involved(), 2):
            self._relate(first, second)
        self.parents = {
            name: found for name in self.levels if (found := self.stated[name] | self.implied[name])
        }

    def _companions(self, name: str) -> set[str]:
        """The factors without which `name` stands in no term."""
        terms = [term for term in self.terms if name in term]
        return set(self.levels).intersection(*terms) - {name} if terms else set()

    def _stated_parents(self, name: str) -> set[str]:
        return {other for other in self._companions(name) if name not in self._companions(other)}

    def _involved(self) -> list[str]:
        related = np.abs(self.vectors).max(axis=1) > 0
        terms = [term for term, at in zip(self.terms, self.recipe.fixed.spans.values()) if related[at].any()]
        return [name for name in self.levels if any(name in term for term in terms)]

    def _scope(self, names: Iterable[str]) -> list[str]:
        """With their stated parents, in the formula's order."""
        wanted = {each for name in names for each in (name, *self.stated[name])}
        return [name for name in self.levels if name in wanted]

    def _relate(self, first: str, second: str) -> None:
        """Of two names for one grouping, the later is nested in the earlier."""
        names = self._scope([first, second])
        if (
            found := self._existing(names, self.values | {name: self.levels[name] for name in names})
        ) is None:
            return
        for parent, child in ((first, second), (second, first)):
            others = tuple(at for at, name in enumerate(names) if name not in (parent, child))
            pairs = found.any(axis=others)
            if child not in self.stated[parent] and (pairs.sum(axis=int(parent == second)) == 1).all():
                self.implied[child].add(parent)
                return

    def _probes(self, names: list[str]) -> tuple[Bools, Floats] | None:
        """The columns of X that those factors settle, and mixtures of the relations among them alone."""
        layout = self.recipe.fixed
        inside = np.zeros(layout.width, dtype=bool)
        for term, at in zip(self.terms, layout.spans.values()):
            inside[at] = term.issubset(names)
        barred = self.vectors.copy()
        if not inside[layout.ones].all():
            # The columns that add up to 1 may take part as that sum.
            sizes = self.sizes[layout.ones, None]
            barred[layout.ones] -= sizes * (sizes.T @ barred[layout.ones]) / (sizes**2).sum()
        allowed = null_space(barred[~inside])
        if not allowed.size:
            return None
        mixtures = allowed @ np.random.default_rng(0).normal(size=(allowed.shape[1], _PROBES))
        inside[layout.ones] = True
        return inside, self.vectors[inside] @ mixtures

    def _existing(self, names: list[str], values: Values) -> Bools | None:
        """An axis for each factor: the cells that the data may have. None if nothing rules any out."""
        if (found := self._probes(names)) is None:
            return None
        inside, probes = found
        X = (design_rows(self.recipe, values, combinations(values, names))[:, :-1] / self.sizes)[:, inside]
        bound = TOLERANCE * np.outer(np.linalg.norm(X, axis=1), np.linalg.norm(probes, axis=0))
        return (np.abs(X @ probes) <= bound).all(axis=1).reshape([len(values[name]) for name in names])

    def _cells(self, child: str) -> pd.DataFrame | None:
        """The combinations of a factor and its nearest parents that exist, as positions in `values`."""
        parents = self.parents[child]
        names = self._scope([child, *parents.difference(*(self.implied[name] for name in parents))])
        found = self._existing(names, self.values)
        known = self._existing(names, self.values | {child: self.levels[child]})
        if found is None or known is None:
            return None
        # An empty cell of crossed parents is no part of the nesting. It stays, and makes its means NaN.
        found = found | ~known.any(axis=names.index(child), keepdims=True)
        return pd.DataFrame(np.argwhere(found), columns=names)

    def nests(self) -> list[Nest]:
        """Within each cell of its parents, a factor's levels share the weight equally."""
        tables: list[pd.DataFrame] = []
        nested = {child: cells for child in self.parents if (cells := self._cells(child)) is not None}
        for child, table in nested.items():
            for at in reversed(range(len(tables))):
                if set(tables[at]) & set(table):
                    table = table.merge(tables.pop(at))
            if table.empty:
                raise ArgumentError(
                    f"The values in at= never occur together: {child} is nested in the others."
                )
            tables.append(table)
        nests = []
        for table in tables:
            weights = np.ones(len(table))
            for child in (name for name in table if name in nested):
                parents = [name for name in table if name in self.parents[child]]
                weights /= table.groupby(parents)[child].transform("nunique").to_numpy()
            nests.append(Nest(table, weights))
        return nests

    def qualified(self, names: list[str], others: list[str], nests: list[Nest]) -> list[str]:
        """`names`, after any parents without which their labels would be ambiguous, unless in `others`."""
        nested = {name for nest in nests for name in nest.codes}
        wanted = [self.stated[name] - self.implied[name] for name in names if name in nested]
        lacking = (
            set().union(*wanted).difference(names, others, *(self.implied.get(name, ()) for name in names))
        )
        return [name for name in self.levels if name in lacking] + names
