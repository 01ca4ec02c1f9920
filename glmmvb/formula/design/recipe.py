"""What was learned from the data, and its use on any table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._lazy import cached_property
from glmmvb.covariances.structures import Structure
from glmmvb.errors import DataError, warn
from glmmvb.families.base import Family
from glmmvb.families.further import DISP
from glmmvb.formula.design.aliasing import Alias
from glmmvb.formula.design.arrays import Design, FurtherDesign, NewDesign, Term
from glmmvb.formula.design.coding import Coding, ColumnLayout
from glmmvb.formula.design.frame import ModelFrame, gather
from glmmvb.formula.design.response import Response, read_response
from glmmvb.formula.functions.contrasts import is_contrast_object
from glmmvb.formula.functions.evaluate import State
from glmmvb.formula.grammar.algebra import Bar
from glmmvb.formula.limits import (
    MAX_ALL_RANDOM_COLUMNS,
    MAX_FIXED_COLUMNS,
    MAX_FURTHER_COLUMNS,
    MAX_RANDOM_COLUMNS,
    MAX_TIMES,
)
from glmmvb.formula.parsed import Formula, ResolvedFormula, columns_of, named_factors
from glmmvb.formula.variables.groups import Grouping
from glmmvb.formula.variables.levels import Levels
from glmmvb.formula.variables.table import Table
from glmmvb.formula.variables.values import Array, Codebook, as_number, constant, label, listing, quietly


@dataclass(frozen=True)
class Predictor:
    """A column behind X or the offset, as the kept rows had it.

    `kind` is "factor", with `levels`; "numeric", with `mean`, and `levels` if it has just two values;
    or "date", which has the same as ISO text.
    """

    kind: str
    levels: tuple[Any, ...] = ()
    mean: Any = None


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One covariance block: the columns `span` of the model's bar number `bar`."""

    group: str
    columns: list[str]
    grouping: Grouping
    bar: int
    span: slice
    structure: Structure

    @property
    def levels(self) -> pd.Index:
        return self.grouping.labels


@dataclass(frozen=True, eq=False, repr=False)
class Recipe:
    """Everything that turns a table into the fitted model's arrays. It holds no row of the data.

    `offset_argument` and `weights_argument` are a column's name, True for an array, or None.
    """

    formula: Formula
    family: Family
    columns: tuple[str, ...]
    numeric_columns: tuple[str, ...]
    state: State
    codings: dict[str, Coding]
    groupings: dict[str, Grouping]
    response_levels: Levels | None
    predictors: dict[str, Predictor]
    offset_argument: str | bool | None
    weights_argument: str | bool | None
    nobs: int
    aliases: tuple[Alias, ...] = ()
    notes: tuple[str, ...] = ()
    codebooks: dict[str, Codebook] = field(default_factory=dict)
    further_aliases: dict[str, tuple[Alias, ...]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Recipe({self.formula.text!r}, family={self.family.name!r})"

    @cached_property
    def model(self) -> ResolvedFormula:
        return self.formula.resolve(self.columns)

    @cached_property
    def fixed(self) -> ColumnLayout:
        return ColumnLayout(self.model.fixed, self.codings, "The fixed effects", MAX_FIXED_COLUMNS)

    @cached_property
    def random(self) -> list[ColumnLayout]:
        codings = {
            name: coding if coding.levels is None else replace(coding, contrast=coding.random_contrast)
            for name, coding in self.codings.items()
        }
        long = [bar.structure.serial and bar.structure.homogeneous for bar in self.model.bars]
        layouts = [
            ColumnLayout(
                bar.block, codings, f"The random term {bar.text}", MAX_TIMES if own else MAX_RANDOM_COLUMNS
            )
            for bar, own in zip(self.model.bars, long)
        ]
        if sum(layout.width for layout, own in zip(layouts, long) if not own) > MAX_ALL_RANDOM_COLUMNS:
            raise DataError(
                f"The random terms are past the limit of {MAX_ALL_RANDOM_COLUMNS} columns in all."
            )
        return layouts

    @cached_property
    def further(self) -> dict[str, ColumnLayout]:
        """By part, the columns of each further formula."""
        return {
            part: ColumnLayout(side.block, self.codings, f"The {part}formula", MAX_FURTHER_COLUMNS)
            for part, side in self.model.further.items()
        }

    def _further_kept(self, part: str) -> list[int]:
        dropped = {alias.position for alias in self.further_aliases.get(part, ())}
        return [j for j in range(self.further[part].width) if j not in dropped]

    @property
    def further_names(self) -> dict[str, list[str]]:
        return {part: [own.names[j] for j in self._further_kept(part)] for part, own in self.further.items()}

    def finished(self, **found: Any) -> Recipe:
        """The recipe with its dropped columns and notes, on which the layouts do not depend."""
        result = replace(self, **found)
        vars(result).update(model=self.model, fixed=self.fixed, random=self.random, terms=self.terms)
        return result

    @cached_property
    def kept(self) -> list[int]:
        dropped = {alias.position for alias in self.aliases}
        return [j for j in range(self.fixed.width) if j not in dropped]

    @property
    def response_name(self) -> str:
        return self.model.response.title

    @property
    def fixed_names(self) -> list[str]:
        return [self.fixed.names[j] for j in self.kept]

    @property
    def dropped_names(self) -> list[str]:
        further = self.further_aliases.items()
        others = (
            f"{part}_{self.further[part].names[alias.position]}" for part, own in further for alias in own
        )
        return [*(self.fixed.names[alias.position] for alias in self.aliases), *others]

    @property
    def fixed_terms(self) -> dict[str, list[int]]:
        """Each term's columns of X. The intercept, and a term with no column left, are not listed."""
        positions = {old: new for new, old in enumerate(self.kept)}
        spans = self.fixed.spans.items()
        found = {name: [positions[j] for j in span if j in positions] for name, span in spans}
        return {name: columns for name, columns in found.items() if columns}

    @cached_property
    def terms(self) -> list[RandomTerm]:
        terms = []
        for number, (bar, layout) in enumerate(zip(self.model.bars, self.random)):
            step = 1 if bar.independent else layout.width
            grouping, structure = self.groupings[bar.group], bar.structure if step > 1 else Structure()
            for span in (slice(j, j + step) for j in range(0, layout.width, step)):
                terms.append(RandomTerm(bar.group, layout.names[span], grouping, number, span, structure))
        return terms

    @property
    def known_dispersion(self) -> bool:
        """Whether `dispformula` leaves nothing to estimate."""
        return DISP in self.further and not self.further[DISP].width

    @cached_property
    def residual_bar(self) -> int | None:
        """Under dispformula="~ 0", the finest bar that has an effect for each level of one factor."""
        if not self.model.lacks_residual:
            return None
        visits = (
            at for at, layout in enumerate(self.random) if len(layout.codings) == 1 and layout.indicates
        )
        return max(visits, key=lambda at: (len(self.groupings[self.model.bars[at].group]), at), default=None)

    @property
    def success(self) -> str | None:
        """The label that counts as a success, if a binary response has labels."""
        if self.response_levels is None or not self.family.has_trials:
            return None
        last = self.response_levels.values[-1]
        return last if isinstance(last, str) else None

    @property
    def unit_terms(self) -> tuple[int, ...]:
        """All but the `residual_terms`."""
        residual = self.residual_terms
        return tuple(at for at in range(len(self.terms)) if at not in residual)

    @property
    def residual_terms(self) -> tuple[int, ...]:
        """That bar's terms, which stand for the residual."""
        return tuple(at for at, term in enumerate(self.terms) if term.bar == self.residual_bar)

    @property
    def groups(self) -> list[str]:
        """The grouping factors' names, by first appearance."""
        return list(dict.fromkeys(term.group for term in self.terms))

    def plain_contrasts(self, given: Mapping[Any, Any]) -> dict[Any, Any]:
        """`contrasts=` with each object replaced by the table that it gave, which can be saved or pickled."""
        plain, factors = dict(given), [n for n in self.model.fixed_variables if self.codings[n.text].levels]
        for key in (key for key, choice in given.items() if is_contrast_object(choice)):
            coding = self.codings[named_factors(key, factors)[0].text]
            plain[key] = pd.DataFrame(coding.matrix, index=coding.names(False), columns=coding.names(True))
        return plain

    def needed_columns(self, terms: Sequence[int] | None = None, response: bool = False) -> list[str]:
        """The columns that `apply` reads."""
        names = columns_of([*self._variables(self._chosen(terms), response), *self.model.offsets])
        arguments = (self.offset_argument, self.weights_argument if response else None)
        return list(dict.fromkeys(names + [name for name in arguments if isinstance(name, str)]))

    def table(self, frame: pd.DataFrame) -> Table:
        """Any rows, with each column read as it was in the fit."""
        return Table(frame, self.numeric_columns, codebooks=self.codebooks)

    @quietly
    def design(self, frame: pd.DataFrame) -> Design:
        """The design of some of the fitted rows, with the levels and columns of them all."""
        model = self.model
        offset = _argument(self.offset_argument, None, "offset")
        weights = _argument(self.weights_argument, None, "weights")
        table = self.table(frame)
        variables = self._variables(self.terms, True)
        sample = gather(table, self.state, variables, model.offsets, model.unused, offset, weights)
        response = read_response(sample, model.response, self.family, self.response_levels)
        return self.assemble(sample, self.fixed.build(sample), (), response)

    def assemble(
        self, sample: ModelFrame, full: Array, effects: Sequence[Array], response: Response
    ) -> Design:
        """The design, given X before any column is dropped and perhaps each bar's Z."""
        y, trials, weights = response
        rows = np.arange(sample.size) if sample.rows is None else sample.rows
        terms = self._terms(sample, self.terms, False, dict(enumerate(effects)))
        vectors, further = (y, trials, _offset(sample), weights), self._further(sample)[0]
        return Design(rows, *vectors, self._drop(full), self.fixed_names, terms, further)

    def _further(self, sample: ModelFrame) -> tuple[dict[str, FurtherDesign], Array]:
        """The further formulas' arrays, and the rows that do not depend on a column dropped from them."""
        found, estimable = {}, np.ones(sample.size, dtype=bool)
        for part, names in self.further_names.items():
            full, offsets = self.further[part].build(sample), self.model.further[part].offsets
            for alias in self.further_aliases.get(part, ()):
                estimable &= alias.holds(full)
            offset = sum(
                (as_number(sample.values[node.text]) for node in offsets), constant(0.0, sample.size)
            )
            found[part] = FurtherDesign(names, full[:, self._further_kept(part)], offset)
        return found, estimable

    @quietly
    def apply(
        self,
        frame: pd.DataFrame,
        *,
        terms: Sequence[int] | None = None,
        response: bool = False,
        allow_new_levels: bool = False,
        offset: Any = None,
        weights: Any = None,
    ) -> NewDesign:
        """The arrays of new data. `terms` picks random terms by position, and the others' columns
        need not be there. `offset` and `weights` stand in for the fit's arguments."""
        chosen = self._chosen(terms)
        table = self.table(frame)
        offset = _argument(self.offset_argument, offset, "offset")
        weights = _argument(self.weights_argument, weights, "weights") if response else None
        variables = self._variables(chosen, response)
        sample = gather(table, self.state, variables, self.model.offsets, (), offset, weights)
        for name, count in sample.undefined.items():
            if count:
                warn(
                    f"{name} is undefined in {count:,} of the rows whose columns have values. They give NaN."
                )
        full = self.fixed.build(sample)
        further, estimable = self._further(sample)
        for alias in self.aliases:
            estimable &= alias.holds(full)

        def spread(array: Array, filler: Any = np.nan) -> Array:
            if sample.rows is None:
                return array
            result = np.full((table.size, *array.shape[1:]), filler, dtype=array.dtype, order="F")
            result[sample.rows] = array
            return result

        found = self._terms(sample, chosen, allow_new_levels, {})
        read = (
            read_response(sample, self.model.response, self.family, self.response_levels) if response else ()
        )
        return NewDesign(
            spread(np.ones(sample.size, dtype=bool), False),
            spread(estimable, True),
            spread(self._drop(full)),
            spread(_offset(sample)),
            [Term(t.group, t.columns, spread(t.Z), t.levels, spread(t.codes, -1)) for t in found],
            {
                part: FurtherDesign(own.names, spread(own.X), spread(own.offset))
                for part, own in further.items()
            },
            *map(spread, read),
        )

    def _chosen(self, terms: Sequence[int] | None) -> list[RandomTerm]:
        return self.terms if terms is None else [self.terms[j] for j in terms]

    def _variables(self, terms: Sequence[RandomTerm], response: bool) -> list[Any]:
        bars = [self.model.bars[term.bar] for term in terms]
        random = [node for bar in bars for node in (*bar.block.variables, *bar.parts)]
        further = *self.model.further_variables, *self.model.further_offsets
        return [*[self.model.response] * response, *self.model.fixed.variables, *random, *further]

    def _drop(self, full: Array) -> Array:
        """Close up the kept columns in place, so that X is never held twice."""
        for new, old in enumerate(self.kept):
            if new != old:
                full[:, new] = full[:, old]
        return full[:, : len(self.kept)]

    def _terms(
        self, sample: ModelFrame, terms: Sequence[RandomTerm], allow_new: bool, effects: dict[int, Array]
    ) -> list[Term]:
        codes: dict[str, Array] = {}
        for term in terms:
            if term.bar not in effects:
                effects[term.bar] = self.random[term.bar].build_effects(sample)
            if term.group not in codes:
                codes[term.group] = self._codes(sample, self.model.bars[term.bar], allow_new)
        return [
            Term(t.group, list(t.columns), effects[t.bar][:, t.span], t.levels, codes[t.group]) for t in terms
        ]

    def _codes(self, sample: ModelFrame, bar: Bar, allow_new: bool) -> Array:
        grouping, factors = self.groupings[bar.group], [sample.factor(part) for part in bar.parts]
        codes = grouping.codes(factors)
        if not allow_new and codes.max(initial=-1) >= len(grouping):
            new = codes >= len(grouping)
            examples = np.flatnonzero(new)[np.unique(codes[new], return_index=True)[1]]
            labels = [":".join(label(f.levels[f.codes[row]]) for f in factors) for row in examples[:1000]]
            raise DataError(
                f"{bar.group} has the level {listing(labels)} in {sample.where(new)}, which the fitted data "
                "did not have. Pass allow_new_levels=True to treat it as a new unit."
            )
        return codes


def _offset(sample: ModelFrame) -> Array:
    return constant(0.0, sample.size) if sample.offset is None else sample.offset


def _argument(fitted: str | bool | None, given: Any, what: str) -> Any:
    if given is None and fitted is True:
        raise DataError(
            f"The model was fitted with an array as {what}=, so these rows need their own. Pass {what}=, "
            "or fit with a column's name."
        )
    return fitted if given is None else given
