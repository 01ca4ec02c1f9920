"""log p(y, h) for several factors: the bound, maximized over everything else at a fixed h.

For a Gaussian response it is exact. For the others the clusters are freed in form where that matters, and
the effects of a series or of related units are found by expectation propagation.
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
from glmmvb.samplers.propagation import tilted_sweep
from glmmvb.variational.accelerated import Goal, accelerate
from glmmvb.variational.clusters import Locals
from glmmvb.variational.scoring import score, scoring_step
from glmmvb.variational.state import Run, VariationalState

_NEAR = 0.25
"""A squared distance, in posterior SDs, over which the profile may be extrapolated."""


def _prior_gap(model: Model, hyper: Floats) -> tuple[float, Floats]:
    """The log posterior of h less the bound, and its slope."""
    gaps = [term.covariance.prior_gap(hyper[term.coordinates]) for term in model.layout.terms]
    slope = model.parameters.join((slope for _, slope in gaps), np.zeros_like(model.psi(hyper)))
    return float(sum(value for value, _ in gaps)), slope


def _effects(shard: Shard, locals_: Locals) -> list[Floats]:
    return [locals_.effects]


def _settled(run: Run, state: VariationalState, hyper: Floats, monitor: Monitor) -> VariationalState:
    """By Newton steps in gamma. For a Gaussian response the first is exact."""
    layout, last = state.globals.model.layout, np.full(len(hyper), np.nan)
    for _ in range(8):
        state = run.follow(state, hyper)
        monitor.tick("refining")
        if layout.quadratic:
            break
        gradient = state.globals.gradient(state.sums)
        left = gradient @ state.globals.gaussian.solve(gradient)
        if layout.propagated:
            # New quadratics change the effects' variances more than their means, and h feels those.
            slope, information = score(state.globals, state.sums)
            left, last = left + (slope - last) @ np.linalg.solve(information, slope - last), slope
        if left < 0.02:
            break
    return state


def _propagated(run: Run, state: VariationalState, monitor: Monitor) -> VariationalState:
    """Its value is a saddle in the quadratics, so the steps cannot be judged by it as `accelerate` would."""
    hyper = state.globals.hyper
    for _ in range(8):
        state = _settled(run, state, hyper, monitor)
        gradient, information = score(state.globals, state.sums)
        direction = np.linalg.solve(information, gradient)
        if gradient @ direction < _NEAR or monitor.out_of_time:
            return state
        hyper = hyper + scoring_step(state.globals, direction)[0]
    raise np.linalg.LinAlgError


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
        layout = state.globals.model.layout
        if layout.propagated:
            run = replace(run, sweep=tilted_sweep)
            state = _propagated(run, state, monitor)
        if layout.propagated or layout.normal_effects:
            return Profile(run, state, state, monitor)
        free = replace(run, sweep=partial(free_sweep, rule=rule))
        lifted = free.at(state.globals, state.states, inform=False)
        gradient, information = score(lifted.globals, lifted.sums)
        if gradient @ np.linalg.solve(information, gradient) < _NEAR:
            # The correction is slight, and can be taken as linear all over the posterior.
            return Profile(run, state, lifted, monitor)
        lifted = accelerate(free, lifted, monitor.aside(30), Goal(distance=0.05)).state
        return Profile(free, lifted, lifted, monitor)

    def _point(self, state: VariationalState) -> Point:
        globals_, centre, lifted = state.globals, self.state, self.lifted
        lift = score(lifted.globals, lifted.sums)[0] - score(centre.globals, centre.sums)[0] + self.missed
        gap, tilt = _prior_gap(globals_.model, globals_.hyper)
        value = state.value + gap
        value += lifted.value - centre.value + lift @ (globals_.hyper - centre.globals.hyper)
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
        return self._point(_settled(self.run, self.state, hyper, self.monitor))
