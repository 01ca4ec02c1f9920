"""Leaving out the units of any factor.

Dividing each draw's weight by a unit's likelihood gives the posterior without that unit. Where that leaves
few effective draws, more are taken. Only where the weights are still poor is the model fitted again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.diagnostics.cavity import each_cluster, moved_draws, touched_draws
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.diagnostics.joint_draws import JointDraws
from glmmvb.diagnostics.refits import indispensable, refit_without
from glmmvb.diagnostics.replicates import by_hyper
from glmmvb.diagnostics.reweighting import FEWEST, Stage, held_out
from glmmvb.diagnostics.simulation import OfClusters, OfFurther, OfSeries, Simulation
from glmmvb.findings import Finding, finding, warn_of
from glmmvb.model.shards import Shard
from glmmvb.outcome import Conflicts, RowUnits, SamplerDraws
from glmmvb.resources import single_blas
from glmmvb.samplers.density import Density, Sampled
from glmmvb.samplers.sampler import Effort, Refinement
from glmmvb.variational.clusters import Locals

_USUAL_DRAWS, _PAIRS = 2048, 128
_ROW_ALGEBRA, _EFFECT_DRAW, _GRIDS = 60, 30, 7e4
"""The work that one draw takes: for a row's inner effects, for a further effect, and for 100 replicates."""
_STEADY, _STEADY_PAIR = 0.8, 0.97
"""A unit that leaves a smaller share of a few draws effective gets more."""


class _Refit(NamedTuple):
    """What is kept of the fit without one unit."""

    sampled: Sampled | None = None
    density: float | None = None
    """log p(y_j | the other rows), as a ratio of evidences: the surest way for a unit that lies far out."""
    chain_work: float = 0.0


class _Stages:
    """A first pass, if there is one, and a last for the units that it leaves. Each draws only if run."""

    def __init__(self, first: Callable[[], Stage] | None, last: Callable[[], Sampled]) -> None:
        self.first, self.last = first, cache(last)

    def run(self, codes: Ints, table_of: Callable[[Stage, Ints], Ints]) -> Ints:
        """The units' tables, each from the stage at which it ends."""
        tables = []
        if self.first is not None:
            table = table_of(stage := self.first(), codes)
            tables.append(table[done := stage.ends(table)])
            codes = np.sort(table["code"][~done])
        if len(codes):
            tables.append(table_of(Stage(self.last(), None), codes))
        return np.concatenate(tables)


@dataclass(frozen=True)
class LeaveOut:
    """`outcome.UnitChecks` for a refined fit. Its `density` must hold the clusters that the units touch."""

    refinement: Refinement
    groups: tuple[str, ...]
    unit_rows: tuple[Ints, ...]
    effort: Effort
    can_refit: bool = True
    """False where the shards are not all the data or not in memory, under separation, and in a loaded fit."""
    report: Callable[[list[Finding]], None] = warn_of
    """Takes the doubts."""
    _groupings: dict[int, UnitGrouping] = field(default_factory=dict)
    _refits: dict[tuple[int | None, int], _Refit] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        # Another thread may add to these while this one pickles them.
        return {**vars(self), "_groupings": self._groupings.copy(), "_refits": self._refits.copy()}

    def refusal(self, factor: int) -> str | None:
        return (
            None
            if self.has_densities(factor)
            else f"{self.groups[factor]} has only one unit, so no others can predict it"
        )

    @property
    def density(self) -> Density:
        assert self.refinement.density is not None
        return self.refinement.density

    @property
    def draws(self) -> SamplerDraws | None:
        if (sampled := self.refinement.sampled) is None:
            return None
        layout, draws = self.density.model.layout, sampled.draws
        effects = {factor: draws.gamma[:, layout.p + own] for factor, own in layout.further_columns.items()}
        return SamplerDraws(draws.theta(layout.p), sampled.log_weights, effects)

    def grouping(self, factor: int) -> UnitGrouping:
        if factor not in self._groupings:
            layout = self.density.model.layout
            grouping = UnitGrouping.of_factor(layout, factor, self.groups[factor], self.unit_rows[factor])
            self._groupings[factor] = grouping.with_owners(self.density.source, layout)
        return self._groupings[factor]

    def _joint(self, refinement: Refinement | None = None) -> JointDraws:
        refinement = refinement or self.refinement
        assert refinement.posterior is not None
        return JointDraws(self.density.model.layout, refinement.posterior, refinement.sampled)

    def _counts(self, grouping: UnitGrouping, budget: float, fewest: int) -> tuple[int, int]:
        """The draws of a first pass, given a `budget` of them, and those that an influential unit gets."""
        plan, joint = self.effort.plan, self._joint()
        held = self.density.model.layout.sparse_count + 1 + (not grouping.of_clusters) * len(grouping.seen)
        most = min(joint.most, max(plan.checked_numbers // held, plan.few_check_draws))
        # Sobol points are best in powers of 2.
        cheap = 1 << max(int(budget).bit_length() - 1, 0)
        if joint.sampled is not None:
            return min(max(16 * cheap, plan.sampled_check_draws), most), most
        return min(max(cheap, fewest), most), min(max(4 * cheap, plan.ample_check_draws), most)

    def _pass_work(self, grouping: UnitGrouping) -> float:
        """Of one draw, on all the rows."""
        if grouping.of_clusters:
            return (self.refinement.condensed or self.density).effort
        return self.density.effort + _ROW_ALGEBRA * self.density.model.rows

    def _refit(self, grouping: UnitGrouping, code: int) -> _Refit:
        if (key := (grouping.factor, code)) in self._refits:
            return self._refits[key]
        found = refit_without(self.density, grouping, code, self.unit_rows, self._joint().centre, self.effort)
        refit = _Refit(chain_work=found.chain_work)
        whole, rest = self.refinement.log_evidence, found.log_evidence
        if not found.in_doubt:
            sampled = self._joint(found).first(2 * _USUAL_DRAWS)
            refit = _Refit(sampled, None if whole is None or rest is None else whole - rest, found.chain_work)
        if grouping.factor is not None:
            self._refits[key] = refit
        return refit

    def _affordable(self) -> int:
        """How many refits one call may make. Those of a fit that is in doubt would be so too."""
        if self.refinement.in_doubt or not self.can_refit:
            return 0
        layout = self.density.model.layout
        work = self.density.effort + (layout.p + layout.sparse_count) ** 3 / 20 + 5e3
        # A refit by weights will need about as many draws as the fit did.
        work *= max(1, self._joint().most / _USUAL_DRAWS) if self.refinement.r_hat is None else 1
        return int(self.effort.plan.refit_work // (work * max(1, layout.parameters.hyper_count / 4)))

    def _refitted(self, grouping: UnitGrouping, table: Ints) -> Iterator[tuple[int, _Refit]]:
        """The units whose weights are poor, worst first, within the budget."""
        if len(poor := table[table["poor"]]):
            poor = poor[~np.isin(poor["code"], list(indispensable(self.density, grouping)))]
        # If this fit needed chains, so will the refits.
        left = self.effort.plan.refit_work * _USUAL_DRAWS - self.refinement.chain_work
        for code in poor["code"][np.argsort(poor["share"], kind="stable")][: self._affordable()].tolist():
            if left > 0:
                left -= (refit := self._refit(grouping, code)).chain_work
                yield code, refit

    def _moved(
        self, grouping: UnitGrouping, stages: _Stages, codes: set[int]
    ) -> Iterator[tuple[Shard, Locals, Sampled, float]]:
        """Those of the clusters that `moved_draws` serves, with what it gives."""
        if codes and grouping.of_clusters and self.refinement.sampled is None:
            for unit, locals_ in self.density.read(each_cluster, grouping.marking(np.array(list(codes)))):
                draws = touched_draws(unit, stages.last().draws, self.density.model.layout.p)
                found = moved_draws(unit, locals_, self.density.integrand, draws, grouping)
                if found is not None and found[0].effective > FEWEST:
                    yield unit, locals_, *found

    def _doubt(self, grouping: UnitGrouping, rough: set[int]) -> None:
        if rough:
            sole = rough & indispensable(self.density, grouping)
            kinds = ("rough_units", rough - sole), ("sole_units", sole)
            self.report([finding(code, count=len(own), group=grouping.name) for code, own in kinds if own])

    def _stages(self, grouping: UnitGrouping, budget: float, fewest: int) -> _Stages:
        joint, (first, last) = self._joint(), self._counts(grouping, budget, fewest)
        if first == last:
            return _Stages(None, lambda: joint.first(last))
        share, own = _STEADY if first < 500 else _STEADY / 2, joint.sampled is not None
        return _Stages(lambda: Stage(joint.first(first), share, own), lambda: joint.first(last))

    def _simulation(self, factor: int) -> tuple[Simulation, _Stages]:
        plan, layout, grouping = self.effort.plan, self.density.model.layout, self.grouping(factor)
        if grouping.of_clusters:
            # The clusters that are asked about have few of the rows, so they can have ample draws at once.
            work = _EFFECT_DRAW * layout.sparse_count + _GRIDS / (5 if layout.quadratic else 1)
            stages = self._stages(grouping, plan.conflict_work / work, plan.ample_check_draws)
            return OfClusters(self.density, grouping, self.refinement.condensed), stages
        many = self.refinement.sampled is None and layout.units[factor] > plan.few_clusters
        stages = self._stages(grouping, plan.conflict_work / self._pass_work(grouping), plan.few_check_draws)
        if any(term.factor == factor for term in layout.series):
            return OfSeries(self.density, grouping), stages
        return OfFurther(self.density, grouping, self._joint().centre, by_messages=many), stages

    def simulated(self, factor: int, codes: Ints, *, leave_out: bool) -> Conflicts:
        with single_blas, np.errstate(all="ignore"):
            grouping = self.grouping(factor)
            simulation, stages = self._simulation(factor)
            if not leave_out:
                simulation.given(stages.first().sampled if stages.first else stages.last(), np.unique(codes))
                return Conflicts(*simulation.found[codes].T)
            table = stages.run(np.unique(codes), simulation.reweighting)
            rough = set(table["code"][table["rough"]].tolist())
            for code, refit in self._refitted(grouping, table):
                if refit.sampled is not None:
                    simulation.given(refit.sampled, np.array([code]))
                    rough.discard(code)
            for unit, locals_, moved, _ in self._moved(grouping, stages, rough):
                assert isinstance(simulation, OfClusters)
                simulation.judge_one(unit, locals_, moved.draws, moved.weights, by_hyper(moved.draws))
                rough.remove(unit.codes[0])
        self._doubt(grouping, rough)
        return Conflicts(*simulation.found[codes].T)

    def _densities(self, grouping: UnitGrouping, *, by_pairs: bool = False) -> Floats:
        joint, densities = self._joint(), np.zeros(len(grouping.seen))
        density = self.refinement.condensed if grouping.of_clusters else None
        with single_blas, np.errstate(all="ignore"):
            plan, pairs = self.effort.plan, None
            stages = self._stages(grouping, plan.elpd_work / self._pass_work(grouping), plan.few_check_draws)
            if by_pairs and grouping.of_clusters and joint.sampled is None:
                pairs = Stage(joint.pairs(_PAIRS), _STEADY_PAIR)
                stages.first = lambda: pairs
            elif joint.posterior.normal:
                stages.first = lambda: Stage(joint.on_axes(), _STEADY)

            def run(stage: Stage, codes: Ints) -> Ints:
                wanted = grouping.marking(codes)
                return held_out(
                    density or self.density, grouping, stage.sampled, wanted, by_pairs=stage is pairs
                )

            table = stages.run(np.flatnonzero(grouping.seen), run)
            densities[table["code"]] = table["density"]
            rough = set(table["code"][table["rough"]].tolist())
            for code, refit in self._refitted(grouping, table):
                if refit.density is not None:
                    densities[code] = refit.density
                    rough.discard(code)
            for unit, _, _, value in self._moved(grouping, stages, rough):
                densities[unit.codes[0]] = value
                rough.remove(unit.codes[0])
        self._doubt(grouping, rough)
        return densities

    def has_densities(self, factor: int) -> bool:
        return bool(np.count_nonzero(self.unit_rows[factor]) > 1)

    def leave_one_out(self, factor: int, *, by_pairs: bool = False) -> Floats:
        """`by_pairs` is a quicker way for clusters, whose errors cancel over many shards."""
        return self._densities(self.grouping(factor), by_pairs=by_pairs)

    def leave_rows_out(self, units: RowUnits) -> Floats:
        source, layout = self.density.source, self.density.model.layout
        return self._densities(UnitGrouping.of_rows(layout, units).with_owners(source, layout))
