"""Leaving units out without refitting.

Dividing each draw's weight by unit i's marginal likelihood gives the posterior without that unit. Only
where those weights are poor is the model fitted again, under the same prior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import Floats, Ints, slices
from glmmvb.diagnostics.replicates import unit_conflict
from glmmvb.families.base import merge_tally
from glmmvb.findings import Finding, finding, warn_of
from glmmvb.model.options import Control
from glmmvb.model.shards import CondensedShard, Shard
from glmmvb.model.source import MemorySource
from glmmvb.monitor import Monitor
from glmmvb.montecarlo.noise import standardized
from glmmvb.montecarlo.weighted import log_mean_exp
from glmmvb.outcome import Conflicts
from glmmvb.posterior.draws import Posterior
from glmmvb.resources import single_blas
from glmmvb.samplers.density import Density, Draws, Integrand, Sampled, cluster_values, finite_or_lowest
from glmmvb.samplers.refine import refine
from glmmvb.samplers.sampler import Effort, Refinement
from glmmvb.variational import start
from glmmvb.variational.clusters import Locals, take_clusters
from glmmvb.variational.methods import Hints, fit_variational, make_run

_NORMAL_DRAWS, _USUAL_DRAWS = 256, 2048


def pick_units(shard: Shard, locals_: Locals, _: object, codes: Ints) -> list[tuple[Shard, Locals]]:
    """Each of those clusters that the shard has, as a shard of its own."""
    places = np.flatnonzero(np.isin(shard.codes, codes))[:, None]
    return [take_clusters(shard, locals_, at) for at in places]


def _without(shard: Shard, _: Locals, __: Integrand, code: int) -> list[Shard]:
    others = np.flatnonzero(shard.codes != code)
    return [shard if len(others) == shard.clusters else shard.take(others)] if len(others) else []


def _log_likelihoods(shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws) -> Floats:
    """(clusters, S): log p(y_i | theta), constants and all."""
    family, psi = integrand.model.layout.family, integrand.model.psi(draws.hyper)
    values, n = cluster_values(shard, locals_, integrand, draws).T, shard.clusters
    if isinstance(shard, CondensedShard):
        return (
            values
            + shard.totals[:, [1]]
            + shard.totals[:, [2]] * family.normalizer(np.array([[0], [1]]), psi)
        )
    values += shard.per_cluster(family.constants(shard.y, shard.size))[:, None]
    if family.further:
        entries, weights = np.broadcast_arrays(*family.tally_entries(shard.y, shard.size))
        used, cluster = weights > 0, shard.per_row(np.arange(n))
        distinct, place = np.unique(entries[used], return_inverse=True)
        each = np.reshape([family.normalizer(np.array([[y], [1]]), psi) for y in distinct], (-1, len(psi)))
        counts = np.bincount(cluster[used] * len(distinct) + place, weights[used], n * len(distinct))
        values += counts.reshape(n, -1) @ each
    return values


def _held_out(shard: Shard, locals_: Locals, integrand: Integrand, sampled: Sampled) -> list[Floats]:
    """Rows of a cluster's code, its log p(y_i | y without i), and the effective share of its draws."""
    tables = []
    for at in slices(shard.clusters, 2_000_000 // len(sampled.draws)):
        values = _log_likelihoods(*take_clusters(shard, locals_, at), integrand, sampled.draws)
        log_weights = finite_or_lowest(sampled.log_weights - values)
        first_moment = log_mean_exp(log_weights)
        share = (
            np.exp(2 * first_moment - log_mean_exp(2 * log_weights)) * len(sampled.draws) / sampled.effective
        )
        tables.append(
            np.column_stack([shard.codes[at], log_mean_exp(sampled.log_weights) - first_moment, share])
        )
    return tables


def _held_out_by_pair(
    shard: Shard, locals_: Locals, integrand: Integrand, mean: Floats, root: Floats
) -> list[Floats]:
    """From a pair of draws on a diagonal of the shard's own. A cluster's error is of order 1 / clusters."""
    step = root @ np.random.default_rng(shard.codes[0]).choice([-1.0, 1.0], len(mean))
    pair = Sampled.evenly_weighted(np.array([mean + step, mean - step]), integrand.model.layout.p)
    return _held_out(shard, locals_, integrand, pair)


class _Refit(NamedTuple):
    """What is kept of the fit without one cluster."""

    sampled: Sampled | None = None
    log_evidence: float | None = None
    chain_work: float = 0.0


@dataclass(frozen=True)
class LeaveOut:
    """`outcome.UnitChecks` for a refined fit. Its `density` must hold the clusters that are asked about."""

    refinement: Refinement
    lead: int
    groups: tuple[str, ...]
    unit_rows: tuple[Ints, ...]
    effort: Effort
    can_refit: bool = True
    """False where the density's shards are not all the data or not in memory, and under separation."""
    report: Callable[[list[Finding]], None] = warn_of
    """Takes the doubts."""
    _refits: dict[int, _Refit] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        # Another thread may add a refit while this one pickles them.
        return {**vars(self), "_refits": self._refits.copy()}

    def refusal(self, factor: int) -> str | None:
        if factor != self.lead:
            return (
                f"Only {self.groups[self.lead]}, the grouping factor with the most effects, is integrated "
                f"out unit by unit, so the units of {self.groups[factor]} cannot be left out by reweighting."
            )
        if self.refinement.sampled is None:
            others = ", ".join(name for at, name in enumerate(self.groups) if at != factor)
            return (
                f"The effects of {others} are too many to sample, so no unit can be left out by reweighting."
            )
        return None

    @property
    def _density(self) -> Density:
        assert self.refinement.density is not None
        return self.refinement.density

    @property
    def _posterior(self) -> Posterior:
        assert self.refinement.posterior is not None
        return self.refinement.posterior

    def _sampled(self, *, fewest: bool = False) -> Sampled:
        """The draws. A normal posterior needs few, or at the `fewest` a pair on each axis."""
        sampled, posterior = self.refinement.sampled, self._posterior
        assert sampled is not None
        if not posterior.normal:
            return sampled
        (mean, cov), d = posterior.moments, posterior.theta.shape[1]
        root = np.linalg.cholesky(cov)
        white = np.sqrt(d) * np.vstack([np.eye(d), -np.eye(d)])
        if not fewest:
            white = standardized(
                np.linalg.solve(root, (posterior.theta[: max(_NORMAL_DRAWS, 4 * d)] - mean).T).T
            )
        return Sampled.evenly_weighted(mean + white @ root.T, len(posterior.beta_map))

    def _refit(self, unit: Shard) -> _Refit:
        code, model, sampled = int(unit.codes[0]), self._density.model, self._sampled()
        if code not in self._refits:
            family, unit_rows = model.layout.family, [rows.copy() for rows in self.unit_rows]
            unit_rows[self.lead][code] = 0
            model = replace(
                model,
                layout=replace(model.layout, units=tuple(int(np.count_nonzero(rows)) for rows in unit_rows)),
                rows=model.rows - unit.rows,
                constant=model.constant - family.constants(unit.y, unit.size).sum(),
                tally=merge_tally(np.hstack([model.tally, family.tally(unit.y, unit.size) * [[1], [-1]]])),
            )
            run = make_run(
                MemorySource(self._density.read(_without, code)),
                model.layout,
                "auto",
                Control(),
                keep_rows=True,
            )
            guess = start.point_globals(
                model, sampled.weights @ sampled.draws.gamma, sampled.weights @ sampled.draws.hyper
            )
            monitor = Monitor(100)
            effort = replace(self.effort, plan=self.effort.plan.for_refits, chains=False)
            try:
                state = fit_variational(run, Hints(guess), "auto", Control(), monitor).state
                found = refine(run, state, tuple(unit_rows), effort, monitor)
            except np.linalg.LinAlgError:
                found = Refinement()
            self._refits[code] = _Refit(
                None if found.in_doubt else found.sampled, found.log_evidence, found.chain_work
            )
        return self._refits[code]

    def _density_given_others(
        self, unit: tuple[Shard, Locals], sampled: Sampled, evidence: float | None
    ) -> float:
        """From a refit without the unit. A ratio of evidences is the surer way for one that lies far out."""
        if evidence is not None and self.refinement.log_evidence is not None:
            return self.refinement.log_evidence - evidence
        values = _log_likelihoods(*unit, self._density.integrand, sampled.draws)[0]
        return float(
            log_mean_exp(finite_or_lowest(sampled.log_weights + values)) - log_mean_exp(sampled.log_weights)
        )

    def _affordable(self) -> int:
        """How many refits one call may make. Those of a fit that is in doubt would be so too."""
        if self.refinement.in_doubt:
            return 0
        layout = self._density.model.layout
        work = self._density.effort + (layout.p + layout.sparse_count) ** 3 / 20 + 5e3
        # A refit will need about as many draws as the fit did.
        work *= max(1, len(self._sampled().draws) / _USUAL_DRAWS)
        return (
            int(self.effort.plan.refit_work // (work * max(1, layout.parameters.hyper_count / 4)))
            * self.can_refit
        )

    def _left_out(self, units: list[tuple[Shard, Locals]]) -> list[tuple[Sampled, float]]:
        """For each unit, the draws without it and its log p(y_i | y without i)."""
        sampled, found = self._sampled(), []
        quick = self.refinement.condensed
        for unit, locals_ in units:
            shard, own = quick.read(pick_units, unit.codes)[0] if quick else (unit, locals_)
            values = _log_likelihoods(shard, own, self._density.integrand, sampled.draws)[0]
            reweighted = Sampled(sampled.draws, finite_or_lowest(sampled.log_weights - values))
            found.append(
                (reweighted, float(log_mean_exp(sampled.log_weights) - log_mean_exp(reweighted.log_weights)))
            )
        sizes, doubtful = np.array([draws.effective for draws, _ in found]), 0
        worst_first = [
            i
            for i in np.argsort(sizes)
            if sizes[i] < 0.12 * sampled.effective or found[i][0].weights.max() > 0.05
        ]
        # If this fit needed chains, so will the refits.
        left = self.effort.plan.refit_work * _USUAL_DRAWS - self.refinement.chain_work
        for rank, i in enumerate(worst_first):
            refit = self._refit(units[i][0]) if rank < self._affordable() and left > 0 else _Refit()
            left -= refit.chain_work
            if refit.sampled is not None:
                found[i] = (
                    refit.sampled,
                    self._density_given_others(units[i], refit.sampled, refit.log_evidence),
                )
            else:
                doubtful += sizes[i] < 30 and found[i][0].heavy_tailed
        if doubtful:
            self.report([finding("rough_units", count=int(doubtful), group=self.groups[self.lead])])
        return found

    def simulated(self, factor: int, codes: Ints, *, leave_out: bool) -> Conflicts:
        table = np.full((len(self.unit_rows[factor]), 2), np.nan)
        with single_blas, np.errstate(all="ignore"):
            units = self._density.read(pick_units, codes)
            draws = (
                [found[0] for found in self._left_out(units)] if leave_out else [self._sampled()] * len(units)
            )
            for (unit, locals_), sampled in zip(units, draws):
                table[unit.codes[0]] = unit_conflict(
                    self._density.model, unit, locals_, sampled.draws, sampled.weights
                )
        return Conflicts(table[codes, 0], table[codes, 1])

    def leave_one_out(self, factor: int, *, by_pairs: bool = False) -> Floats:
        """`by_pairs` is a normal posterior's quicker way, whose errors cancel over many shards."""
        densities, density = np.zeros(len(self.unit_rows[factor])), self.refinement.condensed or self._density
        with single_blas, np.errstate(all="ignore"):
            # A cluster whose draws keep less than the `least` share of their effect gets the full treatment.
            if by_pairs and self._posterior.normal:
                (mean, cov), least = self._posterior.moments, 0.97
                tables = density.read(_held_out_by_pair, mean, np.linalg.cholesky(cov))
            else:
                sampled = self._sampled(fewest=True)
                tables, least = density.read(_held_out, sampled), 0.4 if len(sampled.draws) > 500 else 0.8
            for codes, values, _ in map(np.transpose, tables):
                densities[codes.astype(int)] = values
            influential = np.concatenate([table[~(table[:, 2] > least), 0] for table in tables])
            units = self._density.read(pick_units, influential) if len(influential) else []
            for (unit, _), (_, value) in zip(units, self._left_out(units)):
                densities[unit.codes[0]] = value
        return densities
