"""Type III tests of the fixed terms: the hypotheses of SAS and lmerTest, which no contrast coding changes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb._lazy import special
from glmmvb.errors import warn
from glmmvb.formula.design.coding import Coding, ColumnLayout
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.parsed import columns_of
from glmmvb.posterior.draws import Posterior
from glmmvb.results.effects.aliases import TOLERANCE, null_space, relations, without_rounding
from glmmvb.results.effects.grid import reference_values
from glmmvb.results.effects.nesting import Nesting
from glmmvb.results.state import FitState


def anova(state: FitState) -> pd.DataFrame:
    """Wald tests of each term, averaged equally over the factors that it interacts with."""
    recipe = state.recipe
    labels, fitted = recipe.model.fixed.labels, recipe.fixed_terms
    nesting = Nesting(state, reference_values(recipe, None))
    above = _containing(recipe, nesting.implied)
    # A term that lost all its columns is no part of the model, unless it lives on in a larger one.
    terms = [at for at, label in enumerate(labels) if any(labels[k] in fitted for k in (at, *above[at]))]
    hypotheses = _Hypotheses(state, terms, nesting.parents)
    tests = {labels[at]: hypotheses.of(at, [k for k in above[at] if k in terms]) for at in terms}
    tests = {label: rows for label, rows in tests.items() if len(rows) or label in fitted}
    if untested := [label for label, rows in tests.items() if not len(rows)]:
        warn(f"The data cannot tell {', '.join(untested)} from the other terms, so the test is NaN.")
    chisq = np.array([_wald(state.posterior, rows) for rows in tests.values()], dtype=float)
    df = np.array([len(rows) for rows in tests.values()], dtype=np.int64)
    table = pd.DataFrame(
        {"chisq": chisq, "df": df, "p": special().chdtrc(df, chisq)}, pd.Index(list(tests), name="term")
    )
    _warn_of_numbered_factors(recipe, set(table.index[table["p"] < 0.05]))
    return table


def _wald(posterior: Posterior, rows: Floats) -> float:
    """Worked on whitened coefficients: in the user's units the covariance can be too ill-conditioned."""
    if not len(rows):
        return math.nan
    p = len(posterior.beta_map)
    basis = np.linalg.qr((rows @ posterior.beta_map).T)[0]
    mean, cov = posterior.moments[0][:p] @ basis, basis.T @ posterior.moments[1][:p, :p] @ basis
    return float(mean @ np.linalg.solve(cov, mean))


def _covariates(layout: ColumnLayout, term: int) -> tuple[int, ...]:
    return tuple(i for i in layout.block.terms[term] if layout.codings[i].levels is None)


def _containing(recipe: Recipe, implied: Mapping[str, set[str]]) -> list[list[int]]:
    """For each term, those with its covariates and more factors. A nested factor brings its parents."""
    layout, block = recipe.fixed, recipe.model.fixed
    columns = [set(columns_of([node])) for node in block.variables]
    reaches = []
    for term in block.terms:
        parents = {parent for i in term for name in columns[i] for parent in implied.get(name, ())}
        reaches.append({*term, *(i for i, names in enumerate(columns) if names and names <= parents)})
    kinds = [_covariates(layout, at) for at in range(len(reaches))]
    return [
        [k for k, other in enumerate(reaches) if reach < other and kind == kinds[k]]
        for reach, kind in zip(reaches, kinds)
    ]


def _on_neutral_basis(coding: Coding, contrasted: bool) -> Floats:
    """A variable's columns. For a factor, their mean over its levels, then orthonormal contrasts."""
    from scipy.linalg import helmert

    if coding.levels is None:
        return np.eye(coding.width(contrasted))
    codes = np.arange(len(coding.levels))
    columns = np.column_stack([coding.column(codes, contrasted, j) for j in range(coding.width(contrasted))])
    basis = np.vstack([columns.mean(axis=0), helmert(len(codes)) @ columns])
    return without_rounding(basis, np.abs(columns).max(axis=0))


class _Hypotheses:
    """The model as *effects*: the grand mean, main effects and interactions of the balanced table.

    A term covers its own effects and those of its margins. Its hypothesis is made of the estimable
    combinations that involve only it and the terms that contain it, with weights on those terms' cells
    that are as even as can be. That is settled for parents before the factors nested in them.
    """

    def __init__(self, state: FitState, terms: list[int], nested: Collection[str]) -> None:
        recipe, layout = state.recipe, state.recipe.fixed
        spans = list(layout.spans.values())
        places: dict[tuple[tuple[int, int], ...], int] = {(): 0}
        found = {at: _Effects.of(layout, at, places) for at in terms}
        self.covered = {at: effects.places for at, effects in found.items()}
        self.covers = np.zeros(len(places), dtype=int)
        self.covers[0] = 1  # The grand mean is no term's to test, with or without an intercept.
        self.squares = np.zeros((len(nested) + 1, len(places)))
        """By the number of nested factors in a term."""
        to_effects = np.zeros((len(places), layout.width))
        for at, effects in found.items():
            to_effects[effects.places, spans[at].start : spans[at].stop] = effects.matrix
            self.covers[effects.places] += 1
            columns = columns_of(layout.block.variables[i] for i in layout.block.terms[at])
            self.squares[sum(name in nested for name in columns), effects.places] += effects.squares
        self.coefficients = to_effects[:, recipe.kept]
        self.unknown = np.zeros((len(places), 0))
        """Directions of the effects about which the data say nothing."""
        if recipe.aliases:
            vectors, sizes = relations(state)
            remaining = {j for at in terms for j in spans[at]}
            vectors = vectors[:, np.array([alias.position in remaining for alias in recipe.aliases])]
            scaled = to_effects / sizes
            self.unknown = without_rounding(scaled @ vectors, np.abs(scaled) @ np.abs(vectors))

    def of(self, term: int, containing: list[int]) -> Floats:
        """Independent rows that the coefficients make 0 under the hypothesis."""
        from scipy.linalg import qr

        mine = np.concatenate([self.covered[at] for at in (term, *containing)])
        allowed = np.flatnonzero(np.bincount(mine, minlength=len(self.covers)) == self.covers)
        own, effects = np.isin(allowed, self.covered[term]), self.coefficients[allowed]
        rows = self._estimable(allowed, own).T @ effects if self.unknown[allowed].any() else effects[own]
        if not rows.size:
            return rows[:0]
        upper, order = qr(rows.T, mode="r", pivoting=True)
        return rows[order[: np.count_nonzero(np.abs(upper.diagonal()) > TOLERANCE * np.abs(effects).max())]]

    def _estimable(self, allowed: Ints, own: Bools) -> Floats:
        """For each of the term's own effects, the nearest estimable combination of the allowed ones."""
        from scipy.linalg import pinv

        unknown = self.unknown[allowed].T
        unknown = unknown[np.abs(unknown).sum(axis=1) > 0]
        known = null_space(unknown / np.linalg.norm(unknown, axis=1, keepdims=True))
        chosen, free = known @ known[own].T, known @ null_space(known[own])
        for roots in np.sqrt(self.squares[:, allowed, None]):
            if free.size:
                weighed = roots * free
                chosen = chosen - free @ pinv(weighed, atol=TOLERANCE) @ (roots * chosen)
                free = free @ null_space(weighed)
        return chosen


@dataclass(frozen=True)
class _Effects:
    """One term's columns as effects: `matrix` has a row for each of `places`."""

    places: Ints
    matrix: Floats
    squares: Floats
    """Each effect's squared length as weights on the term's cells."""

    @staticmethod
    def of(layout: ColumnLayout, term: int, places: dict[tuple[tuple[int, int], ...], int]) -> _Effects:
        """An effect is known by a row of each variable's basis, but for the factors that it averages over."""
        variables = layout.terms[term][::-1]
        bases = [_on_neutral_basis(layout.codings[i], contrasted) for i, contrasted in variables]
        keys, squares = [], []
        for (i, _), basis in zip(variables, bases):
            averaged = layout.codings[i].levels is not None
            keys.append([None] * averaged + [(i, j) for j in range(averaged, len(basis))])
            squares.append(np.array([1.0 if key else 1 / len(basis) for key in keys[-1]]))
        found = [places.setdefault(tuple(filter(None, key)), len(places)) for key in itertools.product(*keys)]
        return _Effects(np.array(found), reduce(np.kron, bases), reduce(np.kron, squares))


def _warn_of_numbered_factors(recipe: Recipe, evident: set[str]) -> None:
    """A factor that was coded 0 and 1, or 1 and 2, is a covariate: the terms under it are tested at its 0.

    That misleads where the interaction is `evident`, or where no row has that 0.
    """
    block = recipe.model.fixed
    labels = {term: label for term, label in zip(block.terms, block.labels) if label in recipe.fixed_terms}
    for i, node in enumerate(block.variables):
        predictor = recipe.predictors.get(node.value) if node.kind == "name" else None
        if predictor is None or recipe.codings[node.text].levels is not None or not sum(predictor.levels):
            continue
        misleading = [term for term in labels if labels[term] in evident or 0 not in predictor.levels]
        margins = (tuple(k for k in term if k != i) for term in misleading if i in term)
        if lower := [labels[margin] for margin in margins if margin in labels]:
            warn(
                f"{node.title} has two values but is a number, so {', '.join(lower)} is tested at "
                f"{node.title} = 0. For the average over both, fit with factor({node.text})."
            )
