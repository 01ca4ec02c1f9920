"""log p(y, h) for several factors: the bound, maximized over everything else at a fixed h.

For a Gaussian response it is exact. For the others the clusters are freed in form where that matters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import cached_property
from glmmvb.model.model import Model
from glmmvb.model.shards import Shard
from glmmvb.monitor import Monitor
from glmmvb.samplers.freeform import free_sweep
from glmmvb.variational.accelerated import Goal, accelerate
from glmmvb.variational.clusters import Locals
from glmmvb.variational.scoring import score
from glmmvb.variational.state import Run, VariationalState


def _prior_gap(model: Model, hyper: Floats) -> tuple[float, Floats]:
    """The log posterior of h less the bound, and its slope."""
    gaps = [term.covariance.prior_gap(hyper[term.coordinates]) for term in model.layout.terms]
    slope = model.parameters.join((slope for _, slope in gaps), np.zeros_like(model.psi(hyper)))
    return float(sum(value for value, _ in gaps)), slope


def _effects(shard: Shard, locals_: Locals) -> list[Floats]:
    return [locals_.effects]


@dataclass(frozen=True)
class Point:
    """What is kept of the fit at one h."""

    value: float
    gradient: Floats
    gamma: Floats
    beta_root: Floats
    effects: Floats


@dataclass(frozen=True)
class Profile:
    run: Run
    state: VariationalState
    """Where the others start from."""
    lifted: VariationalState
    """The same, with its clusters free in form."""
    monitor: Monitor
    missed: Floats | float = 0.0
    """What links outside b's blocks add to the gradient."""

    @staticmethod
    def of(run: Run, state: VariationalState, rule: Floats, monitor: Monitor) -> Profile:
        if state.globals.model.layout.family.quadratic:
            return Profile(run, state, state, monitor)
        free = replace(run, sweep=partial(free_sweep, rule=rule))
        lifted = free.at(state.globals, state.states, inform=False)
        gradient, information = score(lifted.globals, lifted.sums)
        if gradient @ np.linalg.solve(information, gradient) < 0.25:
            # The correction is slight, and can be taken as linear all over the posterior.
            return Profile(run, state, lifted, monitor)
        lifted = accelerate(free, lifted, monitor.aside(30), Goal(distance=0.05)).state
        return Profile(free, lifted, lifted, monitor)

    def _point(self, state: VariationalState) -> Point:
        globals_, centre, lifted = state.globals, self.state, self.lifted
        lift = score(lifted.globals, lifted.sums)[0] - score(centre.globals, centre.sums)[0] + self.missed
        gap, tilt = _prior_gap(globals_.model, globals_.hyper)
        value = state.objective + gap
        value += lifted.objective - centre.objective + lift @ (globals_.hyper - centre.globals.hyper)
        gamma = globals_.mean + self._gamma_lift
        effects = np.concatenate(self.run.source.read(_effects, state.states))
        gradient = score(globals_, state.sums)[0] + tilt + lift
        return Point(float(value), gradient, gamma, np.linalg.cholesky(globals_.gaussian.beta_cov), effects)

    @cached_property
    def _gamma_lift(self) -> Floats:
        globals_ = self.lifted.globals
        return globals_.gaussian.solve(globals_.gradient(self.lifted.sums))

    @cached_property
    def centre(self) -> Point:
        return self._point(self.state)

    def at(self, hyper: Floats) -> Point:
        """By Newton steps in gamma. For a Gaussian response the first is exact."""
        state = self.state
        for _ in range(8):
            state = self.run.follow(state, hyper)
            self.monitor.tick("refining")
            globals_ = state.globals
            gradient = globals_.gradient(state.sums)
            if globals_.model.layout.family.quadratic or gradient @ globals_.gaussian.solve(gradient) < 0.02:
                break
        return self._point(state)
