"""The route by Markov chains: from the variational fit to their draws, and from those to a posterior."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from glmmvb._arrays import LANES, Floats, slices
from glmmvb._threads import Mapper, thread_pool
from glmmvb.findings import Finding, finding
from glmmvb.model.shards import Shard
from glmmvb.posterior.units import UnitBatch
from glmmvb.samplers.chains.bridge import log_evidence
from glmmvb.samplers.chains.hamiltonian import LENGTH, Chains, Tuning
from glmmvb.samplers.chains.run import ChainDraws, run_chains, scatter
from glmmvb.samplers.chains.target import Target
from glmmvb.samplers.density import Sampled
from glmmvb.samplers.mixing import Mixture, cluster_batch, mixed_posterior
from glmmvb.samplers.sampler import FAILED, OUT_OF_TIME, Refinement, Start
from glmmvb.variational.clusters import Locals, held_whole, take_clusters

_WORST_R_HAT = 1.05
_WORST_DIVERGENT = 0.025
"""So large a share of the trajectories could hide all that lies past a 95% limit."""


def _begin(start: Start, target: Target, rng: np.random.Generator) -> Chains:
    """Chains at draws from the variational fit, and with its scales."""
    hyper, layout, d = start.state.globals.hyper, start.density.model.layout, target.leading
    p, root, centre = layout.p, np.eye(d), np.zeros((target.size, 1))
    nearby = layout.parameters.positions(hyper + 1e-3 * np.vstack([0 * hyper, start.root.T[p:, p:]]))
    root[p:, p:], centre[p:d, 0] = (nearby[1:] - nearby[0]).T / 1e-3, nearby[0]
    moves = rng.standard_normal((target.size, LANES))
    moves[:d] = root @ moves[:d]
    most_steps = start.plan.chain_budget(start.costs.chains, asked=start.effort.chains) / start.costs.gradient

    def pause() -> bool:
        start.monitor.tick("sampling")
        return start.monitor.out_of_time

    tuning = Tuning(root, np.ones(target.size - d), target.size**-0.25, LENGTH)
    rays = None if layout.family.has_unit else target.ray
    return Chains(target, rays, scatter(target, centre, moves), tuning, rng, most_steps, pause)


def _reported(start: Start, target: Target, positions: Floats) -> Floats:
    return target.globals_at(positions, with_b=False).table(start.density.model.parameters)


def _clusters(
    target: Target, held: list[tuple[Shard, Locals]], positions: Floats, mixture: Mixture
) -> list[UnitBatch]:
    """The clusters' effects, summarized from their own draws."""
    effects, batches, first = target.effects_at(positions), [], 0
    for shard, locals_ in held:
        r = shard.Z.shape[1]
        for at in slices(shard.clusters, 2_000_000 // (len(effects) * r)):
            own = effects[:, first : (first := first + (at.stop - at.start) * r)].reshape(len(effects), -1, r)
            batches.append(cluster_batch(*take_clusters(shard, locals_, at), mixture, own.astype(float)))
    return batches


def _findings(sample: ChainDraws, start: Start) -> Iterator[Finding]:
    wanted = start.effort.draws
    too_few = sample.effective < min(wanted, start.plan.enough_draws)
    if too_few or not sample.r_hat <= max(_WORST_R_HAT, 1 + 10 / wanted):
        code = "no_time_to_mix" if start.monitor.out_of_time else "poor_mixing"
        yield finding(code, effective=sample.effective, r_hat=sample.r_hat)
    elif sample.divergent > _WORST_DIVERGENT:
        yield finding("divergences", share=sample.divergent)
    elif sample.effective < wanted:
        yield finding("few_draws", effective=sample.effective, wanted=wanted)


def _sample(start: Start, mapper: Mapper) -> Refinement:
    plan, wanted, rng = start.plan, start.effort.draws, np.random.default_rng([start.effort.seed, 2])
    held = start.density.read(held_whole)
    target = Target(start.state.globals, held, plan.part_rows, mapper)
    chains, most = _begin(start, target, rng), plan.kept_draws(wanted, target.size) // LANES
    sample = run_chains(
        chains, partial(_reported, start, target), wanted, min(wanted, plan.enough_draws), most
    )
    if sample is None:
        return OUT_OF_TIME if start.monitor.out_of_time else FAILED
    layout, count = start.density.model.layout, len(sample.positions)
    # Where b is long, fewer iterations serve for it and for the checks on units.
    affordable = max(plan.checked_numbers // (layout.sparse_count + 1), plan.sampled_check_draws) // LANES
    positions = sample.positions[
        np.linspace(0, count - 1, affordable).astype(int) if affordable < count else slice(None)
    ]
    draws = target.globals_at(positions)
    sampled = Sampled(draws, np.zeros(len(draws)))
    # The units' effects mix faster than the slowest parameter, so neighbouring iterations add little.
    stride = max(len(draws) // int(sample.effective + 1024), 1)
    chosen = np.arange(len(draws)).reshape(-1, LANES)[::stride].ravel()
    clusters = partial(_clusters, target, held, positions[::stride])
    posterior = mixed_posterior(layout, sampled, chosen, start.unit_rows, clusters)
    if affordable < count:
        posterior = posterior.with_draws(target.globals_at(sample.positions, with_b=False).theta(layout.p))
    return Refinement(
        posterior,
        "Markov chains",
        None if start.monitor.out_of_time else log_evidence(target, sample, target.leading, rng),
        sample.effective,
        findings=tuple(_findings(sample, start)),
        density=start.density,
        sampled=sampled[rng.permutation(len(draws))],
        r_hat=sample.r_hat,
        divergences=sample.divergences,
        chain_work=chains.steps * start.costs.gradient,
    )


def by_chains(start: Start) -> Refinement:
    with thread_pool(start.effort.threads) as mapper:
        return _sample(start, mapper)
