"""The posterior without a unit, as the draws' weights over that unit's likelihood, and how good that is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints, slices
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.diagnostics.unit_likelihood import UnitTerms, unit_terms
from glmmvb.model.layout import Layout
from glmmvb.model.shards import Shard
from glmmvb.montecarlo.weighted import log_mean_exp
from glmmvb.samplers.density import Density, Integrand, Sampled, finite_or_lowest
from glmmvb.variational.clusters import Locals, take_clusters

_AT_ONCE = 2_000_000
"""Clusters times draws."""
_POOR_SHARE, _HEAVY_DRAW = 0.12, 0.05
FEWEST, _PLENTY = 30, 250
"""Effective draws."""

UNIT = np.dtype([("code", int), ("density", float), ("share", float), ("poor", bool), ("rough", bool)])
"""A unit's log p(y_j | the other rows), and the share of the effective draws that it leaves. `poor` weights
are worth a refit, and `rough` ones a warning if there is none."""


class Stage(NamedTuple):
    """Some draws, and the share of them that a unit must leave effective, or else go on to more."""

    sampled: Sampled
    share: float | None
    """None at the last stage."""
    extended: bool = False
    """Whether the next stage's draws begin with these."""

    def ends(self, table: Ints) -> Bools:
        return np.ones(len(table), bool) if self.share is None else table["share"] > self.share


@dataclass(frozen=True)
class Reweighted:
    """Some units, in order."""

    table: Ints
    """Of `UNIT`."""
    weights: Floats
    """(units, S)"""

    @staticmethod
    def of(codes: Ints, values: Floats, sampled: Sampled) -> Reweighted:
        """From their log-likelihoods, (units, S)."""
        log_weights, table = finite_or_lowest(sampled.log_weights - values), np.zeros(len(values), UNIT)
        mean = log_mean_exp(log_weights)
        weights = np.exp(log_weights - mean[:, None]) / len(sampled.draws)
        sizes = 1 / np.einsum("ns,ns->n", weights, weights)
        table["code"], table["density"] = codes, log_mean_exp(sampled.log_weights) - mean
        table["share"] = sizes / sampled.effective
        table["poor"] = ~(sizes > min(_POOR_SHARE * sampled.effective, _PLENTY))
        if len(sampled.draws) <= 4 / _HEAVY_DRAW:
            # So few show no tail.
            table["rough"] = table["poor"]
        else:
            table["poor"] |= weights.max(axis=1) > _HEAVY_DRAW
            for at in np.flatnonzero(table["poor"] & ~(sizes > FEWEST)):
                table["rough"][at] = Sampled(sampled.draws, log_weights[at]).heavy_tailed or np.isnan(
                    sizes[at]
                )
        return Reweighted(table, weights)


def _table(terms: UnitTerms, layout: Layout, grouping: UnitGrouping, sampled: Sampled) -> Ints:
    return Reweighted.of(
        terms.values.keys, terms.log_likelihoods(layout, grouping, sampled.draws), sampled
    ).table


def _one_pair(shard: Shard, pairs: Sampled) -> Sampled:
    """A shard's own among `JointDraws.pairs`."""
    half = len(pairs.draws) // 2
    return pairs[int(np.random.default_rng(shard.codes[0]).integers(half)) :: half]


def _cluster_tables(
    shard: Shard,
    locals_: Locals,
    integrand: Integrand,
    sampled: Sampled,
    grouping: UnitGrouping,
    wanted: Bools,
    by_pairs: bool,
) -> list[Ints]:
    sampled, tables = _one_pair(shard, sampled) if by_pairs else sampled, []
    for at in slices(shard.clusters, _AT_ONCE // len(sampled.draws)):
        if wanted[shard.codes[at]].any():
            terms = unit_terms(*take_clusters(shard, locals_, at), integrand, sampled.draws, grouping, wanted)
            tables.append(_table(terms, integrand.model.layout, grouping, sampled))
    return tables


def held_out(
    density: Density, grouping: UnitGrouping, sampled: Sampled, wanted: Bools, *, by_pairs: bool
) -> Ints:
    """`Reweighted.table` alone. Clusters are finished shard by shard, so there may be any number of them."""
    if grouping.of_clusters:
        return np.concatenate(density.read(_cluster_tables, sampled, grouping, wanted, by_pairs))
    terms = density.read(unit_terms, sampled.draws, grouping, wanted)
    return _table(terms, density.model.layout, grouping, sampled)
