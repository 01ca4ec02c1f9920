"""Where each effect sits in the core's arrays, learned from a summary of the design.

The grouping factor with the most effects gives the *clusters*. The effects of any further factors, b, sit
beside beta in the global Gaussian, as sparse columns. If no factor gives the clusters, each row is one, with
no effects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats, Ints, padded
from glmmvb._lazy import cached_property
from glmmvb.covariances.unstructured import Unstructured
from glmmvb.errors import DataError
from glmmvb.families.base import Family, merge_tally
from glmmvb.formula.design.arrays import Design
from glmmvb.model.blocks import Blocks, arrange_blocks
from glmmvb.model.parameters import Parameters, TermMap
from glmmvb.policy import Plan
from glmmvb.whitening import Moments, Whitening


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
    response: Moments
    """Of y and y - offset, for a Gaussian response."""
    unit_rows: tuple[Ints, ...]
    rows: int
    constant: float
    tally: Floats

    @staticmethod
    def of(design: Design, family: Family, threads: int = 1) -> DataSummary:
        size, factors = row_sizes(design, family), term_factors(design)
        kept = slice(None) if size.all() else size > 0
        firsts = [design.terms[factors.index(factor)] for factor in dict.fromkeys(factors)]
        responses = np.column_stack([design.y, design.y - design.offset]) if family.quadratic else None
        return DataSummary(
            factors,
            Moments.of(design.X, size, threads),
            tuple(Moments.of(term.Z, size, threads) for term in design.terms),
            Moments.of(np.zeros((0, 2)), size[:0]) if responses is None else Moments.of(responses, size),
            tuple(np.bincount(term.codes[kept], minlength=len(term.levels)) for term in firsts),
            len(size[kept]),
            float(family.constants(design.y[kept], size[kept]).sum()),
            family.tally(design.y[kept], size[kept]),
        )

    def __add__(self, other: DataSummary) -> DataSummary:
        return DataSummary(
            self.factors,
            self.fixed + other.fixed,
            tuple(a + b for a, b in zip(self.random, other.random)),
            self.response + other.response,
            tuple(a + b for a, b in zip(self.unit_rows, other.unit_rows)),
            self.rows + other.rows,
            self.constant + other.constant,
            merge_tally(np.hstack([self.tally, other.tally])),
        )

    @property
    def response_sd(self) -> float:
        """sd(y) for a Gaussian response, else 1: the unit of eta."""
        if not self.response.weight:
            return 1.0
        variances = self.response.variances * self.rows / max(self.rows - 1, 1)
        if not variances.all():
            raise DataError(
                "The response is constant, apart from any offset: there is no variation to model."
            )
        return float(np.sqrt(variances[0]))

    @property
    def residual_unit(self) -> float:
        """The same for a row of weight 1. Gaussian weights are relative, so this follows their scale."""
        return self.response_sd * float(np.sqrt(self.response.weight / self.rows or 1.0))


@dataclass(frozen=True)
class Layout:
    """The shape of a model."""

    family: Family
    parameters: Parameters
    units: tuple[int, ...]
    """Each factor's levels with weight. Where the rows are the clusters, they count as a last factor."""
    lead: int
    """The factor that gives the clusters."""
    blocks: Blocks
    """The further factors' effects."""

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

    @property
    def normal_effects(self) -> bool:
        """Whether a cluster's effects are exactly normal given the globals, so that any rule serves."""
        return self.family.quadratic or not self.r

    @cached_property
    def further_columns(self) -> dict[int, Ints]:
        """For each further factor, (units, r) places in b of its levels with weight."""
        return {factor: self.blocks.seen_columns(factor) for factor in self.blocks.unit_columns}


def _lead(widths: list[int], units: tuple[int, ...]) -> int:
    return int(np.argmax(np.multiply(widths, units)))


def plan_layout(summary: DataSummary, family: Family, codes: list[Ints] | None, plan: Plan) -> Layout:
    """`codes` holds each factor's level on each row with weight. Without it, b gets one dense block."""
    unit = summary.response_sd
    terms = zip(summary.factors, (Unstructured.of(columns, unit) for columns in summary.random))
    parameters = Parameters.of(Whitening.of(summary.fixed, unit), terms, family.further)
    units = tuple(int(np.count_nonzero(rows)) for rows in summary.unit_rows) or (summary.rows,)
    widths = [parameters.width(factor) for factor in range(len(units))]
    lead = _lead(widths, units)
    return Layout(
        family, parameters, units, lead, arrange_blocks(summary.unit_rows, widths, lead, codes, plan)
    )
