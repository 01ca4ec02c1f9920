"""A recipe from all the data, in a few passes over its chunks. A table in memory is one chunk."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from glmmvb.errors import ArgumentError, DataError, warn
from glmmvb.families.base import Family
from glmmvb.formula.design.aliasing import Alias, RankProof, Triangle
from glmmvb.formula.design.arrays import Design
from glmmvb.formula.design.coding import Coding, ColumnLayout
from glmmvb.formula.design.frame import ModelFrame, gather
from glmmvb.formula.design.recipe import Predictor, Recipe
from glmmvb.formula.design.response import Response, live_rows, read_response
from glmmvb.formula.functions.catalogue import stated_width
from glmmvb.formula.functions.contrasts import choose_contrast
from glmmvb.formula.functions.evaluate import Evaluator, State, check_size, learn_state
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.learning import checks, structured
from glmmvb.formula.learning.responses import (
    ResponseRange,
    check_response,
    learn_response,
    response_notes,
    response_range,
)
from glmmvb.formula.learning.survey import Survey, merge_surveys, survey_chunk
from glmmvb.formula.parsed import Formula, ResolvedFormula, named_factors
from glmmvb.formula.variables.known_covariances import KnownCovariance
from glmmvb.formula.variables.levels import Levels
from glmmvb.formula.variables.table import Table
from glmmvb.formula.variables.values import Array, as_factor, listing, name_rows, quietly, tidy_numbers
from glmmvb.habits import suggestion

T = TypeVar("T")


@quietly
def make_design(
    formula: Formula,
    frame: pd.DataFrame,
    family: Family,
    *,
    offset: Any = None,
    weights: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    threads: int = 1,
    related: Mapping[str, KnownCovariance] | None = None,
) -> tuple[Recipe, Design]:
    """The recipe and the arrays of a table in memory. `related` has the factors' known covariances."""
    table = Table(frame, threads=threads)
    learning = Learning(formula, lambda: [table], family, offset, weights, contrasts, related)
    recipe = learning.run()
    built = learning.built(recipe, table)
    X, *effects = built.matrices[: 1 + len(recipe.random)]
    design = recipe.assemble(learning.sample(table), X, effects, built.response)
    structured.check_visits(recipe, design)
    return recipe, design


def learn_recipe(
    formula: Formula,
    scan: Callable[[], Iterable[pd.DataFrame]],
    family: Family,
    *,
    offset: str | None = None,
    weights: str | None = None,
    contrasts: Mapping[str, Any] | None = None,
) -> Recipe:
    """The recipe that the frames would give if they were one table. Each `scan()` yields them all."""
    return Learning(formula, lambda: map(Table, scan()), family, offset, weights, contrasts).run()


class _Built(NamedTuple):
    """A chunk's X, each bar's Z and each further formula's matrix, before any column is dropped."""

    matrices: list[Array]
    response: Response
    live: Array | None


class Learning:
    """The passes over the `tables`. Each gives a summary of each chunk, and those merge."""

    def __init__(
        self,
        formula: Formula,
        tables: Callable[[], Iterable[Table]],
        family: Family,
        offset: Any,
        weights: Any,
        contrasts: Mapping[str, Any] | None,
        related: Mapping[str, KnownCovariance] | None = None,
    ) -> None:
        if not isinstance(contrasts, Mapping | None):
            raise ArgumentError("contrasts must be a dict by factor, such as {'f': 'sum'}.")
        first = next(iter(tables()), None)
        if first is None:
            raise DataError("The data has no rows.")
        self.formula, self.tables, self.family = formula, tables, family
        self.offset, self.weights, self.contrasts = offset, weights, contrasts or {}
        self.model, self.related = formula.resolve(first.names), related or {}
        self.columns = tuple(filter(set(self.model.columns).__contains__, first.names))
        self.state: State = {}
        check_size(first.size, sum(map(stated_width, self.model.variables)), "The formula's variables")

    def each_chunk(self, work: Callable[[Table], T]) -> Iterator[T]:
        start = 0
        for table in (tables := iter(self.tables())):
            try:
                if table.size:
                    yield work(table)
            except DataError as problem:
                if not start and next(tables, None) is None:
                    raise
                rows = f"rows {start:,} to {start + table.size - 1:,}"
                raise DataError(f"In the part of the data that has {rows}: {problem}") from None
            start += table.size
        if not start:
            raise DataError("The data has no rows.")

    def sample(self, table: Table) -> ModelFrame:
        if "sample" not in table.memo:
            model = self.model
            variables = (model.response, *model.coded, *model.further_offsets, *model.group_parts)
            table.memo["sample"] = gather(
                table, self.state, variables, model.offsets, model.unused, self.offset, self.weights
            )
        return table.memo["sample"]

    def built(self, recipe: Recipe, table: Table) -> _Built:
        if "built" not in table.memo:
            sample, node = self.sample(table), self.model.response
            response = read_response(sample, node, recipe.family, recipe.response_levels)
            matrices = [
                recipe.fixed.build(sample, table.threads),
                *(bar.build_effects(sample) for bar in recipe.random),
                *(layout.build(sample) for layout in recipe.further.values()),
            ]
            table.memo["built"] = _Built(matrices, response, live_rows(sample, node))
        return table.memo["built"]

    @quietly
    def run(self) -> Recipe:
        model = self.model
        self.state = learn_state(model.stateful, self.each_chunk)
        predictors = dict(model.predictors)
        if isinstance(self.offset, str):
            predictors.setdefault(self.offset, False)
        look = partial(survey_chunk, model, predictors, categories=self.family.ordered)
        surveys = self.each_chunk(lambda table: look(table, self.sample(table)))
        survey = merge_surveys(surveys)
        checks.check_rows(survey)
        checks.check_digits(survey)
        recipe = self._outline(survey, predictors)
        checks.check_names(recipe)
        structured.check_series(recipe, survey)
        structured.check_residual(recipe)
        structured.check_related(recipe, self.related)
        checks.check_groups(recipe, survey, [name for name, own in self.related.items() if own.links_units])
        recipe, responses = self._examine(recipe)
        return recipe.finished(notes=(*_notes(recipe, survey), *response_notes(recipe, survey, responses)))

    def _outline(self, survey: Survey, predictors: Iterable[str]) -> Recipe:
        """The recipe, but for the columns to drop."""
        model = self.model
        chosen = _chosen_contrasts(model, survey, self.contrasts)
        codings = {node.text: self._coding(node, survey, chosen.get(node.text)) for node in model.coded}
        groupings = {name: tally.grouping(name) for name, tally in survey.groups.items()}
        named = {n.title: levels for n in model.coded if (levels := codings[n.text].levels) is not None}
        for name, parts in model.groups.items():
            named.update(zip((part.title for part in parts), groupings[name].parts))
        for name, levels in named.items():
            checks.check_labels(name, levels)
        for name, known in self.related.items():
            groupings[name] = known.grouping(
                groupings[name], sort=not survey.groups[name].parts[0].factor.declared
            )
        numeric = [name for name, kind in survey.types.items() if kind == "numeric"]
        family, levels = learn_response(
            self.family, model.response, survey, partial(self._locate, model.response)
        )
        return Recipe(
            self.formula,
            family,
            self.columns,
            tuple(name for name in numeric if name not in model.label_columns),
            self.state,
            codings,
            groupings,
            levels,
            {name: _predictor(name, survey) for name in predictors},
            _argument(self.offset),
            _argument(self.weights),
            survey.kept,
            codebooks=survey.codebooks,
        )

    def _coding(self, node: Node, survey: Survey, contrast: Any) -> Coding:
        tally = survey.factors.get(node.text)
        if tally is None:
            return Coding(suffixes=survey.suffixes.get(node.text, ("",)))
        checks.check_text_column(node, tally, partial(self._locate, node))
        checks.check_factor(node.title, tally)
        levels = tally.levels(node.title, keep_unused=tally.factor.role == "logical")
        own = choose_contrast(tally.factor.contrast or "treatment", levels, node.title)
        chosen = own if contrast is None else choose_contrast(contrast, levels, node.title)
        return Coding(levels, chosen, random_contrast=own)

    def _locate(self, node: Node, words: Array) -> str:
        """The rows in which a variable has one of these labels."""
        values = self.each_chunk(lambda table: as_factor(Evaluator(self.state, table).rows(node)))
        return name_rows(np.concatenate([Levels(words).codes(value) >= 0 for value in values]))

    def _look(self, recipe: Recipe, kind: type, chosen: list[int], table: Table) -> tuple[Any, ...]:
        """A chunk's range of responses, then that `kind` of summary of each `chosen` matrix."""
        built = self.built(recipe, table)
        summaries = (kind(built.matrices[j], built.live) for j in chosen)
        return response_range(built.response, built.live, self.family, self.weights), *summaries

    def _summarize(self, recipe: Recipe, kind: type, chosen: list[int]) -> tuple[Any, ...]:
        parts = self.each_chunk(partial(self._look, recipe, kind, chosen))
        return reduce(lambda total, part: tuple(a.merge(b) for a, b in zip(total, part)), parts)

    def _examine(self, recipe: Recipe) -> tuple[Recipe, ResponseRange]:
        """Check the response and the rank of each matrix, and find the fixed effects' columns to drop."""
        layouts = [recipe.fixed, *recipe.random, *recipe.further.values()]
        chosen = [j for j, layout in enumerate(layouts) if layout.terms]
        responses, *proofs = self._summarize(recipe, RankProof, chosen)
        check_response(recipe, responses)
        for j, proof in zip(chosen, proofs):
            checks.check_magnitude(layouts[j], ~np.isfinite(proof.squares), "large")
        doubtful = [j for j, proof in zip(chosen, proofs) if not proof.holds()]
        triangles = self._summarize(recipe, Triangle, doubtful)[1:] if doubtful else ()
        random = range(1, 1 + len(recipe.random))
        aliases = {j: _aliases(layouts[j], found, j not in random) for j, found in zip(doubtful, triangles)}
        further = {part: aliases.get(j, ()) for j, part in enumerate(recipe.further, random.stop)}
        return recipe.finished(aliases=aliases.get(0, ()), further_aliases=further), responses


def _aliases(layout: ColumnLayout, triangle: Triangle, dropping: bool) -> tuple[Alias, ...]:
    sizes = np.abs(triangle.columns()[0]).max(axis=0)
    checks.check_magnitude(layout, (sizes > 0) & (sizes < 1e-140), "small")
    aliases = tuple(triangle.aliases(layout.ones))
    names = listing([layout.names[alias.position] for alias in aliases], 20)
    if aliases and dropping:
        verb = "are" if layout.title.endswith("s") else "is"
        warn(f"{layout.title} {verb} rank deficient. Dropped, as the earlier columns explain them: {names}.")
    elif aliases:
        warn(f"{layout.title} is rank deficient, so only the prior sets the variance of {names}.")
    return aliases


def _argument(given: Any) -> str | bool | None:
    return given if isinstance(given, str | None) else True


def _chosen_contrasts(model: ResolvedFormula, survey: Survey, contrasts: Mapping[str, Any]) -> dict[str, Any]:
    """`contrasts=` by each factor's text."""
    factors = [node for node in model.fixed_variables if node.text in survey.factors]
    chosen = {}
    for key, choice in contrasts.items():
        name = str(key)
        if not (matches := named_factors(name, factors)):
            titles = [node.title for node in factors]
            hint = suggestion(name, titles) or f" They are: {', '.join(titles) or 'none'}."
            raise ArgumentError(
                f"contrasts names {name!r}, which is not a factor among the fixed effects.{hint}"
            )
        chosen.update({node.text: choice for node in matches})
    return chosen


def _predictor(name: str, survey: Survey) -> Predictor:
    if name in survey.labels:
        return Predictor("factor", tuple(survey.labels[name].levels(name).values.tolist()))
    total = survey.totals[name]
    mean = total.amount / max(total.size, 1)
    pair = sorted(total.values) if total.values and len(total.values) == 2 else []
    if survey.types.get(name) == "date":
        middle, *dates = (str(np.datetime64(round(days * 86_400), "s")) for days in (mean, *pair))
        return Predictor("date", tuple(dates), middle)
    levels = tuple(tidy_numbers(np.array(pair, dtype=float)).tolist())
    return Predictor("numeric", levels, mean if np.isfinite(mean) else 0.0)


def _notes(recipe: Recipe, survey: Survey) -> tuple[str, ...]:
    notes = []
    if dropped := survey.rows - survey.kept:
        notes.append(
            f"{dropped} row{'s' * (dropped > 1)} dropped for missing values, {survey.kept} used. "
            f"Missing: {checks.counted(survey.missing)}."
        )
    if names := ", ".join(recipe.dropped_names):
        notes.append(f"Columns dropped as aliased with earlier ones: {names}.")
    return tuple(notes)
