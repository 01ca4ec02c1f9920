"""Where each effect sits in the core's arrays, learned from a summary of the design.

The grouping factor with the most effects gives the *clusters*. The effects of any further factors, b, sit
beside beta in the global Gaussian, as sparse columns. If no factor gives the clusters, each row is one, with
no effects. That is so where every factor is *linked*: it has related units, or a long series.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints, padded
from glmmvb._lazy import cached_property
from glmmvb.covariances.relation import Relation
from glmmvb.errors import DataError
from glmmvb.families.base import Family, Size, merge_tally
from glmmvb.families.further import FurtherPredictor, Regression, Scalar
from glmmvb.formula.design.arrays import Design
from glmmvb.formula.design.recipe import Recipe
from glmmvb.model.blocks import Bands, Blocks, arrange_blocks
from glmmvb.model.parameters import Parameters, TermMap
from glmmvb.policy import Plan
from glmmvb.whitening import Moments, Whitening

TRACE_OF_RESIDUAL = 1e-4
"""In SDs of y. With no residual at all, the effects would have no density given the rows."""


def row_sizes(design: Design, family: Family) -> Floats:
    """Each row's trials or weight."""
    return design.trials if family.has_trials else design.weights


def factor_codes(design: Design) -> list[Ints]:
    """For each grouping factor, each row's level."""
    return list({term.group: term.codes for term in design.terms}.values())


def term_factors(design: Design) -> tuple[int, ...]:
    """Each term's grouping factor, numbered by first appearance."""
    groups = list(dict.fromkeys(term.group for term in design.terms))
    return tuple(groups.index(term.group) for term in design.terms)


@dataclass(frozen=True)
class DataSummary:
    """What the layout and the priors need to know of the rows with positive weight. Chunks add."""

    factors: tuple[int, ...]
    fixed: Moments
    random: tuple[Moments, ...]
    further: dict[str, Moments]
    """Of the columns and the offset of each further formula."""
    response: Moments
    """Of y and y - offset, where eta is in their units."""
    readings: float
    """How many rows those stand for."""
    unit_rows: tuple[Ints, ...]
    rows: int
    constant: float
    tally: Floats

    @staticmethod
    def of(design: Design, family: Family, threads: int = 1) -> DataSummary:
        size, factors = row_sizes(design, family), term_factors(design)
        kept = slice(None) if size.all() else size > 0
        firsts = [design.terms[factors.index(factor)] for factor in dict.fromkeys(factors)]
        y, response, readings = family.working(design.y), Moments.of(np.zeros((0, 2)), size[:0]), 0.0
        if family.has_unit:
            measured, weights = family.pooled_rows(y, size)
            response = Moments.of(np.column_stack([measured, measured - design.offset]), weights)
            readings = int(np.count_nonzero(weights)) if family.size is Size.PRECISION else response.weight
        further = {part: np.column_stack([own.X, own.offset]) for part, own in design.further.items()}
        return DataSummary(
            factors,
            Moments.of(design.X, size, threads),
            tuple(Moments.of(term.Z, size, threads) for term in design.terms),
            {part: Moments.of(columns, size, threads) for part, columns in further.items()},
            response,
            readings,
            tuple(np.bincount(term.codes[kept], minlength=len(term.levels)) for term in firsts),
            len(size[kept]),
            float(family.constants(y[kept], size[kept]).sum()),
            family.tally(y[kept], size[kept]),
        )

    def __add__(self, other: DataSummary) -> DataSummary:
        return DataSummary(
            self.factors,
            self.fixed + other.fixed,
            tuple(a + b for a, b in zip(self.random, other.random)),
            {part: own + other.further[part] for part, own in self.further.items()},
            self.response + other.response,
            self.readings + other.readings,
            tuple(a + b for a, b in zip(self.unit_rows, other.unit_rows)),
            self.rows + other.rows,
            self.constant + other.constant,
            merge_tally(np.hstack([self.tally, other.tally])),
        )

    @property
    def response_sd(self) -> float:
        """The unit of eta: sd(y) where it is in the units of y, else 1."""
        if not self.response.weight:
            return 1.0
        variances = self.response.variances * self.readings / max(self.readings - 1, 1)
        if not variances.all():
            raise DataError(
                "The response is constant, apart from any offset: there is no variation to model."
            )
        return float(np.sqrt(variances[0]))

    @property
    def residual_unit(self) -> float:
        """The same for a row of weight 1. Gaussian weights are relative, so this follows their scale."""
        return self.response_sd * float(
            np.sqrt(self.response.weight / self.readings if self.readings else 1.0)
        )


@dataclass(frozen=True)
class Layout:
    """The shape of a model."""

    family: Family
    parameters: Parameters
    units: tuple[int, ...]
    """Each factor's levels with weight, or all if they are related. Rows as clusters are a last factor."""
    lead: int
    """The factor that gives the clusters."""
    blocks: Blocks
    """The further factors' effects."""
    long: tuple[int, ...] = ()
    """Which terms are long series."""

    @property
    def fixed(self) -> Whitening:
        return self.parameters.fixed

    @property
    def terms(self) -> tuple[TermMap, ...]:
        return self.parameters.terms

    @cached_property
    def p(self) -> int:
        return self.parameters.p

    @property
    def width(self) -> int:
        """p, padded."""
        return padded(self.p)

    @cached_property
    def r(self) -> int:
        """A cluster's effects."""
        return self.parameters.width(self.lead)

    @property
    def clusters(self) -> int:
        return self.units[self.lead]

    @property
    def sparse_count(self) -> int:
        """The length of b."""
        return len(self.blocks.first)

    @cached_property
    def quadratic(self) -> bool:
        """Whether the log-likelihood is quadratic in eta, and psi at most scales it."""
        return self.family.quadratic or (self.family.normal and not self.parameters.psi_count)

    @property
    def series(self) -> list[TermMap]:
        return [self.terms[at] for at in self.long]

    def is_series(self, term: TermMap) -> bool:
        return any(own is term for own in self.series)

    @cached_property
    def linked(self) -> frozenset[int]:
        """The factors with related units or a long series, whose effects are always in b."""
        return frozenset([*self.parameters.relations, *(term.factor for term in self.series)])

    @property
    def propagated(self) -> bool:
        """Whether integrating over the variances finds the effects by expectation propagation."""
        return bool(self.linked) and not self.quadratic

    def with_effects(self, factor: int, unit_rows: Ints) -> Bools:
        """Which of a factor's levels, with so many rows each, the fit speaks of."""
        return (unit_rows > 0) | (factor in self.parameters.relations)

    @cached_property
    def entries(self) -> list[tuple[TermMap, slice]]:
        """The further factors' terms, each with its place among a row's entries of b."""
        placed, first = [], 0
        for term in (term for factor in self.further_columns for term in self.parameters.terms_of(factor)):
            placed.append((term, slice(first, first := first + (1 if self.is_series(term) else term.size))))
        return placed

    @property
    def normal_effects(self) -> bool:
        """Whether a cluster's effects are exactly normal given the globals, so that any rule serves."""
        return self.quadratic or not self.r

    @cached_property
    def further_columns(self) -> dict[int, Ints]:
        """For each further factor, (units, r) places in b of its `units`."""
        return {factor: self.blocks.seen_columns(factor) for factor in self.blocks.unit_columns}


def _lead(parameters: Parameters, units: tuple[int, ...], series: tuple[int, ...]) -> int:
    """The chains place the clusters last, which suits only a factor that is finer than a series' times."""
    plain = [] if series else [factor for factor in range(len(units)) if factor not in parameters.relations]
    return max(plain, key=lambda factor: parameters.width(factor) * units[factor], default=len(units))


def _further_predictors(summary: DataSummary, recipe: Recipe) -> Iterator[FurtherPredictor]:
    shift = np.log(TRACE_OF_RESIDUAL * summary.response_sd) if recipe.model.lacks_residual else 0.0
    for each in recipe.family.further:
        if isinstance(each, Scalar) and each.part in summary.further:
            yield Regression.of(
                each, recipe.further_names[each.part], summary.further[each.part], float(shift)
            )
        else:
            yield each


def plan_layout(
    summary: DataSummary,
    recipe: Recipe,
    codes: list[Ints] | None,
    plan: Plan,
    relations: Mapping[int, Relation] | None = None,
) -> Layout:
    """`codes` holds each factor's level on each row with weight. Without it, b gets one dense block."""
    unit, further = summary.response_sd, tuple(_further_predictors(summary, recipe))
    covariances = (term.structure.of(columns, unit) for term, columns in zip(recipe.terms, summary.random))
    parameters = Parameters.of(
        Whitening.of(summary.fixed, unit), zip(summary.factors, covariances), further, relations
    )
    related = parameters.relations
    held = [(rows > 0) | (factor in related) for factor, rows in enumerate(summary.unit_rows)]
    series = tuple(
        at
        for at, term in enumerate(parameters.terms)
        if term.covariance.serial and term.size > plan.short_series and term.factor not in related
    )
    units = tuple(int(np.count_nonzero(own)) for own in held)
    if (lead := _lead(parameters, units, series)) == len(units):
        units += (summary.rows,)
    widths = [parameters.width(factor) for factor in range(len(held))]
    kindred = {factor: relation.kindred for factor, relation in related.items()}
    blocks = arrange_blocks(held, widths, lead, codes, plan, kindred)
    if len(series) == len(held) == 1:
        blocks = Bands.of(blocks, parameters.terms[series[0]].columns)
    return Layout(recipe.family, parameters, units, lead, blocks, series)
