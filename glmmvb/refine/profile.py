"""log p(y, h) for several factors: the bound, maximized over everything else at a fixed h.

For a Gaussian response it is exact. For the others the clusters are freed in form where that matters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import cached_property
from glmmvb.engine.accelerated import Goal, accelerate
from glmmvb.engine.monitor import Monitor
from glmmvb.engine.position import Position, Run
from glmmvb.engine.scoring import score
from glmmvb.engine.state import Locals
from glmmvb.model.covariance import jacobian_slope, triangle
from glmmvb.model.model import Model
from glmmvb.model.shards import Shard
from glmmvb.refine.freeform import free_sweep


def _tilt(model: Model) -> Floats:
    """The slope in h of its log posterior less the bound: the Jacobian, and the prior's power of |D|."""
    tilt = np.zeros(model.layout.hyper_count)
    for at, term in zip(model.layout.coordinates, model.layout.terms):
        tilt[at] = jacobian_slope(term.size) - (term.size + 1) * triangle(term.size)[2]
    return tilt


def _effects(shard: Shard, state: Locals) -> list[Floats]:
    return [state.effects]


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
    position: Position
    """Where the others start from."""
    lifted: Position
    """The same, with its clusters free in form."""
    monitor: Monitor

    @staticmethod
    def of(run: Run, position: Position, rule: Floats, monitor: Monitor) -> Profile:
        if position.state.model.layout.family.quadratic:
            return Profile(run, position, position, monitor)
        free = replace(run, sweep=partial(free_sweep, rule=rule))
        lifted = free.at(position.state, position.states, inform=False)
        gradient, information = score(lifted.state, lifted.sums)
        if gradient @ np.linalg.solve(information, gradient) < 0.25:
            # The correction is slight, and can be taken as linear all over the posterior.
            return Profile(run, position, lifted, monitor)
        lifted = accelerate(free, lifted, monitor.aside(30), Goal(distance=0.05)).position
        return Profile(free, lifted, lifted, monitor)

    def _point(self, position: Position) -> Point:
        state, centre, lifted = position.state, self.position, self.lifted
        lift = score(lifted.state, lifted.sums)[0] - score(centre.state, centre.sums)[0]
        tilt, sizes = _tilt(state.model), sum(term.size for term in state.model.layout.terms)
        value = position.objective + tilt @ state.hyper + np.log(2) * sizes
        value += lifted.objective - centre.objective + lift @ (state.hyper - centre.state.hyper)
        gamma = state.mean + self._gamma_lift
        effects = np.concatenate(self.run.source.read(_effects, position.states))
        gradient = score(state, position.sums)[0] + tilt + lift
        return Point(float(value), gradient, gamma, np.linalg.cholesky(state.gaussian.beta_cov), effects)

    @cached_property
    def _gamma_lift(self) -> Floats:
        state = self.lifted.state
        return state.gaussian.solve(state.gradient(self.lifted.sums))

    @cached_property
    def centre(self) -> Point:
        return self._point(self.position)

    def at(self, hyper: Floats) -> Point:
        """By Newton steps in gamma. For a Gaussian response the first is exact."""
        position = self.position
        for _ in range(8):
            position = self.run.follow(position, hyper)
            self.monitor.tick("refining")
            state = position.state
            gradient = state.gradient(position.sums)
            if state.model.layout.family.quadratic or gradient @ state.gaussian.solve(gradient) < 0.02:
                break
        return self._point(position)
