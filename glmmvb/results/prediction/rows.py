"""The rows that a prediction is for: the fitted ones or new data, with the chosen random terms."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb.errors import ArgumentError, warn
from glmmvb.families.further import DISP, Columns, Regression
from glmmvb.formula.design.arrays import Design, NewDesign
from glmmvb.formula.editing import parse_re_form
from glmmvb.formula.variables.values import name_rows
from glmmvb.model.layout import row_sizes
from glmmvb.results.arguments import check_flag
from glmmvb.results.prediction import newdata as new
from glmmvb.results.state import FitState


@dataclass(frozen=True)
class TermRows:
    """One random term's columns. If `redrawn`, every unit is taken as a new one."""

    term: int
    Z: Floats
    codes: Ints
    redrawn: bool = False


@dataclass(frozen=True)
class Rows:
    """Complete rows. `size` is the trials of a binomial row, and the weight of any other."""

    X: Floats
    offset: Floats
    size: Floats
    terms: tuple[TermRows, ...]
    further: Mapping[str, Columns] = field(default_factory=dict)
    """By part, the arrays of each further formula."""

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> Rows:
        terms = tuple(replace(term, Z=term.Z[rows], codes=term.codes[rows]) for term in self.terms)
        return Rows(self.X[rows], self.offset[rows], self.size[rows], terms, self.further_of(rows))

    def further_of(self, rows: Any) -> dict[str, Columns]:
        return {part: (X[rows], offset[rows]) for part, (X, offset) in self.further.items()}

    def part(self, *, redrawn: bool) -> Rows:
        """With only the terms that are redrawn, or only the others."""
        return replace(self, terms=tuple(term for term in self.terms if term.redrawn == redrawn))

    def without_columns(self, count: int) -> Rows:
        """With 0 in X's first columns."""
        return replace(self, X=self.X * (np.arange(self.X.shape[1]) >= count)) if count else self

    def redrawing(self, terms: Collection[int]) -> Rows:
        return replace(self, terms=tuple(replace(term, redrawn=term.term in terms) for term in self.terms))


@dataclass(frozen=True)
class FoundRows:
    """The rows that have an answer, and where they stand in the user's table."""

    rows: Rows
    index: pd.Index
    answered: Bools | None = None

    def spread(self, values: Floats) -> Floats:
        """`values` with NaN for the rows that have no answer."""
        if self.answered is None:
            return values
        result = np.full((len(self.index), *values.shape[1:]), np.nan)
        result[self.answered] = values
        return result


@dataclass(frozen=True)
class Effects:
    """What becomes of each random term. One that is not listed is 0."""

    kept: tuple[int, ...]
    redrawn: tuple[int, ...] = ()
    """Rows of one unit share its new effect."""
    anonymous: tuple[int, ...] = ()
    """Every row is a new unit of its own."""
    columns: Mapping[int, Bools] = field(default_factory=dict)
    """For the terms that are kept only in part, which of their effects."""

    def kept_part(self, term: int, Z: Floats) -> Floats:
        return Z * self.columns[term] if term in self.columns else Z

    @classmethod
    def from_re_form(cls, state: FitState, re_form: Any, *, redraw: bool = False) -> Effects:
        """`redraw` gives new effects to the terms that `re_form` leaves out."""
        every = tuple(range(len(state.recipe.terms)))
        if re_form is None:
            return cls(every)
        if not isinstance(re_form, str):
            raise ArgumentError(
                f're_form must be None, "~0", "marginal" or terms such as "~(1 | g)", not {re_form!r}.'
            )
        if re_form == "marginal":
            return cls((), anonymous=every if redraw else ())
        kept = parse_re_form(re_form, state.recipe)
        parts = {term: columns for term, columns in kept.items() if not columns.all()}
        if redraw and parts:
            whole = state.recipe.model.bars[state.recipe.terms[min(parts)].bar].text
            raise ArgumentError(
                f"The effects of {whole} are drawn together, so re_form must name all or none."
            )
        return cls(tuple(kept), tuple(term for term in every if redraw and term not in kept), columns=parts)


def further_columns(design: Design | NewDesign) -> dict[str, Columns]:
    return {part: (own.X, own.offset) for part, own in design.further.items()}


def _strangers(state: FitState, term: int, count: int) -> Ints:
    """Codes for so many new units, which are related to none."""
    relation = state.posterior.parameters.relations.get(state.posterior.terms[term].factor)
    return np.arange(count) + (0 if relation is None else len(relation.matrix))


def fitted_rows(state: FitState, what: str, effects: Effects | None = None) -> FoundRows:
    """The rows that the fit used. `what` names the caller in errors.

    By default they have all their effects but those that stand for the residual, which give its SD instead.
    """
    design, residual = state.require_design(what), state.recipe.residual_terms
    further = further_columns(design)
    if effects is None:
        effects = Effects(state.recipe.unit_terms)
        if residual:
            (trace,) = state.posterior.parameters.further
            assert isinstance(trace, Regression)
            variances = sum(
                design.terms[at].Z @ state.posterior.mean_covariance(at).diagonal() for at in residual
            )
            further[DISP] = further[DISP][0], 0.5 * np.log(variances) - trace.shift
    terms = [
        TermRows(at, effects.kept_part(at, design.terms[at].Z), design.terms[at].codes, at in effects.redrawn)
        for at in (*effects.kept, *effects.redrawn)
    ]
    terms += [
        TermRows(at, design.terms[at].Z, _strangers(state, at, len(design.y)), True)
        for at in effects.anonymous
    ]
    size = row_sizes(design, state.family)
    index = pd.Index(design.rows) if state.frame is None else state.frame.index[design.rows]
    return FoundRows(Rows(design.X, design.offset, size, tuple(terms), further), index)


def find_rows(
    state: FitState,
    newdata: Any,
    what: str,
    effects: Effects,
    *,
    allow_new_levels: bool,
    offset: Any,
    trials: Any = None,
    weights: Any = None,
    sized: bool = False,
    warned: bool = True,
) -> FoundRows:
    """The rows of `newdata`, or the fitted ones. Trials and weights are read only if `sized`.

    Rows that the fit says nothing about are `warned` of.
    """
    check_flag(allow_new_levels, "allow_new_levels")
    if newdata is None:
        if any(value is not None for value in (offset, trials, weights)):
            raise ArgumentError(f"offset=, trials= and weights= describe newdata, and {what} was given none.")
        return fitted_rows(state, what, effects)
    recipe = state.recipe
    if offset is not None and recipe.offset_argument is None and recipe.model.offsets:
        raise ArgumentError(
            "offset= stands in for a fit's offset= argument, but this fit has "
            f"{recipe.model.offsets[0].text} in its formula. Give those values in newdata."
        )
    frame = new.read(recipe, newdata, (offset, trials, weights))
    if not sized and recipe.known_dispersion and recipe.family.link.linear:
        frame = new.without_errors(recipe, frame)
    new.require_units(recipe, effects.kept, frame)
    offset = new.for_each_row(offset, frame)
    design = recipe.apply(frame, terms=effects.kept, allow_new_levels=allow_new_levels, offset=offset)
    terms = [
        TermRows(at, effects.kept_part(at, term.Z), new.stable_codes(recipe, at, frame, term.codes))
        for at, term in zip(effects.kept, design.terms)
    ]
    for own in terms:
        new.check_spelling(recipe, own.term, frame, own.codes)
    for at in (*effects.redrawn, *effects.anonymous):
        named = at in effects.redrawn and new.names_units(recipe, at, frame)
        if named:
            (term,) = recipe.apply(frame, terms=[at], allow_new_levels=True, offset=offset).terms
            terms.append(TermRows(at, term.Z, new.stable_codes(recipe, at, frame, term.codes), True))
        else:
            terms.append(
                TermRows(at, new.effect_columns(recipe, at, frame), _strangers(state, at, len(frame)), True)
            )
    size = new.sizes(recipe, frame, trials, weights) if sized else np.ones(len(frame))
    answered = design.complete & ~np.isnan(size)
    for found in terms:
        answered &= ~np.isnan(found.Z).any(axis=1)
    if warned and (unknown := answered & ~design.estimable).any():
        warn(
            f"The fit says nothing about {name_rows(unknown, None)} of newdata: the answer depends on "
            f"{', '.join(recipe.dropped_names)}, dropped as aliased, so it is NaN."
        )
    answered &= design.estimable
    rows = Rows(design.X, design.offset, size, tuple(terms), further_columns(design))
    return (
        FoundRows(rows, frame.index) if answered.all() else FoundRows(rows[answered], frame.index, answered)
    )
