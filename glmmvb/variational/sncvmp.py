"""The paper's Algorithm 2: the same updates on mini-batches, with natural-gradient steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from glmmvb.model.shards import Shard
from glmmvb.monitor import Monitor
from glmmvb.variational.clusters import Locals, join_locals
from glmmvb.variational.messages import Scheme
from glmmvb.variational.state import Run, VariationalState
from glmmvb.variational.sweep import sweep
from glmmvb.variational.updates import Globals, natural_step

_LOCAL_CHANGE = 0.05


@dataclass(frozen=True)
class Schedule:
    """The mini-batches' size and steps. With no `stability` the steps are chosen from the batch size."""

    batch_size: int | None
    stability: float | None
    seed: int

    def batch(self, clusters: int, parameters: int, sweeps: int) -> int:
        if self.batch_size is not None:
            return self.batch_size
        # A batch must say enough about each global to be worth a full step. Doubling it each sweep
        # brings the noise down as a falling step would, at less cost.
        return max(50 * parameters, clusters // 24) << min(sweeps, 40)

    def step(self, t: float, batch: int, parameters: int) -> float:
        """a_t, where t counts sweeps."""
        if self.stability is not None:
            return 1 / max(t + self.stability, 1)
        full = min(1.0, batch / (50 * parameters))
        return full if self.batch_size is None else 1 / (t + 1 / full)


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
    layout = globals_.model.layout
    n, parameters = layout.clusters, layout.p + layout.parameters.hyper_count
    batch = schedule.batch(n, parameters, carry.sweeps)
    order = np.random.default_rng([schedule.seed, carry.sweeps, carry.visited]).permutation(shard.clusters)
    shuffled, old, new = shard.take(order), locals_.take(order, slice(0)), []
    cuts = np.linspace(0, shard.clusters, max(1, round(shard.clusters / batch)) + 1).astype(int)
    for first, last in pairwise(cuts.tolist()):
        part = old.take(slice(first, last), slice(0))
        if not clock.out_of_time:
            part, sums = sweep(shuffled.take(slice(first, last)), part, globals_.message, carry.scheme)
            step = schedule.step(carry.sweeps + (carry.visited + first) / n, batch, parameters)
            globals_ = natural_step(globals_, sums * (n / (last - first)), step)
        new.append(part)
    carry = replace(
        carry, globals=globals_, seconds_left=clock.seconds_left, visited=carry.visited + shard.clusters
    )
    return join_locals(new).take(np.argsort(order), slice(0)), carry


def sncvmp(
    run: Run, state: VariationalState, monitor: Monitor, schedule: Schedule, switch_tol: float
) -> VariationalState:
    """Sweep by mini-batches until the bound's relative gain is under `switch_tol`."""
    scheme = replace(run.scheme, settle=_LOCAL_CHANGE, keep_rows=False)
    bound, sweeps = state.bound_before, 0
    while not monitor.spent:
        order = np.random.default_rng([schedule.seed, sweeps]).permutation(len(run.source)).tolist()
        carry = _Carry(state.globals, scheme, schedule, sweeps, monitor.seconds_left)
        try:
            states, carry = run.source.chain(_visit_shard, state.states, order, carry)
            reached = run.at(carry.globals, states, steps=0)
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
    return state
