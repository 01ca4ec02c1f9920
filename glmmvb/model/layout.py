"""Where each effect sits in the engine's arrays, learned from a census of the design.

The grouping factor with the most effects gives the *clusters*. The effects of any further factors, b,
sit beside beta in the global Gaussian, as sparse columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from glmmvb._arrays import Floats, Ints, padded
from glmmvb._lazy import cached_property
from glmmvb.errors import DataError
from glmmvb.model.blocks import Blocks, arrange_blocks
from glmmvb.model.covariance import coordinate_count
from glmmvb.model.families import Family, merge_tally
from glmmvb.model.whitening import Moments, Whitening

if TYPE_CHECKING:
    from glmmvb.formula.design.arrays import Design


@dataclass(frozen=True)
class TermMap:
    """Where a random term sits: its grouping factor, and its first column among that factor's effects."""

    factor: int
    start: int
    to_user: Floats
    """(r, r): takes whitened effects to the user's."""

    @cached_property
    def size(self) -> int:
        return len(self.to_user)

    @cached_property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.size)


def row_sizes(design: Design, family: Family) -> Floats:
    """Each row's trials or weight."""
    return design.trials if family.name == "binomial" else design.weights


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
    constant: float
    tally: Floats

    @staticmethod
    def of(design: Design, family: Family, threads: int = 1) -> DataSummary:
        size, factors = row_sizes(design, family), term_factors(design)
        kept = slice(None) if size.all() else size > 0
        firsts = [design.terms[factors.index(factor)] for factor in range(max(factors) + 1)]
        responses = np.column_stack([design.y, design.y - design.offset]) if family.quadratic else None
        return DataSummary(
            factors,
            Moments.of(design.X, size, threads),
            tuple(Moments.of(term.Z, size, threads) for term in design.terms),
            Moments.of(np.zeros((0, 2)), size[:0]) if responses is None else Moments.of(responses, size),
            tuple(np.bincount(term.codes[kept], minlength=len(term.levels)) for term in firsts),
            family.constant(design.y[kept], size[kept]),
            family.tally(design.y[kept], size[kept]),
        )

    def __add__(self, other: DataSummary) -> DataSummary:
        return DataSummary(
            self.factors,
            self.fixed + other.fixed,
            tuple(a + b for a, b in zip(self.random, other.random)),
            self.response + other.response,
            tuple(a + b for a, b in zip(self.unit_rows, other.unit_rows)),
            self.constant + other.constant,
            merge_tally(np.hstack([self.tally, other.tally])),
        )

    @property
    def rows(self) -> int:
        return int(self.unit_rows[0].sum())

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


@dataclass(frozen=True)
class Layout:
    """The shape of a model. The variance parameters h are each term's log-Cholesky D, then psi."""

    family: Family
    fixed: Whitening
    random: tuple[Whitening, ...]
    terms: tuple[TermMap, ...]
    widths: tuple[int, ...]
    """Each factor's effects a unit."""
    units: tuple[int, ...]
    """Each factor's levels with weight."""
    lead: int
    """The factor that gives the clusters."""
    blocks: Blocks | None
    """The sparse columns, if there are further factors."""

    @property
    def p(self) -> int:
        return len(self.fixed.to_user)

    @property
    def width(self) -> int:
        """p, padded."""
        return padded(self.p)

    @property
    def r(self) -> int:
        return self.widths[self.lead]

    @property
    def sparse_count(self) -> int:
        return 0 if self.blocks is None else len(self.blocks.first)

    @cached_property
    def coordinates(self) -> tuple[slice, ...]:
        """Each term's place in h."""
        stops = np.cumsum([0, *(coordinate_count(term.size) for term in self.terms)]).tolist()
        return tuple(map(slice, stops[:-1], stops[1:]))

    @property
    def hyper_count(self) -> int:
        return int(self.coordinates[-1].stop) + (self.family.dispersion is not None)

    @cached_property
    def further_columns(self) -> dict[int, Ints]:
        """For each further factor, (units, r) places in b of its levels with weight."""
        return (
            {} if self.blocks is None else {f: self.blocks.seen_columns(f) for f in self.blocks.unit_columns}
        )

    def terms_of(self, factor: int) -> list[int]:
        return [index for index, term in enumerate(self.terms) if term.factor == factor]


def lead_factor(census: DataSummary) -> int:
    effects = np.zeros(len(census.unit_rows))
    for factor, moments in zip(census.factors, census.random):
        effects[factor] += len(moments.mean) * np.count_nonzero(census.unit_rows[factor])
    return int(effects.argmax())


def plan_layout(census: DataSummary, family: Family, codes: list[Ints] | None) -> Layout:
    """`codes` holds each factor's level on each row with weight. Without it, b gets one dense block."""
    unit = census.response_sd
    random = tuple(Whitening.of(moments, unit, full_rank=False) for moments in census.random)
    widths, terms = [0] * len(census.unit_rows), []
    for factor, whitening in zip(census.factors, random):
        terms.append(TermMap(factor, widths[factor], whitening.to_user))
        widths[factor] += terms[-1].size
    lead = lead_factor(census)
    blocks = arrange_blocks(census.unit_rows, widths, lead, codes) if len(widths) > 1 else None
    units = tuple(int(np.count_nonzero(rows)) for rows in census.unit_rows)
    return Layout(
        family, Whitening.of(census.fixed, unit), random, tuple(terms), tuple(widths), units, lead, blocks
    )
