"""The stochastic algorithm: the clusters' updates on mini-batches, each followed by a step in the globals.

Given a batch size or a stability it is the paper's Algorithm 2. Untuned, it takes scoring steps, which do not
creep as the paper's do, on batches that grow through one sweep.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from glmmvb.model.layout import Layout
from glmmvb.model.options import Control
from glmmvb.model.shards import Shard
from glmmvb.monitor import Monitor
from glmmvb.variational.accelerated import Goal, accelerate, scored_step
from glmmvb.variational.clusters import Locals, join_locals
from glmmvb.variational.messages import Scheme
from glmmvb.variational.start import SETTLED
from glmmvb.variational.state import Run, VariationalState
from glmmvb.variational.sweep import sweep
from glmmvb.variational.updates import Globals, natural_step

_LOCAL_CHANGE, _GROWTH = 0.05, 0.4


@dataclass(frozen=True)
class Schedule:
    """The mini-batches' sizes and steps. `sweeps` are those so far, and a fraction of this one."""

    batch_size: int | None
    stability: float | None
    seed: int
    clusters: int
    least: int
    """A batch of so many says enough about each global to be worth a full step."""

    @staticmethod
    def of(control: Control, layout: Layout) -> Schedule:
        least = 50 * (layout.p + layout.parameters.hyper_count)
        return Schedule(control.batch_size, control.stability, control.seed, layout.clusters, least)

    @property
    def untuned(self) -> bool:
        return self.batch_size is None and self.stability is None

    def cuts(self, count: int, sweeps: float) -> list[int]:
        """Where the batches of the next so many clusters start, and the last ends."""
        if not self.untuned:
            # Doubling a batch each sweep brings the noise down as a falling step would, at less cost.
            batch = self.batch_size or max(self.least, self.clusters // 24) << min(int(sweeps), 40)
            return np.linspace(0, count, max(1, round(count / batch)) + 1).astype(int).tolist()
        cuts = [0]
        while True:
            size = max(self.least, round(_GROWTH * (sweeps * self.clusters + cuts[-1])))
            # The last batch takes in what would be too few for another.
            if size >= (count - cuts[-1]) / 1.5:
                return [*cuts, count]
            cuts.append(cuts[-1] + size)

    def step(self, sweeps: float, size: int) -> float:
        """a_t, for a batch of that `size`."""
        if self.untuned:
            # Each cluster then weighs in proportion to how late it came, so the first, far steps fade.
            return min(1.0, 2 * size / (sweeps * self.clusters + size))
        if self.stability is not None:
            return 1 / max(sweeps + self.stability, 1)
        return 1 / (sweeps + max(1.0, self.least / (self.batch_size or 1)))


@dataclass(frozen=True)
class _Carry:
    globals: Globals
    scheme: Scheme
    schedule: Schedule
    sweeps: int
    seconds_left: float
    visited: int = 0
    """Clusters so far in this sweep."""


def _visit_shard(shard: Shard, locals_: Locals, carry: _Carry) -> tuple[Locals, _Carry]:
    """Steps 1 to 3 for each of a shard's mini-batches, drawn without replacement."""
    clock, globals_, schedule = Monitor(1, carry.seconds_left), carry.globals, carry.schedule
    n, update = schedule.clusters, scored_step if schedule.untuned else natural_step
    order = np.random.default_rng([schedule.seed, carry.sweeps, carry.visited]).permutation(shard.clusters)
    shuffled, old, new = shard.take(order), locals_.take(order, slice(0)), []
    for first, last in pairwise(schedule.cuts(shard.clusters, carry.sweeps + carry.visited / n)):
        part = old.take(slice(first, last), slice(0))
        if not clock.out_of_time:
            part, sums = sweep(shuffled.take(slice(first, last)), part, globals_.message, carry.scheme)
            step = schedule.step(carry.sweeps + (carry.visited + first) / n, last - first)
            globals_ = update(globals_, sums * (n / (last - first)), step)
        new.append(part)
    carry = replace(
        carry, globals=globals_, seconds_left=clock.seconds_left, visited=carry.visited + shard.clusters
    )
    return join_locals(new).take(np.argsort(order), slice(0)), carry


def sncvmp(
    run: Run, state: VariationalState, monitor: Monitor, schedule: Schedule, switch_tol: float
) -> VariationalState:
    """Sweep by mini-batches until the bound's relative gain is under `switch_tol`."""
    if schedule.untuned:
        run = replace(
            run, scheme=replace(run.scheme, steps=SETTLED.steps, near=SETTLED.near, anticipate=True)
        )
    scheme = replace(run.scheme, settle=None if schedule.untuned else _LOCAL_CHANGE, keep_rows=False)
    bound, sweeps = state.bound_before, 0
    while not monitor.spent:
        order = np.random.default_rng([schedule.seed, sweeps]).permutation(len(run.source)).tolist()
        carry = _Carry(state.globals, scheme, schedule, sweeps, monitor.seconds_left)
        try:
            states, carry = run.source.chain(_visit_shard, state.states, order, carry)
            reached = run.at(carry.globals, states, steps=run.scheme.steps * schedule.untuned)
        except np.linalg.LinAlgError:
            break
        gain = reached.bound - bound
        if not math.isfinite(gain):
            break
        monitor.record("sncvmp", reached.bound)
        if gain > 0:
            state, bound, sweeps = reached, reached.bound, sweeps + 1
        if gain <= switch_tol * abs(bound):
            break
        if schedule.untuned:
            # The next batch would be most of the clusters.
            return accelerate(run, state, monitor, Goal(distance=1.0)).state
    return state
